"""Which refresh a frame is for, when that will be, and how late its drawing can start."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import count, repeat
from typing import TYPE_CHECKING

from ..errors import KmsError
from ..events.types import FlipEvent, VblankEvent
from ..events.vblanks import VblankSource
from ..kms.mode import Mode, pace_ns

if TYPE_CHECKING:
    from .frame import Frame

# A commit must reach the driver before the blanking interval, and a flip's time is that one's end.
_LEAST_MARGIN_NS = 2_000_000
_MARGIN_STEP_NS = 500_000
_MARGIN_DECAY = 0.999
_ESTIMATE_DECAY = 0.98
# After so many refreshes without a flip, the kernel is asked again: no mode's clock is exact.
_ANCHOR_LIFE = 16
_RATE_TOLERANCE = 0.002
_ROUNDING = 1e-6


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


class Pacer:
    """Predicts each frame's refresh, from the last flip and the frames still on their way."""

    _timeline: VblankSource
    _cadence: Iterator[int]
    anchor: FlipEvent | VblankEvent
    """A recent refresh, from which the others are reckoned."""

    def __init__(self, fps: float | None, every: int) -> None:
        self.flip: FlipEvent | None = None
        """The last one, unless there was a modeset since."""
        self.gap = 1
        """For how many refreshes the last submitted frame is to stay."""
        self.transit = self._last_transit = 1
        """How many refreshes after the one in which it is sent a flip lands."""
        self.period_ns = self._life_ns = 1
        self._fps, self._every = fps, every
        self._lead_ns = self._last_render_ns = 0

    def restart(self, timeline: VblankSource, mode: Mode, now_ns: int) -> None:
        """Call after a modeset, which starts the refreshes anew."""
        self._vblanks, self.flip = timeline, None
        self.period_ns = round(pace_ns(mode))
        self._cadence = cadence(1e9 / self.period_ns, self._fps, self._every)
        self._life_ns = _ANCHOR_LIFE * self.period_ns
        self.anchor = self._ask_the_kernel(now_ns)

    def _ask_the_kernel(self, now_ns: int) -> VblankEvent:
        try:
            return self._vblanks.last()
        except KmsError:  # The flip will meet the same trouble, and deal with it.
            return VblankEvent(self._vblanks.crtc_id, self._vblanks.last_sequence or 0, now_ns)

    def plan(self, now_ns: int, queue: Sequence[Frame]) -> tuple[int, int]:
        """Return the refresh that a frame started now is for, and its time."""
        anchor = self.anchor
        since = now_ns - anchor.timestamp_ns
        # Just after a later vblank, reckoning from an earlier one could take it as still to come.
        if since > self._life_ns or anchor.sequence != self._vblanks.last_sequence:
            self.anchor = anchor = self._ask_the_kernel(now_ns)
            since = now_ns - anchor.timestamp_ns
        # The hardware's time of a refresh can be a little in the future.
        ahead = (since + self._lead_ns) // self.period_ns + self.transit or 1
        if queue or self.gap > 1:
            ahead = max(ahead, self._last_of(queue) + self.gap - anchor.sequence)
        return anchor.sequence + ahead, anchor.timestamp_ns + ahead * self.period_ns

    def _last_of(self, queue: Sequence[Frame]) -> int:
        last = self.flip.sequence if self.flip else -self.gap
        for frame in queue:
            if (due := frame._options.due) is not None:
                last = max(due, last + 1)
            else:
                last = max(frame.sequence, last + frame._gap)
        return last

    def sequence_at(self, time_ns: int) -> int:
        """The refresh at a time, or else the next.

        Video times fall on refreshes or half-way between them, so the line is drawn at a
        quarter, where jitter cannot upset the cadence.
        """
        anchor = self.anchor
        return anchor.sequence + math.ceil((time_ns - anchor.timestamp_ns) / self.period_ns - 0.25)

    def note_transit(self, took_ns: int) -> None:
        """An SPI or USB display ends a flip only when it has been sent the whole picture."""
        if self._vblanks.estimated:
            transit = max(math.ceil(took_ns / self.period_ns - _ROUNDING), 1)
            self.transit, self._last_transit = min(transit, self._last_transit), transit

    def submitted(self, frame: Frame) -> None:
        frame._gap, self.gap = self.gap, frame._options.hold or next(self._cadence)
        # One slow frame says nothing of the next. Two do.
        took, before = frame._submit_ns - frame._start_ns, self._last_render_ns
        self._lead_ns, self._last_render_ns = took if took < before else before, took


class RenderBudget:
    """How long before its refresh a frame must start, for low-latency pacing."""

    def __init__(self) -> None:
        self._last: tuple[Frame, int] | None = None
        self._estimate_ns: float | None = None
        self._margin_ns: float = _LEAST_MARGIN_NS

    def start_for(self, time_ns: int, period_ns: int) -> int:
        if self._last is not None:
            (frame, start_ns), self._last = self._last, None
            if frame._flip is not None:
                late = frame._flip.sequence > frame.sequence and frame._options.due is None
                self._learn(frame._submit_ns - start_ns, late, period_ns)
        if self._estimate_ns is None:
            return 0
        return time_ns - round(self._estimate_ns + self._margin_ns)

    def follow(self, frame: Frame, start_ns: int) -> None:
        """`start_ns` is when it should have started: a late wake-up counts as its time too."""
        self._last = frame, start_ns

    def _learn(self, took_ns: int, missed: bool, period_ns: int) -> None:
        """A spike raises the estimate at once, and it comes down slowly."""
        estimate = took_ns if self._estimate_ns is None else self._estimate_ns
        if missed and took_ns <= estimate:  # It was on time, so the driver needs more.
            self._margin_ns = min(self._margin_ns + _MARGIN_STEP_NS, period_ns / 2)
        self._margin_ns = max(self._margin_ns * _MARGIN_DECAY, _LEAST_MARGIN_NS)
        self._estimate_ns = took_ns + max(estimate - took_ns, 0) * _ESTIMATE_DECAY
