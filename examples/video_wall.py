"""One tile of a video wall: `video_wall.py --grid 4 4 --tile 0 2` on the machine at that place.

The machines never talk to each other. Each draws what the wall clock says, and chrony or PTP
keeps their clocks together.
"""

import argparse
import asyncio
import math
import time

import aiokms

BACKGROUND, BAR, SQUARE = (14, 30, 56), (255, 255, 255), (255, 150, 30)
SWEEP_NS, ORBIT_NS = 8 * 10**9, 5 * 10**9


def wall_offset_ns():
    """What to add to `time.monotonic_ns()` to get the wall clock's time."""
    # The process can be held up between two readings, so trust the quickest of a few.
    readings = [(time.monotonic_ns(), time.time_ns(), time.monotonic_ns()) for _ in range(3)]
    before, wall, after = min(readings, key=lambda each: each[2] - each[0])
    return wall - (before + after) // 2


async def play(presenter, draw):
    async for frame in presenter:
        # A frame stays for a whole refresh, so it is least wrong if it shows the middle of that.
        middle_ns = frame.time_ns + round(0.5e9 / presenter.mode.refresh)
        # Ask for the offset each time, since the wall clock can be stepped.
        draw(frame, middle_ns + wall_offset_ns())
        await frame.present()


def draw_tile(frame, wall_ns, grid, tile):
    """The picture depends on the time alone, so a machine that starts late fits in at once."""
    width, height = frame.width * grid[0], frame.height * grid[1]
    left, top = frame.width * tile[0], frame.height * tile[1]
    side, angle = height // 6, wall_ns % ORBIT_NS / ORBIT_NS * math.tau
    x = round((width - side) * (1 + math.cos(angle)) / 2)
    y = round((height - side) * (1 + math.sin(angle)) / 2)
    frame.fill(BACKGROUND)
    frame.fill(SQUARE, (x - left, y - top, side, side))
    frame.fill(BAR, (wall_ns % SWEEP_NS * width // SWEEP_NS - left, 0, side // 4, frame.height))


async def main(grid, tile):
    async with aiokms.open_device() as device, aiokms.Presenter(device) as presenter:
        await play(presenter, lambda frame, wall_ns: draw_tile(frame, wall_ns, grid, tile))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--grid", nargs=2, type=int, default=(1, 1), metavar=("COLUMNS", "ROWS"))
    parser.add_argument("--tile", nargs=2, type=int, default=(0, 0), metavar=("COLUMN", "ROW"))
    args = parser.parse_args()
    if not all(0 <= place < count for place, count in zip(args.tile, args.grid, strict=True)):
        parser.error("the tile must be within the grid; the top left one is 0 0")
    asyncio.run(main(args.grid, args.tile))
