"""In the systemd guest: how soon a key is answered on screen. It prints one JSON object."""

from __future__ import annotations

import asyncio
import json
import statistics
import threading
import time

import aiokms
from tests.input.uinput import Keyboard

PRESSES = 200
SETTLING_FRAMES = 120
RENDER_SECONDS = 0.002
# This shares no rhythm with the refresh, so the presses fall on every moment of one.
HALF_A_PRESS_SECONDS = 0.03093


def _type(keyboard: Keyboard) -> None:
    for _ in range(PRESSES):
        for down in True, False:
            time.sleep(HALF_A_PRESS_SECONDS)
            keyboard.hold("a", down=down)


async def _latencies(keyboard: Keyboard) -> tuple[list[int], list[int], float]:
    """From each press to the app, and to the flip that answers it; and the refresh. All in ns."""
    to_app: list[int] = []
    to_flip: list[int] = []
    unanswered: list[int] = []

    async def listen(events: aiokms.Subscription) -> None:
        async for event in events:
            if event.phase == "down":
                to_app.append(time.monotonic_ns() - event.timestamp_ns)
                unanswered.append(event.timestamp_ns)

    async with (
        aiokms.open_device("vkms") as device,
        aiokms.Presenter(device, pacing="low-latency") as presenter,
        presenter.input() as events,
    ):
        listener = asyncio.create_task(listen(events))
        typist = threading.Thread(target=_type, args=[keyboard])
        async for frame in presenter:
            answered, unanswered[:] = unanswered[:], []
            # Hold up the loop as rendering would, without emulating the work.
            time.sleep(RENDER_SECONDS)  # noqa: ASYNC251
            flip = await frame.present()
            to_flip += [flip.timestamp_ns - each for each in answered]
            if frame.index == SETTLING_FRAMES:
                typist.start()
            if len(to_flip) == PRESSES:
                break
        typist.join()
        listener.cancel()
        return to_app, to_flip, 1e9 / presenter.mode.refresh


def measure() -> dict[str, float]:
    with Keyboard() as keyboard:
        to_app, to_flip, refresh_ns = asyncio.run(_latencies(keyboard))
    return {
        "key to app": statistics.median(to_app) / 1e6,
        "key median": statistics.median(to_flip) / 1e6,
        "key worst": (max(to_flip) - refresh_ns) / 1e6,
    }


if __name__ == "__main__":
    print(json.dumps(measure()))
