"""Changes to what CRTCs show: put in order, sent, and followed until they are on screen."""

from __future__ import annotations

import errno
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from ..errors import FlipTimeoutError, IoctlError, KmsError
from .dispatcher import Dispatcher, next_token
from .parse import widen
from .types import CrtcId, FlipEvent, MutableFlipEvent, VblankEvent
from .vblanks import VblankSource
from .waits import Pending

FLIP_TIMEOUT_NS = 2_000_000_000
FENCED_FLIP_TIMEOUT_NS = 30_000_000_000

_BUSY_RETRY_NS = 4_000_000
_BUSY_RETRIES = 50

FlipEvents = dict[CrtcId, FlipEvent]


class KernelCommit:
    """One change. `send` makes its ioctl, given the user data for its events.

    `done` then gets an event for each CRTC in `reporting`, or the error. A flip that is done can
    be submitted again.
    """

    def __init__(
        self,
        crtcs: Sequence[VblankSource],
        send: Callable[[int], object],
        done: Callable[[FlipEvents | Exception], None],
        *,
        blocking: bool = False,
        modeset: bool = False,
        tearing: bool = False,
    ) -> None:
        self.crtcs = crtcs
        self.mask = sum({crtc.mask for crtc in crtcs})
        self.reporting = crtcs
        self.send = send
        self.done = done
        self.blocking = blocking or modeset
        self.modeset = modeset
        self.tearing = tearing
        self.token = self.events_to_come = 0
        self.retry: Callable[[], None] | None = None
        self.landed: FlipEvents = {}
        self.early: list[tuple[int, int, int]] | None = None
        """Events that came while a thread was still in the ioctl."""
        self.expected: int | None = None
        """The refresh that it is meant for."""
        self.timeout_ns = FLIP_TIMEOUT_NS
        self.on_sent: Callable[[], None] | None = None
        self.deadline_ns: int | None = None

    @classmethod
    def silent(
        cls,
        crtcs: Sequence[VblankSource],
        work: Callable[[], object],
        done: Callable[[FlipEvents | Exception], None],
        *,
        modeset: bool = False,
    ) -> KernelCommit:
        """Ioctls that sleep until they are done, and send no event."""
        flip = cls(crtcs, lambda _: work(), done, blocking=True, modeset=modeset)
        flip.reporting = ()
        return flip


