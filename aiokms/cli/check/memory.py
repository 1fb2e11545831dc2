"""How fast a buffer is written and read. On many boards the CPU's cache does not cover it."""

from __future__ import annotations

import errno
import os
import stat
import time
from collections.abc import AsyncIterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aiokms.errors import IoctlError
from aiokms.kms.framebuffer import Framebuffer

from .bench import Bench
from .table import REPORT, Row

_MOST_PIXELS = 1920 * 1080
_FEWEST_ROWS = 16
_COPIES = 3
_MUCH_SLOWER = 4


async def try_memory(bench: Bench) -> AsyncIterator[Row]:
    async with _allocate(bench) as buffer:
        speeds, is_intact = await bench.dispatcher.in_thread(lambda: _measure(buffer.planes[0]))
    is_real = stat.S_ISCHR(os.fstat(bench.device.fileno()).st_mode)
    bench.found["memory_mb_per_s"] = speeds
    text = "Writing {write} MB/s, reading {read} MB/s; ordinary memory {ordinary} MB/s."
    text = text.format_map(speeds)
    if untried := bench.found.get("untried_formats"):
        text += f" There was no room for a third buffer, to try {' '.join(untried)}."
    if not is_intact:
        advice = f"Look for errors of the driver in `dmesg`. {REPORT}"
        yield Row("memory", "FAIL", "A buffer did not give back what was written to it.", advice)
    elif not is_real:
        text += " The card is virtual, so these are this machine's speeds, and not a board's."
        yield Row("memory", "note", text)
    elif speeds["read"] * _MUCH_SLOWER < speeds["ordinary"]:
        text += " To blend into frames or read them, use `Presenter(shadow=True)`."
        yield Row("memory", "note", text)
    else:
        yield Row("memory", "ok", text)


def _allocate(bench: Bench) -> Framebuffer:
    """A frame, or as much of one as there is room for beside the presenter's."""
    width, format = bench.mode.width, bench.presenter.format
    height = min(bench.mode.height, _MOST_PIXELS // width)
    while True:
        try:
            return bench.device.create_framebuffer(width, height, format)
        except IoctlError as error:
            height = height // 4 * 2
            if error.errno != errno.ENOMEM or height < _FEWEST_ROWS:
                raise


def _measure(buffer: NDArray[Any]) -> tuple[dict[str, int], bool]:
    # Its length is prime, so that neighbouring rows and pages differ.
    pattern = np.resize(np.arange(1, 252, dtype=buffer.dtype), buffer.shape)
    copy = np.empty_like(pattern)
    speeds = {"ordinary": _copy_speed(copy, pattern), "write": _copy_speed(buffer, pattern)}
    copy.fill(0)
    speeds["read"] = _copy_speed(copy, buffer)
    return speeds, np.array_equal(copy, pattern)


def _copy_speed(destination: NDArray[Any], source: NDArray[Any]) -> int:
    """In MB/s. The best of a few, as the first also maps the pages."""
    times_ns = []
    for _ in range(_COPIES):
        start_ns = time.perf_counter_ns()
        np.copyto(destination, source)
        times_ns.append(time.perf_counter_ns() - start_ns)
    return round(source.nbytes * 1000 / max(min(times_ns), 1))
