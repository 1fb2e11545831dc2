"""In the guest: what moving a hardware cursor costs, beside a plain frame."""

from __future__ import annotations

import json
import time
from collections.abc import Awaitable, Callable

import numpy as np

import aiokms

from .cost import FRAMES, RUNNERS, WARM_UP


async def _cost_of(step: Callable[[int], Awaitable[object]]) -> float:
    start = 0
    for index in range(WARM_UP + FRAMES):
        if index == WARM_UP:
            start = time.process_time_ns()
        await step(index)
    return (time.process_time_ns() - start) / FRAMES


async def _frame_and_move() -> tuple[float, float]:
    async def present(_: int) -> None:
        await (await anext(presenter)).present()

    async def move(index: int) -> None:
        cursor.position = index, index
        await presenter.update()

    async with aiokms.open_device("vkms") as device, aiokms.Presenter(device) as presenter:
        frame_cost = await _cost_of(present)
        cursor = presenter.add_layer("cursor")
        cursor.show(np.full((32, 32, 4), 200, np.uint8))
        move_cost = await _cost_of(move)
        if cursor.plane is None or cursor.plane.type != "cursor":
            raise RuntimeError("the cursor did not get the cursor plane")
        return frame_cost, move_cost


def measure() -> dict[str, tuple[float, float]]:
    """Return the cost of a frame and of a move on each loop, in nanoseconds, or instructions."""
    return {name: run(_frame_and_move) for name, run in RUNNERS.items()}


if __name__ == "__main__":
    print(json.dumps(measure()))
