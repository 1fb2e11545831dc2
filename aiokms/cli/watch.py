"""`aiokms watch`: the vblanks of a display, or the flips of whatever program has it."""

from __future__ import annotations

import argparse
import asyncio
import errno
import json
import time
from collections import deque
from collections.abc import Callable
from dataclasses import asdict

from aiokms.errors import CrtcOffError
from aiokms.events.types import FlipEvent, VblankEvent
from aiokms.kms.objects import Crtc
from aiokms.opener.opening import open_device
from aiokms.testing.observer import FlipObserver, FlipTracker

from . import options
from .terminal import say, write_lines

_LOOK_AGAIN_SECONDS = 0.25
_REPORT_SECONDS = 1

_Report = tuple[str, dict[str, object]]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_device(parser)
    add = parser.add_argument
    add("--connector", metavar="NAME", help="only this display (default: all that are on)")
    add("--flips", action="store_true", help="print the program's frame rate, once a second")
    add("--count", type=options.count, metavar="N", help="stop after N lines (default: never)")
    add("--json", action="store_true", help="print one JSON object for each line")


def run(args: argparse.Namespace) -> int:
    asyncio.run(_watch(args))
    return 0


async def _watch(args: argparse.Namespace) -> None:
    async with open_device(options.wanted_device(args), master=False) as device:
        connector = None if args.connector is None else device.connector(args.connector)

        def is_wanted(crtc: Crtc) -> bool:
            return crtc.active and (connector is None or connector.crtc is crtc)

        if not any(map(is_wanted, device.crtcs)):
            subject = f"{connector} is off" if connector else f"no display of {device.path} is on"
            events = "flips" if args.flips else "vblanks"
            raise CrtcOffError(errno.EINVAL, f"{subject}, so there are no {events} to watch")
        printer = _Printer(args.count, args.json)
        follow = _follow_flips if args.flips else _follow_vblanks
        tasks = [asyncio.create_task(follow(each, is_wanted, printer)) for each in device.crtcs]
        try:
            await next(asyncio.as_completed(tasks))
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)


class _Printer:
    def __init__(self, count: int | None, as_json: bool) -> None:
        self._count, self._as_json = count, as_json
        self._printed = 0

    @property
    def done(self) -> bool:
        return self._printed == self._count

    def print(self, line: str, fields: dict[str, object]) -> None:
        if not self.done:
            self._printed += 1
            write_lines([json.dumps(fields) if self._as_json else line])


def _describe_vblank(names: str, vblank: VblankEvent, before: VblankEvent | None) -> _Report:
    interval_ns = vblank.timestamp_ns - before.timestamp_ns if before else None
    line = f"{names}  CRTC {vblank.crtc_id}  vblank {vblank.sequence}"
    line += f"  at {vblank.timestamp_ns / 1e9:.6f} s"
    line += f"  +{interval_ns / 1e6:.3f} ms" if interval_ns is not None else ""
    line += f"  missed {vblank.missed}" if vblank.missed else ""
    line += "  estimated" if vblank.estimated else ""
    return line, {"connector": names, **asdict(vblank), "interval_ns": interval_ns}


def _describe_flips(names: str, flips: list[FlipEvent], seconds: float, unseen: int) -> _Report:
    rate, dropped = len(flips) / seconds, sum(flip.missed for flip in flips)
    estimated = any(flip.estimated for flip in flips)
    line = f"{names}  {rate:5.1f} flips/s  dropped {dropped}"
    line += f"  unseen {unseen}" if unseen else ""
    line += "  estimated" if estimated else ""
    counts = {"flips": len(flips), "seconds": seconds, "rate": rate, "dropped": dropped}
    return line, {"connector": names, **counts, "unseen": unseen, "estimated": estimated}


def _names(crtc: Crtc) -> str:
    return "+".join(map(str, crtc.connectors))


async def _follow_vblanks(crtc: Crtc, is_wanted: Callable[[Crtc], bool], printer: _Printer) -> None:
    """Return once enough is printed. A CRTC may come on and go off any number of times."""
    while True:
        while not is_wanted(crtc):  # noqa: ASYNC110 - nothing tells of another program's modeset
            await asyncio.sleep(_LOOK_AGAIN_SECONDS)
        names, before = _names(crtc), None
        try:
            async for vblank in crtc.vblanks():
                printer.print(*_describe_vblank(names, vblank, before))
                before = vblank
                if printer.done:
                    return
        except CrtcOffError:
            say(f"{names} went off")
            await asyncio.sleep(_LOOK_AGAIN_SECONDS)


async def _follow_flips(crtc: Crtc, is_wanted: Callable[[Crtc], bool], printer: _Printer) -> None:
    """Return once enough is printed."""
    arrived: deque[FlipEvent] = deque()
    tracker = FlipTracker(crtc.id, lambda: None, lambda flip, _: arrived.append(flip))
    with FlipObserver(crtc, tracker) as observer:
        since, unseen_before, was_wanted = time.monotonic(), 0, is_wanted(crtc)
        names = _names(crtc)
        while not printer.done:
            await asyncio.sleep(_REPORT_SECONDS)
            observer.check()
            now, unseen = time.monotonic(), tracker.unseen
            flips = [arrived.popleft() for _ in range(len(arrived))]
            if wanted := is_wanted(crtc):
                names = _names(crtc)
                printer.print(*_describe_flips(names, flips, now - since, unseen - unseen_before))
            elif was_wanted:
                say(f"{names} went off")
            since, unseen_before, was_wanted = now, unseen, wanted
