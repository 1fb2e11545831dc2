"""Keeping a presenter's display lit, through unplugging, VT switches and faults."""

from __future__ import annotations

import errno
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Literal
from weakref import WeakKeyDictionary

import anyio

from ..errors import (
    ClosedError,
    CrtcOffError,
    DeviceLostError,
    FlipTimeoutError,
    IoctlError,
    NoDisplayError,
    NotMasterError,
)
from ..events.failures import NOT_MASTER
from ..events.subscription import Broadcast
from ..events.tasks import CoalescingTask, log
from ..kms.changes import Change
from ..kms.resource import is_open
from ..session.device import Device, parts_of
from ..session.hotplug import Displays
from ..session.parts import DeviceParts
from .frame import Frame
from .output import Chooser, Output, Wishes
from .pipeline import Pipeline
from .scanout import Scanout
from .swapchain import Slot, Swapchain

Reason = Literal["unplugged", "not master", "asleep", "fault"]

_RETRY_NS = 250_000_000
_LONGEST_RETRY_NS = 4_000_000_000
# Held from choosing a CRTC until it is lit, so that the presenters of a device do not clash.
_ARRANGING: WeakKeyDictionary[DeviceParts, anyio.Lock] = WeakKeyDictionary()


@dataclass(frozen=True)
class PauseEvent:
    """A presenter paused, or resumed."""

    paused: bool
    reason: Reason | None
    """Why it is paused: "fault" is a modeset that fails, and is tried again and again."""


