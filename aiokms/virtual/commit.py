"""A change of state: gathered, checked, and then made whole or not at all."""

from __future__ import annotations

import errno
import struct
from fractions import Fraction
from typing import TYPE_CHECKING

from .abi import invalid, refusal
from .checks import check
from .fences import InFence, is_ready, open_out_fence
from .memory import Framebuffer
from .modes import Timing
from .objects import (
    DESTINATION,
    DPMS_OFF,
    DPMS_ON,
    SOURCE,
    Connector,
    Crtc,
    Plane,
    State,
    Stateful,
)
from .scanout import Update
from .scene import Scene

if TYPE_CHECKING:
    from .file import File
    from .hardware import Hardware


class Commit:
    """Every ioctl that changes the display makes one of these, as in an atomic driver."""

    allow_modeset = True
    # Whether it skips the wait for a vblank, and whether the caller asked for that.
    at_once = False
    async_flip = False
    recorded = True
    # The file that gets a flip event for each CRTC, and the user data in it.
    event: tuple[File, int] | None = None

    def __init__(self, hardware: Hardware, file: File | None = None) -> None:
        self.hardware = hardware
        self._file = file
        self.new: dict[Stateful, State] = {}
        self.planes: list[Plane] = []
        self.crtcs: list[Crtc] = []
        self.connectors: list[Connector] = []
        self.modesets: set[Crtc] = set()
        self.in_fences: dict[Plane, int] = {}
        self.out_fences: dict[Stateful, int] = {}
        self.captures: dict[Connector, Framebuffer] = {}

    def state_of(self, thing: Stateful) -> State:
        return self.new.get(thing) or thing.state

    def mode_of(self, state: State) -> Timing | None:
        return self.hardware.objects[state["MODE_ID"]].mode if state["MODE_ID"] else None

    def touch(self, thing: Stateful) -> State:
        """Make an object part of the commit, with its CRTC. Return its new state."""
        state = self.new.get(thing)
        if state is None:
            state = self.new[thing] = thing.state.copy()
            if isinstance(thing, Crtc):
                self.crtcs.append(thing)
                return state
            if isinstance(thing, Plane):
                self.planes.append(thing)
                state["FB_DAMAGE_CLIPS"] = 0
            elif isinstance(thing, Connector):
                self.connectors.append(thing)
            if state["CRTC_ID"]:
                self.touch(self.hardware.objects[state["CRTC_ID"]])
        return state

    def route(self, thing: Plane | Connector, crtc: Crtc | None) -> None:
        self.touch(thing)["CRTC_ID"] = crtc.id if crtc else 0
        if crtc:
            self.touch(crtc)

    def place(
        self,
        plane: Plane,
        crtc: Crtc,
        framebuffer: Framebuffer,
        source: tuple[int, int, int, int],
        destination: tuple[int, int, int, int],
    ) -> None:
        self.route(plane, crtc)
        geometry = zip(SOURCE + DESTINATION, source + destination, strict=True)
        self.new[plane].update(geometry, FB_ID=framebuffer.id)

    def clear(self, plane: Plane) -> None:
        self.touch(plane).update(FB_ID=0, CRTC_ID=0)

    def connectors_on(self, crtc: Crtc) -> list[Connector]:
        every = self.hardware.connectors
        return [each for each in every if self.state_of(each)["CRTC_ID"] == crtc.id]

    def switch_off(self, crtc: Crtc) -> None:
        self.touch(crtc).update(ACTIVE=0, MODE_ID=0)
        for connector in self.connectors_on(crtc):
            self.route(connector, None)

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
        gamma = objects[state["GAMMA_LUT"]].data if state["GAMMA_LUT"] else b""
        update = Update(Scene(mode, planes, gamma, primary["FB_ID"] if primary else None))
        update.modeset = crtc in self.modesets
        update.at_once = self.at_once
        update.async_flip = self.async_flip
        if self.async_flip and self.hardware.options.async_flips == "buffer only":
            # i915 makes the first async flip of a run an ordinary one, to reprogram the plane.
            update.at_once = self.hardware.scanouts[crtc].last_was_async
        if mode and state.get("VRR_ENABLED"):
            update.intervals_ns = self._vrr_intervals(crtc, mode)
        update.recorded = self.recorded
        if primary and primary["FB_DAMAGE_CLIPS"] and crtc.primary in new:
            clips = struct.iter_unpack("4i", objects[primary["FB_DAMAGE_CLIPS"]].data)
            update.damage = tuple((x1, y1, x2 - x1, y2 - y1) for x1, y1, x2, y2 in clips)
        if self.event:
            self.event[0].reserve_event()
            update.event = self.event
        if self.in_fences or self.out_fences or self.captures:
            self._add_fences(update, crtc)
        return update

    def _vrr_intervals(self, crtc: Crtc, mode: Timing) -> tuple[Fraction, Fraction] | None:
        for connector in self.connectors_on(crtc):
            if connector.vrr:
                longest, shortest = (10**9 / Fraction(hertz) for hertz in connector.vrr)
                if longest > mode.period_ns:
                    return max(shortest, mode.period_ns), longest
        return None

    def _add_fences(self, update: Update, crtc: Crtc) -> None:
        def belongs(thing: Stateful) -> bool:
            return thing is crtc or self.new[thing].get("CRTC_ID") == crtc.id

        assert self._file
        waits = (fd for plane, fd in self.in_fences.items() if belongs(plane))
        update.in_fences = [InFence(fd, self._file) for fd in waits if not is_ready(fd)]
        addresses = (address for thing, address in self.out_fences.items() if belongs(thing))
        update.out_fences = [open_out_fence(address) for address in addresses]
        update.captures = [fb for connector, fb in self.captures.items() if belongs(connector)]
        for framebuffer in update.captures:
            framebuffer.hold()
