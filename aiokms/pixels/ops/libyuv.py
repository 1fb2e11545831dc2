"""The inner loops in libyuv. Each returns False where it leaves the work to numpy.

libyuv names formats as DRM does: its ARGB lies in memory as B, G, R, A.
"""

from __future__ import annotations

import functools
import itertools
import math
import struct
from collections.abc import Callable, Iterable
from typing import ParamSpec

import numpy as np

from aiokms.pixels.catalog import Spec
from aiokms.pixels.encoding import Matrix
from aiokms.pixels.ops import binding, plain
from aiokms.pixels.ops.binding import Unfit, function, source, target
from aiokms.pixels.rect import IS_X86, strips
from aiokms.pixels.scratch import scratch
from aiokms.pixels.source import GREY, Array, words

_P = ParamSpec("_P")

_BILINEAR = 2
_SECOND_CACHE = 1 << 20  # bytes, roughly
_NO_DITHER = bytes(16)
_YUV_FUNCTIONS = {
    (2, 2): "I420ToARGBMatrix",
    (2, 1): "I422ToARGBMatrix",
    (1, 1): "I444ToARGBMatrix",
}
# By the channels of the image and of the result, and by whether red and blue swap.
_CONVERSIONS = {
    (1, 4, False): "J400ToARGB",
    (3, 4, False): "RGB24ToARGB",
    (3, 4, True): "RAWToARGB",
    (3, 3, True): "RAWToRGB24",
    (4, 3, False): "ARGBToRGB24",
    (4, 3, True): "ARGBToRAW",
}


def _attempt(operation: Callable[_P, None]) -> Callable[_P, bool]:
    @functools.wraps(operation)
    def attempt(*args: _P.args, **kwargs: _P.kwargs) -> bool:
        try:
            operation(*args, **kwargs)
        except Unfit:
            return False
        return True

    return attempt


def _call(name: str, *arguments: object) -> None:
    if function(name)(*arguments):
        raise Unfit(name)


@_attempt
def convert(out: Array, spec: Spec, image: Array, order: str) -> None:
    if spec.fields[0].bits == 8:
        _reorder(out, spec.order, image, order)
    elif [field.bits for field in spec.fields] != [5, 6, 5]:
        raise Unfit
    elif len(order) == 4 and order.startswith(spec.order):
        _to_565(out, image)
    else:
        for rows in strips(*out.shape):
            band = scratch("565", *out[rows].shape)
            _reorder(band, spec.order + "X", image[rows], order)
            _to_565(out[rows], band)


def _reorder(out: Array, new_order: str, image: Array, order: str) -> None:
    height, width = out.shape[:2]
    old, new = len(order), len(new_order)
    images = *source(image, (height, width), old), *target(out, (height, width), new)
    if old == new == 4:
        _call("ARGBShuffle", *images, _shuffle(order, new_order), width, height)
        return
    name = _CONVERSIONS.get((old, new, order != GREY and order[0] != new_order[0]))
    if name is None or new_order[0] in "XA":
        raise Unfit
    _call(name, *images, width, height)


@functools.cache
def _shuffle(order: str, new_order: str) -> bytes:
    """For four pixels, the byte that each byte comes from."""
    indices = [order.replace("X", "A").index(name) for name in new_order.replace("X", "A")]
    return bytes(4 * pixel + index for pixel in range(4) for index in indices)


def _to_565(out: Array, pixels: Array) -> None:
    height, width = out.shape
    pairs = out[..., None].view(np.uint8)
    images = *source(pixels, (height, width)), *target(pairs, (height, width), 2)
    if IS_X86:  # Only the dithering function has AVX2.
        _call("ARGBToRGB565Dither", *images, _NO_DITHER, width, height)
    else:
        _call("ARGBToRGB565", *images, width, height)


@_attempt
def expand_565(out: Array, pairs: Array) -> None:
    size = out.shape[:2]
    _call("RGB565ToARGB", *source(pairs, size, 2), *target(out, size), size[1], size[0])


@_attempt
def premultiply(out: Array, pixels: Array) -> None:
    _attenuate(out, pixels)
    _restore_opaque(out, pixels)


def reads_like_a_copy() -> bool:
    return IS_X86 and "BlendPlane" in binding.load()


@_attempt
def mix(out: Array, first: Array, second: Array, weight: int) -> None:
    size = out.shape[:2]
    if not 0 <= weight < 256:
        raise Unfit
    images = *source(first, size), *source(second, size), *target(out, size)
    _call("ARGBInterpolate", *images, size[1], size[0], weight)


@_attempt
def blend_straight(out: Array, below: Array, top: Array) -> None:
    if IS_X86:  # BlendPlane has AVX2 and no NEON, and ARGBBlend has NEON and no AVX2.
        _blend_planes(out, below, top)
        return
    temporary = scratch("blend", *out.shape[:2])
    _attenuate(temporary, top)
    _blend(out, below, temporary)
    _restore_opaque(out, top)


