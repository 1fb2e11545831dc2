"""Calls into libyuv, which trusts its pointers. Every array's extent is checked here."""

from __future__ import annotations

import ctypes
import functools
from typing import Any

import numpy as np

from aiokms.pixels.source import Array

_NAMES = "libyuv.so.0", "libyuv.so"
_INT_MAX = (1 << 31) - 1

# The parameters of each function: I is an image to read and O one to write, each as a pointer and
# a stride; n is an int; p is a bare pointer. A function without "?" returns nothing.
_SIGNATURES = {
    **dict.fromkeys(("RAWToARGB", "RGB24ToARGB", "J400ToARGB", "RGB565ToARGB"), "IOnn?"),
    **dict.fromkeys(("ARGBToRAW", "ARGBToRGB24", "RAWToRGB24", "ARGBToRGB565"), "IOnn?"),
    **dict.fromkeys(("ARGBShuffle", "ARGBToRGB565Dither"), "IOpnn?"),
    **dict.fromkeys(("I420ToARGBMatrix", "I422ToARGBMatrix", "I444ToARGBMatrix"), "IIIOpnn?"),
    "ARGBAttenuate": "IOnn?",
    "ARGBBlend": "IIOnn?",
    "ARGBInterpolate": "IIOnnn?",
    "ARGBRotate": "IOnnn?",
    "BlendPlane": "IIIOnn?",
    "ScalePlaneVertical": "nnnnnppnnnnn",
    "SplitUVPlane": "IOOnn",
}
_IMAGE = ctypes.c_void_p, ctypes.c_int
_TYPES = {"I": _IMAGE, "O": _IMAGE, "p": _IMAGE[:1], "n": _IMAGE[1:], "?": ()}


class Unfit(Exception):
    """libyuv cannot do this: it lacks the function, or an array is not what the function needs."""


@functools.cache
def load() -> dict[str, Any]:
    """The functions that this machine's libyuv has: none, if it is not installed."""
    for name in _NAMES:
        try:
            library = ctypes.CDLL(name)  # Unlike PyDLL, this releases the GIL in every call.
        except OSError:
            continue
        return {name: _declare(library, name) for name in _SIGNATURES if hasattr(library, name)}
    return {}


def _declare(library: ctypes.CDLL, name: str) -> Any:
    function, signature = library[name], _SIGNATURES[name]
    function.argtypes = [type for letter in signature for type in _TYPES[letter]]
    function.restype = ctypes.c_int if signature.endswith("?") else None
    return function


def function(name: str) -> Any:
    """Raises Unfit if it is missing."""
    found = load().get(name)
    if found is None:
        raise Unfit(name)
    return found


def source(array: Array, size: tuple[int, ...], channels: int = 4) -> tuple[int, int]:
    """The address and the stride of an array. Raises Unfit unless it has just these bytes."""
    height, width = size
    if array.shape != (height, width, channels) or array.dtype != np.uint8:
        raise Unfit
    stride, pixel_step, channel_step = array.strides
    packed = (width == 1 or pixel_step == channels) and (channels == 1 or channel_step == 1)
    # libyuv finds a row by a product of ints.
    if not (packed and array.size and height * (abs(stride) + width * 4) <= _INT_MAX):
        raise Unfit
    return array.ctypes.data, stride


def target(array: Array, size: tuple[int, ...], channels: int = 4) -> tuple[int, int]:
    """Like `source`, for an array that is written."""
    if not array.flags.writeable:
        raise Unfit
    return source(array, size, channels)
