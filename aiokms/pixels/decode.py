"""From the pixels of any format to separate R, G, B and A channels."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from aiokms.errors import UnsupportedError
from aiokms.pixels.catalog import Spec
from aiokms.pixels.encoding import DEFAULT_MATRIX, Matrix
from aiokms.pixels.format import Format, spec_of
from aiokms.pixels.rect import Rect, slices
from aiokms.pixels.source import Array


def decode(
    format: Format, planes: Sequence[Array], rect: Rect, matrix: Matrix = DEFAULT_MATRIX
) -> list[Array]:
    """Return R, G, B and, if the format has it, A: uint8 where that is exact, else uint16.

    Raises UnsupportedError for a format that is not RGB, YUV or grey.
    """
    spec = spec_of(format)
    if spec.yuv:
        return _decode_yuv(spec, planes, rect, matrix)
    if spec.grey_bits:
        return [_decode_grey(planes[0], spec.grey_bits, rect)] * 3
    if not spec.fields:
        raise UnsupportedError(f"aiokms cannot convert {format} to RGB; read .pixels instead")
    pixels = planes[0][slices(rect)].copy()  # the one pass over memory that may be uncached
    names = [name for name in "RGBA" if name in spec.order]
    if pixels.ndim == 3:
        return [pixels[..., spec.order.index(name)] for name in names]
    fields = [spec.fields[spec.order.index(name)] for name in names]
    return [_levels(bits).take(_field(pixels, shift, bits)) for _, shift, bits in fields]


def _field(pixels: Array, shift: int, bits: int) -> Array:
    # On a 32-bit machine, `take` refuses indices of 32 unsigned bits.
    field: Array = (pixels >> shift) & ((1 << bits) - 1)
    return field.astype(np.intp)


def to_8_bits(channel: Array) -> Array:
    if channel.dtype == np.uint8:
        return channel
    return ((channel.astype(np.uint32) + 128) // 257).astype(np.uint8)


def to_16_bits(channel: Array) -> Array:
    return channel.astype(np.uint16) * 257 if channel.dtype == np.uint8 else channel


@functools.cache
def _levels(bits: int) -> Array:
    """The nearest 16-bit value to each value of a narrower channel."""
    return np.linspace(0, 0xFFFF, 1 << bits).round().astype(np.uint16)


def _decode_grey(plane: Array, bits: int, rect: Rect) -> Array:
    x, y, width, height = rect
    byte, bit = np.divmod(np.arange(x, x + width) * bits, 8)
    white = (1 << bits) - 1
    levels: Array = plane[y : y + height].copy()[:, byte] >> (8 - bits - bit).astype(np.uint8)
    return (levels & white) * np.uint8(255 // white)


def _decode_yuv(spec: Spec, planes: Sequence[Array], rect: Rect, matrix: Matrix) -> list[Array]:
    """With the nearest chroma sample."""
    x, y, width, height = rect
    x_step, y_step = spec.block
    chroma = np.ix_(np.arange(y, y + height) // y_step, np.arange(x, x + width) // x_step)
    unit = np.float32(256 ** (planes[0].itemsize - 1))
    luma = (samples_of(spec.yuv, planes, "Y")[slices(rect)] / unit - matrix.black) * matrix.luma
    u, v = (samples_of(spec.yuv, planes, name)[chroma] / unit - 128 for name in "UV")
    rgb = matrix.red_v * v, matrix.green_u * u + matrix.green_v * v, matrix.blue_u * u
    return [(luma + channel).round().clip(0, 255).astype(np.uint8) for channel in rgb]


def samples_of(layout: str, planes: Sequence[Array], channel: str) -> Array:
    """The samples of "Y", "U" or "V", in planes with a layout such as "Y UV"."""
    plane, names = next(p for p in zip(planes, layout.split(), strict=True) if channel in p[1])
    index = names.index(channel)
    if len(names) < 4:
        return plane[..., index] if len(names) == 2 else plane
    return plane[..., index % 2] if channel == "Y" else plane[:, index // 2 :: 2, index % 2]
