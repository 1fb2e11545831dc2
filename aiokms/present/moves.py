"""A shortcut for a cursor that moves over a still picture, as `SteadyPath` is for frames.

While nothing else is going on, `MovePath` borrows the CRTC, and sends the updates that only move
or fade planes. Anything else calls `close`, which tells the queue what has happened meanwhile.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from ..events.loop import Waker
from ..events.types import FlipEvent, MutableFlipEvent
from ..events.waits import wake
from ..kms.framebuffer import Framebuffer
from ..session.parts import DeviceParts
from .backend import Call, Mover
from .layer import LayerStack, LayerState
from .planes import Planner
from .queue import FrameQueue
from .scanout import Scanout
from .scene import PlaneState, Scene

_new_event: Callable[[], Any] = MutableFlipEvent


class MovePath:
    _scanout: Scanout
    _move: Mover
    _primary: Framebuffer
    _layers: tuple[LayerState, ...]
    _planes: tuple[PlaneState, ...]
    _flip: FlipEvent
    """With `_layers` and `_planes`: what is on screen."""
    _waker: Waker

    def __init__(
        self, parts: DeviceParts, queue: FrameQueue, stack: LayerStack, planner: Planner
    ) -> None:
        dispatcher = parts.dispatcher
        self.send = dispatcher.loop.protect(self._send)
        self._hand_back = dispatcher.loop.protect(self._give_state_back)
        self._parts, self._queue, self._stack, self._planner = parts, queue, stack, planner
        self._now_ns, self._make_waker = dispatcher.now_ns, dispatcher.loop.make_prompt_waker
        self._listeners = dispatcher.events.listeners
        self._is_elsewhere = dispatcher.loop.is_elsewhere
        self._token = 0
        self._pending: tuple[tuple[LayerState, ...], tuple[PlaneState, ...], int] | None = None

    def open(self, scanout: Scanout) -> None:
        """Call when layers alone have just reached the screen, and the queue `is_still`."""
        shown = self._queue.current
        if self._token or shown.flip is None or shown.scene is None or not shown.scene.planes:
            return
        if scanout.vblanks.estimated or self._listeners:
            return
        if (move := scanout.backend.mover(shown.scene)) is not None:
            self._token = self._parts.commits.borrow(scanout.vblanks, self._on_flip, self.close)
            self._scanout, self._move, self._primary = scanout, move, shown.scene.primary
            self._layers, self._planes, self._flip = shown.layers, shown.scene.planes, shown.flip

    def _send(self) -> Waker | None:
        """The waker gives the `FlipEvent` or, if the path closes first, the `Update`.

        `None`: this update must go the long way.
        """
        if not self._token or self._pending or self._is_elsewhere():
            return None
        layers = self._stack.snapshot()
        planes = self._planner.move(layers)
        if planes is None:
            return None
        self._pending = layers, planes, self._now_ns()
        self._waker = waker = self._make_waker()
        try:
            self._move(planes, self._token)
        except Exception as error:
            self._hand_back(error)
        return waker

    def _on_flip(self, sequence: int, time_ns: int) -> tuple[Waker, FlipEvent] | None:
        pending, last = self._pending, self._flip
        if pending is None or sequence <= last.sequence or not time_ns or self._listeners:
            self.close()
            return None
        event = _new_event()
        event.crtc_id, event.sequence, event.timestamp_ns = last.crtc_id, sequence, time_ns
        event.missed, event.estimated = 0, False
        event.__class__ = FlipEvent
        self._layers, self._planes, _ = pending
        self._flip, self._pending = event, None
        return self._waker, event

    def close(self) -> None:
        """Call every second too, since flips have no timeout here."""
        if self._token:
            self._hand_back(None)

    def _give_state_back(self, refusal: Exception | None) -> None:
        queue, commits, token, pending = (
            self._queue,
            self._parts.commits,
            self._token,
            self._pending,
        )
        self._token, self._pending = 0, None
        commits.give_back(token, self._flip)
        queue.catch_up_layers(self._layers, Scene(self._primary, self._planes), self._flip)
        if pending is not None:
            layers, planes, sent_ns = pending
            scene = Scene(self._primary, planes)
            commit = self._scanout.commit_of(Call(partial(self._move, planes)))
            wake([self._waker], queue.catch_up_pending_layers(layers, scene, commit, sent_ns))
            commits.follow(commit, token, sent_ns, refusal)
