"""The ioctls for framebuffers."""

from __future__ import annotations

import errno
from ctypes import c_uint

from ...pixels import Format
from ...uapi import constants as c
from ...uapi import structs as s
from ..abi import U32_MAX, invalid, refusal
from ..driver.commit import take_off_screen
from ..driver.file import File
from ..model.hardware import Hardware
from ..model.memory import Extent, Framebuffer, plane_sizes

LEGACY_FORMATS = {  # By bits per pixel, and depth.
    (8, 8): "C8",
    (16, 15): "XRGB1555",
    (16, 16): "RGB565",
    (24, 24): "RGB888",
    (32, 24): "XRGB8888",
    (32, 30): "XRGB2101010",
    (32, 32): "ARGB8888",
}
_DEPTHS = {
    **{name: depth for (_, depth), name in LEGACY_FORMATS.items()},
    **dict.fromkeys(("XBGR1555", "RGBX5551", "BGRX5551", "ARGB1555", "ABGR1555"), 15),
    **dict.fromkeys(("BGR888", "XBGR8888", "RGBX8888", "BGRX8888"), 24),
    **dict.fromkeys(("XBGR2101010", "ARGB2101010", "ABGR2101010"), 30),
    **dict.fromkeys(("ABGR8888", "RGBA8888", "BGRA8888"), 32),
    "BGR565": 16,
}
_ANNOTATE_COPY = 0x01


def _check_layout(hardware: Hardware, arg: s.drm_mode_fb_cmd2) -> list[tuple[int, int]]:
    """Return the bytes in a row, and the rows, of each plane."""
    has_modifiers = arg.flags & c.MODE_FB_MODIFIERS
    min_width, max_width, min_height, max_height = hardware.size_limits
    if arg.flags & ~(c.MODE_FB_INTERLACED | c.MODE_FB_MODIFIERS):
        raise invalid("unknown flags")
    if not (min_width <= arg.width <= max_width and min_height <= arg.height <= max_height):
        raise invalid("the size is outside the card's limits")
    if has_modifiers and not hardware.capability("ADDFB2_MODIFIERS"):
        raise invalid("the driver takes no modifiers")
    sizes = plane_sizes(arg.pixel_format, arg.width, arg.height)
    if not (sizes and arg.width and arg.height):
        raise invalid("the format is unknown, or the size is zero")
    for index, (row, rows) in enumerate(sizes):
        if not arg.handles[index]:
            raise invalid(f"plane {index} has no buffer")
        if rows * arg.pitches[index] + arg.offsets[index] > U32_MAX:
            raise refusal(errno.ERANGE, f"plane {index} overflows")
        if arg.pitches[index] < row:
            raise invalid(f"the pitch of plane {index} is shorter than a row")
        if arg.modifier[index] != (arg.modifier[0] if has_modifiers else 0):
            raise invalid("the modifiers differ, or lack their flag")
    for index in range(len(sizes), 4):
        placed = arg.handles[index] or arg.pitches[index] or arg.offsets[index]
        if arg.modifier[index] or (has_modifiers and placed):
            raise invalid(f"the format has no plane {index}")
    return sizes


def create(file: File, arg: s.drm_mode_fb_cmd2) -> Framebuffer:
    """Return a framebuffer that nothing holds yet."""
    hardware = file.hardware
    sizes = _check_layout(hardware, arg)
    layout = arg.pixel_format, arg.modifier[0]
    if not any(layout in plane.layouts for plane in hardware.planes):
        raise invalid("no plane can show the format")
    extents = []
    for index, (row, rows) in enumerate(sizes):
        buffer = file.handles.get(arg.handles[index])
        if buffer is None:
            raise refusal(errno.ENOENT, f"there is no handle {arg.handles[index]}")
        offset, pitch = arg.offsets[index], arg.pitches[index]
        extents.append(Extent(buffer, offset, pitch, offset + pitch * (rows - 1) + row))
        if extents[-1].end > buffer.size:
            raise invalid(f"the buffer is too small for plane {index}")
    return hardware.new_framebuffer((arg.width, arg.height), *layout, extents)