def _blend_planes(out: Array, below: Array, top: Array) -> None:
    """Spread alpha over the four channels, and then blend every byte alike."""
    height, width = size = out.shape[:2]
    rows = min(height, max(1, _SECOND_CACHE // (4 * width)))
    alphas = target(scratch("blend", rows, width), (rows, width))
    images = source(top, size), source(below, size), target(out, size)
    spread = _shuffle("BGRA", "AAAA")
    for y in range(0, height, rows):
        colors, old, new = [(address + y * stride, stride) for address, stride in images]
        count = min(rows, height - y)
        _call("ARGBShuffle", *colors, *alphas, spread, width, count)
        _call("BlendPlane", *colors, *old, *alphas, *new, 4 * width, count)


@_attempt
def blend_premultiplied(out: Array, below: Array, top: Array) -> None:
    _blend(out, below, top)
    _restore_opaque(out, top)


def _attenuate(out: Array, pixels: Array) -> None:
    size = out.shape[:2]
    _call("ARGBAttenuate", *source(pixels, size), *target(out, size), size[1], size[0])


def _blend(out: Array, below: Array, top: Array) -> None:
    size = out.shape[:2]
    images = *source(top, size), *source(below, size), *target(out, size)
    _call("ARGBBlend", *images, size[1], size[0])


def _restore_opaque(out: Array, top: Array) -> None:
    """Opaque areas are copied without blending, and must not differ from those that are blended."""
    if not _keeps_opaque_pixels():
        np.copyto(words(out), words(top), where=words(top) >= 0xFF000000)


@functools.cache
def _keeps_opaque_pixels() -> bool:
    """Some NEON loops take 255 for 255/256, which leaves an opaque pixel off by one."""
    top = np.tile(np.array([0, 128, 255, 255], np.uint8), (1, 32, 1))
    attenuated, blended = np.empty_like(top), np.empty_like(top)
    _attenuate(attenuated, top)
    _blend(blended, np.full_like(top, 255), top)
    return np.array_equal(attenuated, top) and np.array_equal(blended, top)


@_attempt
def stretch(out: Array, pixels: Array, start: int, step: int) -> None:
    # ARGBScale would do both directions at once. But its weights add up to 127/128, which turns
    # white grey and opaque translucent, and it reads past the image when it is clipped.
    (height, width), rows = out.shape[:2], len(pixels)
    if min(start, step) < 0 or (start + (height - 1) * step >> 16) + 1 >= rows or rows >= 1 << 14:
        raise Unfit
    (old, old_stride), (new, new_stride) = (
        source(pixels, (rows, width)),
        target(out, (height, width)),
    )
    images = old_stride, new_stride, old, new
    _call("ScalePlaneVertical", rows, width, height, *images, 0, start, step, 4, _BILINEAR)


@_attempt
def transpose(out: Array, pixels: Array) -> None:
    width, height = out.shape[:2]
    (old, old_stride), (new, new_stride) = (
        source(pixels, (height, width)),
        target(out, (width, height)),
    )
    # Each new row is gathered from a column. Take as many rows at a time as keep that column in
    # the first-level cache, which has 64 sets of lines: a round stride reaches few of them.
    rows = min(max(8 * 4096 // math.gcd(old_stride, 4096), 24), 384)
    # Where each new row has a page to itself, keep to as many as the CPU remembers the place of.
    columns = 480 if abs(new_stride) >= 4096 else width
    for x, y in itertools.product(range(0, width, columns), range(0, height, rows)):
        across, down = min(columns, width - x), min(rows, height - y)
        # Upside down, a quarter turn is a transposition.
        last_row, corner = old + (y + down - 1) * old_stride + 4 * x, new + x * new_stride + 4 * y
        _call("ARGBRotate", last_row, -old_stride, corner, new_stride, across, down, 90)


@_attempt
def split(even: Array, odd: Array, pairs: Array) -> None:
    size = even.shape[:2]
    images = *source(pairs, size, 2), *target(even, size, 1), *target(odd, size, 1)
    _call("SplitUVPlane", *images, size[1], size[0])


@_attempt
def yuv_to_bgra(
    out: Array, y: Array, u: Array, v: Array, block: tuple[int, int], matrix: Matrix
) -> None:
    function(_YUV_FUNCTIONS[block])
    if (constants := _constants(matrix)) is None:
        raise Unfit
    _convert_yuv(out, (y, u, v), block, constants)


def _convert_yuv(
    out: Array, planes: Iterable[Array], block: tuple[int, int], constants: Array
) -> None:
    (y, u, v), (height, width) = planes, out.shape[:2]
    chroma = -(-height // block[1]), -(-width // block[0])
    images = *source(y, (height, width), 1), *source(u, chroma, 1), *source(v, chroma, 1)
    result = target(out, (height, width))
    _call(_YUV_FUNCTIONS[block], *images, *result, constants.ctypes.data, width, height)


@functools.cache
def _constants(matrix: Matrix) -> Array | None:
    """A `struct YuvConstants`, or None if this libyuv lays it out in a way that we do not know.

    libyuv's own cap the factor of U at 2, which takes up to 16 levels off a strong blue.
    """
    ub, ug = round(64 * matrix.blue_u), round(-64 * matrix.green_u)
    vr, vg = round(64 * matrix.red_v), round(-64 * matrix.green_v)
    gain = round(64 * matrix.luma * 65536 / 257)
    bias = round(32 - 64 * matrix.luma * matrix.black)
    pairs = bytes([ub, 0] * 16 + [ug, vg] * 16 + [0, vr] * 16)
    biases = 128 * ub - bias, 128 * (ug + vg) + bias, 128 * vr - bias
    x86 = pairs + struct.pack("32h", *[gain] * 16, *[bias] * 16)
    arm = struct.pack("4B12x5h", ub, vr, ug, vg, gain, *biases, bias)

    planes = np.mgrid[16:256:73, 16:256:73, 16:256:73].astype(np.uint8).reshape(3, 1, -1, 1)
    expected, got = np.empty((2, 1, planes.shape[2], 4), np.uint8)
    plain.yuv_to_bgra(expected, planes[0], planes[1], planes[2], (1, 1), matrix)
    for layout in x86, arm:
        memory = np.zeros(1024, np.uint8)  # more than any version reads
        constants = memory[-memory.ctypes.data % 64 :]
        constants[: len(layout)] = np.frombuffer(layout, np.uint8)
        _convert_yuv(got, planes, (1, 1), constants)
        if np.abs(got.astype(int) - expected).max() <= 2:
            return constants
    return None
