"""Writing to a terminal that must not be taken over by what a monitor or a file calls itself."""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterable
from contextlib import suppress

_PLAIN_DRAWING = str.maketrans("├└─│█", "|`-|#")


def printable(text: str) -> str:
    """Spell out control codes, line breaks and invisible characters."""
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def write_lines(lines: Iterable[str]) -> None:
    """Print to stdout, in whatever its encoding can show."""
    text = "\n".join(map(printable, lines))
    encoding = getattr(sys.stdout, "encoding", None) or "ascii"
    if not encoding.lower().startswith("utf"):
        text = text.translate(_PLAIN_DRAWING).encode(encoding, "backslashreplace").decode(encoding)
    print(text, flush=True)


def say(message: str) -> None:
    """Print one line on stderr, if anybody is still there."""
    if sys.stderr is not None:
        with suppress(OSError):
            print(f"aiokms: {printable(message)}", file=sys.stderr, flush=True)


def describe(error: Exception) -> str:
    """An error's message, on one line."""
    message = str(error)
    if isinstance(error, OSError):
        message = message.removeprefix(f"[Errno {error.errno}] ")
    return message.replace("\n", " ") or type(error).__name__


class Messenger(logging.Handler):
    """A context manager, inside which what aiokms logs goes to stderr."""

    _last_said = ""

    def __enter__(self) -> Messenger:
        logging.getLogger("aiokms").addHandler(self)
        return self

    def __exit__(self, *_: object) -> None:
        logging.getLogger("aiokms").removeHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        error = record.exc_info[1] if record.exc_info else None
        self._last_said = record.getMessage() + (f": {error!r}" if error else "")
        say(self._last_said)

    def tell_of(self, error: Exception) -> None:
        """Say why the command failed, unless that has just been logged."""
        if describe(error) != self._last_said:
            say(describe(error))
