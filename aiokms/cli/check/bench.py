"""The display under test, and the means to try it without a presenter's workarounds."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, Literal, NamedTuple

import anyio

from aiokms.errors import FlipTimeoutError
from aiokms.events.commits import FLIP_TIMEOUT_NS
from aiokms.events.dispatcher import next_token
from aiokms.events.waits import Pending
from aiokms.kms.atomic import Packed
from aiokms.kms.legacy import PageFlip
from aiokms.kms.mode import pace_ns
from aiokms.present.presenter import Presenter
from aiokms.session.device import Device, parts_of
from aiokms.uapi import constants as drm

SECOND = 10**9

Call = Literal["legacy", "atomic"]

_BACKGROUND, _TROUGH, _BAR = (24, 24, 24), (64, 64, 64), (64, 160, 255)


class RawFlip(NamedTuple):
    """A flip's event as the kernel sent it, and when we sent the flip and read the event."""

    sequence: int
    timestamp_ns: int
    sent_ns: int
    read_ns: int


class Bench:
    """All times are on the card's clock, so that a virtual card's waits can take no time."""

    def __init__(self, device: Device, presenter: Presenter) -> None:
        self.device, self.presenter = device, presenter
        self.crtc, self.mode = presenter.crtc, presenter.mode
        self.file, self.dispatcher = parts_of(device).file, parts_of(device).dispatcher
        self.now_ns = self.dispatcher.now_ns
        self.mode_period_ns = float(pace_ns(self.mode))
        self.found: dict[str, Any] = {
            "connector": presenter.connector.name,
            "mode": str(self.mode),
            "mode_hz": SECOND / self.mode_period_ns,
        }
        """The findings so far. `aiokms.virtual.dump.findings` reads them back."""
        self._framebuffer_ids: list[int] = []

    @property
    def period_ns(self) -> float:
        """The true one, once that is known."""
        return SECOND / float(self.found.get("refresh_hz", self.found["mode_hz"]))

    async def sleep(self, duration_ns: float) -> None:
        """Unlike a wait for vblanks, this leaves the card alone."""
        over: Pending[None] = Pending(self.dispatcher.waits)
        ring = partial(over.settle, None)
        self.dispatcher.timers.start_in(round(duration_ns), ring)
        try:
            await over
        finally:
            self.dispatcher.timers.stop(ring)

    @contextmanager
    def move_on_after(self, duration_ns: int) -> Iterator[anyio.CancelScope]:
        with anyio.CancelScope() as scope:
            self.dispatcher.timers.start_in(duration_ns, scope.cancel)
            try:
                yield scope
            finally:
                self.dispatcher.timers.stop(scope.cancel)

    async def show_progress(self, done: float) -> None:
        """Draw a bar in both of the presenter's buffers, so that flips change nothing."""
        # After raw flips, the presenter may be wrong about which buffer is on screen.
        await (await anext(self.presenter)).present()
        width, height = self.presenter.size
        x, y, length, thickness = width // 4, height // 2, width // 2, height // 40 + 1
        ids = []
        for _ in range(2):
            frame = await anext(self.presenter)
            frame.fill(_BACKGROUND)
            frame.fill(_TROUGH, (x, y, length, thickness))
            frame.fill(_BAR, (x, y, round(length * done), thickness))
            await frame.present()
            ids.append(self.crtc.framebuffer_id or 0)
        self._framebuffer_ids = ids

    async def flip(self, call: Call = "legacy", *, tearing: bool = False) -> RawFlip:
        """Flip to the presenter's other buffer, behind its back."""
        if not self._framebuffer_ids:
            await self.show_progress(0)
        dispatcher, token = self.dispatcher, next_token()
        event: Pending[RawFlip] = Pending(dispatcher.waits)
        others = dispatcher.on_flip

        def on_flip(user_data: int, crtc_id: int, sequence: int, timestamp_ns: int) -> None:
            if user_data == token:
                event.settle(RawFlip(sequence, timestamp_ns, sent_ns, self.now_ns()))
            else:
                others(user_data, crtc_id, sequence, timestamp_ns)

        flip = self._prepare(call, self._framebuffer_ids[0], drm.MODE_PAGE_FLIP_ASYNC * tearing)
        sent_ns = self.now_ns()
        flip.send(token)
        self._framebuffer_ids.reverse()
        dispatcher.on_flip = on_flip
        try:
            with self.move_on_after(FLIP_TIMEOUT_NS):
                return await event
        finally:
            dispatcher.on_flip = others
        raise FlipTimeoutError(f"a flip on {self.crtc} was accepted, and its event never came")

    def _prepare(self, call: Call, framebuffer_id: int, flags: int) -> PageFlip | Packed:
        if call == "legacy":
            return PageFlip(self.file, self.crtc.id, framebuffer_id, flags)
        lit = (each for each in self.device.planes if each.crtc is self.crtc)
        primary = next(each for each in lit if each.framebuffer_id in self._framebuffer_ids)
        flags |= drm.MODE_ATOMIC_NONBLOCK | drm.MODE_PAGE_FLIP_EVENT
        return Packed(self.file, {primary.properties["FB_ID"]: framebuffer_id}, flags)
