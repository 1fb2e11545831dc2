"""Pictures that are worked out on demand, a rectangle at a time, as B, G, R, A bytes.

Readers wrap each other to crop, turn and scale. A pixel is the same whichever rectangle it is
asked for in, which makes clipping exact, and no reader ever holds more than a strip.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from aiokms.pixels import ops
from aiokms.pixels.catalog import SPECS
from aiokms.pixels.decode import decode, to_8_bits
from aiokms.pixels.encode import encode
from aiokms.pixels.encoding import matrix_of
from aiokms.pixels.format import Format
from aiokms.pixels.rect import Rect, bands, grow, slices
from aiokms.pixels.scratch import scratch
from aiokms.pixels.source import Array, RgbImage, has_packed_rows, words
from aiokms.pixels.video import YuvImage

_BGRA, _BGRX = SPECS["ARGB8888"], SPECS["XRGB8888"]


class Reader(ABC):
    """Where the picture has no alpha, the fourth byte of a pixel is undefined."""

    def __init__(self, width: int, height: int, inner: Reader | None = None) -> None:
        self.width, self.height = width, height
        # The readers in a chain differ in depth, so each has a scratch buffer to itself.
        self.depth: int = 0 if inner is None else inner.depth + 1

    @abstractmethod
    def read_into(self, out: Array, x: int, y: int) -> None:
        """Fill `out` with the pixels from (x, y) on. It is only written."""

    def read(self, x: int, y: int, width: int, height: int) -> Array:
        """Pixels in ordinary memory, to be left unchanged. They last until the next read."""
        out = self.view(x, y, width, height)
        if out is None:
            out = scratch(self.depth, height, width)
            self.read_into(out, x, y)
        return out

    def view(self, x: int, y: int, width: int, height: int) -> Array | None:
        """The pixels, if they lie ready in ordinary memory."""
        return None


class RgbReader(Reader):
    def __init__(self, image: RgbImage) -> None:
        super().__init__(image.width, image.height)
        self._array, self._order = image.array, image.order
        self._spec = _BGRA if image.has_alpha else _BGRX
        self._is_ready = image.order in ("BGRA", "BGRX") and has_packed_rows(image.array)

    def read_into(self, out: Array, x: int, y: int) -> None:
        part = self._array[y : y + out.shape[0], x : x + out.shape[1]]
        encode(out, self._spec, part, self._order)

    def view(self, x: int, y: int, width: int, height: int) -> Array | None:
        return self._array[y : y + height, x : x + width] if self._is_ready else None


class BufferReader(Reader):
    """Reads an RGB or grey buffer, which may be display memory: each byte once, row by row."""

    def __init__(self, format: Format, planes: Sequence[Array], width: int, height: int) -> None:
        super().__init__(width, height)
        self._format, self._planes = format, planes
        self._order = SPECS[format].order

    def read_into(self, out: Array, x: int, y: int) -> None:
        height, width = out.shape[:2]
        rect = x, y, width, height
        if self._format in ("XRGB8888", "ARGB8888"):
            out[...] = self._planes[0][slices(rect)]
        elif self._format in ("XBGR8888", "ABGR8888", "RGB888", "BGR888"):
            copy = scratch("buffer", height, width, len(self._order))
            copy[...] = self._planes[0][slices(rect)]
            encode(out, _BGRA if "A" in self._order else _BGRX, copy, self._order)
        elif self._format == "RGB565":
            copy = scratch("buffer", height, width, 2)
            copy.view("<u2")[..., 0] = self._planes[0][slices(rect)]
            ops.expand_565(out, copy)
        else:
            for rows in bands(height, width):
                self._decode(out[rows], x, y + rows.start)

    def _decode(self, out: Array, x: int, y: int) -> None:
        height, width = out.shape[:2]
        red, green, blue, *alpha = decode(self._format, self._planes, (x, y, width, height))
        copy = scratch("buffer", height, width)
        for index, channel in enumerate((blue, green, red, *alpha)):
            copy[..., index] = to_8_bits(channel)
        out[...] = copy


class YuvReader(Reader):
    """Gives each pixel the nearest chroma sample, as vkms does."""

    def __init__(self, image: YuvImage) -> None:
        super().__init__(image.width, image.height)
        self._spec, self._shift = SPECS[image.format], image.depth - 8
        self._matrix = matrix_of(image.encoding, image.full_range)
        self._planes = [plane if plane.ndim == 3 else plane[..., None] for plane in image.planes]

    def read_into(self, out: Array, x: int, y: int) -> None:
        height, width = out.shape[:2]
        area = left, top, _, _ = grow((x, y, width, height), *self._spec.block)
        samples: dict[str, Array] = {}
        for index, names in enumerate(self._spec.yuv.split()):
            _separate(self._window(index, area), names, samples)
        size = y + height - top, x + width - left
        aligned = out if (left, top) == (x, y) else scratch("yuv", *size)
        luma = samples["Y"][: size[0], : size[1]]
        ops.yuv_to_bgra(aligned, luma, samples["U"], samples["V"], self._spec.block, self._matrix)
        if aligned is not out:
            out[...] = aligned[y - top :, x - left :]

    def _window(self, index: int, area: Rect) -> Array:
        """The samples of one plane in `area`, as packed bytes."""
        plane, spec = self._planes[index], self._spec.planes[index]
        x, y, width, height = area
        rows = plane[y // spec.y_step : (y + height) // spec.y_step]
        window = rows[:, x // spec.x_step : (x + width) // spec.x_step]
        if len(self._planes) == 1 and window.shape[1] < width:
            # An odd width cuts off the last chroma sample. The one before it stands in.
            window = np.concatenate([window, rows[:, -2:][:, :1]], axis=1)
        if not self._shift and has_packed_rows(window):
            return window
        packed = scratch(("plane", index), *window.shape)
        for band in bands(*window.shape[:2]):
            packed[band] = narrow(window[band], self._shift) if self._shift else window[band]
        return packed


def narrow(samples: Array, shift: int) -> Array:
    """Round 16-bit samples to 8 bits, by dropping `shift` of them."""
    rounded = samples.clip(np.uint16(0), np.uint16(255 << shift))
    rounded += 1 << shift - 1
    rounded >>= shift
    return rounded.astype(np.uint8)


def _separate(window: Array, names: str, samples: dict[str, Array]) -> None:
    """Part interleaved samples, such as "YUYV", into `samples`, by their names."""
    if len(set(names)) == 1:
        samples[names[0]] = window
        return
    pairs = window.reshape(len(window), -1, 2)
    halves = {half: scratch(half, *pairs.shape[:2], 1) for half in (names[::2], names[1::2])}
    even, odd = halves.values()
    ops.split(even, odd, pairs)
    for half, part in halves.items():
        _separate(part, half, samples)


class Cropped(Reader):
    def __init__(self, inner: Reader, rect: Rect) -> None:
        super().__init__(rect[2], rect[3], inner)
        self._inner, self._x, self._y = inner, rect[0], rect[1]

    def read_into(self, out: Array, x: int, y: int) -> None:
        self._inner.read_into(out, self._x + x, self._y + y)

    def view(self, x: int, y: int, width: int, height: int) -> Array | None:
        return self._inner.view(self._x + x, self._y + y, width, height)


class Premultiplied(Reader):
    def __init__(self, inner: Reader) -> None:
        super().__init__(inner.width, inner.height, inner)
        self._inner = inner

    def read_into(self, out: Array, x: int, y: int) -> None:
        ops.premultiply(out, self._inner.read(x, y, out.shape[1], out.shape[0]))


class Flipped(Reader):
    """Upside down."""

    def __init__(self, inner: Reader) -> None:
        super().__init__(inner.width, inner.height, inner)
        self._inner = inner

    def read_into(self, out: Array, x: int, y: int) -> None:
        self._inner.read_into(out[::-1], x, self.height - y - len(out))


class Mirrored(Reader):
    """With left and right swapped."""

    def __init__(self, inner: Reader) -> None:
        super().__init__(inner.width, inner.height, inner)
        self._inner = inner

    def read_into(self, out: Array, x: int, y: int) -> None:
        height, width = out.shape[:2]
        pixels = self._inner.read(self.width - x - width, y, width, height)
        words(out)[...] = words(pixels)[:, ::-1]


class Transposed(Reader):
    def __init__(self, inner: Reader) -> None:
        super().__init__(inner.height, inner.width, inner)
        self._inner = inner

    def read_into(self, out: Array, x: int, y: int) -> None:
        ops.transpose(out, self._inner.read(y, x, out.shape[0], out.shape[1]))


def turned(reader: Reader, turns: int) -> Reader:
    """Turn by so many counter-clockwise quarters."""
    if turns == 1:
        return Flipped(Transposed(reader))
    if turns == 2:
        return Flipped(Mirrored(reader))
    return Transposed(Flipped(reader)) if turns else reader


def reader_of(image: RgbImage | YuvImage) -> Reader:
    return RgbReader(image) if isinstance(image, RgbImage) else YuvReader(image)
