"""`aiokms check`: what a card really does, as a table, or as a dump that replays it."""

from __future__ import annotations

import argparse
import json
import sys
from contextlib import AsyncExitStack, suppress
from functools import partial
from typing import Any

import anyio

from aiokms.errors import KmsError
from aiokms.opener.opening import open_device
from aiokms.session.device import Device, parts_of
from aiokms.virtual.dump import findings

from .. import options
from ..display import run_interruptibly, take_display
from ..info import read_dump
from ..terminal import printable, say, write_lines
from . import restoring, table
from .bench import Bench
from .trials import failure, run_trials


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "It takes the display meanwhile. The exit status is 1 if a row fails."
    options.add_output(parser)
    parser.add_argument(
        "--json", action="store_true", help="write a dump with the findings, for a bug report"
    )
    parser.set_defaults(rotation=0)


def run(args: argparse.Namespace) -> int:
    check = _Check(args)
    status = run_interruptibly(check.run)
    if not check.found:  # Its window was closed at once.
        return status
    lines = [check.title, "", *table.draw(check.rows)]
    if args.json:
        rows = [row._asdict() for row in check.rows]
        check.dump[check.path][findings.KEY] = check.found | {"table": rows}
        write_lines(json.dumps(check.dump, indent=2).splitlines())
        _show_on_terminal("".join(f"{printable(line)}\n" for line in lines))
    else:
        write_lines(lines)
    if failed := [row.name for row in check.rows if row.verdict == "FAIL"]:
        say(f"the check failed at: {', '.join(failed)}")
    return status or int(bool(failed))


class _Check:
    """Holds the results, as a signal or closing the window leaves `run` from anywhere."""

    def __init__(self, args: argparse.Namespace) -> None:
        self._args = args
        self.path = self.title = ""
        self.dump: dict[str, Any] = {}
        self.found: dict[str, Any] = {}
        self.rows: list[table.Row] = []

    async def run(self, interruptible: anyio.CancelScope) -> None:
        if self._args.json:
            self.dump = await read_dump(self._args)  # First, as the trials may leave it changed.
        async with open_device(options.wanted_device(self._args)) as device:
            read_state = partial(restoring.read_state, device)
            before = await parts_of(device).dispatcher.in_thread(read_state)
            async with AsyncExitStack() as display:
                bench = await self._take_display(device, display)
                try:
                    with interruptible:
                        await run_trials(bench, self.rows, _show_progress)
                finally:
                    _show_on_terminal("\r\x1b[K")
                try:
                    await display.aclose()
                    after = await bench.dispatcher.in_thread(read_state)
                except KmsError as error:
                    self.rows.append(failure("restoring", error))
                else:
                    self.rows.append(restoring.compare(before, after))

    async def _take_display(self, device: Device, stack: AsyncExitStack) -> Bench:
        # A shadow's copy would count against the driver.
        presenter = await stack.enter_async_context(take_display(device, self._args, shadow=False))
        bench = Bench(device, presenter)
        self.path, self.found = device.path, bench.found
        calls = "atomic" if device.atomic else "legacy"
        self.title = (
            f"{device.path}: {device.driver} ({calls}),"
            f" {presenter.connector} at {presenter.mode} in {presenter.format}"
        )
        return bench


def _show_progress(text: str) -> None:
    _show_on_terminal(f"\r\x1b[Kchecking {text}")


def _show_on_terminal(text: str) -> None:
    """Write to stderr, if somebody is watching that."""
    if sys.stderr is not None and sys.stderr.isatty():
        with suppress(OSError):
            print(text, end="", file=sys.stderr, flush=True)
