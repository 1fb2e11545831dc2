"""Putting a reader's pixels into an RGB buffer, a strip at a time.

The buffer may be display memory, which is very slow to read. A strip of it is read at most once,
in bulk, and only within the rectangle around the pixels that let it show through.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Literal, TypeAlias

import numpy as np

from aiokms.pixels import ops
from aiokms.pixels.catalog import SPECS
from aiokms.pixels.encode import encode
from aiokms.pixels.format import Format
from aiokms.pixels.ops import plain
from aiokms.pixels.readers import BufferReader, Premultiplied, Reader
from aiokms.pixels.rect import Rect, bands, slices, strips
from aiokms.pixels.scaling import scaled
from aiokms.pixels.scratch import scratch
from aiokms.pixels.source import Array, words

# What a picture's fourth byte means, in the words of KMS: nothing, straight alpha, and so on.
Blend: TypeAlias = Literal["none", "coverage", "premultiplied"]

_OPAQUE = np.uint32(0xFF000000)
# The least pixel that shows. A premultiplied one with no alpha still adds its colour.
_FAINTEST = {"coverage": 1 << 24, "premultiplied": 1}
WHOLE = 256  # as a weight


class Painter:
    """Draws pictures, scaled to `destination`, in the part `area` of that rectangle.

    Where the buffer has alpha, blending takes it for premultiplied, as a plane does.
    """

    def __init__(self, format: Format, pixels: Array, destination: Rect, area: Rect) -> None:
        self._spec, self._pixels = SPECS[format], pixels
        self._below = BufferReader(format, [pixels], pixels.shape[1], pixels.shape[0])
        self._destination, self._area = destination, area
        self._has_alpha = "A" in self._spec.order
        self._is_native = format in ("XRGB8888", "ARGB8888")
        self._in_place = self._is_native and ops.reads_like_a_copy()

    def copy(self, picture: Reader, has_alpha: bool) -> None:
        """Replace the pixels, alpha included."""
        picture = scaled(picture, *self._destination[2:])
        direct = self._is_native and (has_alpha or not self._has_alpha)
        for x, y, part in self._strips():
            if direct:
                picture.read_into(self._pixels[y : y + part[3], x : x + part[2]], *part[:2])
            else:
                self._store(picture.read(*part), x, y, "BGRA" if has_alpha else "BGRX")

    def copy_premultiplied(self, picture: Reader, has_alpha: bool, opacity: float) -> None:
        """Replace the pixels, with alpha scaled by `opacity`, and the colours by that alpha."""
        level = round(opacity * 255)
        self.copy(_ExactlyPremultiplied(picture, has_alpha, level), has_alpha=True)

    def blend(self, picture: Reader, blend: Blend, alpha: float) -> None:
        """Lay a picture over the pixels, faded by `alpha`."""
        weight, size = round(alpha * WHOLE), self._destination[2:]
        if weight == 0:
            return
        if blend == "none" and weight == WHOLE:
            self.copy(picture, has_alpha=False)
            return
        if blend == "coverage" and (weight < WHOLE or size != (picture.width, picture.height)):
            # Scaling straight alpha would spread the colours of clear pixels.
            picture, blend = Premultiplied(picture), "premultiplied"
        picture = scaled(picture, *size)
        if self._blend_at_once(picture, blend, weight):
            return
        for x, y, part in self._strips():
            top = picture.read(*part)
            if blend == "none":
                self._mix(top, x, y, weight)
            else:
                self._blend_strip(top if weight == WHOLE else faded(top, weight), x, y, blend)

    def _blend_at_once(self, picture: Reader, blend: Blend, weight: int) -> bool:
        """Spare the strips, where nothing needs a temporary and nothing can be left out."""
        x, y, width, height = self._area
        top = picture.view(x - self._destination[0], y - self._destination[1], width, height)
        if top is None or self._has_alpha or not self._in_place or blend == "premultiplied":
            return False
        target, pixels = self._under(top, x, y), words(top)
        if blend == "none":
            ops.mix(target, target, top, weight)
        elif all(_has_translucent_corners(pixels[rows]) for rows in strips(height, width)):
            ops.blend_straight(target, target, top)
        else:
            return False
        return True

    def _strips(self) -> Iterator[tuple[int, int, Rect]]:
        """Where each strip lies in the buffer, and its rectangle in the picture."""
        x, y, width, height = self._area
        left, top = x - self._destination[0], y - self._destination[1]
        for rows in strips(height, width):
            yield x, y + rows.start, (left, top + rows.start, width, rows.stop - rows.start)

    def _mix(self, top: Array, x: int, y: int, weight: int) -> None:
        target = self._under(top, x, y)
        if self._has_alpha:
            opaque = scratch("opaque", *top.shape[:2])
            np.bitwise_or(words(top), _OPAQUE, out=words(opaque))
            top = opaque
        if self._is_native:
            below = target if self._in_place else self._read(top, x, y)
            ops.mix(target, below, top, weight)
        else:
            result = scratch("result", *top.shape[:2])
            ops.mix(result, self._read(top, x, y), top, weight)
            self._store(result, x, y)

    def _blend_strip(self, top: Array, x: int, y: int, blend: Blend) -> None:
        for part, opaque in _parts(words(top), _FAINTEST[blend]):
            if opaque:
                self._store(top[slices(part)], x + part[0], y + part[1])
            else:
                self._blend_part(top[slices(part)], x + part[0], y + part[1], blend)

    def _blend_part(self, top: Array, x: int, y: int, blend: Blend) -> None:
        operation = ops.blend_straight if blend == "coverage" else ops.blend_premultiplied
        target = self._under(top, x, y)
        if self._is_native and not self._has_alpha:
            in_place = blend == "coverage" and self._in_place
            operation(target, target if in_place else self._read(top, x, y), top)
            return
        result, below = scratch("result", *top.shape[:2]), self._read(top, x, y)
        operation(result, below, top)
        for rows in bands(*top.shape[:2]):
            if self._has_alpha:
                clear = (~words(top[rows]) >> 24) * (~words(below[rows]) >> 24)
                result[rows, :, 3] = 255 - (clear + 127) // 255
            if self._spec.fields[1].bits <= 8:
                encode(target[rows], self._spec, result[rows], "BGRA")
            else:  # Under a clear pixel, the bits beyond eight must stay as they are.
                encoded, shows = np.empty_like(target[rows]), words(top[rows]) >= _FAINTEST[blend]
                encode(encoded, self._spec, result[rows], "BGRA")
                np.copyto(
                    target[rows], encoded, where=shows if target.ndim == 2 else shows[..., None]
                )

    def _under(self, top: Array, x: int, y: int) -> Array:
        return self._pixels[y : y + top.shape[0], x : x + top.shape[1]]

    def _read(self, top: Array, x: int, y: int) -> Array:
        below = scratch("below", *top.shape[:2])
        self._below.read_into(below, x, y)
        return below

    def _store(self, pixels: Array, x: int, y: int, order: str = "BGRA") -> None:
        encode(self._under(pixels, x, y), self._spec, pixels, order)


class _ExactlyPremultiplied(Reader):
    """Leaves libyuv out, whose rounding varies, so a layer looks the same on every machine."""

    def __init__(self, inner: Reader, has_alpha: bool, level: int) -> None:
        super().__init__(inner.width, inner.height, inner)
        self._inner, self._has_alpha, self._level = inner, has_alpha, level

    def read_into(self, out: Array, x: int, y: int) -> None:
        for rows in bands(*out.shape[:2]):
            self._read_band(out[rows], x, y + rows.start)

    def _read_band(self, out: Array, x: int, y: int) -> None:
        pixels = self._inner.read(x, y, out.shape[1], out.shape[0])
        if self._level < 255 or not self._has_alpha:
            alpha: Array | np.uint32 = words(pixels) >> 24 if self._has_alpha else np.uint32(255)
            alpha = (alpha * np.uint32(self._level) + np.uint32(127)) // np.uint32(255)
            pixels = (words(pixels) & ~_OPAQUE | alpha << np.uint32(24))[..., None].view(np.uint8)
        plain.premultiply(out, pixels)


def faded(top: Array, weight: int) -> Array:
    result, nothing = scratch("faded", *top.shape[:2]), scratch("nothing", 1, top.shape[1])
    nothing[...] = 0
    ops.mix(result, np.broadcast_to(nothing, top.shape), top, weight)
    return result


def _has_translucent_corners(pixels: Array) -> bool:
    """Two such corners leave no edge to cut away."""
    return bool(0 < pixels.item(0) >> 24 < 255 and 0 < pixels.item(-1) >> 24 < 255)


def _parts(pixels: Array, faintest: int) -> list[tuple[Rect, bool]]:
    """Rectangles that hold all that is not clear, and whether each is opaque."""
    height, width = pixels.shape
    if _has_translucent_corners(pixels):
        return [((0, 0, width, height), False)]
    shown = _bounds(
        pixels.max(axis=1) >= faintest, lambda rows: pixels[rows].max(axis=0) >= faintest
    )
    if shown is None:
        return []
    x, y, w, h = shown
    inside = pixels[slices(shown)]
    mixed = _bounds(inside.min(axis=1) < _OPAQUE, lambda rows: inside[rows].min(axis=0) < _OPAQUE)
    if mixed is None:
        return [(shown, True)]
    left, top, across, down = mixed
    around = [
        (x, y, w, top),
        (x, y + top, left, down),
        (x + left + across, y + top, w - left - across, down),
        (x, y + top + down, w, h - top - down),
    ]
    return [
        ((x + left, y + top, across, down), False),
        *((r, True) for r in around if r[2] and r[3]),
    ]


def _bounds(rows: Array, columns_in: Callable[[slice], Array]) -> Rect | None:
    """The rectangle around the rows that are true, and the columns that are true in those."""
    found = np.flatnonzero(rows)
    if not len(found):
        return None
    top, bottom = int(found[0]), int(found[-1]) + 1
    found = np.flatnonzero(columns_in(slice(top, bottom)))
    return int(found[0]), top, int(found[-1] - found[0]) + 1, bottom - top
