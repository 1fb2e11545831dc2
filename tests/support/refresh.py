"""Time, for tests that run in virtual time and in instruction-counted time alike."""

import time
from itertools import pairwise

import anyio

from aiokms.session.device import parts_of

MS = 1_000_000
# The smallest that every real driver offers. vkms composes each frame on an emulated CPU.
SMALL = "640x480"


def period_ns(presenter):
    return 1e9 / presenter.mode.refresh


def clock_of(device):
    return parts_of(device).dispatcher.card.clock


def now_ns(device):
    return clock_of(device).now_ns()


def spend(device, milliseconds):
    """Hold up the event loop, as rendering does."""
    clock, ns = clock_of(device), round(milliseconds * MS)
    if hasattr(clock, "run_until"):
        with clock.lock:
            clock.run_until(clock.now_ns() + ns)
            clock.rearm()
    else:
        time.sleep(ns / 1e9)


def restamp_flips(monkeypatch, device, stamp):
    """Have each flip event bear the sequence and the time that `stamp()` gives as it is read."""
    dispatcher = parts_of(device).dispatcher
    on_flip = dispatcher.on_flip
    monkeypatch.setattr(dispatcher, "on_flip", lambda token, id, *_: on_flip(token, id, *stamp()))


def steps(events):
    """How many refreshes lie between each event and the next."""
    return [after.sequence - before.sequence for before, after in pairwise(events)]


async def take(iterator, count):
    return [await anext(iterator) for _ in range(count)]


async def gather(*calls):
    """Run calls without arguments side by side. Return their results, or what they raised."""
    results = [None] * len(calls)

    async def run(index, call):
        try:
            results[index] = await call()
        except Exception as error:
            results[index] = error

    async with anyio.create_task_group() as tasks:
        for index, call in enumerate(calls):
            tasks.start_soon(run, index, call)
    return results
