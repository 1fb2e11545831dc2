"""The vblank counter of a CRTC, and the events that wait on it."""

from __future__ import annotations

from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

from ..abi import U64_MAX
from ..clock.timeline import Task, Timeline

# Called with a vblank's sequence and time.
Listener = Callable[[int, int], None]

# The kernel takes a sequence that is further back than this for one in the future.
_LONGEST_PAST = 1 << 23
_LATEST_NS = 1 << 62
# The default of the kernel's `vblankoffdelay`.
_INTERRUPT_OFF_DELAY_NS = 5 * 10**9


def has_passed(current: int, target: int) -> bool:
    return (current - target) & U64_MAX <= _LONGEST_PAST


class _Grid(NamedTuple):
    """Evenly spaced vblanks. Each is computed from the first, so that nothing drifts."""

    first: int
    first_ns: int
    period_numerator: int
    period_denominator: int

    def time_of(self, sequence: int) -> int:
        first, first_ns, numerator, denominator = self
        return first_ns - (first - sequence) * numerator // denominator

    def sequence_at(self, now_ns: int) -> int:
        first, first_ns, numerator, denominator = self
        return first + (now_ns - first_ns) * denominator // numerator


class _Waiter:
    task: Task | None = None

    def __init__(self, sequence: int, listener: Listener, owner: object) -> None:
        self.sequence = sequence
        self.listener = listener
        self.owner = owner


class VblankCounter:
    """Tells the count and time of vblanks, and calls listeners at them."""

    def __init__(
        self, timeline: Timeline, index: int, *, first_sequence: int, in_hardware: bool
    ) -> None:
        self._timeline = timeline
        self._index = index
        self._in_hardware = in_hardware
        self.running = False
        self._used_ns = timeline.now_ns()
        # Starting the counter adds one. `_earlier` has the vblanks before the grid's first.
        self._grid = self._earlier = _Grid(first_sequence - 1, self._used_ns, 1, 1)
        self.waiters: list[_Waiter] = []

    def start(self, period_ns: Fraction, now_ns: int) -> None:
        ratio = period_ns.as_integer_ratio()
        self._grid = self._earlier = _Grid(self._grid.first + 1, now_ns, *ratio)
        self._used_ns = now_ns
        self.running = True

    def stop(self, now_ns: int) -> None:
        """Whatever waits fires at once, short of its target."""
        last = self.use(now_ns)
        self._grid = self._earlier = _Grid(*last, 1, 1)
        self.running = False
        for listener in self.cancel():
            listener(*last)

    def retime(self, sequence: int, when_ns: int, period_ns: Fraction) -> None:
        """Move a vblank that is still to come, and have the next ones follow at this period."""
        if sequence > self._grid.first:
            self._earlier = self._grid
        self._grid = _Grid(sequence, when_ns, *period_ns.as_integer_ratio())
        for waiter in self.waiters:
            self._unschedule(waiter)
            self._schedule(waiter)

    def time_of(self, sequence: int) -> int:
        return (self._grid if sequence >= self._grid.first else self._earlier).time_of(sequence)

    def last(self, now_ns: int) -> tuple[int, int]:
        """Return the sequence and time of the latest vblank."""
        grid = self._grid
        if not self.running:
            return max(grid.first, 0), grid.first_ns
        if now_ns >= grid.first_ns:
            sequence = grid.sequence_at(now_ns)
            return sequence, grid.time_of(sequence)
        sequence = min(self._earlier.sequence_at(now_ns), grid.first - 1)
        return sequence, self._earlier.time_of(sequence)

    def use(self, now_ns: int) -> tuple[int, int]:
        """Return the latest vblank that the kernel knows of, and keep the interrupt on.

        Without a counter in hardware, the vblanks are lost that pass while the interrupt is off.
        """
        off_ns, self._used_ns = self._used_ns + _INTERRUPT_OFF_DELAY_NS, now_ns
        if not self._in_hardware and self.running and not self.waiters and now_ns > off_ns:
            counted, counted_ns = self.last(off_ns)
            next_ns = self.time_of(self.last(now_ns)[0] + 1)
            self._earlier = self._grid._replace(first=counted, first_ns=counted_ns)
            self._grid = self._grid._replace(first=counted + 1, first_ns=next_ns)
        return self.last(now_ns)

    def call_at(self, sequence: int, listener: Listener, owner: object) -> None:
        """Call the listener at a vblank that is still to come."""
        self.waiters.append(_Waiter(sequence, listener, owner))
        self._schedule(self.waiters[-1])

    def cancel(self, owner: object = None) -> list[Listener]:
        """Remove the waiters of one owner, or all, and return their listeners."""
        cancelled = [waiter for waiter in self.waiters if owner in (None, waiter.owner)]
        for waiter in cancelled:
            self.waiters.remove(waiter)
            self._unschedule(waiter)
            self._used_ns = self._timeline.now_ns()
        return [waiter.listener for waiter in cancelled]

    def _schedule(self, waiter: _Waiter) -> None:
        def fire(when_ns: int) -> None:
            self.waiters.remove(waiter)
            self._used_ns = when_ns
            waiter.task = None  # It refers to this function, which would make a cycle.
            waiter.listener(waiter.sequence, when_ns)

        when_ns = self.time_of(waiter.sequence)
        if when_ns < _LATEST_NS:
            waiter.task = self._timeline.schedule(when_ns, self._index, fire)

    def _unschedule(self, waiter: _Waiter) -> None:
        if waiter.task:
            self._timeline.cancel(waiter.task)
            waiter.task = None
