"""An open card on the event loop: its one reader, its calls, its timers and its end."""

from __future__ import annotations

import errno
import itertools
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from typing import Any, TypeVar

from ..errors import ClosedError, DeviceLostError
from ..uapi.calls import call
from ..uapi.card import Alarm, Card
from ..uapi.constants import CAPABILITIES, EVENT_FLIP_COMPLETE
from ..uapi.ioctls import Ioctl
from ..uapi.structs import drm_get_cap
from .failures import describe, describe_end
from .interrupts import defer_ctrl_c
from .loop import Waker, current_loop
from .parse import flip_prefix, parse_events, unpack_flip
from .subscription import Broadcast
from .tasks import Thread, log
from .timers import Timers
from .types import FlipEvent, UnknownEvent, VblankEvent
from .waits import Waits, wake

T = TypeVar("T")
FlipShortcut = Callable[[int, int], tuple[Waker, FlipEvent] | None]
"""Takes a flip's sequence and time, and returns whom to wake, and with what.

If it returns `None`, the event goes the usual way.
"""

# Python allocates up to this much cheaply. It is 14 events, and the loop calls again for more.
_SHORT_READ = 448
# All that a file's queue can hold, for an event so long that a short read returns nothing.
_LONG_READ = 4096
_LOSS_CHECK_NS = 750_000_000
_GONE = (errno.ENODEV, errno.ESHUTDOWN)

# The user data of our events. A lent fd may still deliver those of an earlier `Device`, so they
# are unique in the process; and `WAIT_VBLANK` carries only 32 bits on 32-bit machines.
next_token = itertools.chain.from_iterable(itertools.repeat(range(1 << 20, 1 << 30))).__next__


