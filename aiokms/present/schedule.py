"""Which refresh each update is for, and when to send it. This module does no I/O."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

from .clock import FrameClock, Target
from .pacing import CommitMargin
from .update import Update

_NEVER_MISSED = 1 << 64
# With no frame for this long, nobody is animating, and a change of layers need not wait for one.
_ANIMATION_GAP_NS = 100_000_000


class Wait(NamedTuple):
    """Look again at this vblank or this time, whichever comes first."""

    sequence: int | None = None
    time_ns: int | None = None


class Schedule:
    """In each method, `previous` is the last frame that reached the screen, if any."""

    def __init__(self) -> None:
        self.clock = FrameClock()
        self.margin = CommitMargin()
        self.render_times = deque([0, 0], maxlen=2)

    def due_ns(self, update: Update, previous: Update | None) -> int | None:
        """The refresh that it must wait for. `None`: it goes as soon as it can."""
        if update.options.target is not None:
            return self.clock.resolve(update.options.target)
        if update.index is None or previous is None or previous.swap_interval == 1:
            return None
        return self.end_of(previous)

    def end_of(self, frame: Update) -> int:
        """The refresh at which a frame that is on screen has had its time."""
        clock, flip = self.clock, frame.flip
        assert flip is not None
        start_ns = flip.timestamp_ns
        # With no grid to fall back onto, small delays would add up and lower the rate.
        if clock.variable and frame.due_ns is not None and not frame.late:
            start_ns = frame.due_ns
        end_ns = clock.after(start_ns, frame.swap_interval)
        sequence = flip.sequence + round(frame.swap_interval)
        return clock.resolve(Target(end_ns, sequence, frame.epoch))

    def predict(
        self, now_ns: int, previous: Update | None, in_flight: Iterable[Update], tearing: bool
    ) -> int:
        """When a frame that starts now reaches the screen.

        It is worked out from the last flip and from targets. An earlier prediction never counts,
        or one that was wrong would be handed on for ever.
        """
        clock = self.clock
        step = 0 if tearing else clock.flip_latency
        crtc_free_ns = 0
        frame_free_ns = 0
        if previous is not None and previous.swap_interval != 1:
            frame_free_ns = self.end_of(previous)
        for update in in_flight:
            sent_ns = update.sent_ns or now_ns
            shown_ns = max(sent_ns if tearing else clock.earliest(sent_ns), crtc_free_ns)
            if update.options.target is not None:
                shown_ns = max(shown_ns, clock.resolve(update.options.target))
            elif update.index is not None:
                shown_ns = max(shown_ns, frame_free_ns)
            if update.index is not None:
                holds = update.swap_interval != 1
                frame_free_ns = clock.after(shown_ns, update.swap_interval) if holds else 0
            crtc_free_ns = clock.after(shown_ns, step)
        # One slow frame says nothing of the next. Two do.
        ready_ns = now_ns + min(self.render_times)
        return max(now_ns if tearing else clock.earliest(ready_ns), crtc_free_ns, frame_free_ns)

    def wait_before(self, due_ns: int, now_ns: int, tearing: bool) -> Wait | None:
        """How long to hold a flip back, so that it appears at `due_ns`."""
        clock = self.clock
        if clock.variable:
            return Wait(time_ns=due_ns) if due_ns > now_ns else None
        to_go = clock.sequence_at(due_ns) - clock.sequence - (0 if tearing else clock.flip_latency)
        # Go half the way and look again, since the period is not exact and counters can stop.
        return Wait(sequence=clock.sequence + max(to_go // 2, 1)) if to_go > 0 else None

    def wait_for_layers(self, frame: Update, now_ns: int, current: Update) -> Wait | None:
        """Give a task that has just seen its layers arrive a moment to send the next change.

        Otherwise a cursor beside an animation would move on every second refresh only.
        """
        if current.flip is None or frame.submit_ns is None or self.clock.variable:
            return None
        flip_ns = current.flip.timestamp_ns
        overtook_it = current.index is None and frame.submit_ns < flip_ns
        until_ns = self.clock.after(flip_ns, 0.25)
        is_moving = current.merged is not None or overtook_it
        return Wait(time_ns=until_ns) if is_moving and now_ns < until_ns else None

    def is_animating(self, now_ns: int, previous: Update | None) -> bool:
        last_flip_ns = previous.flip.timestamp_ns if previous and previous.flip else 0
        return now_ns - last_flip_ns <= _ANIMATION_GAP_NS

    def time_to_send_layers(
        self, update: Update, now_ns: int, previous: Update | None, drawing: Update | None
    ) -> int:
        """A CRTC takes one commit a refresh, so layers alone must not take it from a frame.

        Beside an animation they wait until the last moment, for a frame to carry them.
        """
        clock = self.clock
        refresh_ns = clock.earliest(now_ns)
        # A low-latency frame starts a whole margin ahead, and must come first.
        lead_ns = round(self.margin.ns * 0.75)
        deadline_ns = refresh_ns - lead_ns
        if drawing is not None and abs(drawing.time_ns - refresh_ns) < clock.period_ns / 2:
            return deadline_ns + clock.period_ns
        is_overdue = now_ns - update.start_ns > 2 * clock.period_ns
        if is_overdue or not self.is_animating(now_ns, previous):
            return now_ns
        if clock.variable:
            return update.start_ns + 2 * clock.period_ns + 1
        return deadline_ns if now_ns < deadline_ns + lead_ns / 2 else deadline_ns + clock.period_ns

    def expected_ns(self, update: Update, previous: Update | None, excused_ns: float) -> float:
        """The time from which `missed` counts. Refreshes before `excused_ns` do not."""
        if update.options.target is not None:
            return self.clock.resolve(update.options.target)
        if update.index is None or previous is None:
            return float("inf")
        return max(self.end_of(previous), excused_ns)

    def expected_sequence(self, expected_ns: float) -> int:
        if expected_ns == float("inf") or self.clock.variable:
            return _NEVER_MISSED
        return self.clock.sequence_at(round(expected_ns))
