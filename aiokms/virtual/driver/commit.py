"""Making a new state current, whole or not at all, and sending it to the screens."""

from __future__ import annotations

import errno
import struct
from fractions import Fraction

from ..abi import U64_MAX, invalid, refusal
from ..model.color import ColorStages
from ..model.fences import InFence, is_ready, open_out_fence
from ..model.hardware import Hardware
from ..model.memory import Framebuffer
from ..model.modes import Timing
from ..model.objects import (
    DPMS_OFF,
    DPMS_ON,
    Crtc,
    Stateful,
)
from ..model.scanout import Update
from ..model.scene import Scene
from ..model.waker import Waker
from .checks import check
from .state import AtomicState


class Commit(AtomicState):
    """Every ioctl that changes the display makes one of these, as in an atomic driver."""

    # Whether it skips the wait for a vblank, and whether `card.flips` lists it.
    at_once = False
    recorded = True

    def __init__(self, hardware: Hardware, waker: Waker | None = None) -> None:
        """`waker` is that of the calling file. Only a commit with in-fences needs one."""
        super().__init__(hardware)
        self._waker = waker

    def make_async(self, call: str, capability: str) -> None:
        self.async_flip = self.hardware.async_flips[call]
        if self.async_flip == "refused" or not self.hardware.capability(capability):
            raise invalid("the driver does no async flips")
        self.at_once = self.async_flip != "waits"

    def run(self, *, block: bool) -> None:
        """Check the commit and make it."""
        check(self)
        if not block:
            for crtc in self.crtcs:
                if self.hardware.scanouts[crtc].queue:
                    raise refusal(errno.EBUSY, f"CRTC {crtc.id} has a commit pending")
        updates = self.apply()
        if block:
            timeline = self.hardware.timeline
            if timeline.completes_at_once:
                self.hurry()
            timeline.wait(lambda: all(update.done for update in updates))

    def force(self) -> None:
        """Make one of the kernel's own commits: unchecked, unrecorded and with no wait."""
        self.recorded = False
        self.apply()
        self.hurry(skip_fences=True)

    def hurry(self, *, skip_fences: bool = False) -> None:
        for crtc in self.crtcs:
            self.hardware.scanouts[crtc].hurry(skip_fences=skip_fences)

    def check_event_space(self) -> None:
        if self.event:
            if not self.crtcs:
                raise invalid("an event was asked for, and the commit has no CRTC")
            self.event[0].check_space(len(self.crtcs))

    def apply(self) -> list[Update]:
        """Make the new state current, and send it on its way to the screens."""
        hardware = self.hardware
        for connector in self.connectors:
            crtc = hardware.objects.get(self.new[connector]["CRTC_ID"])
            if crtc in self.modesets or (crtc is None and connector.state["CRTC_ID"]):
                lit = crtc is not None and self.new[crtc]["ACTIVE"]
                self.new[connector]["DPMS"] = DPMS_ON if lit else DPMS_OFF
        updates = [self._update(crtc) for crtc in self.crtcs]
        hardware.replace_states(self.new)
        for crtc, update in zip(self.crtcs, updates, strict=True):
            hardware.scanouts[crtc].submit(update)
        return updates

    def _update(self, crtc: Crtc) -> Update:
        objects, new = self.hardware.objects, self.new
        state = new[crtc]
        planes = []
        if state["ACTIVE"]:
            for plane in crtc.planes:
                plane_state = new.get(plane) or plane.state
                if plane_state["CRTC_ID"] == crtc.id:
                    planes.append((plane, plane_state, objects[plane_state["FB_ID"]]))
        primary = next((entry[1] for entry in planes if entry[0] is crtc.primary), None)
        mode = self.mode_of(state) if state["ACTIVE"] else None
        blobs = map(state.get, ("DEGAMMA_LUT", "CTM", "GAMMA_LUT"))
        color = ColorStages(*[objects[id].data if id else b"" for id in blobs])
        primary_id = primary["FB_ID"] if primary else None
        background = state.get("BACKGROUND_COLOR", 0) & U64_MAX
        update = Update(Scene(mode, planes, color, primary_id, background))
        update.modeset = crtc in self.modesets
        update.at_once = self.at_once
        update.async_flip = bool(self.async_flip)
        if self.async_flip == "buffer only":
            # i915 makes the first async flip of a run an ordinary one, to reprogram the plane.
            update.at_once = self.hardware.scanouts[crtc].last_was_async
        if mode and state.get("VRR_ENABLED"):
            update.intervals_ns = self._vrr_intervals(crtc, mode)
        update.recorded = self.recorded
        if primary and primary["FB_DAMAGE_CLIPS"] and crtc.primary in new:
            clips = struct.iter_unpack("4i", objects[primary["FB_DAMAGE_CLIPS"]].data)
            update.damage = tuple((x1, y1, x2 - x1, y2 - y1) for x1, y1, x2, y2 in clips)
        if self.event:
            self.event[0].reserve()
            update.event = self.event
        if self.in_fences or self.out_fences or self.captures:
            self._add_fences(update, crtc)
        return update

    def _vrr_intervals(self, crtc: Crtc, mode: Timing) -> tuple[Fraction, Fraction] | None:
        for connector in self.connectors_on(crtc):
            if connector.description.vrr:
                longest, shortest = (10**9 / Fraction(hertz) for hertz in connector.description.vrr)
                if longest > mode.period_ns:
                    return max(shortest, mode.period_ns), longest
        return None

    def _add_fences(self, update: Update, crtc: Crtc) -> None:
        def belongs(thing: Stateful) -> bool:
            return thing is crtc or self.new[thing].get("CRTC_ID") == crtc.id

        assert self._waker
        waits = (fd for plane, fd in self.in_fences.items() if belongs(plane))
        update.in_fences = [InFence(fd, self._waker) for fd in waits if not is_ready(fd)]
        addresses = (address for thing, address in self.out_fences.items() if belongs(thing))
        update.out_fences = [open_out_fence(address) for address in addresses]
        update.captures = [fb for connector, fb in self.captures.items() if belongs(connector)]
        for framebuffer in update.captures:
            framebuffer.hold()


def take_off_screen(hardware: Hardware, framebuffer: Framebuffer, *, block: bool) -> None:
    """Turn off the planes that show it, and a CRTC that needs one of those planes."""
    commit = Commit(hardware)
    commit.recorded = block
    for plane in hardware.planes:
        if plane.state["FB_ID"] == framebuffer.id:
            crtc = hardware.objects[plane.state["CRTC_ID"]]
            commit.clear(plane)
            if hardware.options.needs_primary and plane is crtc.primary:
                commit.switch_off(crtc)
    if block:
        commit.run(block=True)
    else:
        check(commit)
        commit.force()


def shut_down(hardware: Hardware) -> None:
    """Turn off every CRTC and plane, as a driver does when it lets go of a card."""
    commit = Commit(hardware)
    for plane in hardware.planes:
        commit.clear(plane)
    for crtc in hardware.crtcs:
        commit.switch_off(crtc)
    commit.modesets.update(hardware.crtcs)
    commit.force()
