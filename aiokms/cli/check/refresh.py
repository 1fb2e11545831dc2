"""What the driver tells of the display's refreshes, and how often those really come."""

from __future__ import annotations

import errno
from collections.abc import AsyncIterator, Sequence
from itertools import pairwise
from statistics import median

from aiokms.errors import IoctlError
from aiokms.events.counters import WaitVblankCounter

from .bench import SECOND, Bench, RawFlip
from .table import REPORT, Row

IDLE_NS = 7 * SECOND
"""The kernel turns the vblank interrupt off 5 s after its last use, by a coarse timer."""

_RATE_NS = 4 * SECOND
_STAGGERED_FLIPS = 20
_CLOSE_RATE, _USABLE_RATE = 0.005, 0.05
_TIMER = "A timer paces the frames, and their times are estimates."
_VBLANK_ROWS = {
    "counted": Row("vblank", "ok", "The driver counts refreshes, and reports each."),
    "flips only": Row(
        "vblank", "note", "The driver reports no vblanks, but its flips wait for the refresh."
    ),
    "none": Row("vblank", "note", f"The driver has none, and flips wait for no refresh. {_TIMER}"),
    "refused": Row("vblank", "note", f"The driver refuses to report vblanks. {_TIMER}"),
}


async def try_vblank(bench: Bench) -> AsyncIterator[Row]:
    try:
        WaitVblankCounter(bench.dispatcher, bench.crtc.id, bench.crtc.index).read()
        kind = "counted"
    except IoctlError as error:
        if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):
            raise
        if error.errno == errno.EINVAL:
            await bench.flip()  # It raises if the cause is only that the CRTC is off.
            kind = "refused"
        else:
            kind = "flips only" if await _flips_wait_for_refreshes(bench) else "none"
    bench.found["vblank"] = kind
    yield _VBLANK_ROWS[kind]


def _time_of(flip: RawFlip) -> int:
    return flip.timestamp_ns or flip.read_ns


async def _flips_wait_for_refreshes(bench: Bench) -> bool:
    """Such flips keep their rhythm when they are sent late. Those that end with a copy do not."""
    times = [_time_of(await bench.flip()) for _ in range(6)]
    beat_ns = median(later - earlier for earlier, later in pairwise(times))
    if beat_ns < bench.mode_period_ns / 4:
        return False
    in_rhythm = 0
    for index in range(_STAGGERED_FLIPS):
        await bench.sleep(beat_ns * (0.2 + 0.2 * index / _STAGGERED_FLIPS))
        times.append(_time_of(await bench.flip()))
        beats = (times[-1] - times[-2]) / beat_ns
        in_rhythm += abs(beats - round(beats)) < 0.08
    return in_rhythm >= 0.75 * _STAGGERED_FLIPS


async def try_timestamps(bench: Bench) -> AsyncIterator[Row]:
    flips = [await bench.flip() for _ in range(10)]
    # A timestamp is that of the first line, which can still lie ahead when the event is read.
    slack_ns = bench.mode_period_ns
    right = [f for f in flips if f.sent_ns - slack_ns <= f.timestamp_ns <= f.read_ns + slack_ns]
    if not any(each.timestamp_ns for each in flips):
        bench.found["timestamps"] = "zero"
        yield Row("timestamps", "note", "Flips carry none, so the time of their arrival is used.")
    elif len(right) >= len(flips) - 1:
        bench.found["timestamps"] = "right"
        yield Row("timestamps", "ok", "Flips carry their time, on the monotonic clock.")
    else:
        bench.found["timestamps"] = "wrong"
        worst_ns = max((each.timestamp_ns - each.read_ns for each in flips), key=abs)
        text = f"Flips carry times that are as much as {worst_ns / 1e6:+.1f} ms from the clock's."
        yield Row("timestamps", "FAIL", text, f"Do not rely on `time_ns` or `fps=`. {REPORT}")


async def try_rate(bench: Bench) -> AsyncIterator[Row]:
    kind, mode_hz = bench.found.get("vblank", "counted"), bench.found["mode_hz"]
    if kind in ("none", "refused"):
        text = f"It cannot be measured without vblanks. The timer runs at {mode_hz:.3f} Hz."
        yield Row("refresh rate", "note", text)
        return
    refreshes = await (_count_vblanks(bench) if kind == "counted" else _count_flips(bench))
    bench.found["refresh_hz"] = true_hz = round(SECOND / _fit_period(refreshes), 3)
    text = f"{true_hz:.3f} Hz, where the mode says {mode_hz:.3f} Hz."
    error = abs(true_hz / mode_hz - 1)
    if error <= _CLOSE_RATE:
        yield Row("refresh rate", "ok", text)
    elif error <= _USABLE_RATE:
        yield Row("refresh rate", "note", f"{text} Animate by `frame.time_ns`, not by counting.")
    else:
        advice = (
            "The board does not make this mode's pixel clock. Try another --mode, or correct the"
            " panel's timings in the device tree. Until then, animate by `frame.time_ns`."
        )
        yield Row("refresh rate", "FAIL", text, advice)


async def _count_vblanks(bench: Bench) -> list[tuple[int, int]]:
    end_ns = bench.now_ns() + _RATE_NS
    refreshes: list[tuple[int, int]] = []
    while bench.now_ns() < end_ns or len(refreshes) < 4:
        vblank = await bench.crtc.wait_vblank()
        refreshes.append((vblank.sequence, vblank.timestamp_ns))
    return refreshes


async def _count_flips(bench: Bench) -> list[tuple[int, int]]:
    """With no counter, the gaps between flips tell how many refreshes have passed."""
    end_ns = bench.now_ns() + _RATE_NS
    times: list[int] = []
    while bench.now_ns() < end_ns or len(times) < 4:
        times.append(_time_of(await bench.flip()))
    gaps = [later - earlier for earlier, later in pairwise(times)]
    period_ns = median(gaps) / max(round(median(gaps) / bench.mode_period_ns), 1)
    refreshes = [(0, times[0])]
    for gap, time_ns in zip(gaps, times[1:], strict=True):
        refreshes.append((refreshes[-1][0] + max(round(gap / period_ns), 1), time_ns))
    return refreshes


def _fit_period(refreshes: Sequence[tuple[int, int]]) -> float:
    """Take the median of long spans, which a few late interrupts do not move."""
    spans = zip(refreshes, refreshes[len(refreshes) // 2 :], strict=False)
    return median((end_ns - start_ns) / (end - start) for (start, start_ns), (end, end_ns) in spans)


async def try_counter(bench: Bench) -> AsyncIterator[Row]:
    if bench.found.get("vblank", "counted") != "counted":
        yield Row("frame counter", "note", "There is none without vblanks.")
        return
    before = await bench.crtc.wait_vblank()
    await bench.sleep(IDLE_NS)
    after = await bench.crtc.wait_vblank()
    counted_ns = (after.sequence - before.sequence) * bench.period_ns
    lost_ns = after.timestamp_ns - before.timestamp_ns - counted_ns
    bench.found["frame_counter"] = keeps_counting = lost_ns < SECOND / 2
    if keeps_counting:
        yield Row("frame counter", "ok", "It keeps counting while nothing waits for a vblank.")
    else:
        text = "It stops while nothing waits for a vblank. After a pause, go by time, not sequence."
        yield Row("frame counter", "note", text)
