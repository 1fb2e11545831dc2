"""The console, which the kernel shows while no program has the card open."""

from __future__ import annotations

from ...pixels import Format, dumb_geometry, plane_layout
from ...uapi import constants as c
from ..model.hardware import Hardware
from ..model.memory import Extent, Framebuffer, plane_sizes
from ..model.modes import Timing
from ..model.objects import DESTINATION, LINK_GOOD, SOURCE, Connector, Crtc, Plane
from .checks import check
from .commit import Commit

_XRGB8888 = Format("XRGB8888").fourcc
_GREY = b"\xaa"
# The console leaves all other properties as they are, gamma among them.
_SET_BY_THE_CONSOLE = (
    *("ACTIVE", "MODE_ID", "CRTC_ID", "DPMS", "encoder"),
    *("FB_ID", "rotation", *SOURCE, *DESTINATION),
)


def draw_prompt(framebuffer: Framebuffer) -> None:
    """Put a grey block at the top left, for a test to know the console by."""
    buffer, offset, pitch, _ = framebuffer.extents[0]
    bits = Format(framebuffer.fourcc).bits_per_pixel or 0
    block = _GREY * (min(8, framebuffer.width) * bits // 8)
    for start in range(offset, offset + pitch * min(16, framebuffer.height), pitch or 1):
        buffer.memory[start : start + len(block)] = block


def _console_framebuffer(hardware: Hardware, plane: Plane, mode: Timing) -> Framebuffer:
    fourcc = _XRGB8888 if _XRGB8888 in plane.formats else plane.formats[0]
    size = (mode.hdisplay + mode.hdisplay % 2, mode.vdisplay + mode.vdisplay % 2)
    if Format(fourcc).is_rgb:
        size = (mode.hdisplay, mode.vdisplay)
    columns, rows, bits = dumb_geometry(fourcc, *size)
    pitch = columns * bits // 8
    buffer = hardware.new_buffer(pitch * rows)
    layout = zip(*plane_layout(fourcc, *size, pitch), plane_sizes(fourcc, *size), strict=True)
    extents = [Extent(buffer, at, step, at + step * count) for step, at, (_, count) in layout]
    return hardware.new_framebuffer(size, fourcc, c.FORMAT_MOD_LINEAR, extents)


def light(hardware: Hardware, connector: Connector, crtc: Crtc, mode: Timing) -> None:
    """Show a prompt on a display, at once. Raises `OSError` if the card cannot."""
    assert crtc.primary
    commit = Commit(hardware)
    framebuffer = _console_framebuffer(hardware, crtc.primary, mode)
    draw_prompt(framebuffer)
    blob = hardware.new_blob(mode.pack())
    framebuffer.hold()
    blob.hold()
    try:
        for plane in crtc.planes:
            if plane.state["CRTC_ID"] == crtc.id:
                commit.clear(plane)
        width, height = mode.hdisplay, mode.vdisplay
        source = (0, 0, width << 16, height << 16)
        commit.place(crtc.primary, crtc, framebuffer, source, (0, 0, width, height))
        commit.new[crtc.primary]["rotation"] = 1
        commit.route(connector, crtc)
        commit.new[crtc].update(ACTIVE=1, MODE_ID=blob.id)
        check(commit)
        commit.force()
    finally:
        framebuffer.drop()
        blob.drop()


def remember_console(hardware: Hardware) -> None:
    for thing in hardware.stateful():
        hardware.console[thing] = thing.state
        hardware.hold_references(thing, thing.state)


def show_console(hardware: Hardware) -> None:
    """Put the console's modes and framebuffers back, on the displays that are still there."""
    if hardware.unregistered:
        return
    commit = Commit(hardware)
    for thing in hardware.stateful():
        first, state = hardware.console.get(thing, thing.defaults), commit.touch(thing)
        state.update({name: first[name] for name in _SET_BY_THE_CONSOLE if name in first})
        if isinstance(thing, Connector):
            state["link-status"] = LINK_GOOD
            if thing.removed:
                state.update(CRTC_ID=0, encoder=0)
    for crtc in hardware.crtcs:
        if not commit.connectors_on(crtc):
            commit.switch_off(crtc)
            for plane in crtc.planes:
                if commit.new[plane]["CRTC_ID"] == crtc.id:
                    commit.clear(plane)
        old, new = crtc.state, commit.new[crtc]
        if (old["ACTIVE"], commit.mode_of(old)) != (new["ACTIVE"], commit.mode_of(new)):
            commit.modesets.add(crtc)
    commit.force()


def restore_console(hardware: Hardware) -> None:
    """Show the console once the last file has closed."""
    show_console(hardware)
    for connector in hardware.connectors:
        hardware.probe(connector)
    for buffer in hardware.buffers.values():
        buffer.unshare()
