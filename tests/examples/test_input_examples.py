"""The examples that read input."""

import csv
import io

import anyio
import numpy as np
import pytest

import aiokms
from aiokms.testing import read_screen
from tests.input.uinput import LEFT, REL, Device, Keyboard, TouchDevice, X, Y

pytestmark = pytest.mark.anyio


async def next_flip(events):
    while not isinstance(await anext(events), aiokms.FlipEvent):
        pass


def changes(before, after):
    """The left, top, right and bottom of what differs."""
    rows, columns = np.nonzero((before != after).any(axis=2))
    return columns.min(), rows.min(), columns.max(), rows.max()


@pytest.mark.kms_virtual("640x480", record_pictures=True)
async def test_touch_kiosk_counts_and_moves_its_pointer(run, kms_card, kms_device):
    async def after(action, flips=1):
        before = kms_card.screen()
        action()
        for _ in range(flips):
            await next_flip(events)
        return changes(before, kms_card.screen())

    async def main():
        await run("touch_kiosk.py")

    async with kms_device.events() as events, anyio.create_task_group() as tasks:
        tasks.start_soon(main)
        while tuple(kms_card.screen()[100, 100]) != (0x1F, 0x7A, 0x5C):
            await anext(events)
        left, _, right, _ = await after(lambda: kms_card.touch(319, 50))
        assert 160 < left < right < 320
        assert await after(lambda: kms_card.hover(400, 100)) == (400, 100, 416, 122)
        left, top, _, _ = await after(lambda: kms_card.click(400, 100), flips=2)
        assert (left > 480, top > 200) == (True, True)
        kms_card.press("escape")


@pytest.mark.guest("systemd")
async def test_touch_kiosk_with_real_devices(run, presenters):
    async def next_picture(before):
        while np.array_equal(picture := read_screen(presenters[0]).copy(), before):  # noqa: ASYNC110
            await anyio.sleep(0.1)
        return picture

    async def main():
        await run("touch_kiosk.py")

    with Keyboard() as keyboard, TouchDevice() as screen, Device([LEFT], [X, Y]) as mouse:
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(main)
            while not (presenters and presenters[0].stats.frames):  # noqa: ASYNC110
                await anyio.sleep(0.1)
            first = read_screen(presenters[0]).copy()
            screen.put(0, 0.9, 0.1)
            voted = await next_picture(first)
            assert changes(first, voted)[0] > first.shape[1] * 3 / 4
            mouse.send((REL, X, -9000), (REL, Y, -9000))
            assert changes(voted, await next_picture(voted)) == (0, 0, 16, 22)
            keyboard.press("escape")


@pytest.mark.kms_virtual("320x240")
async def test_stimulus_logs_reaction_times(run, kms_card, kms_device, capsys):
    async def react(events):
        await next_flip(events)
        kms_card.press("x")  # Before the first patch, so it answers none.
        for keys in "jk", "", "f":
            await next_flip(events)
            await next_flip(events)  # The patch has gone, after two refreshes.
            kms_card.advance(100_000_000)
            for key in keys:
                kms_card.press(key)

    async with kms_device.events() as events, anyio.create_task_group() as tasks:
        tasks.start_soon(react, events)
        await run("stimulus.py", "--refreshes", 2, "--trials", 3)
    log = list(csv.DictReader(io.StringIO(capsys.readouterr().out)))
    assert [row["key"] for row in log] == ["j", "", "f"]
    assert log[1]["reaction_ms"] == ""
    for row in log[::2]:
        shown_ms = (int(row["offset_ns"]) - int(row["onset_ns"])) / 1e6
        assert float(row["reaction_ms"]) == pytest.approx(shown_ms + 100, abs=0.01)
