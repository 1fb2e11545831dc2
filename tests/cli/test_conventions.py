"""What all commands share: usage, failures, output files, pipes and signals."""

import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from aiokms.cli.demo.scene import Scene
from aiokms.pixels import read_image, write_png
from tests.support.pictures import RED, plain

AIOKMS = [sys.executable, "-m", "aiokms"]
COMMANDS = [
    "check",
    "check --json",
    "demo --frames 2",
    "info",
    "info --json",
    "watch --count 2",
    "show a.png --seconds 0",
]
ENDING_SIGNALS = [signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT]


@pytest.fixture(autouse=True)
def _a_picture(_bare_machine):
    write_png("a.png", plain(16, 9, RED))


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("demo --frames 0", "above 0"),
        ("demo --frames 1.5", "whole number"),
        ("demo --frames 1 --seconds 1", "not allowed with"),
        ("demo --seconds nan", "number of seconds"),
        ("demo --buffers 1", "invalid choice"),
        ("demo --record film.mp4", "a .gif file"),
        ("demo --screenshot a.JPG", "a .png file"),
        ("info --json --properties", "not allowed with"),
        ("screenshot", "FILE"),
        ("screenshot a.jpg", "a .png file"),
        ("show", "IMAGE"),
        ("show a.png --seconds=-1", "number of seconds"),
        ("show a.png --rotation 45", "invalid choice"),
        ("watch --count=-1", "above 0"),
    ],
)
def test_wrong_usage(aiokms, line, complaint):
    status, out, err = aiokms(line)
    assert (status, out) == (2, "")
    assert complaint in err.splitlines()[-1]


@pytest.mark.parametrize("command", ["check", "demo", "info", "screenshot", "show", "watch"])
def test_help(aiokms, command):
    assert re.search(rf"^    {command}\s+\w", aiokms("--help").output, re.M)
    assert "--device" in aiokms(f"{command} --help").output


@pytest.mark.parametrize("line", [*COMMANDS, "screenshot b.png", "watch --flips"])
@pytest.mark.parametrize(
    ("device", "reason"),
    [
        ("./a.png", "no DRM device"),
        ("./card9", "No such file"),
        ("i915", "no card has"),
        ("", "empty"),
        ("virtual:0x0", "0x0"),
        ("virtual:none.json", "cannot read the dump"),
    ],
)
def test_a_wrong_device(aiokms, line, device, reason):
    assert reason in aiokms(line, "--device", device).complaint


@pytest.mark.parametrize("line", COMMANDS)
def test_the_option_comes_before_the_variable(aiokms, make_card, monkeypatch, line):
    make_card()
    monkeypatch.setenv("AIOKMS_DEVICE", "virtual")
    assert aiokms(line).status == 0
    assert aiokms(f"{line} --device i915").status == 1


@pytest.mark.parametrize("command", ["check", "demo", "show a.png"])
@pytest.mark.parametrize(
    ("option", "known"),
    [("--mode 9x9", "160x90@50"), ("--connector DP-9", "Virtual-1"), ("--format RGB", "RGB565")],
)
def test_a_wrong_choice_lists_the_right_ones(aiokms, make_card, command, option, known):
    card = make_card()
    flips = card.flips
    assert known in aiokms(f"{command} --device virtual {option}").complaint
    assert card.flips == flips


@pytest.mark.parametrize("command", ["check", "check --json", "demo", "show a.png"])
def test_another_program_is_master(aiokms, make_card, command):
    make_card().take_master()
    assert "master" in aiokms(f"{command} --device virtual").complaint


@pytest.mark.parametrize(
    "option", ["demo --trace", "demo --record", "demo --screenshot", "show a.png --screenshot"]
)
@pytest.mark.parametrize("path", ["no/such", ".", "a.png/below", "", "dangling"])
def test_an_unwritable_output_is_refused_before_the_run(aiokms, make_card, option, path):
    card = make_card()
    os.symlink("no/such", "dangling")
    assert f"cannot write {path!r}" in aiokms(option, path, "--device=virtual").complaint
    assert not card.ioctls


