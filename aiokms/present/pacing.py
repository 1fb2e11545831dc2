"""How long each frame stays, and how late its drawing can start. This module does no I/O."""

from __future__ import annotations

import errno
import math
from collections.abc import Iterator
from fractions import Fraction
from itertools import count, repeat
from typing import Literal, NamedTuple

from ..errors import IoctlError
from ..events.tasks import log

_RATE_TOLERANCE = 0.002
_FIRST_MARGIN_NS = 2_000_000
# What the kernel needs to get a CPU and program the hardware, until we see it need more.
_LEAST_MARGIN_NS = 1_250_000
_MARGIN_STEP_NS = 500_000
_MARGIN_DECAY, _ESTIMATE_DECAY, _MISS_DECAY = 0.96, 0.98, 0.9999
_MOST_REFUSALS = 3


class Pacing(NamedTuple):
    """The arguments of `Presenter` that say when frames appear."""

    kind: Literal["vsync", "low-latency", "immediate"] = "vsync"
    every: int = 1
    fps: float | None = None

    def swap_intervals(self, period_ns: int, variable: bool) -> Iterator[float]:
        refresh = 1e9 / period_ns
        if variable and self.fps is not None:
            return repeat(max(refresh / self.fps, 1))
        return cadence(refresh, self.fps, self.every)


def cadence(refresh: float, fps: float | None, every: int) -> Iterator[int]:
    """For how many refreshes each frame stays: 3, 2, 3, 2 and so on for 24 fps at 60 Hz."""
    if fps is None:
        return repeat(every)
    step = Fraction(max(refresh / fps, 1))
    # An even pattern is worth more than the last 0.1% of the rate: 24 fps on 59.94 Hz is 3:2 too.
    simple = step.limit_denominator(6)
    if abs(simple / step - 1) < _RATE_TOLERANCE:
        step = simple
    return (math.ceil(step * (index + 1)) - math.ceil(step * index) for index in count())


class CommitMargin:
    """How long before its refresh a commit must reach the driver.

    A flip's time is the end of the blanking interval, and the hardware takes a commit only until
    its start. The event is sent at that start, so how early it comes tells the interval's length.
    """

    def __init__(self) -> None:
        self.ns: float = _FIRST_MARGIN_NS
        self._blanking_ns = 0.0
        self._proven_need_ns = 0.0

    def observe_event(self, early_ns: int) -> None:
        self._blanking_ns = max(early_ns, self._blanking_ns * _MISS_DECAY)

    def observe_flip(self, missed: bool, period_ns: int) -> None:
        """Learn from a flip that was sent a margin ahead of its refresh."""
        self._proven_need_ns *= _MISS_DECAY
        if missed:
            self._proven_need_ns = min(self.ns + _MARGIN_STEP_NS, period_ns / 2)
        floor = max(_LEAST_MARGIN_NS + self._blanking_ns, self._proven_need_ns)
        self.ns = floor + max(self.ns - floor, 0) * _MARGIN_DECAY


class RenderEstimate:
    """How long the next frame may take. A slow frame raises it at once, and it falls slowly."""

    def __init__(self) -> None:
        self.ns: float | None = None

    def observe(self, took_ns: int) -> bool:
        """Return whether this frame was within the estimate."""
        before = took_ns if self.ns is None else self.ns
        self.ns = took_ns + max(before - took_ns, 0) * _ESTIMATE_DECAY
        return took_ns <= before


class Tearing:
    """Whether flips skip the wait for a vblank. A driver may refuse that for single frames."""

    def __init__(self, wanted: bool) -> None:
        self.works = self._possible = wanted
        """Whether the next flip is likely to tear."""
        self._refusals = 0
        self._refused: object = None
        self._has_warned = False

    def learn(self, driver_can: bool) -> None:
        if self._possible and not driver_can:
            self._possible = False
            self._fall_back()

    def should_try(self, update: object) -> bool:
        return self._possible and update is not self._refused

    def note_flip(self, tore: bool) -> None:
        self._refused = None
        if tore:
            self.works, self._refusals = True, 0

    def note_refusal(self, update: object, error: Exception) -> bool:
        """Return whether to send this frame again, with vsync."""
        if not isinstance(error, IoctlError) or error.errno != errno.EINVAL:
            return False
        self._refused, self._refusals = update, self._refusals + 1
        if self._refusals == _MOST_REFUSALS:
            self._fall_back()
        return True

    def _fall_back(self) -> None:
        self.works = False
        if not self._has_warned:
            self._has_warned = True
            log.warning("the driver does not do tearing (async) flips: using vsync")
