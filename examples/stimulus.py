"""Flash a Gabor patch for an exact number of refreshes, and log what the display really did.

The log is CSV on stdout. `shown` and the times come from the kernel's flip events. Where
`estimated` is true the driver has no vblank, and a timer stood in for it. `reaction_ms` is from
the patch's flip to the first key before the next patch. The kernel stamps both, on one clock.
"""

import argparse
import asyncio
import csv
import sys
from contextlib import AsyncExitStack

import numpy as np

import aiokms

GREY = (128, 128, 128)
COLUMNS = "trial degrees asked shown onset_ns offset_ns estimated key reaction_ms"


def gabor(side, degrees):
    y, x = np.ogrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    across = x * np.cos(np.radians(degrees)) + y * np.sin(np.radians(degrees))
    return np.rint(128 + 127 * np.cos(24 * across) * np.exp(-6 * (x**2 + y**2))).astype(np.uint8)


async def show(presenter, image, refreshes):
    frame = await anext(presenter)
    frame.fill(GREY)
    frame.blit(image, at=((frame.width - len(image)) // 2, (frame.height - len(image)) // 2))
    # The next frame is drawn while this one is up, and appears that many refreshes after it.
    return await frame.present(hold=refreshes)


async def listen(stack, presenter):
    try:
        return await stack.enter_async_context(presenter.input())
    except (aiokms.UnsupportedError, PermissionError) as error:
        print(f"no keys will be logged: {error}", file=sys.stderr)


def write_log(rows, events):
    presses = [e for e in events if isinstance(e, aiokms.KeyEvent) and e.phase == "down"]
    log = csv.DictWriter(sys.stdout, COLUMNS.split(), lineterminator="\n")
    log.writeheader()
    for press in reversed(presses):  # So that the first of each trial is the one that stays.
        if begun := [row for row in rows if row["onset_ns"] <= press.timestamp_ns]:
            reaction_ms = (press.timestamp_ns - begun[-1]["onset_ns"]) / 1e6
            begun[-1].update(key=press.name, reaction_ms=f"{reaction_ms:.3f}")
    log.writerows(rows)


async def main(refreshes, gap, trials):
    cross = np.full((21, 21), 128, np.uint8)
    cross[9:12] = cross[:, 9:12] = 0
    rows, events = [], None
    try:
        async with (
            aiokms.open_device() as device,
            AsyncExitStack() as stack,  # It ends last, so keys count until the last gap is over.
            aiokms.Presenter(device) as presenter,
        ):
            events = await listen(stack, presenter)  # No press is lost, so they can wait.
            await show(presenter, cross, gap)
            for trial in range(trials):
                degrees = 45 * trial % 180
                onset = await show(presenter, gabor(min(presenter.size) // 2, degrees), refreshes)
                row = {"trial": trial, "degrees": degrees, "asked": refreshes}
                rows.append(row | {"onset_ns": onset.timestamp_ns, "estimated": onset.estimated})
                offset = await show(presenter, cross, gap)
                shown = offset.sequence - onset.sequence
                rows[-1].update(shown=shown, offset_ns=offset.timestamp_ns)
    finally:  # Written last, as a slow disk or pipe could make a frame late.
        write_log(rows, [each async for each in events] if events else [])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--refreshes", type=int, default=3, help="how long each patch stays")
    parser.add_argument("--gap", type=int, default=30, help="refreshes between two patches")
    parser.add_argument("--trials", type=int, default=8)
    asyncio.run(main(**vars(parser.parse_args())))
