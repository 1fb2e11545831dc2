"""The inner loops in numpy.

numpy is slow along an axis of four channels. So a row is read as 16-bit lanes of two channels
each: the low bytes are worked on in one pass, and the high bytes in another.
"""

from __future__ import annotations

import numpy as np

from aiokms.pixels.encoding import Matrix
from aiokms.pixels.rect import bands
from aiokms.pixels.source import Array, words

_COLUMN = 64  # rows, which stay in the cache while their columns are gathered
_FRACTION_BITS = 5  # of the colours in YUV conversion: the most that leaves room in an int16


def expand_565(out: Array, pairs: Array) -> None:
    for rows in bands(*out.shape[:2]):
        narrow = pairs[rows].view("<u2")[..., 0].astype(np.uint32)
        ends, green = narrow << 8 & 0xF80000 | narrow << 3 & 0xF8, narrow << 5 & 0xFC00
        np.bitwise_or(
            ends | ends >> 5 & 0x070007, green | green >> 6 & 0x0300, out=words(out[rows])
        )


def premultiply(out: Array, pixels: Array) -> None:
    """Rounds exactly."""
    for rows in bands(*out.shape[:2]):
        alpha = words(pixels[rows]) >> 24
        alpha *= 0x10001
        lanes = _lanes(pixels[rows])
        low, high = lanes & 0xFF, lanes >> 8
        high.view("<u4")[...] |= 0xFF0000  # so that alpha comes out as itself
        for half in low, high:
            half *= alpha.view("<u2")
            half += 128
            half += half >> 8
        _join(out[rows], low, high)


def mix(out: Array, first: Array, second: Array, weight: int) -> None:
    for rows in bands(*out.shape[:2]):
        _interpolate(out[rows], first[rows], second[rows], np.uint16(weight))


def blend_straight(out: Array, below: Array, top: Array) -> None:
    for rows in bands(*out.shape[:2]):
        _interpolate(out[rows], below[rows], top[rows], _weights(top[rows]))


def blend_premultiplied(out: Array, below: Array, top: Array) -> None:
    for rows in bands(*out.shape[:2]):
        lanes, clear = _lanes(below[rows]), 256 - _weights(top[rows])
        low, high = lanes & 0xFF, lanes >> 8
        for half in low, high:
            half *= clear
            half += 128
        rest = np.empty(top[rows].shape, np.uint8)
        _join(rest, low, high)
        np.minimum(rest, ~top[rows], out=rest)  # A colour above its alpha must not wrap around.
        np.add(rest, top[rows], out=out[rows])


def stretch(out: Array, pixels: Array, start: int, step: int) -> None:
    positions = start + step * np.arange(len(out), dtype=np.int64)
    above, weights = positions >> 16, (positions >> 8 & 0xFF).astype(np.uint16)[:, None]
    for rows in bands(*out.shape[:2]):
        _interpolate(out[rows], pixels[above[rows]], pixels[above[rows] + 1], weights[rows])


def transpose(out: Array, pixels: Array) -> None:
    new, old = words(out), words(pixels)
    for top in range(0, len(old), _COLUMN):
        new[:, top : top + _COLUMN] = old[top : top + _COLUMN].T


def yuv_to_bgra(
    out: Array, y: Array, u: Array, v: Array, block: tuple[int, int], matrix: Matrix
) -> None:
    for rows in bands(len(u), out.shape[1] * block[1]):
        pixels = slice(rows.start * block[1], rows.stop * block[1])
        _convert_yuv(out[pixels], y[pixels], u[rows], v[rows], block, matrix)


def _convert_yuv(
    out: Array, y: Array, u: Array, v: Array, block: tuple[int, int], matrix: Matrix
) -> None:
    height, width = out.shape[:2]
    one = np.float32(1 << _FRACTION_BITS)
    luma = (y[..., 0] * (one * matrix.luma)).astype(np.int16)
    luma += round((0.5 - matrix.black * matrix.luma) * one)
    blue, red = ((chroma[..., 0] - np.float32(128)) * one for chroma in (u, v))
    green = blue * matrix.green_u + red * matrix.green_v
    channels: list[Array] = []
    for chroma in blue * matrix.blue_u, green, red * matrix.red_v:
        shared = chroma.round().astype(np.int16)
        if block[0] == 2:  # many times quicker than repeat()
            shared = (shared.view(np.uint16) * np.uint32(0x10001)).view(np.int16)
        channel = shared.repeat(block[1], axis=0)[:height, :width] + luma
        channel >>= _FRACTION_BITS
        channels.append(channel.clip(np.int16(0), np.int16(255), out=channel).view(np.uint16))
    high = (channels[2] | 0xFF00).astype(np.uint32)
    high <<= 16
    np.bitwise_or(high, channels[1] << 8 | channels[0], out=words(out))


def _interpolate(out: Array, first: Array, second: Array, weight: Array | np.uint16) -> None:
    first, second, rest = _lanes(first), _lanes(second), np.uint16(256) - weight
    low, high = first & 0xFF, first >> 8
    for half, other in (low, second & 0xFF), (high, second >> 8):
        half *= rest
        other *= weight
        half += other
        half += 128
    _join(out, low, high)


def _weights(pixels: Array) -> Array:
    """Alpha, from 0 to 256, in both lanes of each pixel."""
    alpha: Array = words(pixels) >> 24
    alpha += alpha >> 7
    alpha *= 0x10001
    return alpha.view("<u2")


def _join(out: Array, low: Array, high: Array) -> None:
    """Store the top byte of each lane."""
    low >>= 8
    high &= 0xFF00
    np.bitwise_or(low, high, out=_lanes(out))


def _lanes(pixels: Array) -> Array:
    return pixels.reshape(len(pixels), -1).view("<u2")
