"""Simulated time that jumps to the next event whenever the app has gone quiet.

While anything is scheduled the card's files stay readable, so the event loop reads them on each
of its rounds. Many rounds with no request mean that every task is waiting, and time may jump.

Waiting so long before each jump would be slow, so the timeline also learns the app's habits: once
the same timed requests have often followed an event, it jumps as soon as those are in.
Requests are counted, and not rounds, as they are the same on every event loop.
"""

from __future__ import annotations

import threading
import time
from collections import deque
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager

from .timeline import AT_ONCE, NAP_SECONDS, ManualTimeline, SimulatedAlarm

_QUIET_POLLS = 40
_ROUNDS_TO_LEARN = 24
_MOST_HABITS = 4096
# A worker that sleeps in an ioctl moves time itself if the event loop stays away for so long.
_LOOP_ABSENT_SECONDS = 5


class AutoTimeline(ManualTimeline):
    completes_at_once = False

    def __init__(self, rearm: Callable[[], None], poll_fences: Callable[[], bool]) -> None:
        super().__init__(rearm, poll_fences)
        self._holds = 0
        self._sleepers: list[Callable[[], bool]] = []
        self._loop_thread: int | None = None
        self._polled_at = 0.0
        self._quiet_polls = 0
        self._requests = 0
        self._habits: dict[Hashable, deque[int]] = {}
        # What the app is reacting to: the sources of the last events, and what came since.
        self._cause: Hashable = ()
        self._habit: deque[int] = deque(maxlen=_ROUNDS_TO_LEARN)
        self._not_before_ns: int | None = None

    # A device has an alarm for as long as its event loop reads the card.

    def open_alarm(self, *, for_polls: bool = False) -> SimulatedAlarm:
        self._loop_thread = threading.get_ident()
        return super().open_alarm(for_polls=for_polls)

    def close_alarm(self, alarm: SimulatedAlarm) -> None:
        self._loop_thread = None
        super().close_alarm(alarm)

    @contextmanager
    def hold(self) -> Iterator[None]:
        self._add_hold(1)
        try:
            yield
        finally:
            self._add_hold(-1)

    def _add_hold(self, step: int) -> None:
        with self.lock:
            self._holds += step
            self.note_aside("thread")
            self.rearm()

    def _held(self) -> bool:
        """A worker that sleeps in an ioctl waits for time, so its hold does not count."""
        return self._holds > 0 and self._holds > sum(not done() for done in self._sleepers)

    def wake_ns(self) -> int | None:
        if self.next_ns() is None or self._held():
            return None
        return self._not_before_ns or AT_ONCE

    def note_activity(self, *, timed: int = 0) -> None:
        self._requests += timed  # A sum tells kinds apart, whatever order the tasks ran in.
        self._quiet_polls = 0
        self._not_before_ns = None

    def note_aside(self, *kinds: Hashable) -> None:
        self.note_activity()
        self._habit.clear()  # The usual requests were not the end of it.
        self._recall(hash((self._cause, kinds)))

    def _recall(self, cause: Hashable) -> None:
        self._cause = cause
        if cause not in self._habits:
            if len(self._habits) == _MOST_HABITS:
                self._habits.clear()
            self._habits[cause] = deque(maxlen=_ROUNDS_TO_LEARN)
        self._habit = self._habits[cause]

    def run_until(self, end_ns: int) -> tuple[Hashable, ...]:
        sources = super().run_until(end_ns)
        self.note_aside("moved", *sources)
        return sources

    def note_poll(self) -> None:
        self._loop_thread = threading.get_ident()
        self._polled_at = time.monotonic()
        next_ns = self.next_ns()
        if next_ns is None or self._held():
            return
        self._quiet_polls += 1
        habit = self._habit
        answered = self._requests > 0 and habit.count(self._requests) == _ROUNDS_TO_LEARN
        if (answered or self._quiet_polls > _QUIET_POLLS) and not self._gives_fence_time(next_ns):
            self._jump(next_ns)

    def _gives_fence_time(self, next_ns: int) -> bool:
        """A fence is signalled in real time, so a timeout on it must take real time too."""
        if (self._tasks and self._tasks[0][0] == next_ns) or not self._poll_fences():
            self._not_before_ns = None
            return next_ns != self.next_ns()  # A fence may just have let a flip go.
        if self._not_before_ns is None:
            self._not_before_ns = time.monotonic_ns() + next_ns - self._now_ns
        return time.monotonic_ns() < self._not_before_ns

    def _jump(self, next_ns: int) -> None:
        self._habit.append(self._requests)
        self._requests = self._quiet_polls = 0
        self._not_before_ns = None
        self._recall(super().run_until(next_ns))
        if self._sleepers:
            self._sleep.notify_all()

    def wait(self, done: Callable[[], bool]) -> None:
        # With an event loop in another thread, the jumps are left to it. Otherwise this thread
        # would race with tasks that are still reacting to the last event.
        not_beside = (None, threading.get_ident())
        self._polled_at = time.monotonic()
        self._sleepers.append(done)
        try:
            while not done():
                beside_loop = self._holds > 0 and self._loop_thread not in not_beside
                loop_is_here = time.monotonic() - self._polled_at < _LOOP_ABSENT_SECONDS
                if self._tasks and not (beside_loop and loop_is_here):
                    self.run_until(self._tasks[0][0])
                else:
                    self.rearm()
                    self._sleep.wait(NAP_SECONDS)
                    self._poll_fences()
        finally:
            self._sleepers.remove(done)
