"""Putting a reader's pixels into an RGB buffer, a strip at a time.

The buffer may be display memory, which is very slow to read. A strip of it is read at most once,
by one plain copy, and only between the first and the last column where something shows through.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Literal, TypeAlias

import numpy as np

from aiokms.pixels import ops
from aiokms.pixels.catalog import SPECS
from aiokms.pixels.encode import encode
from aiokms.pixels.format import Format
from aiokms.pixels.ops import plain
from aiokms.pixels.readers import BufferReader, Premultiplied, Reader
from aiokms.pixels.rect import Rect, strips
from aiokms.pixels.scaling import scaled
from aiokms.pixels.scratch import scratch
from aiokms.pixels.source import Array, words

# What a picture's fourth byte means, in the words of KMS: nothing, straight alpha, and so on.
Blend: TypeAlias = Literal["none", "coverage", "premultiplied"]

_OPAQUE = np.uint32(0xFF000000)
_WHOLE = 256  # as a weight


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
        weight, size = round(alpha * _WHOLE), self._destination[2:]
        if weight == 0:
            return
        if blend == "none" and weight == _WHOLE:
            self.copy(picture, has_alpha=False)
            return
        if blend == "coverage" and (weight < _WHOLE or size != (picture.width, picture.height)):
            # Scaling straight alpha would spread the colours of clear pixels.
            picture, blend = Premultiplied(picture), "premultiplied"
        picture = scaled(picture, *size)
        for x, y, part in self._strips():
            top = picture.read(*part)
            if blend == "none":
                self._mix(top, x, y, weight)
            else:
                self._blend_strip(top if weight == _WHOLE else _faded(top, weight), x, y, blend)

    def _strips(self) -> Iterator[tuple[int, int, Rect]]:
        """Where each strip lies in the buffer, and its rectangle in the picture."""
        x, y, width, height = self._area
        left, top = x - self._destination[0], y - self._destination[1]
        for rows in strips(height, width):
            yield x, y + rows.start, (left, top + rows.start, width, rows.stop - rows.start)

    def _mix(self, top: Array, x: int, y: int, weight: int) -> None:
        if self._has_alpha:
            top = (words(top) | _OPAQUE)[..., None].view(np.uint8)
        below = self._read(top, x, y)
        if self._is_native:
            ops.mix(self._pixels[y : y + top.shape[0], x : x + top.shape[1]], below, top, weight)
        else:
            result = scratch("result", *top.shape[:2])
            ops.mix(result, below, top, weight)
            self._store(result, x, y)

    def _blend_strip(self, top: Array, x: int, y: int, blend: Blend) -> None:
        # A premultiplied pixel with no alpha still adds its colour.
        faintest = 1 << 24 if blend == "coverage" else 1
        for start, stop, opaque in _spans(words(top), faintest):
            part = top[:, start:stop]
            if opaque:
                self._store(part, x + start, y)
            else:
                self._blend_span(part, x + start, y, blend, faintest)

    def _blend_span(self, top: Array, x: int, y: int, blend: Blend, faintest: int) -> None:
        operation = ops.blend_straight if blend == "coverage" else ops.blend_premultiplied
        height, width = top.shape[:2]
        target, below = self._pixels[y : y + height, x : x + width], self._read(top, x, y)
        if self._is_native and not self._has_alpha:
            operation(target, below, top)
            return
        result = scratch("result", height, width)
        operation(result, below, top)
        if self._has_alpha:
            clear = (~words(top) >> 24) * (~words(below) >> 24)
            result[..., 3] = 255 - (clear + 127) // 255
        if self._spec.fields[1].bits <= 8:
            self._store(result, x, y)
        else:  # Under a clear pixel, the bits beyond eight must stay as they are.
            encoded, shows = np.empty_like(target), words(top) >= faintest
            encode(encoded, self._spec, result, "BGRA")
            np.copyto(target, encoded, where=shows if target.ndim == 2 else shows[..., None])

    def _read(self, top: Array, x: int, y: int) -> Array:
        below = scratch("below", *top.shape[:2])
        self._below.read_into(below, x, y)
        return below

    def _store(self, pixels: Array, x: int, y: int, order: str = "BGRA") -> None:
        target = self._pixels[y : y + pixels.shape[0], x : x + pixels.shape[1]]
        encode(target, self._spec, pixels, order)


class _ExactlyPremultiplied(Reader):
    """Leaves libyuv out, whose rounding varies, so a layer looks the same on every machine."""

    def __init__(self, inner: Reader, has_alpha: bool, level: int) -> None:
        super().__init__(inner.width, inner.height, inner)
        self._inner, self._has_alpha, self._level = inner, has_alpha, level

    def read_into(self, out: Array, x: int, y: int) -> None:
        pixels = self._inner.read(x, y, out.shape[1], out.shape[0])
        if self._level < 255 or not self._has_alpha:
            alpha: Array | np.uint32 = words(pixels) >> 24 if self._has_alpha else np.uint32(255)
            alpha = (alpha * np.uint32(self._level) + np.uint32(127)) // np.uint32(255)
            pixels = (words(pixels) & ~_OPAQUE | alpha << np.uint32(24))[..., None].view(np.uint8)
        plain.premultiply(out, pixels)


def _faded(top: Array, weight: int) -> Array:
    result, nothing = scratch("faded", *top.shape[:2]), scratch("nothing", 1, top.shape[1])
    nothing[...] = 0
    ops.mix(result, np.broadcast_to(nothing, top.shape), top, weight)
    return result


def _spans(pixels: Array, faintest: int) -> list[tuple[int, int, bool]]:
    """The (start, stop, opaque) of the runs of columns that are not clear: three at most."""
    if faintest <= pixels.item(0) < 0xFF000000 and faintest <= pixels.item(-1) < 0xFF000000:
        return [(0, pixels.shape[1], False)]
    shown = np.flatnonzero(pixels.max(axis=0) >= faintest)
    if not len(shown):
        return []
    left, right = int(shown[0]), int(shown[-1]) + 1
    mixed = np.flatnonzero(pixels[:, left:right].min(axis=0) < _OPAQUE)
    if not len(mixed):
        return [(left, right, True)]
    start, stop = left + int(mixed[0]), left + int(mixed[-1]) + 1
    spans = (left, start, True), (start, stop, False), (stop, right, True)
    return [span for span in spans if span[0] < span[1]]
