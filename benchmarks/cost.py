"""In the guest: what a frame costs, and how soon user code runs after the vblank, beside C."""

from __future__ import annotations

import asyncio
import gc
import statistics
import subprocess
import time

import trio
import uvloop

import aiokms

FRAMES, WARM_UP = 300, 30
RUNNERS = {
    "asyncio": lambda main: asyncio.run(main()),
    "uvloop": lambda main: uvloop.run(main()),
    "trio": trio.run,
}


async def _present() -> tuple[float, float]:
    wakes, start = [], 0
    async with aiokms.open_device("vkms") as device, aiokms.Presenter(device) as presenter:
        gc.collect()  # What the imports have left is no cost of a frame.
        async for frame in presenter:
            if frame.index == WARM_UP:
                start = time.process_time_ns()
            elif frame.index == WARM_UP + FRAMES:
                break
            flip = await frame.present()
            wakes.append(time.monotonic_ns() - flip.timestamp_ns)
        return (time.process_time_ns() - start) / FRAMES, statistics.median(wakes[WARM_UP:])


def measure(flip_loop: str) -> dict[str, tuple[float, ...]]:
    """Return the cost and the wake-up of each loop, in nanoseconds, which are instructions."""
    card = next(each.path for each in aiokms.list_devices() if each.driver == "vkms")
    printed = subprocess.run([flip_loop, card, str(FRAMES)], check=True, stdout=subprocess.PIPE)
    results = {"C": tuple(map(float, printed.stdout.split()))}
    return results | {name: run(_present) for name, run in RUNNERS.items()}
