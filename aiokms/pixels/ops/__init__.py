"""The inner loops of drawing. libyuv or OpenCV does each where it can, and numpy otherwise.

Arrays are (height, width, channels) bytes with no gaps within a row. Pixels have four channels,
of which the last is alpha. `out` is only written, as it may be display memory, and overlaps no
input. A pixel's result does not depend on where it lies in the array, so work can be cut into
strips at will. Weights run from 0 to 256.
"""

from __future__ import annotations

from aiokms.pixels import opencv
from aiokms.pixels.catalog import Spec
from aiokms.pixels.encoding import Matrix
from aiokms.pixels.ops import binding, libyuv, plain
from aiokms.pixels.source import Array


def convert(out: Array, spec: Spec, image: Array, order: str) -> bool:
    """Store an image in the format of `out`. Return False if no library has that conversion."""
    # libyuv is quicker to load, but takes two passes from three bytes to RGB565.
    first, second = (opencv, libyuv) if (len(order), out.ndim) == (3, 2) else (libyuv, opencv)
    return bool(first.convert(out, spec, image, order) or second.convert(out, spec, image, order))


def expand_565(out: Array, pairs: Array) -> None:
    """Widen RGB565, given as pairs of bytes, by repeating the top bits."""
    if not libyuv.expand_565(out, pairs):
        plain.expand_565(out, pairs)


def premultiply(out: Array, pixels: Array) -> None:
    """Multiply the colours by alpha."""
    if not libyuv.premultiply(out, pixels):
        plain.premultiply(out, pixels)


def has_simd() -> bool:
    """Whether blending costs little more than a copy."""
    return bool(binding.load())


def reads_like_a_copy() -> bool:
    """Whether `mix` and `blend_straight` read each byte once, with loads as wide as a copy's.

    Their first input may then be `out` itself: copying it from display memory would gain nothing.
    """
    return libyuv.reads_like_a_copy()


def mix(out: Array, first: Array, second: Array, weight: int) -> None:
    """Go `weight` of the way from `first` to `second`, in all four channels."""
    if not libyuv.mix(out, first, second, weight):
        plain.mix(out, first, second, weight)


def blend_straight(out: Array, below: Array, top: Array) -> None:
    """Lay straight alpha over `below`. The result's fourth channel is undefined."""
    if not libyuv.blend_straight(out, below, top):
        plain.blend_straight(out, below, top)


def blend_premultiplied(out: Array, below: Array, top: Array) -> None:
    """Lay premultiplied alpha over `below`. The result's fourth channel is undefined."""
    if not libyuv.blend_premultiplied(out, below, top):
        plain.blend_premultiplied(out, below, top)


def stretch(out: Array, pixels: Array, start: int, step: int) -> None:
    """Make row n from the two rows around `start + n * step`, which is in 16.16 fixed point."""
    if not libyuv.stretch(out, pixels, start, step):
        plain.stretch(out, pixels, start, step)


def transpose(out: Array, pixels: Array) -> None:
    """Make rows of the columns."""
    if not libyuv.transpose(out, pixels):
        plain.transpose(out, pixels)


def split(even: Array, odd: Array, pairs: Array) -> None:
    """Part two channels."""
    if not libyuv.split(even, odd, pairs):
        even[...], odd[...] = pairs[..., :1], pairs[..., 1:]


def yuv_to_bgra(
    out: Array, y: Array, u: Array, v: Array, block: tuple[int, int], matrix: Matrix
) -> None:
    """Convert planes of one channel. A `block` of pixels, across and down, shares its chroma."""
    if not libyuv.yuv_to_bgra(out, y, u, v, block, matrix):
        plain.yuv_to_bgra(out, y, u, v, block, matrix)
