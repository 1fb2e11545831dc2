"""One CRTC's refreshes, and any number of waits for them within the kernel's event budget.

A file has 128 event slots for flips and vblanks together, and a queued event cannot be taken
back. So waiters share events, and none is queued more than a few refreshes ahead: a far target
is approached in hops. That also lets the interrupt stop soon after the last waiter has left.
"""

from __future__ import annotations

import errno
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import Any

from anyio.lowlevel import checkpoint

from ..errors import CrtcOffError, FlipTimeoutError, IoctlError, KmsError
from .counters import SequenceCounter, TimerCounter, WaitVblankCounter
from .dispatcher import Dispatcher
from .parse import widen
from .tasks import log
from .types import CrtcId, FlipEvent, MutableFlipEvent, VblankEvent
from .waits import Pending, Signal

Waiter = Callable[[VblankEvent | KmsError], None]

_SLOTS_FOR_VBLANKS = 64
_FURTHEST = 16
_STALL_NS = 3_000_000_000
# Even with variable refresh, no display waits longer than this between two refreshes.
_LONGEST_REFRESH_NS = 50_000_000


class VblankSource:
    def __init__(
        self,
        dispatcher: Dispatcher,
        crtc_id: CrtcId,
        index: int,
        crtc_count: int,
        read_period: Callable[[], Fraction | None],
    ) -> None:
        self.crtc_id = crtc_id
        self.mask = 1 << index
        self.last_sequence: int | None = None
        """A recent sequence, by which those of 32 bits are widened."""
        self.estimated = False
        """Whether the driver has no vblanks. It is right once `last_sequence` is set."""
        self._last_flip: int | None = None
        self._read_period = read_period
        self._period: Fraction | None = None
        self._events = dispatcher.events
        self._dispatcher = dispatcher
        self._newer = SequenceCounter(dispatcher, crtc_id)
        self._older = WaitVblankCounter(dispatcher, crtc_id, index)
        self._timer = TimerCounter(dispatcher, read_period)
        self._counter: SequenceCounter | WaitVblankCounter | TimerCounter = self._newer
        self._horizon = max(1, min(_FURTHEST, _SLOTS_FOR_VBLANKS // crtc_count))
        self._waiting: dict[int, dict[Waiter, None]] = {}
        self._queued: set[int] = set()
        self._progress_from: int | None = None
        self._modesetting = False
        self._modeset_ended = Signal(dispatcher.waits)

    def last(self) -> VblankEvent:
        """Return the latest refresh, without a wait."""
        try:
            sequence, time_ns = self._read()
        except IoctlError as error:
            raise self._explain(error) from None
        self.last_sequence = sequence
        age_ns = self._dispatcher.now_ns() - time_ns
        if time_ns > 0 and age_ns > _LONGEST_REFRESH_NS and not self.estimated:
            # Without a hardware counter, the kernel stops counting 5 s after the last use. It
            # has just started again, from the old count.
            period = self._known_period()
            if age_ns > 2 * period:
                time_ns += round(age_ns // period * period)
                return VblankEvent(self.crtc_id, sequence, time_ns, estimated=True)
        return self._event(sequence, time_ns, 0)

    def _known_period(self) -> Fraction:
        if not self._dispatcher.threads:  # Reading the mode would wait for a thread's commit.
            self._period = self._read_period()
        return self._period or Fraction(10**9, 60)

    def _read(self) -> tuple[int, int]:
        if self._counter is not self._newer:
            return self._counter.read()
        if self.last_sequence is not None:
            # The newer call takes the CRTC's lock, which a blocking commit holds until it is done.
            return (
                self._older.read(self.last_sequence)
                if self._dispatcher.threads
                else self._newer.read()
            )
        try:
            return self._newer.read()
        except IoctlError as error:
            self._choose_counter(error)
            return self._counter.read()

    def _choose_counter(self, refusal: IoctlError) -> None:
        if refusal.errno not in (errno.EINVAL, errno.ENOTTY, errno.EOPNOTSUPP):
            raise refusal
        try:
            self._older.read()
        except IoctlError as error:
            if not self._lacks_vblanks(error):
                raise
            log.info("CRTC %d reports no vblanks: a timer stands in for them", self.crtc_id)
            self._counter, self.estimated = self._timer, True
            return
        try:
            self._newer.read()  # The CRTC may merely have been off a moment ago.
        except IoctlError:
            self._counter = self._older

    def _lacks_vblanks(self, error: IoctlError) -> bool:
        if error.errno != errno.EINVAL:
            return error.errno == errno.EOPNOTSUPP
        # EINVAL usually means that the CRTC is off, but DisplayLink's driver always says it.
        if self._modesetting or self._read_period() is None:
            return False
        try:
            self._older.read()  # It may have come on just now.
        except IoctlError:
            return True
        return False

    def _explain(self, error: KmsError) -> KmsError:
        if isinstance(error, IoctlError) and error.errno == errno.EINVAL:
            return self._off("is off, so it has no vblanks. Set a mode, or start a Presenter")
        return error

    def _off(self, what: str) -> CrtcOffError:
        return CrtcOffError(errno.EINVAL, f"CRTC {self.crtc_id} {what}")

    def _event(self, sequence: int, time_ns: int, missed: int) -> VblankEvent:
        if time_ns <= 0:  # The kernel's way to say that it does not know.
            return VblankEvent(self.crtc_id, sequence, self._dispatcher.now_ns(), missed, True)
        return VblankEvent(self.crtc_id, sequence, time_ns, missed, self.estimated)

    async def wait(self, count: int, sequence: int | None, next_on_miss: bool) -> VblankEvent:
        while self._modesetting:
            await self._modeset_ended
        self._dispatcher.waits.check()
        last = self.last()
        asked = last.sequence + count if sequence is None else sequence
        if asked <= last.sequence and not next_on_miss:
            await checkpoint()
            return replace(last, missed=last.sequence - asked)
        target = max(asked, last.sequence + 1)
        pending: Pending[VblankEvent] = Pending(self._dispatcher.waits)
        try:
            self.call_at(target, pending.settle)
            event = await pending
        finally:
            self.forget(target, pending.settle)
        return event if asked == target else replace(event, missed=event.sequence - asked)

    def call_at(self, target: int, waiter: Waiter) -> None:
        """Call back at a refresh after the one that `last` just gave, or with an error."""
        if not self._waiting:
            self._expect_progress()
        self._waiting.setdefault(target, {})[waiter] = None
        self._request([target])

    def forget(self, target: int, waiter: Waiter) -> None:
        waiters = self._waiting.get(target)
        if waiters is not None:
            waiters.pop(waiter, None)
            if not waiters:
                del self._waiting[target]
            if not self._waiting:
                self._dispatcher.timers.stop(self._stalled)

    def _request(self, targets: list[int]) -> None:
        """Queue an event for each near target, in order, and one hop towards the far ones."""
        if self._modesetting or self.last_sequence is None:
            return
        for target in targets:
            if target > self.last_sequence + self._horizon:
                if self._queued:
                    return
                target = self.last_sequence + (self._horizon + 1) // 2
            # When all slots are taken, some hold events that are due, and reading those goes on.
            if target not in self._queued and len(self._queued) <= self._horizon:
                try:
                    self._counter.queue(target, partial(self._reached, target))
                except KmsError as error:
                    self._fail(self._explain(error))
                    return
                self._queued.add(target)

    def _reached(self, target: int, sequence: int, time_ns: int) -> None:
        if target not in self._queued:
            return
        self._queued.remove(target)
        if sequence >= target:
            self._serve(sequence, time_ns)
        elif not self._modesetting:
            self._queued.clear()  # The kernel has flushed them all.
            self._fail(self._off("was switched off during a wait for its vblank"))

    def _serve(self, sequence: int, time_ns: int) -> None:
        self.last_sequence = max(sequence, self.last_sequence or 0)
        due = sorted(target for target in self._waiting if target <= sequence)
        if due and self._dispatcher.events.listeners:
            self._dispatcher.events.publish(self._event(sequence, time_ns, 0))
        for target in due:
            event = self._event(sequence, time_ns, sequence - target)
            for waiter in self._waiting.pop(target, ()):
                waiter(event)
        if self._waiting:
            self._expect_progress()
            self._request(sorted(self._waiting)[: self._horizon + 1])
        else:
            self._dispatcher.timers.stop(self._stalled)

    def _fail(self, error: KmsError) -> None:
        waiting, self._waiting = self._waiting, {}
        self._dispatcher.timers.stop(self._stalled)
        for waiters in waiting.values():
            for waiter in waiters:
                waiter(error)

    def _expect_progress(self) -> None:
        self._progress_from = self.last_sequence
        self._dispatcher.timers.start_in(_STALL_NS, self._stalled)

    def _stalled(self) -> None:
        """No event came for a long time: one was lost, or the refreshes have stopped."""
        queued = set(self._queued)
        self._dispatcher.drain()  # Or it was only the loop that stood still.
        if self._modesetting or not self._waiting or queued != self._queued:
            return
        before = self._progress_from
        self._catch_up()
        if self.last_sequence == before:
            self._fail(FlipTimeoutError(f"CRTC {self.crtc_id} is on, but its vblanks have stopped"))

    def _catch_up(self) -> None:
        try:
            last = self.last()
        except KmsError as error:
            self._fail(error)
        else:
            self._queued = {target for target in self._queued if target > last.sequence}
            self._serve(
                last.sequence, 0 if last.estimated and not self.estimated else last.timestamp_ns
            )

    def has_counter(self) -> bool:
        if self.last_sequence is None:
            self._refresh_sequence()
        return not self.estimated

    def flip_event(self, sequence: int, time_ns: int, expected: int | None) -> FlipEvent:
        """Publish and return the event for a flip, from the kernel's 32-bit sequence and time."""
        last, estimated = self.last_sequence, not time_ns
        if last is None or self.estimated or (estimated and not sequence):
            # When no plane flips, amdgpu leaves out the sequence as well as the time.
            sequence, estimated = self._refresh_sequence(), estimated or self.estimated
        elif sequence < last:
            sequence = widen(sequence, last)
        self.last_sequence = sequence
        return self._flip(sequence, time_ns or self._dispatcher.now_ns(), expected, estimated)

    def note_flip(self, flip: FlipEvent) -> None:
        """Learn of a flip whose event was made elsewhere."""
        self._last_flip = flip.sequence
        self.last_sequence = max(flip.sequence, self.last_sequence or 0)

    def pace_flip(
        self,
        sent_ns: int,
        done_ns: int,
        expected: int | None,
        tearing: bool,
        deliver: Callable[[FlipEvent], None],
    ) -> None:
        """Without vblanks, most flips end at once. Hold this one until the timer's next tick."""

        def on_tick(tick: VblankEvent | KmsError | None) -> None:
            if not isinstance(tick, VblankEvent):
                tick = self._event(self.last_sequence or 0, self._dispatcher.now_ns(), 0)
            deliver(self._flip(tick.sequence, tick.timestamp_ns, expected, True))

        try:
            last = self.last().sequence
        except KmsError as error:
            return on_tick(error)
        if tearing:
            return on_tick(None)
        sequence = self._timer.align(sent_ns, done_ns, (self._last_flip or 0) + 1)
        if sequence is not None:
            self.last_sequence = max(sequence, last)
            return deliver(self._flip(sequence, done_ns, expected, False))
        sequence = min(self._timer.tick_after(done_ns), last + 1)
        if sequence > last:
            return self.call_at(sequence, on_tick)
        return on_tick(self._event(sequence, self._timer.time_of(sequence), 0))

    def _flip(
        self, sequence: int, time_ns: int, expected: int | None, estimated: bool
    ) -> FlipEvent:
        if expected is None:
            expected = sequence if self._last_flip is None else self._last_flip + 1
        self._last_flip = sequence
        event: Any = MutableFlipEvent()
        event.crtc_id = self.crtc_id
        event.sequence = sequence
        event.timestamp_ns = time_ns
        event.missed = sequence - expected if sequence > expected else 0
        event.estimated = estimated
        event.__class__ = FlipEvent
        if self._events.listeners:
            self._events.publish(event)
        return event  # type: ignore[no-any-return]

    def begin_modeset(self) -> None:
        """Until `end_modeset`, the CRTC may go off and on again without failing its waiters."""
        self._modesetting = True

    def end_modeset(self) -> None:
        self._dispatcher.drain()  # The events that the modeset flushed.
        self._modesetting = False
        self._last_flip = None
        self._timer.forget_mode()
        self._modeset_ended.notify()
        if self._waiting:
            self._catch_up()

    def _refresh_sequence(self) -> int:
        with suppress(KmsError):  # The CRTC may be off by now.
            self.last()
        return self.last_sequence or 0


class Vblanks:
    """An async iterator of a CRTC's vblanks. It costs nothing between two waits."""

    def __init__(self, source: VblankSource) -> None:
        self._vblanks = source
        self._next: int | None = None

    def __aiter__(self) -> Vblanks:
        return self

    async def __anext__(self) -> VblankEvent:
        event = await self._vblanks.wait(1, self._next, next_on_miss=True)
        self._next = event.sequence + 1
        return event

    def __repr__(self) -> str:
        return f"<Vblanks of CRTC {self._vblanks.crtc_id}>"
