"""When things happen on a card: in real time, or in time that moves only when told to.

A card has no thread. Work that is due is done by whoever next calls in, and the card keeps its
files readable at the right moments so that somebody does.
"""

from __future__ import annotations

import heapq
import itertools
import threading
import time
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext

from ...uapi.card import Clock
from ...uapi.clock import SystemClock, TimerFd

Task = tuple[int, int, Hashable, Callable[[int], None]]

AT_ONCE = 0
"""A wake-up time that has always passed."""
_SET_ALARM = 1
_EPOCH_NS = 1000 * 10**9
# A sleeper looks this often for what cannot wake it, such as a fence.
NAP_SECONDS = 0.002
# Polls are at most a second apart, and it can take two to be sure of something.
_POLLS_NS = 2 * 10**9


class Timeline:
    """Real time. Every method needs the lock held, except those of the clock."""

    simulated = False
    completes_at_once = False

    def __init__(self, rearm: Callable[[], None], poll_fences: Callable[[], bool]) -> None:
        self.lock = threading.RLock()
        self.rearm = rearm
        self._poll_fences = poll_fences
        self._sleep = threading.Condition(self.lock)
        self._tasks: list[Task] = []
        self._order = itertools.count()

    @property
    def clock(self) -> Clock:
        return SystemClock()

    def now_ns(self) -> int:
        return time.monotonic_ns()

    def schedule(self, when_ns: int, source: Hashable, action: Callable[[int], None]) -> Task:
        """Have `action(when_ns)` called at that time. `source` tells what kind of thing it is."""
        task = (when_ns, next(self._order), source, action)
        heapq.heappush(self._tasks, task)
        return task

    def cancel(self, task: Task) -> None:
        if task in self._tasks:
            self._tasks.remove(task)
            heapq.heapify(self._tasks)

    def catch_up(self) -> None:
        tasks = self._tasks
        while tasks and tasks[0][0] <= self.now_ns():
            when_ns, _, _, action = heapq.heappop(tasks)
            action(when_ns)

    def wake_ns(self) -> int | None:
        """When, in real time, a file must turn readable for the work to get done."""
        return self._tasks[0][0] if self._tasks else None

    def note_activity(self, *, timed: int = 0) -> None:
        """The app is at work. `timed` names the kind of a request whose moment matters."""

    def note_aside(self, *kinds: Hashable) -> None:
        """Something other than an event may have woken the app."""

    def note_silent_change(self) -> None:
        """The card has changed in a way that only polling can find."""

    def note_poll(self) -> None:
        """The app's event loop has come round, and found no event."""

    def wait(self, done: Callable[[], bool]) -> None:
        """Sleep in an ioctl, with the lock released."""
        while not done():
            self.rearm()
            wake_ns = self.wake_ns()
            left = NAP_SECONDS if wake_ns is None else (wake_ns - time.monotonic_ns()) / 1e9
            self._sleep.wait(min(left, NAP_SECONDS))
            self.catch_up()
            self._poll_fences()


class ManualTimeline(Timeline):
    """Simulated time, which is its own `Clock`."""

    simulated = True
    completes_at_once = True

    def __init__(self, rearm: Callable[[], None], poll_fences: Callable[[], bool]) -> None:
        super().__init__(rearm, poll_fences)
        self._now_ns = _EPOCH_NS
        self._polls_matter_until_ns = 0
        self.alarms: list[SimulatedAlarm] = []

    @property
    def clock(self) -> Clock:
        return self

    def now_ns(self) -> int:
        return self._now_ns

    def note_silent_change(self) -> None:
        self._polls_matter_until_ns = self._now_ns + _POLLS_NS
        self.note_aside("silent change")

    def open_alarm(self, *, for_polls: bool = False) -> SimulatedAlarm:
        with self.lock:
            self.alarms.append(SimulatedAlarm(self, for_polls))
            return self.alarms[-1]

    def close_alarm(self, alarm: SimulatedAlarm) -> None:
        self.alarms.remove(alarm)

    def hold(self) -> AbstractContextManager[object]:
        return nullcontext()

    def wake_ns(self) -> int | None:
        return None

    def next_ns(self) -> int | None:
        """The time of the next task or alarm that is worth skipping ahead to."""
        soonest = self._tasks[0][0] if self._tasks else None
        for alarm in self.alarms:
            deadline = alarm.deadline_ns
            if deadline is None or (alarm.for_polls and deadline > self._polls_matter_until_ns):
                continue
            if soonest is None or deadline < soonest:
                soonest = deadline
        return soonest

    def run_until(self, end_ns: int) -> tuple[Hashable, ...]:
        """Move time on. Return the sources of all that happened on the way."""
        sources: list[Hashable] = []
        tasks = self._tasks
        while tasks and tasks[0][0] <= end_ns:
            self._now_ns, _, source, action = heapq.heappop(tasks)
            sources.append(source)
            action(self._now_ns)
        self._now_ns = end_ns
        for index, alarm in enumerate(self.alarms):
            if alarm.deadline_ns is not None and alarm.deadline_ns <= end_ns:
                sources.append(("alarm", index))
                alarm.ring()
        return tuple(sources)


class SimulatedAlarm:
    def __init__(self, timeline: ManualTimeline, for_polls: bool) -> None:
        self.for_polls = for_polls
        self._timeline = timeline
        self._timer = TimerFd()
        self.deadline_ns: int | None = None

    def fileno(self) -> int:
        return self._timer.fileno()

    def ring(self) -> None:
        self.deadline_ns = None
        self._timer.set(AT_ONCE)

    def ring_by(self, deadline_ns: int) -> None:
        timeline = self._timeline
        with timeline.lock:
            timeline.note_activity(timed=0 if self.for_polls else _SET_ALARM)
            if deadline_ns <= timeline.now_ns():
                self.ring()
            elif self.deadline_ns is None or deadline_ns < self.deadline_ns:
                self.deadline_ns = deadline_ns
                timeline.rearm()

    def relax(self) -> None:
        with self._timeline.lock:
            self.deadline_ns = None

    def acknowledge(self) -> None:
        with self._timeline.lock:
            self.deadline_ns = None
            self._timer.set(None)
            self._timeline.note_activity()

    def close(self) -> None:
        with self._timeline.lock:
            self._timeline.close_alarm(self)
            self._timer.close()
