"""The `aiokms` command."""

from __future__ import annotations

import argparse
import importlib
import os
import signal
import sys
from collections.abc import Sequence

from aiokms.errors import KmsError

from .terminal import Messenger

__all__ = ["main"]

# Each is a module of this package with `add_arguments(parser)` and `run(args) -> int`.
# Only the one that is asked for is imported.
_COMMANDS = {
    "check": "try what the card really does, in half a minute, and print a table",
    "demo": "play an animation that would show tearing or a dropped frame, and time it",
    "info": "describe the cards: their displays, modes, planes and formats",
    "show": "put pictures on a screen",
    "screenshot": "save what any program has on screen",
    "watch": "print vblanks as they come, or the frame rate of any program",
    "vm": "run a command on a real kernel with virtual display drivers, in QEMU",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return the exit status: 0, 1 for a failure, 2 for wrong usage."""
    messenger = Messenger()
    try:
        with messenger:
            status = _dispatch(sys.argv[1:] if argv is None else argv)
        print(end="", flush=True)  # Unlike sys.stdout.flush(), it works with stdout closed.
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except BrokenPipeError:
        _discard_unwritable_output()
        return 128 + signal.SIGPIPE
    except (KmsError, OSError) as error:
        _discard_unwritable_output()
        messenger.tell_of(error)
        return 1
    return status


def _dispatch(argv: Sequence[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="aiokms", description="Put frames on a Linux screen through DRM/KMS."
    )
    parser.add_argument("--version", action=_PrintVersion, nargs=0, help="print the version")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    wanted = next((word for word in argv if not word.startswith("-")), None)
    for name, summary in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if name == wanted:
            module = importlib.import_module(f"{__name__}.{name}")
            module.add_arguments(command)
            # `args.parser.error(...)` reports wrong usage that argparse cannot see by itself.
            command.set_defaults(run=module.run, parser=command)
    try:
        args = parser.parse_args(argv)
        return int(args.run(args))
    except SystemExit as exit:
        if not isinstance(exit.code, int):
            raise
        return exit.code


class _PrintVersion(argparse.Action):
    """Unlike argparse's own, this reads the package's metadata only when it is asked to."""

    def __call__(self, parser: argparse.ArgumentParser, *args: object, **kwargs: object) -> None:
        from importlib.metadata import version

        print("aiokms", version("aiokms"))
        parser.exit()


def _discard_unwritable_output() -> None:
    """Keep Python from complaining again when it flushes at exit."""
    try:
        print(end="", flush=True)
    except OSError:
        with open(os.devnull, "wb") as null:
            os.dup2(null.fileno(), sys.stdout.fileno())
