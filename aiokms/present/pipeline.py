"""The way of submitted frames to the screen, one flip at a time and each at its refresh."""

from __future__ import annotations

import errno
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace

from ..errors import FlipTimeoutError, IoctlError, KmsError
from ..events.commits import FlipEvents, KernelCommit
from ..events.tasks import log
from ..events.types import VblankEvent
from ..events.waits import Signal, copy_error
from ..kms.framebuffer import Framebuffer
from ..kms.objects import vblank_source
from ..kms.resource import check_open
from ..session.parts import DeviceParts
from .frame import PLAIN, Frame, Options
from .pacing import Pacer
from .scanout import Placement, Scanout
from .stack import LayerStack
from .stats import Stats
from .swapchain import Slot, Swapchain

# These can mean that the display has changed under us, rather than that the frame is wrong.
_WORTH_A_LOOK = (errno.EACCES, errno.EINVAL, errno.ENOENT, errno.EBUSY)
_NEVER_LATE = 1 << 64


class Pipeline:
    """It starts out halted. `on_trouble` is called when it halts by itself."""

    scanout: Scanout
    swapchain: Swapchain
    on_trouble: Callable[[], None]

    def __init__(self, parts: DeviceParts, pacer: Pacer, tearing: bool, stats: Stats) -> None:
        self.parts, self.pacer = parts, pacer
        self.stack = LayerStack(parts)
        self.queue: deque[Frame] = deque()
        self.waits = parts.dispatcher.waits
        self.progress = Signal(self.waits)
        self.halted = True
        self.trouble: Exception | None = None
        self.error: Exception | None = None
        """Why it has stopped for good."""
        self.failed: Frame | None = None
        """A frame whose error nobody has been told of."""
        self.front: Slot | None = None
        self.external: Framebuffer | None = None
        """On screen, in place of a front buffer."""
        self.layers: Sequence[Placement] = ()
        self.has_just_slept = False
        """Whether `present` has returned, and no frame was asked for since."""
        self.tearing = self._told_no_tearing = False
        self._wants_tearing, self._stats = tearing, stats
        self._dispatcher = parts.dispatcher
        self._flips: dict[Slot | None, KernelCommit] = {}
        self.shown: Frame | None = None
        self._under_way: KernelCommit | None = None
        self._gate: int | None = None
        self._due = 0
        """The refresh for which the gate opens."""
        self._sent_ns: int | None = None
        """When the flip under way was sent, if its frame is a timed one."""
        self._in_doubt: list[Frame] = []
        self._damage_is_valid = False

    def submit(self, frame: Frame, options: Options) -> None:
        dispatcher, chain, slot = self._dispatcher, self.swapchain, frame._slot
        surface = frame._surface or frame._open_surface()
        if self.error or self.waits.error:
            self.check()
        if self.stack.changed:
            self.stack.update(self.scanout.output, self.layers_in_use())
        assert slot is not None
        if options.external is not None:
            chain.give_back(slot, frame._drawn)
            chain.skip()
            frame._slot = None
        elif slot.chain is not chain:  # The mode changed while it was being drawn.
            frame._slot, options = chain.adopt_frame(surface), replace(options, damage=None)
        elif options.damage is None:
            chain.finish(slot, None)
        else:
            options.damage = chain.finish(slot, options.damage)
        frame._surface, frame._options, frame._layers = None, options, self.stack.placements
        frame._submit_ns = dispatcher.now_ns()
        self.pacer.submitted(frame)
        self.queue.append(frame)
        if self._under_way is None and self._gate is None:
            self._advance()
        else:
            dispatcher.drain()  # The flip before may have completed during the drawing.
            dispatcher.timers.run_due()  # Without vblanks, a timer tells that.
        self._stats._catch_up()

    def check(self) -> None:
        """Raise if the device or the presenter has ended."""
        if error := self.waits.error or self.error:
            raise copy_error(error)

    @property
    def held_until(self) -> int | None:
        """The refresh before which the last frame is to stay, if that is not simply the next."""
        gap, last = self.pacer.gap, self.pacer.flip
        return last.sequence + gap if gap > 1 and last is not None else None

    def layers_in_use(self) -> list[Placement]:
        frames = (*self.queue, *self._in_doubt)
        return [*self.layers, *(each for frame in frames for each in frame._layers)]

    def _advance(self) -> None:
        if self.halted or not self.queue or self._under_way or self._gate is not None:
            return
        frame, last = self.queue[0], self.pacer.flip
        if frame._options.due is not None:
            self._send_at(frame, frame._options.due)
        elif last is None:
            self._send(frame, _NEVER_LATE)
        elif frame._gap > 1:
            self._send_at(frame, last.sequence + frame._gap)
        else:
            self._send(frame, last.sequence + 1)

    def _send_at(self, frame: Frame, due: int) -> None:
        """Hold a flip back for so long that it lands on that refresh."""
        timeline = vblank_source(self.scanout.output.crtc)
        tears = self.tearing and not self._needs_full_flip(frame)
        gate, self._due = due if tears else due - self.pacer.transit, due
        try:
            early = timeline.last().sequence < gate
        except KmsError as error:
            self._went_wrong(error)
            return
        if early:
            self._gate = gate
            timeline.call_at(gate, self._pass_gate)
        else:
            self._send_timed()

    def _pass_gate(self, vblank: VblankEvent | KmsError) -> None:
        self._gate = None
        if isinstance(vblank, KmsError):
            self._went_wrong(vblank)
        else:
            self._send_timed()

    def _send_timed(self) -> None:
        self._sent_ns = self._dispatcher.now_ns()
        self._send(self.queue[0], self._due)

    def _send(self, frame: Frame, expected: int) -> None:
        plain = frame._options is PLAIN and frame._layers == self.scanout.layers
        try:
            flip = (plain and self._flips.get(frame._slot)) or self._make_flip(frame)
        except KmsError as error:
            self._fail(error)
            return
        if frame._after_a_rest and frame._options.due is None:
            expected = max(expected, frame.sequence)
        flip.expected = expected
        self._under_way = flip
        self.parts.commits.submit(flip)

    def _needs_full_flip(self, frame: Frame) -> bool:
        return frame._options.fence is not None or frame._layers != self.scanout.layers

    def _make_flip(self, frame: Frame) -> KernelCommit:
        scanout, slot, options = self.scanout, frame._slot, frame._options
        shown = options.external if slot is None else slot.framebuffer
        assert shown is not None
        check_open(shown)
        damage = options.damage if self._damage_is_valid and not self.tearing else None
        if damage or self._needs_full_flip(frame):
            return scanout.full_flip(shown, frame._layers, damage, options.fence, self._landed)
        flip = self._flips.get(slot) or scanout.plain_flip(shown, self.tearing, self._landed)
        if slot is not None:
            self._flips[slot] = flip
        return flip

    def _landed(self, result: FlipEvents | Exception) -> None:
        flip, self._under_way = self._under_way, None
        if not isinstance(result, dict):
            refused = isinstance(result, IoctlError) and result.errno == errno.EINVAL
            if refused and flip is not None and flip.tearing:
                self._stop_tearing()
                self._advance()
            else:
                self._went_wrong(result)
            return
        frame = self.queue.popleft()
        frame._flip = self.pacer.flip = self.pacer.anchor = result[self._crtc_id]
        if self._sent_ns is not None:
            self.pacer.note_transit(frame._flip.timestamp_ns - self._sent_ns)
            self._sent_ns = None
        if self.front is not None:
            self.swapchain.free.append(self.front)
        self.front, self.external = frame._slot, frame._options.external
        self.shown, self.layers = frame, frame._layers
        self._damage_is_valid = True
        self._stats._landed.append(frame)
        self.progress.notify()
        if self.queue:
            self._advance()

    def _stop_tearing(self) -> None:
        self.tearing = False
        self._flips.clear()
        if not self._told_no_tearing:
            self._told_no_tearing = True
            log.warning("the driver does not do tearing (async) flips: using vsync")

    def _went_wrong(self, error: Exception) -> None:
        if isinstance(error, FlipTimeoutError):
            # Its buffers may or may not be on screen, until a modeset settles that.
            self._in_doubt.append(self._take_failed(error))
            self.report(error)
        elif isinstance(error, IoctlError) and error.errno in _WORTH_A_LOOK:
            self.report(error)
        else:
            self._fail(error)

    def report(self, trouble: Exception) -> None:
        """Halt, and have the display looked at."""
        if not self._in_doubt or isinstance(trouble, FlipTimeoutError):  # That one needs a reset.
            self.trouble = trouble
        self.halt()
        self.on_trouble()

    def _take_failed(self, error: Exception) -> Frame:
        frame = self.queue.popleft()
        frame._error, self.failed, self._damage_is_valid = error, frame, False
        self.progress.notify()
        return frame

    def _fail(self, error: Exception) -> None:
        if (slot := self._take_failed(error)._slot) is not None:
            self.swapchain.free.append(slot)
        self._advance()

    def halt(self) -> None:
        """Send no more flips. One that is under way goes on."""
        self.halted = True
        if self._gate is not None:
            vblank_source(self.scanout.output.crtc).forget(self._gate, self._pass_gate)
            self._gate = None
        self.progress.notify()

    async def settle(self) -> None:
        while self._under_way is not None:
            await self.progress

    def take_over(self, swapchain: Swapchain, front: Slot | None) -> None:
        """Start afresh after a modeset, which shows `front` or else the external framebuffer."""
        for frame in self._in_doubt:
            if frame._slot is not None:
                self.swapchain.free.append(frame._slot)
        self._in_doubt.clear()
        for frame in self.queue:
            if frame._slot is not None and frame._slot.chain is not swapchain:
                frame._slot = swapchain.adopt(frame._slot)
            frame._layers = self.stack.placements
            frame._options = replace(frame._options, damage=None)
        self.swapchain, self.front, self.layers = swapchain, front, self.scanout.layers
        self.external = self.external if front is None else None
        self.trouble, self._damage_is_valid = None, False
        self._stats._end_stretch()
        self._flips.clear()
        self.tearing = self._wants_tearing
        if self.tearing and not self.scanout.can_tear:
            self._stop_tearing()
        output = self.scanout.output
        self._crtc_id = output.crtc.id
        self.pacer.restart(vblank_source(output.crtc), output.mode, self._dispatcher.now_ns())

    def resume(self) -> None:
        """If trouble is left that no modeset dealt with, it was the first frame's own."""
        trouble, self.trouble, self.halted = self.trouble, None, False
        self.progress.notify()
        if trouble is not None and self.queue and self._under_way is None:
            self._fail(trouble)
        else:
            self._advance()

    def stop(self, error: Exception) -> None:
        """Give up on all frames, for good."""
        self.error = self.error or error
        self.halt()
        if self._under_way is not None:
            self.parts.commits.abandon(self._under_way)
            self._under_way = None
        while self.queue:
            self._take_failed(error)
