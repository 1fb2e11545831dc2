"""The examples that are small apps."""

import csv
import io
import re
import shutil
import subprocess
import sys

import anyio
import numpy as np
import pytest

import aiokms
from aiokms.testing import assert_screen, read_screen, record_flips
from tests.support.cables import GuestCables, in_a_guest, until
from tests.support.refresh import MS, steps

pytestmark = pytest.mark.anyio
GREEN, AMBER = (64, 208, 160), (255, 184, 64)


def rows_of(picture, color):
    return np.nonzero((picture == color).all(axis=2))[0]


@pytest.mark.kms_virtual("320x240@59.94")
async def test_vblanks_measures_the_rate_and_leaves_the_screen_alone(running, kms_card, capsys):
    before, output = kms_card.screen(), io.StringIO()
    async with running("vblanks.py"):
        await until(lambda: output.write(capsys.readouterr().out) and "120" in output.getvalue())
    assert output.getvalue().splitlines()[0] == "the loop is free for other tasks"
    assert "Virtual-1: 59.940 Hz over 120 vblanks, 0 missed" in output.getvalue()
    assert not kms_card.flips
    assert_screen(kms_card, before)


async def connect(capsys):
    port = re.search(r"listening on port (\d+)", capsys.readouterr().out)[1]
    return await anyio.connect_tcp("127.0.0.1", int(port))


@pytest.mark.kms_virtual("320x240")
async def test_dashboard_charts_what_it_is_sent(running, kms_card, capsys):
    async with running("dashboard.py", "--port", 0) as frames:
        await frames()
        async with await connect(capsys) as stream:
            await stream.send(b"nonsense\n\xff 1\na nan\na 101\na\0 1\nboiler 100\npump 2")
            await until(lambda: rows_of(kms_card.screen(), GREEN).size)
            await stream.send(b"5\n")
            await until(lambda: rows_of(kms_card.screen(), AMBER).size)
            await stream.send(b"x" * 300)
            with pytest.raises(anyio.EndOfStream):
                await stream.receive()
        await frames()
        # The charts span rows 24 to 102, and 138 to 216.
        assert set(rows_of(kms_card.screen(), GREEN)) == {23, 24, 25}
        assert set(rows_of(kms_card.screen(), AMBER)) == {195, 196, 197}


@pytest.mark.kms_virtual("320x240")
async def test_dashboard_has_a_demo(running, kms_card):
    async with running("dashboard.py", "--port", 0, "--demo"):
        await until(lambda: len(set(rows_of(kms_card.screen(), (96, 160, 255)))) > 3)


@pytest.mark.kms_kernel
@pytest.mark.timing
async def test_dashboard_holds_the_rate_under_a_flood(running, presenters, kms_device, capsys):
    async def flood(stream):
        while True:
            await stream.send(b"boiler 40\npump 60\n" * 1000)

    async with running("dashboard.py", "--port", 0) as frames:
        await frames()
        async with await connect(capsys) as stream, anyio.create_task_group() as tasks:
            tasks.start_soon(flood, stream)
            await frames(2)
            with record_flips(kms_device) as flips:
                await frames(12)
            tasks.cancel_scope.cancel()
        assert rows_of(read_screen(presenters[0]), AMBER).size
    assert set(steps(flips)) == {1}


