"""The pictures that an argument of `aiokms show` stands for: a file, or a folder of them."""

from __future__ import annotations

import itertools
import logging
import os
import re
from collections.abc import Callable, Iterator

from aiokms.errors import InvalidArgumentError

from .pictures import NoPictureError, Picture

_log = logging.getLogger("aiokms")


def files_in(path: str) -> list[str]:
    """A folder's files in natural order, without the hidden ones. Any other path is itself."""
    if not os.path.isdir(path):
        return [path]
    try:
        names = sorted(os.listdir(path), key=_natural)
    except OSError as error:
        raise InvalidArgumentError(f"cannot show {path!r}: {error.strerror}") from None
    paths = (os.path.join(path, name) for name in names if not name.startswith("."))
    return list(filter(os.path.isfile, paths))


def _natural(name: str) -> tuple[list[str | int], str, str]:
    """So that 2.jpg comes before 10.jpg, and a.jpg before both B.jpg and a (1).jpg."""
    stem, suffix = os.path.splitext(name.casefold())
    parts = enumerate(re.split(r"(\d+)", stem))
    return [int(part) if place % 2 else part for place, part in parts], suffix, name


def slides(path: str) -> Iterator[Picture]:
    """Raises `InvalidArgumentError` at once if there is nothing to show.

    Of a folder, only the first picture is read now, so that a large one starts promptly.
    """
    if not os.path.isdir(path):
        return iter([Picture(path)])
    files, problems = iter(files_in(path)), list[InvalidArgumentError]()
    first = next(_readable(files, problems.append), None)
    if first is None:
        raise next(iter(problems), InvalidArgumentError(f"there is no picture in {path!r}"))
    return itertools.chain(_after(problems, first), _readable(files, _warn))


def _after(problems: list[InvalidArgumentError], first: Picture) -> Iterator[Picture]:
    """The warnings wait until the show starts: before that, stderr is muted."""
    for problem in problems:
        _warn(problem)
    yield first


def _readable(
    files: Iterator[str], complain: Callable[[InvalidArgumentError], None]
) -> Iterator[Picture]:
    for file in files:
        try:
            yield Picture(file)
        except NoPictureError:
            pass
        except InvalidArgumentError as error:
            complain(error)


def _warn(problem: InvalidArgumentError) -> None:
    _log.warning("%s. It is skipped", problem)
