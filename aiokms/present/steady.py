"""A shortcut for the usual loop, which draws a frame, presents it and waits, on every refresh.

Going through `FrameQueue` and `CommitQueue` costs such a frame several times as much. So while
nothing else is going on, `SteadyPath` borrows the CRTC and keeps the little state that there is.
Anything out of the ordinary calls `close`, which gives that state back as if the frames had gone
the long way. `make bench ARGS=cost` shows what each line here costs.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Protocol

from ..events.loop import Waker
from ..events.types import FlipEvent, MutableFlipEvent
from ..events.waits import wake
from ..session.parts import DeviceParts
from .queue import FrameQueue
from .scanout import Prepared, Scanout
from .stats import Shown
from .swapchain import Buffer, Picture
from .update import Ticket

_new_event: Callable[[], Any] = MutableFlipEvent
_STUCK_NS = 500_000_000


class Escort(Protocol):
    """Something that must know of every flip, and can do with little."""

    def can_follow(self, shown: Buffer) -> bool:
        """Whether the path may open, with this buffer on screen."""

    def follow(self, shown: Buffer) -> bool:
        """Learn of a flip. If this returns false, the path closes and it goes the long way."""


class SteadyPath:
    _flips: Mapping[Picture, Prepared]
    _shown: Shown
    _waker: Waker
    _event: Any
    _loop: object

    def __init__(self, parts: DeviceParts, queue: FrameQueue) -> None:
        dispatcher = parts.dispatcher
        self.drawing: Ticket | None = None
        self.escorts: list[Escort] = []
        self.send = dispatcher.loop.protect(self._send)
        self._hand_back = dispatcher.loop.protect(self._give_state_back)
        self._queue, self._commits = queue, parts.commits
        self._now_ns, self._make_waker = dispatcher.now_ns, dispatcher.loop.make_prompt_waker
        self._listeners, self._log = dispatcher.events.listeners, queue.log.unfolded.append
        self._running_loop = dispatcher.loop.running
        self._token = self._crtc_id = self._period_ns = 0
        self._pending: Shown | None = None

    def open(self, scanout: Scanout) -> None:
        """Call when a frame has just reached the screen, and the queue `is_steady`."""
        if self._token:
            return
        planes = self._queue.scenes_in_use()[0].planes
        usable = [each for each in scanout.plain_flips.values() if each.scene.planes == planes]
        if len(usable) < len(scanout.swapchain) or scanout.vblanks.estimated or self._listeners:
            return
        if not all(each.can_follow(self._queue.current.ticket[0]) for each in self.escorts):
            return
        self._token = self._commits.borrow(scanout.vblanks, self._on_flip, self.close)
        if self._token:
            self._flips, self._loop = scanout.plain_flips, self._running_loop()
            self._crtc_id, self._period_ns = scanout.config.crtc.id, self._queue.clock.period_ns
            self._shown = self._queue.log.last_two()[-1]

    def start(self) -> Ticket | None:
        """Start a frame for the refresh after the last flip, if that can be done."""
        if (
            self.drawing
            or self._pending
            or not self._token
            or self._running_loop() is not self._loop
        ):
            return None
        (buffer, index, start_ns, _, _), submit_ns, flip, _ = self._shown
        now_ns, time_ns = self._now_ns(), flip.timestamp_ns + self._period_ns
        if time_ns - now_ns <= submit_ns - start_ns:
            return None
        self.drawing = ticket = buffer.successor, index + 1, now_ns, flip.sequence + 1, time_ns
        return ticket

    def _send(self, ticket: Ticket) -> Waker:
        """The waker gives the `FlipEvent` or, if the path closes first, the frame's `Update`."""
        buffer = ticket[0]
        buffer.chain.finish(buffer, None)
        # Fill the event in now, so that little is left to do between the vblank and the app.
        self._event = event = _new_event()
        event.crtc_id, event.sequence = self._crtc_id, ticket[3]
        event.missed, event.estimated = 0, False
        self.drawing, self._pending = None, (ticket, self._now_ns(), event, 0)
        self._waker = waker = self._make_waker()
        try:
            self._flips[buffer].commit.send(self._token)
        except Exception as error:
            self._hand_back(error)
        return waker

    def _on_flip(self, sequence: int, time_ns: int) -> tuple[Waker, FlipEvent] | None:
        event = self._event
        if sequence != event.sequence or not time_ns or self._listeners:
            self.close()
            return None
        if self.escorts:
            for escort in self.escorts:
                if not escort.follow(self._pending[0][0]):  # type: ignore[index]
                    self.close()
                    return None
        event.timestamp_ns = time_ns
        event.__class__ = FlipEvent
        self._shown = self._pending  # type: ignore[assignment]
        self._pending = None
        self._log(self._shown)
        return self._waker, event

    def close(self) -> None:
        if self._token:
            self._hand_back(None)

    def is_flowing(self) -> bool:
        """Call every second. Flips have no timeout here, so a slow one closes the path."""
        is_recent = bool(self._token) and self._now_ns() - self._shown[1] < _STUCK_NS
        if self._pending is not None and not is_recent:
            self.close()
        return is_recent

    def _give_state_back(self, refusal: Exception | None) -> None:
        queue, token, drawing, pending = self._queue, self._token, self.drawing, self._pending
        self._token, self.drawing, self._pending = 0, None, None
        ticket, _, flip, _ = self._shown
        self._commits.give_back(token, flip)
        queue.catch_up(self._flips[ticket[0]].scene)
        if drawing is not None:
            queue.start(drawing)
        if pending is not None:
            ticket, sent_ns, _, _ = pending
            _, scene, commit = self._flips[ticket[0]]
            wake([self._waker], queue.catch_up_pending(ticket, scene, commit, sent_ns))
            self._commits.follow(commit, token, sent_ns, refusal)
