"""The video wall. Its machines do not talk to each other, so they can be played one by one."""

import itertools
import os
import runpy
from contextlib import suppress
from types import SimpleNamespace

import numpy as np
import pytest

import aiokms

pytestmark = pytest.mark.anyio

SECOND = 10**9
NOON = 1_800_000_000 * SECOND
MACHINES, LENGTH, STEP_AT, STEP = 16, 600 * SECOND, 300 * SECOND, -3_723_456_789


class EndOfShow(Exception):
    pass


@pytest.fixture
def wall(examples):
    """The example's own names, so that a test can give it another clock."""
    return runpy.run_path(str(examples / "video_wall.py"))["play"].__globals__


async def run_machine(wall, number, rate):
    """Return the true times of its flips, and how far each picture was from the wall clock."""
    display = aiokms.VirtualDisplay(f"16x16@{rate}", lit=False)
    error = 100e-6 * (2 * number / (MACHINES - 1) - 1)
    card = aiokms.VirtualCard(display, time="auto", rate_factor=1 + error, history=10**5)
    card.advance(number * 1000 * SECOND)  # It was booted at another time than the others.
    start_ns, drawn = card.now_ns(), []

    def common(elapsed_ns):
        return NOON + elapsed_ns + STEP * (elapsed_ns >= STEP_AT)

    def draw(frame, wall_ns):
        if card.now_ns() - start_ns > LENGTH:
            raise EndOfShow
        drawn.append(wall_ns)

    wall["time"] = SimpleNamespace(
        monotonic_ns=card.now_ns, time_ns=lambda: common(card.now_ns() - start_ns)
    )
    card.advance(number * SECOND // (MACHINES * rate))  # Its refreshes begin with the modeset.
    async with aiokms.open_device(card) as device, aiokms.Presenter(device) as presenter:
        with suppress(EndOfShow):
            await wall["play"](presenter, draw)
        times = np.array([f.timestamp_ns - start_ns for f in card.flips if not f.modeset])
    assert len(times) == len(drawn)
    # A picture is furthest from the truth as it comes, and as it goes.
    drawn = np.array(drawn[:-1])
    errors = np.stack([drawn - common(times[:-1]), drawn - common(times[1:])])
    return times, errors


@pytest.mark.parametrize("rate", [1, pytest.param(60, marks=pytest.mark.soak)])
async def test_no_tile_is_off_by_more_than_half_a_refresh_and_none_drifts(wall, rate):
    if rate > 1 and not os.environ.get("AIOKMS_TEST_SOAK"):
        pytest.skip("ten minutes at the full rate: make soak")
    period, phases, periods = SECOND / rate, set(), []
    slack = period * 200e-6 + 2000  # A refresh is not quite the mode's, and events count in µs.
    for number in range(MACHINES):
        times, errors = await run_machine(wall, number, rate)
        phases.add(round(times[0] % period / period * MACHINES) % MACHINES)
        periods.append(np.diff(times).mean())
        assert times[-1] >= LENGTH

        # Only the picture on screen and the one on its way there cannot know of the step.
        surprised = (times[1:] >= STEP_AT) & (times[:-1] < STEP_AT + period + slack)
        assert surprised.sum() <= 3
        assert np.abs(errors[:, ~surprised]).max() <= period / 2 + slack
        assert np.ptp(errors[0, ~surprised]) <= slack
    assert len(phases) == MACHINES
    assert np.ptp(periods) / period == pytest.approx(200e-6, rel=0.01)


async def test_the_tiles_make_one_picture(wall):
    async def picture(mode, wall_ns, grid, tile):
        card = aiokms.VirtualCard(mode, time="auto")
        async with aiokms.open_device(card) as device, aiokms.Presenter(device) as presenter:
            await presenter.run(lambda f: wall["draw_tile"](f, wall_ns, grid, tile), frames=1)
            return card.screen()

    wholes = []
    for wall_ns in NOON + 2 * SECOND, NOON + 3_950_000_000:
        wholes.append(await picture("128x96", wall_ns, (1, 1), (0, 0)))
        assert len(np.unique(wholes[-1].reshape(-1, 3), axis=0)) == 3
        for x, y in itertools.product(range(2), repeat=2):
            tile = await picture("64x48", wall_ns, (2, 2), (x, y))
            assert np.array_equal(tile, wholes[-1][48 * y :, 64 * x :][:48, :64])
    assert not np.array_equal(*wholes)


async def test_a_reading_that_was_held_up_is_not_trusted(wall):
    monotonic, real = iter([0, 9000, 9000, 9010, 9010, 20_000]), iter([100, 9005, 19_000])
    wall["time"] = SimpleNamespace(
        monotonic_ns=lambda: next(monotonic), time_ns=lambda: NOON + next(real)
    )
    assert wall["wall_offset_ns"]() == NOON


@pytest.mark.kms_virtual("64x48")
async def test_it_runs_from_the_command_line(running, load, kms_card):
    async with running("video_wall.py", "--grid", 4, 4, "--tile", 3, 3) as frames:
        await frames(3)
        assert (kms_card.screen() == (14, 30, 56)).all(axis=2).any()
    with pytest.raises(SystemExit, match="2"):
        load("video_wall.py", "--grid", 2, 2, "--tile", 2, 0)
