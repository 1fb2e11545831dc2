"""What a presenter's timing has been, in bounded memory."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import repeat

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
        self._new: list[Shown] = []
        self.add = self._new.append
        self._stretch = 0
        self._last_ns: int | None = None
        # One more than is shown, for the interval before the oldest.
        self._recent: deque[tuple[Shown, int]] = deque(maxlen=_RECENT + 1)

    def count_lateness(self, missed: int, late: int) -> None:
        self.missed += missed
        self.late += late

    def fold(self) -> None:
        new = self._new
        if not new:
            return
        first_ns, last_ns = new[0][2].timestamp_ns, new[-1][2].timestamp_ns
        self.frames += len(new)
        self.intervals += len(new) - (self._last_ns is None)
        self.intervals_ns += last_ns - (first_ns if self._last_ns is None else self._last_ns)
        self._last_ns = last_ns
        self._recent.extend(zip(new, repeat(self._stretch)))
        new.clear()

    def latest(self, count: int) -> list[Shown]:
        self.fold()
        return [self._recent[index][0] for index in range(-min(count, len(self._recent)), 0)]

    def begin_stretch(self, now_ns: int) -> None:
        self.fold()
        self._stretch += 1
        self.start_ns, self._last_ns = now_ns, None

    def recent(self) -> list[FrameTiming]:
        timings = []
        last_ns, last_stretch = 0, -1
        for ((_, index, start_ns, _, _), submit_ns, flip, late), stretch in self._recent:
            interval_ns = flip.timestamp_ns - last_ns if stretch == last_stretch else None
            timings.append(FrameTiming(index, start_ns, submit_ns, flip, interval_ns, late))
            last_ns, last_stretch = flip.timestamp_ns, stretch
        return timings[-_RECENT:]


class Stats:
    """Kept up to date. Counts and `fps` cover all frames, and the rest the latest 3,600."""

    def __init__(self, log: FrameLog | None = None) -> None:
        self._unfolded = log or FrameLog()

    @property
    def _log(self) -> FrameLog:
        self._unfolded.fold()
        return self._unfolded

    @property
    def frames(self) -> int:
        """How many have reached the screen."""
        return self._log.frames

    @property
    def missed(self) -> int:
        """How many refreshes passed with no new frame. Idling counts; pacing and targets do not."""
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
        """Oldest first."""
        return self._log.recent()

    @property
    def interval_ns(self) -> Percentiles:
        """From one flip to the next."""
        return _percentiles(
            each.interval_ns for each in self.recent if each.interval_ns is not None
        )

    @property
    def render_ns(self) -> Percentiles:
        """From handing a frame out until it is submitted."""
        return _percentiles(each.submit_ns - each.start_ns for each in self.recent)

    @property
    def latency_ns(self) -> Percentiles:
        """From handing a frame out until its flip."""
        return _percentiles(each.flip.timestamp_ns - each.start_ns for each in self.recent)

    def __repr__(self) -> str:
        return f"<Stats {self.frames} frames, {self.missed} missed, {self.fps:.2f} fps>"
