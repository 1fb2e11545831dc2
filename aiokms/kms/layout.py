"""The layout of a framebuffer: as a user gives it, and as the kernel tells it."""

from __future__ import annotations

import errno
from collections.abc import Sequence
from dataclasses import dataclass

from ..errors import InvalidArgumentError, IoctlError
from ..pixels import Format
from ..pixels.layout import check_layout
from ..uapi import constants as drm
from ..uapi.ioctls import Ioctl
from ..uapi.structs import drm_mode_fb_cmd, drm_mode_fb_cmd2
from .buffer import Buffer, DumbBuffer, dumb_layout
from .checks import integer, listed
from .file import DrmFile
from .queries import read_plane_formats, read_plane_modifiers

LEGACY_FORMATS = {  # by depth and bits per pixel
    (8, 8): "C8",
    (15, 16): "XRGB1555",
    (16, 16): "RGB565",
    (24, 24): "RGB888",
    (24, 32): "XRGB8888",
    (30, 32): "XRGB2101010",
    (32, 32): "ARGB8888",
}


@dataclass(frozen=True)
class FramebufferInfo:
    """How a framebuffer's memory is laid out."""

    width: int
    height: int
    format: Format
    pitches: tuple[int, ...]
    offsets: tuple[int, ...]
    modifier: int | None = None
    """`None` where the layout is the driver's implicit one."""
    interlaced: bool = False
    """As far as the kernel tells: Linux 6.12 never does."""


def lay_out(
    buffers: Sequence[Buffer],
    width: int | None,
    height: int | None,
    format: str | int | None,
    pitches: Sequence[int] | None,
    offsets: Sequence[int] | None,
    modifier: int | None,
    interlaced: bool,
) -> FramebufferInfo:
    """Check the arguments of `Device.add_framebuffer`, and fill in what dumb buffers know."""
    pitches, offsets = (None if each is None else listed(each) for each in (pitches, offsets))
    dumb = [each for each in buffers if isinstance(each, DumbBuffer)]
    if dumb and len(dumb) == len(buffers):
        width = dumb[0].width if width is None else width
        height = dumb[0].height if height is None else height
        format = dumb[0].format if format is None else format
        if pitches is None and len(dumb) == 1:
            pitches, own_offsets = dumb_layout(dumb[0])
            offsets = offsets or own_offsets
        elif pitches is None:
            pitches = [each.pitch for each in dumb]
    if width is None or height is None or format is None or pitches is None:
        raise InvalidArgumentError(
            "a framebuffer needs a width, a height, a format and pitches, except from a DumbBuffer"
        )
    offsets = [0] * len(pitches) if offsets is None else offsets
    planes = len(pitches)
    if not 1 <= planes <= 4 or len(offsets) != planes or len(buffers) not in (1, planes):
        raise InvalidArgumentError(
            "each of one to four planes needs a pitch, an offset and a buffer (or one for all), "
            f"not {planes} pitches, {len(offsets)} offsets and {len(buffers)} buffers"
        )
    implicit = modifier is None or modifier == drm.FORMAT_MOD_INVALID  # GBM's value for none.
    return FramebufferInfo(
        integer(width, "width", 1),
        integer(height, "height", 1),
        Format.parse(format),
        tuple(integer(each, "a pitch", 1) for each in pitches),
        tuple(integer(each, "an offset") for each in offsets),
        None if implicit else integer(modifier, "modifier", most=(1 << 64) - 1),
        bool(interlaced),
    )


def find_fault(file: DrmFile, buffers: Sequence[Buffer], info: FramebufferInfo) -> str | None:
    """Say why the kernel refuses this framebuffer, where that can be told from outside."""
    planes = file.list_planes()
    formats = dict.fromkeys(each for id in planes for each in read_plane_formats(file, id))
    if info.format not in formats:
        return f"no plane of this card shows {info.format}, only {', '.join(formats)}"
    limits = file.list_objects().info
    least, most = (limits.min_width, limits.min_height), (limits.max_width, limits.max_height)
    if not (least[0] <= info.width <= most[0] and least[1] <= info.height <= most[1]):
        return "this card takes sizes from {}x{} to {}x{}".format(*least, *most)
    if info.modifier:
        offered = (read_plane_modifiers(file, id).get(info.format, ()) for id in planes)
        if not any(info.modifier in each for each in offered):
            return f"no plane of this card shows {info.format} with modifier {info.modifier:#x}"
    elif info.format.bits_per_pixel:
        size = max(buffer.size for buffer in buffers)
        try:
            check_layout(info.format, info.width, info.height, info.pitches, info.offsets, size)
        except InvalidArgumentError as error:
            return str(error)
    return None


def legacy_info(reply: drm_mode_fb_cmd) -> FramebufferInfo:
    format = Format.parse(LEGACY_FORMATS.get((reply.depth, reply.bpp), 0))
    return FramebufferInfo(reply.width, reply.height, format, (reply.pitch,), (0,))


def describe_framebuffer(file: DrmFile, id: int) -> FramebufferInfo:
    subject = f"framebuffer {id}"
    reply = drm_mode_fb_cmd2(id)
    try:
        file.call(Ioctl.MODE_GETFB2, reply, subject)
    except IoctlError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTTY):  # Before Linux 5.7.
            raise
        old_reply = drm_mode_fb_cmd(id)
        file.call(Ioctl.MODE_GETFB, old_reply, subject)
        handles, info = [old_reply.handle], legacy_info(old_reply)
    else:
        count = sum(map(bool, reply.pitches))
        handles = list(reply.handles)
        info = FramebufferInfo(
            reply.width,
            reply.height,
            Format.parse(reply.pixel_format),
            tuple(reply.pitches[:count]),
            tuple(reply.offsets[:count]),
            reply.modifier[0] if reply.flags & drm.MODE_FB_MODIFIERS else None,
            bool(reply.flags & drm.MODE_FB_INTERLACED),
        )
    # The query opened new handles. Left open, they would keep the memory from being freed.
    for handle in set(handles) - {0}:
        file.close_gem_handle(handle)
    return info
