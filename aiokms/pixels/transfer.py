"""Filling and copying pixels that need no conversion."""

from __future__ import annotations

import numpy as np

from aiokms.pixels import ops
from aiokms.pixels.source import Array

# A quarter turn reads down the source's columns. This many rows at a time stay in the cache.
_STRIP = 64


def fill(target: Array, pixel: bytes) -> None:
    """Repeat the bytes of one pixel."""
    row = np.frombuffer(pixel * target.shape[1], target.dtype)
    target[...] = row.reshape(target.shape[1:])


def copy(target: Array, source: Array, turns: int) -> None:
    """Copy with so many counter-clockwise quarter turns."""
    if turns == 0:
        target[...] = source
        return
    if np.may_share_memory(target, source):
        source = source.copy()
    if turns != 2 and target.shape[2:] == (4,) and target.itemsize == 1:
        ops.transpose(*((target[::-1], source) if turns == 1 else (target, source[::-1])))
        return
    target, source = _whole_pixels(target), np.rot90(_whole_pixels(source), turns)
    strip = target.shape[1] if turns == 2 else _STRIP
    for left in range(0, target.shape[1], strip):
        target[:, left : left + strip] = source[:, left : left + strip]


def _whole_pixels(view: Array) -> Array:
    """One item a pixel, which numpy moves many times faster than its channels."""
    if view.ndim == 2:
        return view
    size = view.itemsize * view.shape[2]
    return view.view("V3" if size == 3 else f"u{size}")[..., 0]
