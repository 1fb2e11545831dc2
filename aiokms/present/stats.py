"""What a presenter's timing has been, in bounded memory."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..events.types import FlipEvent
from .update import Ticket

_RECENT = 3600

Shown = tuple[Ticket, int, FlipEvent, int]
"""A frame that has reached the screen: its ticket, when it was submitted, its flip, and `late`."""


@dataclass(frozen=True)
class Percentiles:
    """In nanoseconds. All are 0 while there is nothing to tell."""

    p50: int
    p90: int
    p99: int
    max: int


@dataclass(frozen=True)
class FrameTiming:
    """The life of one frame. Times are as `time.monotonic_ns()`."""

    index: int
    start_ns: int
    """When it was handed out."""
    submit_ns: int
    flip: FlipEvent
    interval_ns: int | None
    """Since the flip before, unless the presenter started or paused in between."""
    late: int = 0
    """By how many refreshes it came after its own `time_ns`, or after its target."""


def _percentiles(samples: Iterable[int]) -> Percentiles:
    found = np.percentile(list(samples) or [0], (50, 90, 99, 100), method="higher")
    return Percentiles(*map(int, found))


class FrameLog:
    """The frames that have reached the screen. Adding one is cheap: `fold` does the counting."""

    def __init__(self) -> None:
        self.frames = self.missed = self.late = 0
        self.intervals = self.intervals_ns = 0
        """How many times one flip has followed another, and how long that took in all."""
        self.start_ns = 0
        """When this stretch began: a run of frames without a pause or a modeset."""
        self.unfolded: list[Shown] = []
        self._last_two: list[Shown] = []
        self._last_ns: int | None = None
        self._stretch_starts: deque[int] = deque(maxlen=_RECENT)
        """The index of the first frame of each."""
        # Columns, since a tuple kept for each frame would set the garbage collector off. They
        # hold one frame more than is shown, for the interval before the oldest.
        self._columns: list[deque[Any]] = [deque(maxlen=_RECENT + 1) for _ in range(5)]

    def add(self, shown: Shown) -> None:
        self.unfolded.append(shown)
        self.missed += shown[2].missed
        self.late += shown[3]
        if len(self.unfolded) > 64:
            self.fold()

    def fold(self) -> None:
        if not self.unfolded:
            return
        tickets, submits, flips, lates = zip(*self.unfolded, strict=True)
        _, indexes, starts, _, _ = zip(*tickets, strict=True)
        self._last_two = self.last_two()
        self.unfolded.clear()
        for column, new in zip(
            self._columns, (indexes, starts, submits, flips, lates), strict=True
        ):
            column.extend(new)
        self.frames += len(flips)
        self.intervals += len(flips)
        if self._last_ns is None:
            self._stretch_starts.append(indexes[0])
            self._last_ns, self.intervals = flips[0].timestamp_ns, self.intervals - 1
        self.intervals_ns += flips[-1].timestamp_ns - self._last_ns
        self._last_ns = flips[-1].timestamp_ns

    def last_two(self) -> list[Shown]:
        return [*self._last_two, *self.unfolded[-2:]][-2:]

    def begin_stretch(self, now_ns: int) -> None:
        self.fold()
        self.start_ns, self._last_ns = now_ns, None

    def recent(self) -> list[FrameTiming]:
        timings, last_ns, starts = [], 0, set(self._stretch_starts)
        for index, start_ns, submit_ns, flip, late in zip(*self._columns, strict=True):
            interval_ns = None if index in starts else flip.timestamp_ns - last_ns
            timings.append(FrameTiming(index, start_ns, submit_ns, flip, interval_ns, late))
            last_ns = flip.timestamp_ns
        return timings[-_RECENT:]


class Stats:
    """How well a presenter keeps time. It stays up to date as frames are shown.

    The counts and `fps` cover all frames. The rest covers the latest 3,600.
    """

    def __init__(self, log: FrameLog | None = None) -> None:
        self._source = log or FrameLog()

    @property
    def _log(self) -> FrameLog:
        self._source.fold()
        return self._source

    @property
    def frames(self) -> int:
        """How many frames have reached the screen."""
        return self._log.frames

    @property
    def missed(self) -> int:
        """How many refreshes passed with no new frame.

        That includes those for which the app was idle, but not those that it skipped on purpose, as
        with `fps` or `hold`. To know whether the app keeps up, look at `late`.
        """
        return self._log.missed

    @property
    def late(self) -> int:
        """By how many refreshes frames came after their own `time_ns` or target, in all.

        Unlike `missed`, it does not count the time between two frames that the app spent idle.
        """
        return self._log.late

    @property
    def fps(self) -> float:
        """Frames a second by the display's clock, pauses aside. It is 0 until there are two."""
        log = self._log
        return log.intervals * 1e9 / log.intervals_ns if log.intervals_ns else 0.0

    @property
    def recent(self) -> list[FrameTiming]:
        """The timing of each of the latest frames, oldest first."""
        return self._log.recent()

    @property
    def interval_ns(self) -> Percentiles:
        """The time from one flip to the next."""
        return _percentiles(
            each.interval_ns for each in self.recent if each.interval_ns is not None
        )

    @property
    def render_ns(self) -> Percentiles:
        """The time from getting a frame until presenting or submitting it."""
        return _percentiles(each.submit_ns - each.start_ns for each in self.recent)

    @property
    def latency_ns(self) -> Percentiles:
        """The time from getting a frame until it is on screen."""
        return _percentiles(each.flip.timestamp_ns - each.start_ns for each in self.recent)

    def __repr__(self) -> str:
        return f"<Stats {self.frames} frames, {self.missed} missed, {self.fps:.2f} fps>"