class CommitQueue:
    """Lets one flip at a time be under way on each CRTC, in the order of their submission."""

    def __init__(self, dispatcher: Dispatcher, timelines: dict[CrtcId, VblankSource]) -> None:
        self._dispatcher = dispatcher
        self._now_ns, self._events = dispatcher.now_ns, dispatcher.events
        # Not one of `timers`: every frame moves the deadline, and this way is the cheapest.
        self._alarm = dispatcher.open_alarm(self._ring)
        self._vblank_sources = timelines
        self._waiting: list[KernelCommit] = []
        self._under_way: dict[int, KernelCommit] = {}
        self._busy = 0
        dispatcher.on_flip = self._on_event

    def submit(self, flip: KernelCommit) -> None:
        if self._waiting or (self._busy and flip.mask & self._busy):
            self._waiting.append(flip)
            self._advance()
        else:
            self._start(flip)

    async def run(
        self, make: Callable[[Callable[[FlipEvents | Exception], None]], KernelCommit]
    ) -> FlipEvents:
        """Submit the flip that `make(done)` gives, and wait for it."""
        self._dispatcher.waits.check()
        pending: Pending[FlipEvents] = Pending(self._dispatcher.waits)
        self.submit(make(pending.settle))
        return await pending

    async def run_blocking(
        self, crtcs: Sequence[VblankSource], work: Callable[[], object], *, modeset: bool = False
    ) -> None:
        """Run ioctls that send no event, in a thread, when it is their turn on `crtcs`."""
        await self.run(partial(KernelCommit.silent, crtcs, work, modeset=modeset))

    def abandon(self, flip: KernelCommit) -> None:
        """Stop following a flip. If the kernel has it, a blocking commit still waits for it."""
        flip.done = lambda _: None
        if flip in self._waiting:
            self._waiting.remove(flip)
        elif flip.token in self._under_way and flip.early is None:
            if flip.retry is not None:
                self._dispatcher.timers.stop(flip.retry)
            self._finish(flip, {})

    def _advance(self) -> None:
        # Starting a flip can finish it, and so come back here: look afresh each time.
        while self._dispatcher.waits.error is None and (flip := self._next_in_line()):
            self._waiting.remove(flip)
            self._start(flip)

    def _next_in_line(self) -> KernelCommit | None:
        blocked = self._busy
        for flip in self._waiting:
            if not flip.mask & blocked:
                return flip
            blocked |= flip.mask
        return None

    def _start(self, flip: KernelCommit) -> None:
        self._busy |= flip.mask
        flip.token = token = next_token()
        self._under_way[token] = flip
        if flip.blocking:
            flip.early = []
            if flip.modeset:
                for crtc in flip.crtcs:
                    crtc.begin_modeset()
            thread = self._dispatcher.start_thread(partial(flip.send, token))
            thread.on_done.append(lambda: self._thread_ended(flip, thread.error))
        else:
            self._send(flip)

    def _send(self, flip: KernelCommit, retries: int = 0) -> None:
        try:
            flip.send(flip.token)
        except Exception as error:
            # The kernel may still be busy with a flip of the previous master, or of the console.
            busy = isinstance(error, IoctlError) and error.errno == errno.EBUSY
            if busy and retries < _BUSY_RETRIES:
                flip.retry = partial(self._send, flip, retries + 1)
                self._dispatcher.timers.start_in(_BUSY_RETRY_NS, flip.retry)
            else:
                self._finish(flip, error)
        else:
            self._follow(flip)

    def _thread_ended(self, flip: KernelCommit, failure: Exception | None) -> None:
        if flip.modeset:
            for crtc in flip.crtcs:
                crtc.end_modeset()
        early, flip.early = flip.early or [], None
        if failure is not None:
            self._finish(flip, failure)
        else:
            self._follow(flip)
            for report in early:
                self._on_event(flip.token, *report)

    def _follow(self, flip: KernelCommit) -> None:
        if flip.on_sent is not None:
            flip.on_sent()
        flip.events_to_come = len(flip.reporting)
        if flip.events_to_come:
            flip.deadline_ns = deadline_ns = self._now_ns() + flip.timeout_ns
            self._alarm.ring_by(deadline_ns)
        else:
            self._finish(flip, {})

    def _ring(self) -> None:
        self._alarm.acknowledge()
        now = self._now_ns()
        self._dispatcher.drain()  # Perhaps it was only the loop that stood still.
        for flip in list(self._under_way.values()):
            if flip.deadline_ns is not None and flip.deadline_ns > now:
                self._alarm.ring_by(flip.deadline_ns)
            elif flip.deadline_ns is not None:
                self._finish(flip, self._dispatcher.find_end() or _timeout(flip))

    def _on_event(self, token: int, crtc_id: int, low: int, time_ns: int) -> None:
        flip = self._under_way.get(token)
        if flip is not None:
            if flip.early is not None:
                flip.early.append((crtc_id, low, time_ns))
                return
            if not crtc_id and flip.reporting:  # Before Linux 4.12, events named no CRTC.
                crtc_id = flip.reporting[-flip.events_to_come].crtc_id
        try:
            crtc = self._vblank_sources[crtc_id]  # type: ignore[index]
        except KeyError:
            return
        known = crtc.last_sequence if crtc.last_sequence is not None else crtc.anchor()
        if crtc.estimated:
            self._land_by_timer(token, crtc, time_ns or self._now_ns())
        elif time_ns:
            crtc.last_sequence = sequence = low if low >= known else widen(low, known)
            self._land(flip, crtc, sequence, time_ns, False)
        else:  # When no plane flips, amdgpu leaves out the sequence too.
            crtc.last_sequence = sequence = widen(low, known) if low else crtc.anchor()
            self._land(flip, crtc, sequence, self._now_ns(), True)

    def _land_by_timer(self, token: int, crtc: VblankSource, done_ns: int) -> None:
        """Without vblanks, flips complete at once. Hold each until the next estimated refresh."""

        def land(vblank: VblankEvent | KmsError | None) -> None:
            flip = self._under_way.get(token)
            if isinstance(vblank, VblankEvent):
                self._land(flip, crtc, vblank.sequence, vblank.timestamp_ns, True)
            else:
                self._land(flip, crtc, crtc.last_sequence or 0, self._now_ns(), True)

        flip = self._under_way.get(token)
        try:
            crtc.last()
        except KmsError:
            flip = None
        if flip is None or flip.tearing:
            land(None)
            return
        if len(flip.reporting) == 1:
            flip.deadline_ns = None
        crtc.call_after(done_ns + 999, land)  # The kernel rounds down to microseconds.

    def _land(
        self,
        flip: KernelCommit | None,
        crtc: VblankSource,
        sequence: int,
        time_ns: int,
        estimated: bool,
    ) -> None:
        expected = flip.expected if flip is not None else None
        if expected is None:
            expected = sequence if crtc.last_flip is None else crtc.last_flip + 1
        crtc.last_flip = sequence
        event: Any = MutableFlipEvent()
        event.crtc_id, event.sequence, event.timestamp_ns = crtc.crtc_id, sequence, time_ns
        event.missed = sequence - expected if sequence > expected else 0
        event.estimated = estimated
        event.__class__ = FlipEvent
        if self._events.listeners:
            self._events.publish(event)
        # A modeset may report on further CRTCs, which the driver drew in.
        if flip is not None and crtc in flip.reporting:
            flip.landed[crtc.crtc_id] = event
            flip.events_to_come -= 1
            if not flip.events_to_come:
                self._finish(flip, flip.landed)

    def _finish(self, flip: KernelCommit, result: FlipEvents | Exception) -> None:
        del self._under_way[flip.token]
        self._busy ^= flip.mask
        flip.deadline_ns = None
        if not self._under_way:
            self._alarm.relax()
        flip.done(result)
        if self._waiting:
            self._advance()


def _timeout(flip: KernelCommit) -> FlipTimeoutError:
    crtcs = ", ".join(str(c.crtc_id) for c in flip.reporting)
    return FlipTimeoutError(
        f"a flip on CRTC {crtcs} did not complete within {flip.timeout_ns / 1e9:g} s: the driver "
        "has hung or lost its event, or a fence was never signalled. See `dmesg`"
    )
