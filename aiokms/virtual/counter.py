"""The vblank counter of a CRTC, and the events that wait on it."""

from __future__ import annotations

from collections.abc import Callable
from fractions import Fraction

from .abi import U64_MAX
from .clock.timeline import Task, Timeline

# Called with a vblank's sequence and time.
Listener = Callable[[int, int], None]

# The kernel takes a sequence that is further back than this for one in the future.
_LONGEST_PAST = 1 << 23
_LATEST_NS = 1 << 62


def has_passed(current: int, target: int) -> bool:
    return (current - target) & U64_MAX <= _LONGEST_PAST


class VblankCounter:
    """Computes each vblank from the moment the CRTC came on, so that nothing drifts."""

    def __init__(self, timeline: Timeline, first_sequence: int, index: int) -> None:
        self._timeline = timeline
        self._index = index
        self.running = False
        # It counts up as it starts.
        self._base = first_sequence - 1
        self._base_ns = timeline.now_ns()
        self._period = (1, 1)
        self.waiters: dict[object, tuple[Listener, Task | None, object]] = {}

    def start(self, period_ns: Fraction, now_ns: int) -> None:
        self._base += 1
        self._base_ns = now_ns
        self._period = period_ns.numerator, period_ns.denominator
        self.running = True

    def stop(self, now_ns: int) -> None:
        """Whatever waits fires at once, short of its target."""
        self._base, self._base_ns = self.last(now_ns)
        self.running = False
        for listener in self.cancel():
            listener(self._base, self._base_ns)

    def time_of(self, sequence: int) -> int:
        numerator, denominator = self._period
        return self._base_ns - (self._base - sequence) * numerator // denominator

    def last(self, now_ns: int) -> tuple[int, int]:
        """Return the sequence and time of the latest vblank."""
        if not self.running:
            return max(self._base, 0), self._base_ns
        numerator, denominator = self._period
        sequence = self._base + (now_ns - self._base_ns) * denominator // numerator
        return sequence, self.time_of(sequence)

    def call_at(self, sequence: int, listener: Listener, owner: object) -> None:
        """Call the listener at a vblank that is still to come."""

        def fire(when_ns: int) -> None:
            del self.waiters[fire]
            listener(sequence, when_ns)

        when_ns = self.time_of(sequence)
        reachable = when_ns < _LATEST_NS
        task = self._timeline.schedule(when_ns, self._index, fire) if reachable else None
        self.waiters[fire] = listener, task, owner

    def cancel(self, owner: object = None) -> list[Listener]:
        """Remove the waiters of one owner, or all, and return their listeners."""
        listeners = []
        for key, (listener, task, whose) in list(self.waiters.items()):
            if owner in (None, whose):
                del self.waiters[key]
                listeners.append(listener)
                if task:
                    self._timeline.cancel(task)
        return listeners
