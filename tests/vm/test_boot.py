"""Real boots. Each takes seconds, so one boot serves many tests."""

import os
import random
import signal
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from aiokms.errors import UnsupportedError
from aiokms.testing import vm
from aiokms.testing.vm import host
from aiokms.testing.vm.boards import BOARDS
from aiokms.testing.vm.debian import SeriesNotOfferedError
from aiokms.testing.vm.kernel import cached

AIOKMS_VM = [sys.executable, "-m", "aiokms", "vm"]
AWKWARD = "a b,c,,'d\" $e\\ é\n-"

SURVEY = """
cat noise; cat noise noise >/dev/stderr
printf '%s|' "$@" "$GIVEN" "$SECRET" "$AIOKMS_VM" "$PWD" >words
for card in /sys/kernel/debug/dri/[0-3]; do cut -d' ' -f1 $card/name; done >cards
cat /sys/module/vkms/parameters/enable_overlay /sys/module/vkms/parameters/enable_cursor >options
ls /dev/uinput /dev/pts/ptmx /sys/class/graphics/fbcon /sys/class/drm >files
ls /sys/class/net >network
cat /proc/cmdline >cmdline
cat ../neighbour >seen
new=aiokms-survey
for path in ../neighbour /dev/shm/$new /tmp/$new; do echo changed >$path && cat $path; done >scratch
touch /usr/new 2>refused
echo '<4>WARNING: only a drill' >/dev/kmsg
setsid sleep 1000 &
exit 42
"""


@pytest.fixture(scope="module", autouse=True)
def _needs_a_guest():
    lacking = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
    try:
        host.require(host.to_boot(BOARDS["amd64"]))
    except UnsupportedError as error:
        lacking(str(error))
    if not cached("6.12"):
        lacking("needs a kernel: aiokms vm --prepare")


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    folder = tmp_path_factory.mktemp("survey").resolve() / AWKWARD
    folder.mkdir()
    noise = random.Random(0).randbytes(300_000)
    (folder / "noise").write_bytes(noise)
    (folder.parent / "neighbour").write_text("original")
    options = "--driver vgem --driver vkms:enable_overlay=0 --driver virtio-gpu --driver bochs"
    options += " --module uinput --memory 512M --kernel-arg consoleblank=0 --env"
    done = subprocess.run(
        [
            *AIOKMS_VM,
            *options.split(),
            f"GIVEN={AWKWARD}",
            "--",
            "sh",
            "-c",
            SURVEY,
            "sh",
            AWKWARD,
            "",
            "--",
        ],
        cwd=folder,
        env=os.environ | {"SECRET": "kept"},
        capture_output=True,
    )
    assert done.returncode == 42, done.stderr[-2000:]
    return SimpleNamespace(
        done=done, noise=noise, folder=folder, read=lambda name: (folder / name).read_text()
    )


def test_output_is_separate_and_exact(survey):
    assert survey.done.stdout == survey.noise
    assert survey.done.stderr.startswith(survey.noise * 2 + b"aiokms: ")


def test_a_kernel_warning_is_reported(survey):
    assert b"WARNING: only a drill" in survey.done.stderr[2 * len(survey.noise) :]


def test_arguments_variables_and_folder_arrive_unchanged(survey):
    assert survey.read("words") == f"{AWKWARD}||--|{AWKWARD}||1|{survey.folder}|"


def test_drivers_load_in_order_with_their_options(survey):
    assert survey.read("cards").split() == ["vgem", "vkms", "virtio_gpu", "bochs-drm"]
    assert survey.read("options").split() == ["N", "Y"]
    assert "consoleblank=0" in survey.read("cmdline")


def test_devices(survey):
    files = survey.read("files")
    for name in ("/dev/uinput", "/dev/pts/ptmx", "fbcon", "card1-Writeback-1"):
        assert name in files
    assert files.count("card2-Virtual-") == 2
    assert survey.read("network") == "lo\n"


def test_only_the_current_folder_can_be_changed(survey):
    assert survey.read("seen") == "original"
    assert survey.read("scratch").endswith("changed\nchanged\n")
    assert survey.read("../neighbour") == "original"
    assert "Read-only" in survey.read("refused")


