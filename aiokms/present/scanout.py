"""Telling the kernel what one output shows: by atomic commits, or by the legacy calls."""

from __future__ import annotations

import errno
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from ..errors import IoctlError, KmsError
from ..events.commits import FENCED_FLIP_TIMEOUT_NS, FlipEvents, KernelCommit
from ..kms import legacy
from ..kms.atomic import Packed, passes, send, settings_of
from ..kms.explain import explain
from ..kms.framebuffer import Framebuffer, send_dirty
from ..kms.objects import Crtc, vblank_source
from ..kms.plane import Plane
from ..kms.properties import Property, encode_value, send_property
from ..kms.snapshot import PLANE_OFF, Snapshot, clear_planes, detach_all, switch_off
from ..kms.values import Raw
from ..pixels import Rect
from ..session.parts import DeviceParts
from ..uapi import constants as drm
from ..uapi.structs import drm_mode_rect
from .output import Output

_FLIP = drm.MODE_ATOMIC_NONBLOCK | drm.MODE_PAGE_FLIP_EVENT
_COLOR_PROPERTIES = ("GAMMA_LUT", "DEGAMMA_LUT", "CTM", "Colorspace", "HDR_OUTPUT_METADATA")
OPAQUE = 0xFFFF

Done = Callable[[FlipEvents | Exception], None]


class Placement(NamedTuple):
    """What one plane shows."""

    plane: Plane
    framebuffer: Framebuffer
    source: Rect
    destination: Rect
    alpha: int = OPAQUE
    rotation: int = 0
    zpos: int | None = None

    def extras(self) -> dict[str, Any]:
        """The optional properties that the plane has. Others may have left them at any value."""
        wanted = {"alpha": self.alpha, "rotation": f"rotate-{self.rotation}", "zpos": self.zpos}
        properties = self.plane.properties
        blend = properties.get("pixel blend mode")
        if blend is not None and "Pre-multiplied" in blend.choices:
            wanted[blend.name] = "Pre-multiplied"
        return {
            name: value
            for name, value in wanted.items()
            if value is not None and name in properties and not properties[name].immutable
        }


def primary(output: Output, framebuffer: Framebuffer) -> Placement:
    whole = (0, 0, output.mode.width, output.mode.height)
    return Placement(output.plane, framebuffer, whole, whole)


def _set_extras(placement: Placement) -> None:
    for prop, raw in settings_of(placement.plane, placement.extras()).items():
        if raw != prop.raw:
            send_property(prop, raw)


