"""Callbacks at exact times of a clock."""

from __future__ import annotations

from collections.abc import Callable

from ..uapi.card import Clock
from .loop import Loop


class Timers:
    """Each callback has one deadline at most. There are only ever a few, so no heap is kept."""

    def __init__(self, loop: Loop, clock: Clock, *, for_polls: bool = False) -> None:
        self._now_ns = clock.now_ns
        self._deadlines: dict[Callable[[], None], int] = {}
        self._closed = False
        self._alarm = clock.open_alarm(for_polls=for_polls)
        self._unwatch = loop.watch(self._alarm.fileno(), self._ring)

    def start_at(self, deadline_ns: int, callback: Callable[[], None]) -> None:
        if not self._closed:
            self._deadlines[callback] = deadline_ns
            self._alarm.ring_by(deadline_ns)

    def start_in(self, delay_ns: int, callback: Callable[[], None]) -> None:
        self.start_at(self._now_ns() + delay_ns, callback)

    def __contains__(self, callback: Callable[[], None]) -> bool:
        return callback in self._deadlines

    def stop(self, callback: Callable[[], None]) -> None:
        if self._deadlines.pop(callback, None) is not None and not self._deadlines:
            self._alarm.relax()

    def _ring(self) -> None:
        self._alarm.acknowledge()
        self.run_due()
        if self._deadlines:
            self._alarm.ring_by(min(self._deadlines.values()))

    def run_due(self) -> None:
        now = self._now_ns()
        for callback, deadline in sorted(self._deadlines.items(), key=lambda item: item[1]):
            # An earlier callback may have stopped or moved this one.
            if deadline <= now and self._deadlines.get(callback) == deadline:
                del self._deadlines[callback]
                callback()

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._deadlines.clear()
            self._unwatch()
            self._alarm.close()