class Supervisor:
    """It works in the background, so the picture comes back even if the app is drawing none."""

    def __init__(
        self, device: Device, pipeline: Pipeline, buffers: int, shadow: bool | None
    ) -> None:
        self.reason: Reason | None = None
        self.pauses: Broadcast[PauseEvent] = Broadcast()
        self.output: Output | None = None
        self._parts = parts = parts_of(device)
        self._hotplug, self._dispatcher = parts.hotplug, parts.dispatcher
        self._arranging = _ARRANGING.setdefault(parts, anyio.Lock())
        self._pipeline, self._buffers, self._shadow = pipeline, buffers, shadow
        self._scanout: Scanout | None = None
        self._swapchains: list[Swapchain] = []
        self._reviews = CoalescingTask(self._review)
        self._retry_ns = _RETRY_NS
        self._stale = False
        """Whether the display may show something else than we left on it."""
        self._retried: Frame | None = None
        """The last frame whose failure was put down to the display. It gets no third try."""
        pipeline.on_trouble = self._reviews.request

    async def start(self, wishes: Wishes) -> None:
        parts, self._chooser = self._parts, Chooser(wishes)
        if not parts.master.claim():
            why = "master was dropped, by a VT switch or by drop_master()"
            why = why if parts.master.suspended else NOT_MASTER
            raise NotMasterError(errno.EACCES, f"cannot present on {parts.file.path}: {why}")
        if self._shadow is None:
            self._shadow = bool(parts.file.capability("DUMB_PREFER_SHADOW"))
        async with self._arranging:
            await parts.changes.add(self._notice)
            await self._hotplug.add(self._notice)
            displays = await self._hotplug.scan(lambda each: wishes.connector in (None, each.name))
            await self._light(await self._choose(displays), reset=False)
            if not self._stale:
                self._pipeline.resume()

    async def close(self) -> None:
        self._parts.changes.remove(self._notice)
        self._hotplug.remove(self._notice)
        await self._reviews.stop()
        self._dispatcher.timers.stop(self._reviews.request)
        try:
            await self._release()
        finally:
            await self._dispatcher.in_thread(self._free_buffers)

    def _free_buffers(self) -> None:
        self._pipeline.stack.close()
        while self._swapchains:
            self._swapchains.pop().close()

    async def _release(self) -> None:
        scanout, self._scanout = self._scanout, None
        try:
            if scanout is not None:
                with suppress(DeviceLostError, ClosedError):
                    await scanout.release(self._pipeline.stack.planes)
        finally:
            self._pipeline.stack.leave_crtc()

    def _notice(self, change: object) -> None:
        if self._parts.master.suspended:
            self._pause("not master")  # At once: a VT switch is waiting for our last flip.
            if self._scanout is not None:
                self._scanout.note_colors()
        elif change is Change.MASTER_REGAINED:
            self._halt()
        self._reviews.request()

    def _halt(self) -> None:
        self._stale = True
        self._pipeline.halt()

    def _pause(self, reason: Reason, detail: object = "") -> None:
        self._halt()
        self._retried = None
        if reason != self.reason and self.output is not None:
            self.reason = reason
            report = log.warning if reason == "fault" else log.info
            report("presenter on %s paused: %s%s", self.output.connector, reason, detail)
            self.pauses.publish(PauseEvent(True, reason))

    def _resume(self, output: Output) -> None:
        self._retry_ns = _RETRY_NS
        if self.reason is not None:
            self.reason = None
            log.info("presenter on %s resumed", output.connector)
            self.pauses.publish(PauseEvent(False, None))
        self._pipeline.resume()

    async def _review(self) -> None:
        try:
            async with self._arranging:
                if self.output is not None and self._pipeline.error is None:
                    await self._mend(self.output)
        except (DeviceLostError, ClosedError) as error:
            self._pipeline.stop(error)
        except NotMasterError:
            self._pause("not master")
            if not self._parts.master.suspended:  # Nothing tells when it is free again.
                self._dispatcher.timers.start_in(_RETRY_NS, self._reviews.request)
        except Exception as error:  # Such as MemoryError. Giving up would leave frames waiting.
            self._pause("fault", f" ({str(error) or repr(error)})")
            self._dispatcher.timers.start_in(self._retry_ns, self._reviews.request)
            self._retry_ns = min(2 * self._retry_ns, _LONGEST_RETRY_NS)

    async def _mend(self, before: Output) -> None:
        parts, pipeline = self._parts, self._pipeline
        if not parts.file.list_objects().crtc_ids:
            raise DeviceLostError(errno.ENODEV, f"the lease of {parts.file.path} was revoked")
        if not parts.master.claim():
            raise NotMasterError(errno.EACCES, NOT_MASTER)
        displays = await self._hotplug.scan()
        if before.connector in parts.user_changes.asleep and before.connector in displays:
            await self._stay_dark("asleep", switch_off=self.reason == "not master")
            return
        try:
            output = await self._choose(displays)
        except NoDisplayError:
            await self._stay_dark("unplugged", switch_off=True)
            return
        # Trouble that comes later than this has asked for a review of its own.
        trouble = pipeline.trouble
        replugged = (output.connector, output.display) != (before.connector, before.display)
        if replugged or self._stale or (trouble and await self._is_to_blame(before, trouble)):
            self._halt()
            await pipeline.settle()
            if parts.master.suspended or pipeline.error is not None:
                return
            hung = isinstance(pipeline.trouble, FlipTimeoutError)
            if hung and self.reason is None:
                log.warning("resetting %s: %s", output.connector, pipeline.trouble)
            await self._light(output, reset=replugged or hung)
            self._tell_of_change(before, output)
        elif pipeline.trouble is not trouble:
            return
        if pipeline.halted and not self._stale and pipeline.error is None:
            self._resume(output)

    async def _stay_dark(self, reason: Reason, switch_off: bool) -> None:
        self._pause(reason)
        await self._pipeline.settle()
        if switch_off and self._scanout is not None and await self._scanout.switch_off():
            await self._hotplug.scan()  # A dock's connector goes only now, and with no uevent.

    async def _is_to_blame(self, output: Output, trouble: Exception) -> bool:
        """Whether a flip failed for the display's fault, and not its frame's."""
        pipeline = self._pipeline
        if isinstance(trouble, FlipTimeoutError):
            return True
        if isinstance(trouble, CrtcOffError):
            with suppress(CrtcOffError):
                output.crtc.last_vblank()
                return True  # It is on again, as after a suspend.
        frame = pipeline.queue[0] if pipeline.queue else None
        again, self._retried = frame is not None and frame is self._retried, frame
        if isinstance(trouble, NotMasterError):
            if again:
                raise trouble
            return True
        crtc, front = output.crtc, pipeline.front
        shown = front.framebuffer if front else pipeline.external

        def was_disturbed() -> bool:
            ours = (output.mode, shown and shown.id, crtc, True)
            return (crtc.mode, crtc.framebuffer_id, output.connector.crtc, crtc.active) != ours

        return not again and await self._dispatcher.in_thread(was_disturbed)

    def _tell_of_change(self, before: Output, after: Output) -> None:
        if after.connector is not before.connector:
            log.info("presenter on %s moved to %s", before.connector, after.connector)
        if after.mode != before.mode:
            report = log.info if self._chooser.wishes.mode is None else log.warning
            report("mode of %s changed from %s to %s", after.connector, before.mode, after.mode)

    async def _choose(self, displays: Displays) -> Output:
        taken = self._parts.claims.held_by_others(self._scanout)
        choose = partial(self._chooser.choose, displays, taken, self.output)
        return await self._dispatcher.in_thread(choose)

    async def _light(self, output: Output, reset: bool) -> None:
        """Set the mode, with the picture that was last shown. Frames wait meanwhile."""
        pipeline, in_thread = self._pipeline, self._dispatcher.in_thread
        self._stale = False  # From here on, a pause undoes this modeset too.
        if self._scanout is None or self._scanout.objects != output.objects:
            await self._release()
            self._scanout = Scanout(self._parts, output)
        front, external = pipeline.front, pipeline.external
        try:
            if not self._swapchains or not self._swapchains[0].suits(output):
                front = await in_thread(partial(self._add_swapchain, output, front))
            elif front is None and (external is None or not is_open(external)):
                front = pipeline.front = self._swapchains[0].adopt(None)
            shown = external if front is None else front.framebuffer
            assert shown is not None
            pipeline.stack.refit(output, pipeline.layers_in_use())
            await self._scanout.light(output, shown, pipeline.stack.placements, reset)
        except Exception as error:
            self._chooser.failed(output, error)
            if len(self._swapchains) > 1:
                await in_thread(self._swapchains.pop().close)
            raise
        self.output = output._replace(display=output.display._replace(link_is_bad=False))
        pipeline.scanout = self._scanout
        pipeline.take_over(self._swapchains[-1], front)
        if len(self._swapchains) > 1:
            await in_thread(self._swapchains.pop(0).close)
        if output.display.link_is_bad:
            # A modeset makes a link good with no uevent. If it fails at once, try again slowly.
            now = (await self._hotplug.scan()).get(output.connector)
            if now is not None and now.link_is_bad:
                raise IoctlError(errno.EIO, "the display's link keeps failing: check the cable")

    def _add_swapchain(self, output: Output, picture: Slot | None) -> Slot:
        chain = Swapchain(self._parts, output, self._buffers, bool(self._shadow))
        self._swapchains.append(chain)
        return chain.adopt(picture)