class Scanout:
    """Has the use of an output's objects, until `release`."""

    def __init__(self, parts: DeviceParts, output: Output) -> None:
        self.output = output
        self.objects = output.objects
        self.layers: Sequence[Placement] = ()
        """As the kernel was last told."""
        self._parts = parts
        self._crtcs = [vblank_source(output.crtc)]
        self._as_found: Snapshot | None = None
        self._colors: dict[Property, Any] = {}
        self._wants_dirty = True
        self._async_atomic = parts.file.atomic and parts.file.capability("ATOMIC_ASYNC_PAGE_FLIP")
        self.can_tear = bool(self._async_atomic or parts.file.capability("ASYNC_PAGE_FLIP"))
        parts.claims.reserve(self, self.objects)

    async def light(
        self, output: Output, framebuffer: Framebuffer, layers: Sequence[Placement], reset: bool
    ) -> None:
        """Set the mode. With `reset`, also if the kernel thinks that it is set."""

        def work() -> None:
            as_found = self._as_found or Snapshot(self._parts.objects, [output.crtc])
            for crtc in self._in_the_way(layers) | ({output.crtc} if reset else set()):
                self._as_found = as_found
                switch_off(crtc)
            light = self._light_atomic if self._parts.file.atomic else self._light_legacy
            light(output, framebuffer, layers)
            self.output, self._as_found = output, as_found
            self._parts.user_changes.asleep.discard(output.connector)
            for prop, value in colors.items():
                with suppress(KmsError):  # The picture is up, and that matters more.
                    if prop.value != value:
                        send_property(prop, encode_value(prop, value))

        colors = self._colors
        await self._modeset(work)
        if not self._parts.master.suspended:
            self._colors = {}

    def note_colors(self) -> None:
        """Call on giving up master. `light` then undoes another program's night light or HDR."""
        with suppress(KmsError):
            self._colors = self._colors or {
                prop: prop.value
                for owner in (self.output.crtc, self.output.connector)
                for name, prop in owner.properties.items()
                if name in _COLOR_PROPERTIES
            }

    def _in_the_way(self, layers: Sequence[Placement]) -> set[Crtc]:
        """The other CRTCs to which another master has moved our connector or planes.

        The kernel neither leaves a CRTC on without a connector, nor moves a plane in one step.
        """
        output = self.output
        under = {output.connector.crtc, output.plane.crtc, *(each.plane.crtc for each in layers)}
        return {crtc for crtc in under if crtc is not None and crtc is not output.crtc}

    async def switch_off(self) -> bool:
        """Return whether it was on."""
        crtc = self.output.crtc
        was_on = await self._parts.dispatcher.in_thread(lambda: crtc.mode is not None)
        if was_on:
            await self._modeset(lambda: switch_off(crtc))
        return was_on

    async def release(self, layer_planes: Sequence[Plane]) -> None:
        """Put back what was there before, if the device still works."""

        def work() -> None:  # It looks only in its turn, as a modeset may still be under way.
            if self._as_found is not None:
                self._as_found.restore(self._parts.claims.held_by_others(self) - {*layer_planes})

        try:
            if self._parts.dispatcher.waits.error is None:
                await self._modeset(work)
        finally:
            self._as_found = None
            self._parts.claims.release(self)
            self.objects = set()

    async def _modeset(self, work: Callable[[], None]) -> None:
        await self._parts.commits.run_blocking(self._crtcs, work, modeset=True)

    def _place(self, placement: Placement) -> dict[Property, Raw]:
        values = {"FB_ID": placement.framebuffer, "CRTC_ID": self.output.crtc, **placement.extras()}
        for kind, rect in (("SRC", placement.source), ("CRTC", placement.destination)):
            values |= {f"{kind}_{part}": value for part, value in zip("XYWH", rect, strict=True)}
        return settings_of(placement.plane, values)

    def _light_atomic(
        self, output: Output, framebuffer: Framebuffer, layers: Sequence[Placement]
    ) -> None:
        parts, connector, mode = self._parts, output.connector, output.mode
        link = {"link-status": "Good"} if "link-status" in connector.properties else {}
        settings = (
            detach_all(output.crtc)
            | settings_of(output.crtc, {"MODE_ID": mode, "ACTIVE": True})
            | settings_of(connector, {"CRTC_ID": output.crtc, **link})
            | self._place(primary(output, framebuffer))
        )
        layered = settings | {p: raw for each in layers for p, raw in self._place(each).items()}
        if layers and passes(parts.file, layered, True):
            settings = layered
        elif refusal := explain(parts.objects, settings, True):
            what = f"{mode} in {framebuffer.format} on {connector}"
            raise IoctlError(errno.EINVAL, f"the driver refuses {what}. {refusal}")
        else:
            layers = ()
        send(parts.file, settings, drm.MODE_ATOMIC_ALLOW_MODESET)
        self.layers = layers

    def _light_legacy(
        self, output: Output, framebuffer: Framebuffer, layers: Sequence[Placement]
    ) -> None:
        legacy.set_crtc(
            self._parts.file, output.crtc.id, output.mode, framebuffer.id, [output.connector.id]
        )
        self.layers = ()
        with suppress(IoctlError):  # The picture is up, and the next frame will tell the error.
            # The console turns the plane of a panel that is mounted upside down.
            _set_extras(primary(output, framebuffer))
            clear_planes(output.crtc)
            self._set_planes(layers)

    def _set_planes(self, layers: Sequence[Placement]) -> None:
        for plane in {each.plane for each in self.layers} - {each.plane for each in layers}:
            legacy.set_plane(self._parts.file, plane.id)
        before = self.layers
        # Should a call fail, the next frame then sets or clears every plane.
        self.layers = [each._replace(zpos=-1) for each in (*before, *layers)]
        for each in layers:
            if each not in before:
                _set_extras(each)
                ids = self.output.crtc.id, each.framebuffer.id
                legacy.set_plane(
                    self._parts.file, each.plane.id, *ids, each.source, each.destination
                )
        self.layers = layers

    def plain_flip(self, framebuffer: Framebuffer, tearing: bool, done: Done) -> KernelCommit:
        """A flip of the primary plane alone. It can be kept, and used again."""
        flags = drm.MODE_PAGE_FLIP_ASYNC * tearing
        call: Packed | legacy.PageFlip
        if self._async_atomic if tearing else self._parts.file.atomic:
            fb_id = {self.output.plane.properties["FB_ID"]: framebuffer.id}
            call = Packed(self._parts.file, fb_id, _FLIP | flags)
        else:
            call = legacy.PageFlip(self._parts.file, self.output.crtc.id, framebuffer.id, flags)
        return KernelCommit(self._crtcs, call.send, done, tearing=tearing)

    def full_flip(
        self,
        framebuffer: Framebuffer,
        layers: Sequence[Placement],
        damage: Sequence[Rect] | None,
        fence: int | None,
        done: Done,
    ) -> KernelCommit:
        """A flip with all that can go with one."""
        if not self._parts.file.atomic:
            return self._legacy_flip(framebuffer, layers, damage, done)
        primary = self.output.plane
        values: dict[str, Any] = {"FB_ID": framebuffer}
        if damage and "FB_DAMAGE_CLIPS" in primary.properties:
            clips = (drm_mode_rect(x, y, x + w, y + h) for x, y, w, h in damage)
            values["FB_DAMAGE_CLIPS"] = b"".join(map(bytes, clips))
        if fence is not None:
            values["IN_FENCE_FD"] = fence
        settings = settings_of(primary, values)
        for plane in {each.plane for each in self.layers} - {each.plane for each in layers}:
            settings |= settings_of(plane, PLANE_OFF)
        for each in layers:
            if each not in self.layers:
                settings |= self._place(each)

        def commit(user_data: int) -> None:
            send(self._parts.file, settings, _FLIP, user_data)
            self.layers = layers

        flip = KernelCommit(self._crtcs, commit, done)
        if fence is not None:
            flip.timeout_ns = FENCED_FLIP_TIMEOUT_NS
        return flip

    def _legacy_flip(
        self,
        framebuffer: Framebuffer,
        layers: Sequence[Placement],
        damage: Sequence[Rect] | None,
        done: Done,
    ) -> KernelCommit:
        dirty = damage if self._wants_dirty else None

        def calls(user_data: int) -> None:
            self._set_planes(layers)
            if dirty:
                self._wants_dirty = send_dirty(framebuffer, dirty)
            legacy.PageFlip(self._parts.file, self.output.crtc.id, framebuffer.id).send(user_data)

        return KernelCommit(self._crtcs, calls, done, blocking=bool(dirty) or layers != self.layers)
