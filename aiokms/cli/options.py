"""The options that several commands share."""

from __future__ import annotations

import argparse
import errno
import math
import os
from collections.abc import Callable

from aiokms.errors import InvalidArgumentError

_PICTURE_SUFFIXES = (".png", ".gif", ".jpg", ".jpeg", ".bmp", ".webp", ".tif", ".tiff", ".mp4")


def add_device(parser: argparse.ArgumentParser, default: str = "the best card") -> None:
    parser.add_argument(
        "--device",
        help="a path, a driver, virtual, virtual:1280x720@60, virtual:DUMP.json or window"
        f" (default: $AIOKMS_DEVICE, else {default})",
    )


def add_output(parser: argparse.ArgumentParser) -> None:
    """The options of a command that takes a display."""
    add_device(parser)
    add = parser.add_argument
    add("--connector", metavar="NAME", help="such as HDMI-A-1 (default: the first with a display)")
    add("--mode", help="such as 1920x1080@60 (default: the display's preferred one)")
    add("--format", help="such as RGB565 (default: XRGB8888)")


def add_display(parser: argparse.ArgumentParser) -> None:
    """The options of a command that draws."""
    add_output(parser)
    add = parser.add_argument
    add(
        "--rotation",
        type=int,
        choices=(0, 90, 180, 270),
        help="degrees counter-clockwise (default: as the panel is mounted)",
    )
    add("--screenshot", type=file_of_kind(".png"), metavar="FILE", help="save the screen as a PNG")


def wanted_device(args: argparse.Namespace) -> str | None:
    """The device that the user asked for, if only by naming one of its connectors."""
    device: str | None = args.device
    if device is not None:
        return device
    return os.environ.get("AIOKMS_DEVICE", "").strip() or getattr(args, "connector", None)


def count(text: str) -> int:
    if not text.strip().isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def seconds(text: str) -> float:
    """Takes 0, "inf" and a decimal comma too."""
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        value = math.nan
    if not value >= 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of seconds, such as 5 or 0.5")
    return value


def file_of_kind(suffix: str) -> Callable[[str], str]:
    """Refuse a name that promises another kind of file."""

    def check(path: str) -> str:
        found = os.path.splitext(path)[1].lower()
        if found != suffix and found in _PICTURE_SUFFIXES:
            raise argparse.ArgumentTypeError(f"it writes a {suffix} file, not {found}")
        return path

    return check


def check_writable(*paths: str | None) -> None:
    """Raise now what writing would raise after the run. It leaves no trace."""
    given = [path for path in paths if path is not None]
    if len(set(map(os.path.realpath, given))) < len(given):
        raise InvalidArgumentError(f"each output needs a file of its own: {', '.join(given)}")
    for path in given:
        try:
            _try_writing(path)
        except OSError as error:
            raise OSError(error.errno, f"cannot write {path!r}: {error.strerror}") from None


def _try_writing(path: str) -> None:
    if not os.path.exists(path):
        target = os.path.realpath(path) if os.path.islink(path) else path
        os.close(os.open(target, os.O_WRONLY | os.O_CREAT | os.O_EXCL))
        os.unlink(target)
    elif os.path.isfile(path) or os.path.isdir(path):
        os.close(os.open(path, os.O_WRONLY))
    elif not os.access(path, os.W_OK):  # Opening a pipe and closing it would end its reader.
        raise OSError(errno.EACCES, os.strerror(errno.EACCES))