def test_two_outputs_cannot_share_a_file(aiokms):
    assert "of its own" in aiokms("demo --trace out --screenshot ./out").complaint


def test_a_run_that_fails_leaves_its_outputs_alone(aiokms):
    Path("old.json").write_text("precious")
    assert aiokms("demo --device i915 --trace old.json --record new.gif").status == 1
    assert sorted(os.listdir()) == ["a.png", "old.json"]
    assert Path("old.json").read_text() == "precious"


def test_a_full_disk(aiokms, make_card):
    make_card()
    assert "No space" in aiokms("demo --device virtual --frames 2 --trace /dev/full").complaint


@pytest.mark.parametrize("line", ["demo --frames 1", "info", "info --json", "watch"])
def test_a_closed_pipe_is_quiet(line):
    read_end, write_end = os.pipe()
    os.close(read_end)
    with open(write_end, "wb") as pipe:
        command = [*AIOKMS, *line.split(), "--device=virtual:64x48"]
        done = subprocess.run(command, stdout=pipe, stderr=subprocess.PIPE)
    assert (done.returncode, done.stderr) == (141, b"")


def test_without_stdout_and_stderr():
    line = 'exec "$@" show a.png --seconds 0 --device virtual:16x9 --screenshot b.png >&- 2>&- <&-'
    subprocess.run(["sh", "-c", line, "sh", *AIOKMS], check=True)
    np.testing.assert_array_equal(read_image("b.png"), plain(16, 9, RED))


def test_a_terminal_without_unicode():
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    out = subprocess.check_output([*AIOKMS, "info", "--device=virtual"], env=environment)
    assert b"\n|- connector" in out


def send_at_frame(monkeypatch, index, *numbers):
    paint = Scene.paint

    def paint_and_send(scene, frame):
        for number in numbers if frame.index == index else ():
            signal.raise_signal(number)
        return paint(scene, frame)

    monkeypatch.setattr(Scene, "paint", paint_and_send)


@pytest.fixture
def _default_signals():
    """A test run in the background may have inherited some as ignored."""
    before = {each: signal.signal(each, signal.SIG_DFL) for each in ENDING_SIGNALS}
    yield
    for each, handler in before.items():
        signal.signal(each, handler)


@pytest.mark.usefixtures("_default_signals")
@pytest.mark.parametrize("number", ENDING_SIGNALS, ids=lambda each: each.name)
def test_a_signal_ends_the_demo_in_good_order(aiokms, make_card, monkeypatch, number):
    card = make_card()
    console = card.screen()
    send_at_frame(monkeypatch, 4, number, number)
    status, out, err = aiokms("demo --device virtual --seconds inf --json --screenshot last.png")
    assert (status, err) == (128 + number, "")
    assert json.loads(out)["frames"] >= 4
    assert read_image("last.png").any()
    np.testing.assert_array_equal(card.screen(), console)
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


@pytest.mark.usefixtures("_default_signals")
def test_nohup_is_respected(aiokms, make_card, monkeypatch):
    make_card()
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    send_at_frame(monkeypatch, 4, signal.SIGHUP)
    assert json.loads(aiokms("demo --device virtual --frames 20 --json").output)["frames"] == 20


@pytest.mark.usefixtures("_default_signals")
def test_watch_is_live_in_a_pipe_and_ends_quietly_on_ctrl_c():
    environment = os.environ | {"PYTHONUNBUFFERED": ""}
    with subprocess.Popen(
        [*AIOKMS, "watch", "--device=virtual:64x48@2"],
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    ) as process:
        assert b"vblank" in process.stdout.readline()
        process.send_signal(signal.SIGINT)
        assert (process.communicate()[1], process.returncode) == (b"", 130)
