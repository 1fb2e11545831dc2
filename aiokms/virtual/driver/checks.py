"""Which new states a driver accepts. The order is the kernel's, as it decides the errno."""

from __future__ import annotations

import errno
import struct

from ..abi import INT_MAX, invalid, refusal
from ..model.memory import Framebuffer
from ..model.objects import Connector, Crtc, Plane, State
from .plane_limits import check_limits
from .state import AtomicState

_LUT_ENTRY_SIZE = 8
# Changing one of these on a connector takes a modeset.
_LINK_SETTINGS = ("CRTC_ID", "link-status", "max bpc", "Colorspace", "Broadcast RGB")


def check(commit: AtomicState) -> None:
    """Refuse the commit, or note in it which CRTCs need a modeset and which encoders serve."""
    if len(commit.planes) > 1:
        commit.planes.sort(key=commit.hardware.planes.index)
    for plane in commit.planes:
        _check_plane(commit, plane)
    for crtc in commit.crtcs:
        if commit.event or commit.out_fences or commit.new[crtc] != crtc.state:
            _check_crtc(commit, crtc)
    for connector in commit.connectors:
        _check_writeback(commit, connector)
    if commit.connectors or commit.modesets:
        _check_routing(commit)
    options = commit.hardware.options
    for plane in commit.planes:
        check_limits(commit, plane)
    if options.needs_primary:
        for crtc in commit.crtcs:
            _check_primary(commit, crtc)
    if options.most_planes:
        for crtc in commit.crtcs:
            lit = sum(commit.state_of(each)["CRTC_ID"] == crtc.id for each in crtc.planes)
            if lit > options.most_planes:
                raise invalid(f"CRTC {crtc.id} cannot show {lit} planes at once")
    if commit.async_flip == "buffer only":
        _check_buffer_only(commit)
    if commit.modesets and not commit.allow_modeset:
        raise invalid("the commit needs a modeset, which is not allowed")


def check_source(state: State, framebuffer: Framebuffer) -> None:
    if (
        state["SRC_X"] + state["SRC_W"] > framebuffer.width << 16
        or state["SRC_Y"] + state["SRC_H"] > framebuffer.height << 16
    ):
        raise refusal(errno.ENOSPC, f"the source rectangle leaves {framebuffer}")


def check_format(plane: Plane, framebuffer: Framebuffer) -> None:
    if (framebuffer.fourcc, framebuffer.modifier) not in plane.layouts:
        raise invalid(f"plane {plane.id} cannot show {framebuffer}")


def _check_plane(commit: AtomicState, plane: Plane) -> None:
    objects, state = commit.hardware.objects, commit.new[plane]
    crtc_id = state["CRTC_ID"]
    if bool(crtc_id) != bool(state["FB_ID"]):
        raise invalid(f"plane {plane.id} needs both a CRTC and a framebuffer, or neither")
    if not crtc_id:
        return
    framebuffer = objects[state["FB_ID"]]
    if not plane.possible_crtcs & objects[crtc_id].mask:
        raise invalid(f"plane {plane.id} cannot be on CRTC {crtc_id}")
    check_format(plane, framebuffer)
    if (
        state["CRTC_W"] + max(state["CRTC_X"], 0) > INT_MAX
        or state["CRTC_H"] + max(state["CRTC_Y"], 0) > INT_MAX
    ):
        raise refusal(errno.ERANGE, f"the position of plane {plane.id} overflows")
    check_source(state, framebuffer)
    if state["FB_DAMAGE_CLIPS"]:
        # The kernel compares whole pixels with a 16.16 size, so a clip may leave the framebuffer.
        right, bottom = framebuffer.width << 16, framebuffer.height << 16
        for x1, y1, x2, y2 in struct.iter_unpack("4i", objects[state["FB_DAMAGE_CLIPS"]].data):
            if not (0 <= x1 < x2 <= right and 0 <= y1 < y2 <= bottom):
                raise invalid("a damage rectangle is empty, or negative")
    if plane.state["CRTC_ID"] not in (0, crtc_id):
        raise invalid(f"plane {plane.id} cannot move straight from one CRTC to another")


def _check_crtc(commit: AtomicState, crtc: Crtc) -> None:
    old, new = crtc.state, commit.new[crtc]
    if new["ACTIVE"] and not new["MODE_ID"]:
        raise invalid(f"CRTC {crtc.id} is active without a mode")
    if not (old["ACTIVE"] or new["ACTIVE"]) and (commit.event or crtc in commit.out_fences):
        raise invalid(f"CRTC {crtc.id} stays off, so it can give no event or fence")
    for name in "GAMMA_LUT", "DEGAMMA_LUT":
        if new.get(name) and new[name] != old[name]:
            entries = len(commit.hardware.objects[new[name]].data) // _LUT_ENTRY_SIZE
            if entries > new.get(f"{name}_SIZE", crtc.gamma_size):
                raise invalid(f"the table for {name} is too long")
    if old["ACTIVE"] != new["ACTIVE"]:
        commit.modesets.add(crtc)
    elif old["MODE_ID"] != new["MODE_ID"]:
        before, after = commit.mode_of(old), commit.mode_of(new)
        if not (before and after and before.signal == after.signal):
            commit.modesets.add(crtc)