class Dispatcher:
    def __init__(self, card: Card) -> None:
        self.card = card
        self._read, self._ioctl = card.read, card.ioctl
        self.now_ns = card.clock.now_ns
        self.loop = current_loop()
        self._resume_now = self.loop.resume_now
        self.waits = Waits(self.loop, self._watch_for_loss)
        self.events: Broadcast[FlipEvent | VblankEvent | UnknownEvent] = Broadcast()
        self.on_vblank: dict[int, Callable[[int, int], None]] = {}
        """By user data: who takes the sequence and the time."""
        self.on_flip: Callable[[int, int, int, int], None] = lambda *_: None
        """Takes the user data, the CRTC id, the sequence and the time."""
        self.flip_shortcuts: dict[bytes, FlipShortcut] = {}
        """By `flip_prefix`."""
        self._closed = False
        self.threads: set[Thread[Any]] = set()
        with ExitStack() as stack:
            self.timers = Timers(self.loop, card.clock)
            """On the card's clock, which may be simulated."""
            stack.callback(self.timers.close)
            self.polls = Timers(self.loop, card.clock, for_polls=True)
            """For checks that repeat, at most a second apart, and usually find nothing."""
            stack.callback(self.polls.close)
            stack.callback(self.loop.watch(card.fileno(), self.read))
            self._on_loop = stack.pop_all()
        self._alarms = ExitStack()

    def open_alarm(self, on_ring: Callable[[], None]) -> Alarm:
        """Return an alarm in the display's time, which lasts as long as the device."""
        alarm = self._alarms.enter_context(closing(self.card.clock.open_alarm()))
        self._on_loop.callback(self.loop.watch(alarm.fileno(), on_ring))
        return alarm

    def call(self, request: Ioctl, argument: Any, subject: object) -> None:
        """Make an ioctl, from any thread. `subject` names what it acts on, for the error."""
        if self._closed:
            raise ClosedError(f"{self.card.path} is closed")
        try:
            try:
                self._ioctl(request, argument)
            except (InterruptedError, BlockingIOError):  # Rare, so kept off the way of a frame.
                call(self.card, request, argument)
        except OSError as error:
            # Some drivers say ENODEV of a mere bad argument.
            if error.errno in _GONE and (end := self.find_end()):
                self.loop.call_from_thread(lambda: self.end(end))
                raise describe_end(error, self.card.path) from None
            raise describe(error, request, subject, self.card.path) from None

    def read(self) -> None:
        """Hand out the events that have come. Never blocks."""
        try:
            data = self._read(_SHORT_READ)
        except OSError as error:
            self._read_failed(error)
            return
        if self.flip_shortcuts and len(data) == 32:
            prefix, seconds, micros, sequence = unpack_flip(data)
            shortcut = self.flip_shortcuts.get(prefix)
            time_ns = seconds * 1_000_000_000 + micros * 1000
            if shortcut and (taken := shortcut(sequence, time_ns)):
                waker, event = taken
                try:
                    self._resume_now(waker, event)
                except Exception:
                    wake([waker])  # This ignores a cancelled wait, and raises for the rest.
                return
        self._dispatch(data)

    def _read_failed(self, error: OSError) -> None:
        if not isinstance(error, BlockingIOError | InterruptedError):
            self.end(describe_end(error, self.card.path))

    def _dispatch(self, data: bytes) -> None:
        """With no `data`, read all that there is."""
        try:
            data = data or self._read(_LONG_READ)
        except OSError as error:
            self._read_failed(error)
        for event in parse_events(data):
            if self.waits.error is not None:
                return
            if not isinstance(event, tuple):
                self.events.publish(event)
                continue
            kind, user_data, crtc_id, sequence, time_ns = event
            if kind == EVENT_FLIP_COMPLETE:
                shortcut = self.flip_shortcuts and self.flip_shortcuts.get(flip_prefix(user_data))
                if shortcut and (taken := shortcut(sequence, time_ns)):
                    wake([taken[0]], taken[1])
                else:
                    self.on_flip(user_data, crtc_id, sequence, time_ns)
            elif handler := self.on_vblank.pop(user_data, None):
                handler(sequence, time_ns)

    def drain(self) -> None:
        """`read` out of turn, which must not let simulated time pass."""
        if self.waits.error is None:
            with self.card.clock.hold():
                self._dispatch(b"")

    def start_thread(self, work: Callable[[], T]) -> Thread[T]:
        """Start what may sleep in the kernel. `settle` waits for it."""
        self.waits.check_loop()
        with ExitStack() as stack:
            stack.callback(defer_ctrl_c(self.loop))
            stack.enter_context(self.card.clock.hold())
            thread = Thread(work)
            self.threads.add(thread)
            stack.callback(self.threads.discard, thread)
            thread.on_done.append(stack.pop_all().close)
        return thread

    async def in_thread(self, work: Callable[[], T]) -> T:
        """Run what may sleep in the kernel. A cancellation takes effect only afterwards."""
        return await self.start_thread(work).join()

    def _watch_for_loss(self) -> None:
        # A lost device does not wake its fd, so it is asked for as long as a task waits.
        if self._poll_for_loss not in self.polls:
            self.polls.start_in(_LOSS_CHECK_NS, self._poll_for_loss)

    def _poll_for_loss(self) -> None:
        self.check_for_loss()
        if self.waits.sleepers:
            self._watch_for_loss()

    def check_for_loss(self) -> None:
        if self.waits.error is None and (end := self.find_end()):
            self.end(end)

    def find_end(self) -> Exception | None:
        try:
            call(self.card, Ioctl.GET_CAP, drm_get_cap(CAPABILITIES["TIMESTAMP_MONOTONIC"]))
        except OSError as error:
            if error.errno in _GONE:
                return describe_end(error, self.card.path)
        if not self.card.is_present():  # A card that configfs has removed still answers.
            return describe_end(OSError(errno.ENODEV, "gone"), self.card.path)
        return None

    def end(self, error: Exception) -> None:
        """Stop listening, and raise `error` in every waiter. Calls work until `close`."""
        if self.waits.error is None:
            if isinstance(error, DeviceLostError):
                log.warning("%s", error.strerror)
            self.waits.end(error)
            self._on_loop.close()

    async def settle(self) -> None:
        """Wait until no thread uses the card."""
        while self.threads:
            with suppress(Exception):  # It is for whoever started the thread.
                await self.threads.pop().join()

    async def close(self) -> None:
        self.end(ClosedError(f"{self.card.path} is closed"))
        self._closed = True
        await self.settle()
        self._alarms.close()
        await Thread(self.card.close).join()  # The last close restores the console, which is slow.
