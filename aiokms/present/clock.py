"""When refreshes happen. This module does no I/O: it is told of refreshes, and does the sums.

One clock serves every kind of display. A driver without a usable counter still yields refreshes
with times, from `VblankSource`. With variable refresh there is no grid: a refresh starts when a
flip comes, but no sooner than a period after the last.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..events.types import FlipEvent, VblankEvent

# No mode's clock is exact, so counts and times may drift apart by this much.
_DRIFT, _JITTER_NS = 0.01, 100_000_000
_ROUNDING = 1e-3


class Target(NamedTuple):
    """When a frame is to appear.

    A count of refreshes is exact, but holds only while the same counter runs without a break,
    which is what an epoch is. A time always holds.
    """

    time_ns: int
    sequence: int | None = None
    epoch: int = 0


class FrameClock:
    def __init__(self) -> None:
        self.period_ns = 1
        self.variable = False
        self.epoch = 0
        self.sequence = self.time_ns = 0
        """The latest refresh that is known. All others are reckoned from it."""
        self.flip_latency = self._last_flip_latency = 1
        """How many refreshes after the one in which it is sent a flip completes."""

    def restart(self, period_ns: int, variable: bool) -> None:
        """Begin a new epoch, on another CRTC or in another mode."""
        self.period_ns, self.variable = period_ns, variable
        self.flip_latency = self._last_flip_latency = 1
        self.epoch += 1

    def observe(self, refresh: FlipEvent | VblankEvent) -> None:
        """Learn of a refresh. If the counter has not kept up with the time, an epoch begins."""
        elapsed_ns = refresh.timestamp_ns - self.time_ns
        counted_ns = (refresh.sequence - self.sequence) * self.period_ns
        if abs(elapsed_ns - counted_ns) > _JITTER_NS + abs(elapsed_ns) * _DRIFT:
            self.epoch += 1
        self.sequence, self.time_ns = refresh.sequence, refresh.timestamp_ns

    def observe_flip_latency(self, took_ns: int) -> None:
        """An SPI or USB display completes a flip only when it has been sent the whole picture."""
        latency = max(math.ceil(took_ns / self.period_ns - _ROUNDING), 1)
        # One slow flip says nothing of the next. Two do.
        self.flip_latency, self._last_flip_latency = min(latency, self._last_flip_latency), latency

    def sequence_at(self, time_ns: int) -> int:
        return self.sequence + round((time_ns - self.time_ns) / self.period_ns)

    def refreshes_late(self, time_ns: int, due_ns: int) -> int:
        late = (time_ns - due_ns) / self.period_ns
        return max(math.floor(late + _ROUNDING) if self.variable else round(late), 0)

    def earliest(self, sent_ns: int) -> int:
        """When a flip that is sent at this time reaches the screen."""
        if self.variable:
            return max(sent_ns, self.time_ns + self.period_ns)
        # The hardware's time of a refresh can be a little in the future.
        passed = max((sent_ns - self.time_ns) // self.period_ns, 0)
        return self.time_ns + (passed + self.flip_latency) * self.period_ns

    def after(self, time_ns: int, refreshes: float) -> int:
        return time_ns + round(refreshes * self.period_ns)

    def resolve(self, target: Target) -> int:
        """The time of the refresh that a target means. It may have passed."""
        if self.variable:
            return target.time_ns
        if target.sequence is not None and target.epoch == self.epoch:
            return self.after(self.time_ns, target.sequence - self.sequence)
        # Video times fall on refreshes or half-way between them. So round up from a quarter,
        # where jitter cannot upset the cadence.
        refreshes = math.ceil((target.time_ns - self.time_ns) / self.period_ns - 0.25)
        return self.after(self.time_ns, refreshes)
