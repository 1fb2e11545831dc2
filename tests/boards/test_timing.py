"""Steady frames, under instruction-counted time."""

from itertools import pairwise

import anyio
import pytest

import aiokms

pytestmark = [pytest.mark.anyio, pytest.mark.timing]

WARM_UP, FRAMES = 5, 30


async def assert_a_flip_at_every_refresh(presenter):
    # The first frames may import, and the clock leaps while the guest waits for the host's files.
    flips = [await (await anext(presenter)).present() for _ in range(WARM_UP + FRAMES)][WARM_UP:]
    assert {after.sequence - before.sequence for before, after in pairwise(flips)} == {1}
    period_ns = (flips[-1].timestamp_ns - flips[0].timestamp_ns) / (FRAMES - 1)
    assert 1e9 / period_ns == pytest.approx(presenter.mode.refresh, abs=0.1)


@pytest.mark.guest("latest")
async def test_two_displays_keep_their_own_rates(device):
    async with (
        aiokms.Presenter(device, mode="640x480@59.94") as left,
        aiokms.Presenter(device, mode="800x600@56.25") as right,
        anyio.create_task_group() as tasks,
    ):
        for presenter in left, right:
            tasks.start_soon(assert_a_flip_at_every_refresh, presenter)