def _check_writeback(commit: AtomicState, connector: Connector) -> None:
    framebuffer = commit.captures.get(connector)
    if framebuffer is None:
        if connector in commit.out_fences:
            raise invalid("a writeback fence needs a framebuffer")
        return
    objects, state = commit.hardware.objects, commit.new[connector]
    crtc_state = commit.new[objects[state["CRTC_ID"]]] if state["CRTC_ID"] else None
    mode = commit.mode_of(crtc_state) if crtc_state and crtc_state["ACTIVE"] else None
    if mode is None:
        raise invalid("writeback needs an active CRTC")
    if (framebuffer.width, framebuffer.height) != (mode.hdisplay, mode.vdisplay):
        raise invalid(f"{framebuffer} is not the size of the mode")
    formats = objects.get(state.get("WRITEBACK_PIXEL_FORMATS", 0))
    if not formats or (framebuffer.fourcc,) not in struct.iter_unpack("I", formats.data):
        raise invalid(f"writeback cannot fill {framebuffer}")


def _check_routing(commit: AtomicState) -> None:
    objects = commit.hardware.objects
    for crtc in commit.crtcs:
        if bool(commit.new[crtc]["MODE_ID"]) != bool(commit.connectors_on(crtc)):
            raise invalid(f"CRTC {crtc.id} needs both a mode and a connector, or neither")
    for connector in commit.connectors:
        old, new = connector.state, commit.new[connector]
        if old["CRTC_ID"] != new["CRTC_ID"]:
            new["encoder"] = 0
        if _link_settings(commit, old) != _link_settings(commit, new):
            commit.modesets.update(objects[id] for id in (old["CRTC_ID"], new["CRTC_ID"]) if id)
    for connector in commit.connectors:
        if crtc_id := commit.new[connector]["CRTC_ID"]:
            _pick_encoder(commit, connector, objects[crtc_id])
    for crtc in commit.modesets:
        encoders = [objects[commit.touch(each)["encoder"]] for each in commit.connectors_on(crtc)]
        mask = sum(1 << commit.hardware.encoders.index(encoder) for encoder in set(encoders))
        if any(each.possible_clones and mask & ~each.possible_clones for each in encoders):
            raise invalid(f"the encoders on CRTC {crtc.id} cannot be cloned")


def _link_settings(commit: AtomicState, state: State) -> tuple[object, ...]:
    # Another blob with the same metadata is no change.
    metadata = commit.hardware.objects.get(state.get("HDR_OUTPUT_METADATA", 0))
    return *map(state.get, _LINK_SETTINGS), metadata and metadata.data


def _pick_encoder(commit: AtomicState, connector: Connector, crtc: Crtc) -> None:
    state = commit.new[connector]
    if (connector.removed or commit.hardware.unregistered) and commit.new[crtc]["ACTIVE"]:
        raise invalid(f"connector {connector.name} is gone")
    if not state["encoder"]:
        busy = {commit.state_of(each)["encoder"] for each in commit.hardware.connectors}
        for encoder in connector.encoders:
            if encoder.possible_crtcs & crtc.mask and encoder.id not in busy:
                state["encoder"] = encoder.id
                return
        raise invalid(f"no free encoder joins CRTC {crtc.id} to connector {connector.name}")


def _check_buffer_only(commit: AtomicState) -> None:
    """Refuse the async flips that i915 does."""
    hardware = commit.hardware
    if not all(commit.new[crtc]["ACTIVE"] for crtc in commit.crtcs):
        raise invalid("an async flip needs an active CRTC")
    for plane in commit.planes:
        crtc = hardware.objects.get(plane.state["CRTC_ID"])
        if crtc is None:
            continue
        if plane is not crtc.primary:
            raise invalid(f"plane {plane.id} cannot be part of an async flip, even unchanged")
        old, new = (hardware.objects[state["FB_ID"]] for state in (plane.state, commit.new[plane]))
        if len(new.extents) > 1:
            raise invalid("an async flip cannot show a planar format")
        layouts = {(each.fourcc, each.modifier, each.extents[0].pitch) for each in (old, new)}
        if len(layouts) > 1 and hardware.scanouts[crtc].last_was_async:
            raise invalid("an async flip cannot change the format, modifier or pitch")


def _check_primary(commit: AtomicState, crtc: Crtc) -> None:
    mode = commit.mode_of(commit.new[crtc])
    state = commit.state_of(crtc.primary) if crtc.primary else None
    if not state or state["CRTC_ID"] != crtc.id:
        if mode:
            raise invalid(f"CRTC {crtc.id} cannot be on without its primary plane")
    elif not (
        mode
        and max(state["CRTC_X"], state["CRTC_Y"]) <= 0
        and state["CRTC_X"] + state["CRTC_W"] >= mode.hdisplay
        and state["CRTC_Y"] + state["CRTC_H"] >= mode.vdisplay
    ):
        raise invalid(f"the primary plane must cover CRTC {crtc.id}")
