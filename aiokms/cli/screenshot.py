"""`aiokms screenshot`: save what any program has on screen."""

from __future__ import annotations

import argparse
import asyncio
import errno

from aiokms.errors import CrtcOffError
from aiokms.opener.opening import open_device
from aiokms.pixels import write_png
from aiokms.pixels.source import Array
from aiokms.testing.screen import read_screen

from . import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=options.file_of_kind(".png"), metavar="FILE", help="the PNG file to write")
    options.add_device(parser)
    add("--connector", metavar="NAME", help="such as HDMI-A-1 (default: the first that is on)")


def run(args: argparse.Namespace) -> int:
    options.check_writable(args.file)
    write_png(args.file, asyncio.run(_read(args)))
    return 0


async def _read(args: argparse.Namespace) -> Array:
    async with open_device(options.wanted_device(args), master=False) as device:
        connector = None if args.connector is None else device.connector(args.connector)
        for crtc in device.crtcs:
            if crtc.active and (connector is None or connector.crtc is crtc):
                return read_screen(crtc)
        subject = f"{connector} is off" if connector else f"no display of {device.path} is on"
        raise CrtcOffError(errno.EINVAL, f"{subject}, so there is no picture to save")
