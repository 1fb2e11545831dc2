"""Rectangles, as (x, y, width, height), and the checks of whole-number arguments."""

from __future__ import annotations

import operator
import os
import reprlib
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

from aiokms.errors import InvalidArgumentError

Rect: TypeAlias = tuple[int, int, int, int]

# Work on this many pixels at a time, so that temporaries stay in the CPU's cache.
BAND_PIXELS = 1 << 16
IS_X86 = os.uname().machine in ("x86_64", "i686")
# A SIMD library is so quick that the calls to it must be fewer. A strip and its temporaries
# should still fit the last cache, which is large on a PC and about a megabyte on an ARM board.
STRIP_PIXELS = 1 << (19 if IS_X86 else 16)


def integers(values: Any, lengths: tuple[int, ...], expected: str) -> tuple[int, ...]:
    """Raises InvalidArgumentError, which quotes `expected`, unless there are so many integers."""
    try:
        if len(values) in lengths:
            return tuple(map(operator.index, values))
    except TypeError:
        pass
    raise InvalidArgumentError(f"{expected}, not {reprlib.repr(values)}")


def check_rect(rect: Sequence[int]) -> Rect:
    """Raises InvalidArgumentError unless `rect` is four integers with no negative size."""
    x, y, w, h = integers(rect, (4,), "a rectangle is four integers (x, y, width, height)")
    if w < 0 or h < 0:
        raise InvalidArgumentError(f"the rectangle {(x, y, w, h)} has a negative width or height")
    return x, y, w, h


def check_source(source: Sequence[int] | None, width: int, height: int) -> Rect:
    """Raises InvalidArgumentError unless `source` lies within a picture. None is all of it."""
    if source is None:
        return 0, 0, width, height
    x, y, w, h = rect = check_rect(source)
    if min(x, y) < 0 or x + w > width or y + h > height:
        raise InvalidArgumentError(f"the source {rect} leaves the {width}x{height} picture")
    return rect


def check_size(width: int, height: int) -> tuple[int, int]:
    """Raises InvalidArgumentError unless both are positive integers."""
    width, height = integers((width, height), (2,), "a size is two integers")
    if width < 1 or height < 1:
        raise InvalidArgumentError(f"a picture is at least 1x1, not {width}x{height}")
    return width, height


def quarter_turns(rotation: int) -> int:
    """Raises InvalidArgumentError unless `rotation` is 0, 90, 180 or 270."""
    if rotation not in (0, 90, 180, 270):
        raise InvalidArgumentError(f"a rotation is 0, 90, 180 or 270 degrees, not {rotation!r}")
    return int(rotation) // 90


def clip_rect(rect: Sequence[int] | None, width: int, height: int) -> Rect | None:
    """The part of `rect` inside a picture, or None if there is none. No `rect` means all of it.

    Raises InvalidArgumentError unless `rect` is four integers with no negative size.
    """
    if rect is None:
        return 0, 0, width, height
    x, y, w, h = check_rect(rect)
    left, top, right, bottom = max(x, 0), max(y, 0), min(x + w, width), min(y + h, height)
    return (left, top, right - left, bottom - top) if left < right and top < bottom else None


def rotate_rect(rect: Sequence[int], width: int, height: int, rotation: int) -> Rect:
    """Where `rect` lands when its picture, `width` by `height`, turns counter-clockwise.

    Raises InvalidArgumentError for a wrong rectangle or rotation.
    """
    x, y, w, h = check_rect(rect)
    for _ in range(quarter_turns(rotation)):
        x, y, w, h = y, width - x - w, h, w
        width, height = height, width
    return x, y, w, h


def slices(rect: Rect) -> tuple[slice, slice]:
    """The numpy index of a clipped rectangle."""
    x, y, w, h = rect
    return slice(y, y + h), slice(x, x + w)


def bands(height: int, width: int) -> Iterator[slice]:
    """Cut a picture into runs of rows that fit the cache."""
    rows = max(1, BAND_PIXELS // width)
    return (slice(top, top + rows) for top in range(0, height, rows))


def strips(height: int, width: int) -> Iterator[slice]:
    """Like `bands`, for a SIMD library. The last one ends at `height`."""
    rows = max(1, STRIP_PIXELS // width)
    return (slice(top, min(top + rows, height)) for top in range(0, height, rows))


def intersect(first: Rect, second: Rect) -> Rect | None:
    """The part that two rectangles share, or None if there is none."""
    x, y, w, h = second
    part = clip_rect((first[0] - x, first[1] - y, first[2], first[3]), w, h)
    return part and (part[0] + x, part[1] + y, part[2], part[3])


def grow(rect: Rect, x_step: int, y_step: int) -> Rect:
    """The least rectangle around `rect` whose edges are multiples of the steps."""
    x, y, w, h = rect
    left, top = x % x_step, y % y_step
    return x - left, y - top, left + w + -(x + w) % x_step, top + h + -(y + h) % y_step
