"""In the guest: what a frame costs on two displays of one mode, beside one display.

aiokms vm --kernel latest --displays 2 --icount -- python -m benchmarks.mirror
"""

from __future__ import annotations

import json
import time
from functools import partial

import aiokms

from .cost import FRAMES, RUNNERS, WARM_UP


async def _cost(mirror: bool, fill: bool) -> float:
    start = 0
    async with (
        aiokms.open_device("vkms") as device,
        aiokms.Presenter(device, mirror=mirror) as presenter,
    ):
        async for frame in presenter:
            if frame.index == WARM_UP:
                start = time.process_time_ns()
            elif frame.index == WARM_UP + FRAMES:
                break
            if fill:
                frame.fill((frame.index % 256, 0, 0))
            await frame.present()
        cost = (time.process_time_ns() - start) / FRAMES
        if mirror:
            await presenter.crtc.wait_vblank(3)
            if [each.framebuffer_id for each in device.crtcs] != [
                presenter.crtc.framebuffer_id
            ] * 2:
                raise RuntimeError("the two displays do not show the same buffer")
        return cost


def measure() -> dict[str, dict[str, float]]:
    """For each loop and kind of frame, the instructions for one display and two, and the ratio."""
    results = {}
    for name, run in RUNNERS.items():
        for fill in False, True:
            one, two = (run(partial(_cost, mirror, fill)) for mirror in (False, True))
            case = f"{name}, {'fill' if fill else 'no drawing'}"
            results[case] = {"one": round(one), "two": round(two), "ratio": round(two / one, 2)}
    return results


if __name__ == "__main__":
    print(json.dumps(measure()))