@pytest.mark.kms_virtual("320x240@60", "400x300@50", record_pictures=True)
async def test_two_displays_agree_on_where_the_bar_is(running, presenters, kms_card):
    async with running("two_displays.py") as frames:
        await frames(75)
        lefts = {presenters[0].crtc.id: 0, presenters[1].crtc.id: 320}
        flips = {crtc: [f for f in kms_card.flips if f.crtc_id == crtc][-72:] for crtc in lefts}
    for (crtc, left), period_ms in zip(lefts.items(), (1000 / 60, 20), strict=True):
        times = [flip.timestamp_ns for flip in flips[crtc]]
        assert np.diff(times) / MS == pytest.approx(period_ms, abs=0.01)
        heads = [
            (left + x + 1, flip.timestamp_ns * 600 // 10**9 % (720 + 120))
            for flip in flips[crtc]
            for x in np.flatnonzero(flip.picture[-1].min(axis=1) == 255)
        ]
        assert len(heads) > 15
        assert all(abs(seen - due) <= 1 for seen, due in heads)


@in_a_guest
@pytest.mark.kms_kernel
@pytest.mark.drivers("virtio-gpu")
async def test_two_displays_on_a_real_driver(running, presenters, kms_device):
    cables = GuestCables(kms_device)
    cables.plug("Virtual-2")
    try:
        async with running("two_displays.py") as frames:
            await until(lambda: len(presenters) == 2)
            await frames(2)
            darkest = [read_screen(each)[0].min(axis=0).tolist() for each in presenters]
    finally:
        cables.put_back()
    assert darkest == [[14, 30, 56], [48, 18, 44]]


def log_of(capsys):
    return list(csv.DictReader(io.StringIO(capsys.readouterr().out)))


@pytest.mark.kms_virtual("320x240", record_pictures=True)
@pytest.mark.parametrize("refreshes", [1, 4])
async def test_stimulus_is_up_for_what_its_log_says(run, kms_card, capsys, refreshes):
    await run("stimulus.py", "--refreshes", refreshes, "--trials", 3)
    flips = kms_card.flips[-8:-1]  # The last one brings the console back.
    assert steps(flips) == [30, refreshes] * 3
    assert [flip.picture.max() > 240 for flip in flips] == [False, True] * 3 + [False]
    assert_screen(flips[5].picture[60:180, 100:220], np.rot90(flips[1].picture[60:180, 100:220]))
    assert [(int(r["shown"]), int(r["onset_ns"]) // 1000) for r in log_of(capsys)] == [
        (refreshes, flip.timestamp_ns // 1000) for flip in flips[1::2]
    ]


@pytest.mark.kms_virtual("320x240")
async def test_stimulus_logs_a_patch_that_stayed_too_long(run, kms_card, capsys, monkeypatch):
    blit = aiokms.Frame.blit

    def slow_blit(frame, *arguments, **keywords):
        if frame.index == 2:
            kms_card.advance(60 * MS)
        blit(frame, *arguments, **keywords)

    monkeypatch.setattr(aiokms.Frame, "blit", slow_blit)
    await run("stimulus.py", "--refreshes", 2, "--trials", 2)
    assert [(row["asked"], row["shown"]) for row in log_of(capsys)] == [("2", "4"), ("2", "2")]


@pytest.mark.timing
async def test_stimulus_is_exact_in_time(run, capsys):
    await run("stimulus.py", "--refreshes", 2, "--trials", 2)
    log = log_of(capsys)
    assert [(row["shown"], row["estimated"]) for row in log] == [("2", "False")] * 2
    for row in log:
        assert (int(row["offset_ns"]) - int(row["onset_ns"])) / MS == pytest.approx(33.3, abs=0.2)


def is_sign(picture, width, height):
    return (
        picture.shape == (height, width, 3)
        and (picture[0] == (24, 70, 130)).all()
        and abs(np.nonzero(picture.min(axis=2) == 255)[1].mean() - width / 2) < width / 20
    )


async def test_kiosk_survives_a_late_display_another_display_and_a_lost_card(
    load, presenters, monkeypatch, caplog
):
    first, second = (
        aiokms.VirtualCard(aiokms.VirtualDisplay("320x240", status=status, lit=False), time="auto")
        for status in ("disconnected", "connected")
    )
    cards, open_device = [first, second], aiokms.open_device
    monkeypatch.setattr(aiokms, "open_device", lambda **how: open_device(cards.pop(0), **how))
    main = load("kiosk.py", "Open")
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(lambda: main)
        await until(lambda: first.ioctls["MODE_GETCONNECTOR"])
        first.plug()
        await until(lambda: is_sign(first.screen(), 320, 240))

        first.unplug()
        await until(lambda: presenters[0].paused)
        first.plug(modes="400x300")
        await until(lambda: is_sign(first.screen(), 400, 300))
        bars = set()
        while len(bars) < 5:
            bars.add(first.screen()[-1].tobytes())
            assert is_sign(first.screen(), 400, 300)
            await anyio.sleep(0.005)

        first.lose()
        await until(lambda: is_sign(second.screen(), 320, 240))
        tasks.cancel_scope.cancel()
    assert "trying again" in caplog.text
    assert first.glitches == second.glitches == []


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="this machine has no systemd")
def test_kiosk_has_a_valid_unit(examples, tmp_path):
    # It checks that the program exists.
    text = (examples / "kiosk.service").read_text()
    unit = tmp_path / "kiosk.service"
    unit.write_text(text.replace("/opt/kiosk/venv/bin/python", sys.executable))
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert unit.name not in done.stderr  # A misspelt key is only a warning.
