"""`aiokms watch`: vblanks as they come, beside whatever program has the display."""

from __future__ import annotations

import argparse
import asyncio
import errno
import json
from collections.abc import Callable
from dataclasses import asdict

from aiokms.errors import CrtcOffError
from aiokms.events.types import VblankEvent
from aiokms.kms.objects import Crtc
from aiokms.opener.opening import open_device

from . import options
from .terminal import say, write_lines

_LOOK_AGAIN_SECONDS = 0.25


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_device(parser)
    add = parser.add_argument
    add("--connector", metavar="NAME", help="only this display (default: all that are on)")
    add("--count", type=options.count, metavar="N", help="stop after so many (default: never)")
    add("--json", action="store_true", help="print one JSON object for each")


def run(args: argparse.Namespace) -> int:
    asyncio.run(_watch(args))
    return 0


async def _watch(args: argparse.Namespace) -> None:
    async with open_device(options.wanted_device(args)) as device:
        device.drop_master()  # The first to open a card is its master, and would keep others out.
        connector = None if args.connector is None else device.connector(args.connector)

        def is_wanted(crtc: Crtc) -> bool:
            return crtc.active and (connector is None or connector.crtc is crtc)

        if not any(map(is_wanted, device.crtcs)):
            subject = f"{connector} is off" if connector else f"no display of {device.path} is on"
            raise CrtcOffError(errno.EINVAL, f"{subject}, so there are no vblanks to watch")
        printer = _Printer(args.count, args.json)
        tasks = [asyncio.create_task(_follow(each, is_wanted, printer)) for each in device.crtcs]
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

    def print(self, names: str, vblank: VblankEvent, before: VblankEvent | None) -> None:
        if self.done:
            return
        self._printed += 1
        interval_ns = vblank.timestamp_ns - before.timestamp_ns if before else None
        if self._as_json:
            line = json.dumps({"connector": names, **asdict(vblank), "interval_ns": interval_ns})
        else:
            line = f"{names}  CRTC {vblank.crtc_id}  vblank {vblank.sequence}"
            line += f"  at {vblank.timestamp_ns / 1e9:.6f} s"
            line += f"  +{interval_ns / 1e6:.3f} ms" if interval_ns is not None else ""
            line += f"  missed {vblank.missed}" if vblank.missed else ""
            line += "  estimated" if vblank.estimated else ""
        write_lines([line])


async def _follow(crtc: Crtc, is_wanted: Callable[[Crtc], bool], printer: _Printer) -> None:
    """Return once enough is printed. A CRTC may come on and go off any number of times."""
    while True:
        while not is_wanted(crtc):  # noqa: ASYNC110 - nothing tells of another program's modeset
            await asyncio.sleep(_LOOK_AGAIN_SECONDS)
        names, before = "+".join(map(str, crtc.connectors)), None
        try:
            async for vblank in crtc.vblanks():
                printer.print(names, vblank, before)
                before = vblank
                if printer.done:
                    return
        except CrtcOffError:
            say(f"{names} went off")
            await asyncio.sleep(_LOOK_AGAIN_SECONDS)