def describe(name: str, width: int, height: int, handle: int, pitch: int) -> s.drm_mode_fb_cmd2:
    fourcc = Format(name).fourcc
    return s.drm_mode_fb_cmd2(0, width, height, fourcc, handles=(handle,), pitches=(pitch,))


def add2(file: File, arg: s.drm_mode_fb_cmd2) -> None:
    framebuffer = create(file, arg)
    framebuffer.hold()
    file.framebuffers[framebuffer.id] = framebuffer
    arg.fb_id = framebuffer.id


def add(file: File, arg: s.drm_mode_fb_cmd) -> None:
    name = LEGACY_FORMATS.get((arg.bpp, arg.depth))
    if name is None:
        raise invalid("no format has that depth and that many bits per pixel")
    full = describe(name, arg.width, arg.height, arg.handle, arg.pitch)
    add2(file, full)
    arg.fb_id = full.fb_id


def get(file: File, arg: s.drm_mode_fb_cmd) -> None:
    framebuffer = file.find(Framebuffer, arg.fb_id)
    if len(framebuffer.extents) > 1:
        raise invalid(f"{framebuffer} has several planes")
    format, extent = Format(framebuffer.fourcc), framebuffer.extents[0]
    arg.width, arg.height, arg.pitch = framebuffer.width, framebuffer.height, extent.pitch
    arg.bpp, arg.depth = format.bits_per_pixel or 0, _DEPTHS.get(format, 0)
    arg.handle = file.new_handle(extent.buffer) if file.is_master else 0


def get2(file: File, arg: s.drm_mode_fb_cmd2) -> None:
    framebuffer = file.find(Framebuffer, arg.fb_id)
    has_modifiers = bool(file.hardware.capability("ADDFB2_MODIFIERS"))
    arg.width, arg.height = framebuffer.width, framebuffer.height
    arg.pixel_format, arg.flags = framebuffer.fourcc, c.MODE_FB_MODIFIERS * has_modifiers
    for field in arg.handles, arg.pitches, arg.offsets, arg.modifier:
        field[:] = (0, 0, 0, 0)
    buffers = dict.fromkeys(extent.buffer for extent in framebuffer.extents)
    handles = {buffer: file.new_handle(buffer) if file.is_master else 0 for buffer in buffers}
    for index, (buffer, offset, pitch, _) in enumerate(framebuffer.extents):
        arg.handles[index], arg.offsets[index], arg.pitches[index] = handles[buffer], offset, pitch
        arg.modifier[index] = framebuffer.modifier * has_modifiers


def _disown(file: File, id: int) -> Framebuffer:
    if id not in file.framebuffers:
        raise refusal(errno.ENOENT, f"the file has no framebuffer {id}")
    return file.framebuffers.pop(id)


def remove(file: File, arg: c_uint) -> None:
    framebuffer = _disown(file, arg.value)
    try:
        take_off_screen(file.hardware, framebuffer, block=True)
    finally:
        framebuffer.drop()


def close(file: File, arg: s.drm_mode_closefb) -> None:
    if not file.hardware.options.close_fb or arg.pad:
        raise invalid("the kernel lacks CLOSEFB, or the padding is not zero")
    _disown(file, arg.fb_id).drop()


def dirty(file: File, arg: s.drm_mode_fb_dirty_cmd) -> None:
    framebuffer = file.find(Framebuffer, arg.fb_id)
    if bool(arg.num_clips) != bool(arg.clips_ptr) or arg.num_clips > c.MODE_FB_DIRTY_MAX_CLIPS:
        raise invalid("the count of clips is wrong")
    if arg.flags & _ANNOTATE_COPY and arg.num_clips % 2:
        raise invalid("the clips of a copy come in pairs")
    # The app draws on screen on purpose, so this is no glitch, even where the ioctl fails.
    if framebuffer.watchers:
        framebuffer.remember()
    file.hardware.recorder.picture_changed = True
    if not file.hardware.options.dirty_fb:
        raise refusal(errno.ENOSYS, "the driver needs no DirtyFB")
