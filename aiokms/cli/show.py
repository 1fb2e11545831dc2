"""`aiokms show`: pictures on a screen."""

from __future__ import annotations

import argparse
import itertools
import math
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from typing import TYPE_CHECKING

import anyio
import numpy as np
from anyio.to_thread import run_sync

from aiokms.errors import InvalidArgumentError, missing_extra
from aiokms.kms.mode import pace_ns
from aiokms.opener.opening import open_device
from aiokms.pixels import write_png
from aiokms.present.presenter import Presenter

from . import options
from .display import run_interruptibly, take_display

if TYPE_CHECKING:
    from .pictures import Picture


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("images", nargs="+", metavar="IMAGE", help="a picture, an animation, or a folder of them")
    add(
        "--seconds",
        type=options.seconds,
        default=5,
        metavar="S",
        help="for how long to show each; inf for ever (default: %(default)s)",
    )
    add("--loop", action="store_true", help="start again after the last")
    options.add_display(parser)


def run(args: argparse.Namespace) -> int:
    try:
        from .slides import files_in, slides
    except ImportError as error:
        raise missing_extra("images", "Pillow", "showing pictures") from error
    options.check_writable(args.screenshot)
    files = (file for path in args.images for file in files_in(path))
    if args.screenshot and os.path.realpath(args.screenshot) in map(os.path.realpath, files):
        raise InvalidArgumentError(f"the screenshot would replace the picture {args.screenshot!r}")
    with warnings.catch_warnings():
        # Its warnings are of flaws that it gets over, or of sizes that have their own check.
        warnings.filterwarnings("ignore", module="PIL")
        with _stderr_muted():
            pictures = itertools.chain(*map(slides, args.images))
        return run_interruptibly(partial(_show, pictures, args))


@contextmanager
def _stderr_muted() -> Iterator[None]:
    """Given a damaged file, Pillow's C libraries print their own complaints."""
    if sys.stderr is None:
        yield
        return
    with open(os.devnull, "wb") as null, open(os.dup(2), "wb") as saved:
        os.dup2(null.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(saved.fileno(), 2)


async def _show(
    pictures: Iterator[Picture], args: argparse.Namespace, interruptible: anyio.CancelScope
) -> None:
    screenshot = None
    async with (
        open_device(options.wanted_device(args)) as device,
        take_display(device, args) as presenter,
    ):
        with interruptible:
            await _Projector(presenter).play(pictures, args.seconds * 1e9, args.loop)
        if args.screenshot is not None:
            screenshot = await presenter.screenshot()
    if screenshot is not None:
        write_png(args.screenshot, screenshot)


class _Projector:
    """Each still is decoded while the one before it is on screen."""

    def __init__(self, presenter: Presenter) -> None:
        self._presenter = presenter
        self._shown_ns = 0

    async def play(self, pictures: Iterator[Picture], each_ns: float, loop: bool) -> None:
        due_ns = 0.0
        upcoming = itertools.cycle(pictures) if loop else pictures
        while picture := await run_sync(next, upcoming, None):
            due_ns = await self._play_one(picture, due_ns, each_ns)
        await self._wait_for_turn(due_ns)
        await anext(self._presenter)

    async def _play_one(self, picture: Picture, due_ns: float, length_ns: float) -> float:
        """Start it at that time, and return when it is to end."""
        end_ns = None
        with closing(picture.stills(max(self._presenter.size))) as stills:
            while end_ns is None or due_ns < end_ns:
                still = await run_sync(next, stills)
                pixels = await run_sync(np.asarray, still.image)
                await self._wait_for_turn(due_ns)
                self._shown_ns = (await self._presenter.show(pixels)).timestamp_ns
                if end_ns is None:
                    due_ns, end_ns = self._shown_ns, self._shown_ns + length_ns
                # On a machine that cannot keep up, an animation is slower and ends on time.
                due_ns = max(due_ns + (still.duration_ns or math.inf), self._shown_ns + 1)
        return end_ns

    async def _wait_for_turn(self, due_ns: float) -> None:
        """Let frames pass until the next is the one for that time."""
        passed_ns = self._shown_ns
        while passed_ns + pace_ns(self._presenter.mode) * 3 // 2 < due_ns:
            passed_ns = (await anext(self._presenter)).time_ns
