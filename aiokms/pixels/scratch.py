"""Working memory that lasts, so that a steady frame pays for no allocation and no page fault."""

from __future__ import annotations

import threading
from collections.abc import Hashable

import numpy as np

from aiokms.pixels.source import Array

_CACHE_LINE = 64


class _Buffers(threading.local):
    def __init__(self) -> None:
        self.by_purpose: dict[Hashable, Array] = {}


_buffers = _Buffers()


def aligned_zeros(size: int) -> Array:
    """Bytes that start on a cache line, so that no SIMD load straddles two."""
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    return memory[-memory.ctypes.data % _CACHE_LINE :][:size]


def scratch(purpose: Hashable, height: int, width: int, channels: int = 4) -> Array:
    """(height, width, channels) bytes, until this thread next asks for the same `purpose`."""
    # With an odd number of cache lines to a row, a column spreads over all the sets of the cache.
    pitch = (-(-width * channels // _CACHE_LINE) | 1) * _CACHE_LINE
    memory = _buffers.by_purpose.get(purpose)
    if memory is None or len(memory) < pitch * height:
        memory = _buffers.by_purpose[purpose] = aligned_zeros(pitch * height)
    return np.ndarray((height, width, channels), np.uint8, memory, 0, (pitch, channels, 1))