def test_numpy_sorts_as_it_does_on_a_real_cpu(tmp_path):
    program = (
        "import numpy as np; keys = np.random.default_rng(0).permutation(3000);"
        "print((keys[keys.argsort()] == np.arange(3000)).all())"
    )
    result = vm.Machine().run([sys.executable, "-c", program], cwd=tmp_path, capture=True)
    assert result.stdout == b"True\n", result.stderr


def test_with_icount_the_kernel_gathers_no_huge_pages_behind_a_frame(tmp_path):
    command = ["sh", "-c", "cat /proc/[0-9]*/comm"]
    threads = vm.Machine(icount=True).run(command, cwd=tmp_path, capture=True).stdout.split()
    assert b"kthreadd" in threads
    assert b"khugepaged" not in threads


def test_icount_skips_idle_time(tmp_path):
    script = (
        "sleep 600; cut -d. -f1 /proc/uptime; nproc; echo $AIOKMS_VM_ICOUNT; exec no-such-program"
    )
    result = vm.Machine(icount=True).run(["sh", "-c", script], cwd=tmp_path, capture=True)
    uptime, cpus, told = map(int, result.stdout.split())
    assert (uptime >= 600, cpus, result.returncode, result.kernel_warnings) == (True, 1, 127, ())
    assert told == 1
    assert b"no-such-program" in result.stderr


@pytest.mark.skipif(not os.environ.get("AIOKMS_TEST_ALL"), reason="is part of make test-all")
@pytest.mark.timeout(900)  # It may have to prepare the kernel.
def test_a_card_with_several_displays(tmp_path):
    program = (
        "import glob; from aiokms.testing.vm import VkmsCard; card = VkmsCard(); card.unplug(1)\n"
        "for path in sorted(glob.glob('/sys/class/drm/card*-Virtual-*/status')):\n"
        "    with open(path, 'w') as status: status.write('detect')\n"
        "    print(card.path, open(path).read().strip())"
    )
    machine = vm.Machine(kernel="latest", displays=3)
    try:
        result = machine.run([sys.executable, "-c", program], cwd=tmp_path, capture=True)
    except SeriesNotOfferedError as error:
        pytest.skip(str(error))
    assert result.stdout.decode().splitlines() == [
        f"/dev/dri/card0 {status}" for status in ("connected", "disconnected", "connected")
    ], result.stderr


def test_a_panic_is_an_error(tmp_path):
    with pytest.raises(vm.VmError, match=r"stopped before.*Kernel panic.*sysrq"):
        vm.Machine(drivers=()).run(["sh", "-c", "echo c >/proc/sysrq-trigger"], cwd=tmp_path)


def test_timeout(tmp_path):
    with pytest.raises(vm.VmError, match=r"did not finish in 0\.2 s"):
        vm.Machine().run(["sleep", "1000"], cwd=tmp_path, timeout=0.2)
    assert not guests_in(tmp_path)


def guests_in(folder):
    """The QEMU processes that share this folder."""
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        try:
            arguments = (process / "cmdline").read_bytes()
        except OSError:
            continue
        if arguments.startswith(b"qemu") and os.fsencode(f"path={folder.resolve()},") in arguments:
            found.append(process)
    return found


def test_output_is_live_and_ctrl_c_is_quiet(tmp_path):
    with subprocess.Popen(
        [*AIOKMS_VM, "--", "sh", "-c", "echo ready; sleep 1000"],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        # A shell's background jobs start with SIGINT ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as runner:
        try:
            assert runner.stdout.readline() == b"ready\n"
            assert guests_in(tmp_path)
            runner.send_signal(signal.SIGINT)
            assert (runner.wait(), runner.stderr.read()) == (130, b"")
        finally:
            runner.kill()
    assert not guests_in(tmp_path)


@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 143), (signal.SIGKILL, -9)])
def test_qemu_dies_with_the_runner(number, status, tmp_path):
    with subprocess.Popen([*AIOKMS_VM, "--", "sleep", "1000"], cwd=tmp_path) as runner:
        try:
            while not guests_in(tmp_path):
                assert runner.poll() is None
                time.sleep(0.02)
        finally:
            runner.send_signal(number)
    assert runner.returncode == status
    while guests_in(tmp_path):  # the test's timeout bounds this
        time.sleep(0.02)
