"""Areas of the screen, as lists of rectangles that have been checked already."""

from __future__ import annotations

from collections.abc import Iterable

from ..pixels import Rect

_MOST_RECTS = 24


def overlap(a: Rect, b: Rect) -> Rect | None:
    # A frame asks this dozens of times, and `min` and `max` would double its cost.
    (left, top, width, height), (x, y, across, down) = a, b
    right = left + width if left + width < x + across else x + across
    bottom = top + height if top + height < y + down else y + down
    left, top = left if left > x else x, top if top > y else y
    return (left, top, right - left, bottom - top) if left < right and top < bottom else None


def merged(rects: Iterable[Rect]) -> list[Rect]:
    """A few rectangles that cover all of these, and little else. They may overlap."""
    result: list[Rect] = []
    for rect in dict.fromkeys(rects):
        while result:
            waste, other = min((_waste(rect, each), each) for each in result)
            if waste > 0 and len(result) < _MOST_RECTS:
                break
            result.remove(other)
            rect = _around(rect, other)
        result.append(rect)
    return result


def without(rect: Rect, holes: Iterable[Rect]) -> list[Rect]:
    pieces = [rect]
    for hole in holes:
        pieces = [part for piece in pieces for part in _cut(piece, hole)]
    return pieces


def _around(a: Rect, b: Rect) -> Rect:
    left, top = min(a[0], b[0]), min(a[1], b[1])
    return left, top, max(a[0] + a[2], b[0] + b[2]) - left, max(a[1] + a[3], b[1] + b[3]) - top


def _waste(a: Rect, b: Rect) -> int:
    """How many more pixels one rectangle around both has, than the two together."""
    _, _, width, height = _around(a, b)
    return width * height - a[2] * a[3] - b[2] * b[3]


def _cut(rect: Rect, hole: Rect) -> list[Rect]:
    inside = overlap(rect, hole)
    if inside is None:
        return [rect]
    (x, y, width, height), (left, top, across, down) = rect, inside
    around = [
        (x, y, width, top - y),
        (x, top, left - x, down),
        (left + across, top, x + width - left - across, down),
        (x, top + down, width, y + height - top - down),
    ]
    return [each for each in around if each[2] and each[3]]
