"""Framebuffers: buffers with a size and a format, which planes can show."""

from __future__ import annotations

import ctypes
import errno
import threading
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

from numpy.typing import NDArray

from ..errors import InvalidArgumentError, IoctlError, UnsupportedError
from ..pixels import Format, Image, Rect, Surface, clip_rect
from ..uapi import constants as drm
from ..uapi.ioctls import Ioctl
from ..uapi.structs import (
    drm_clip_rect,
    drm_mode_closefb,
    drm_mode_fb_cmd,
    drm_mode_fb_cmd2,
    drm_mode_fb_dirty_cmd,
)
from .buffer import Buffer, DumbBuffer, dumb_layout, dumb_surface, map_for_reading
from .checks import because, integer
from .file import DrmFile
from .ids import FramebufferId
from .layout import LEGACY_FORMATS, FramebufferInfo, find_fault, legacy_info
from .resource import Resource, check_open, close_resource, file_of, is_open


class Framebuffer(Resource):
    """A picture that a plane can show. Free it with `aclose` or `async with`.

    Once it is closed, using it raises `ClosedError`. Its numpy views stay safe.
    """

    _object_type = drm.MODE_OBJECT_FB

    def __init__(
        self,
        file: DrmFile,
        id: int,
        info: FramebufferInfo,
        buffers: Sequence[Buffer],
        owns_buffer: bool = False,
    ) -> None:
        self.id = FramebufferId(id)
        self.width, self.height, self.format = info.width, info.height, info.format
        self.buffers = tuple(buffers)
        """The buffer of each plane."""
        self.pitches = info.pitches
        """For each plane, the bytes from one row to the next."""
        self.offsets = info.offsets
        """For each plane, where in its buffer it starts."""
        self.modifier = info.modifier
        """`None` where the layout is the driver's implicit one."""
        self._owned_buffer = self.buffers[0] if owns_buffer else None
        self._in_kernel = True
        self._closing = threading.Lock()
        super().__init__(file)
        for buffer in self.buffers:
            file.gem_handles.hold(buffer.handle)  # A screenshot reads through the handle.

    async def aclose(self, *, keep_on_screen: bool = False) -> None:
        """Free it, in a worker thread. Closing twice, or after the device, does nothing.

        A plane that shows it is turned off, and on some drivers the CRTC too. With
        `keep_on_screen` it stays until it is replaced. That needs Linux 6.8: otherwise
        `UnsupportedError` is raised, and it stays open.
        """
        close = self._close_but_keep_on_screen if keep_on_screen else partial(close_resource, self)
        await self._file.dispatcher.in_thread(close)

    async def __aenter__(self) -> Framebuffer:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()

    def _close_but_keep_on_screen(self) -> None:
        with self._closing:
            if not is_open(self) or not self._in_kernel:
                return
            try:
                self._file.release(Ioctl.MODE_CLOSEFB, drm_mode_closefb(self.id), self)
            except IoctlError as error:
                if error.errno not in (errno.EINVAL, errno.ENOTTY):
                    raise
                raise UnsupportedError("keep_on_screen needs Linux 6.8 or later") from None
            self._in_kernel = False
        close_resource(self)

    @property
    def pixels(self) -> NDArray[Any]:
        """As `Frame.pixels`. Raises `UnsupportedError` unless it is made of a dumb buffer."""
        return surface_of(self).pixels

    @property
    def planes(self) -> tuple[NDArray[Any], ...]:
        """A view of each plane, such as Y and UV for NV12. Raises as `pixels`."""
        return surface_of(self).planes

    def fill(self, color: Sequence[int], rect: Sequence[int] | None = None) -> None:
        """As `Frame.fill`."""
        surface_of(self).fill(color, rect)

    def blit(
        self,
        image: Image,
        at: Sequence[int] = (0, 0),
        *,
        order: str | None = None,
        size: Sequence[int] | None = None,
        source: Sequence[int] | None = None,
        blend: bool = False,
        alpha: float = 1.0,
    ) -> None:
        """As `Frame.blit`."""
        surface_of(self).blit(
            image, at, order=order, size=size, source=source, blend=blend, alpha=alpha
        )

    async def mark_dirty(self, rects: Iterable[Sequence[int]] | None = None) -> None:
        """Tell the driver that parts of it, or all, were drawn while it was on screen.

        USB, SPI and virtual displays show such drawing only then. Others need nothing.
        Raises `InvalidArgumentError` unless each rectangle is (x, y, width, height).
        """
        check_open(self)
        clipped = [] if rects is None else clip_rects(rects, self.width, self.height)
        await self._file.dispatcher.in_thread(lambda: send_dirty(self, clipped))

    def _release(self) -> None:
        try:
            with self._closing:
                if self._in_kernel:
                    self._file.release(Ioctl.MODE_RMFB, ctypes.c_uint(self.id), self)
        finally:
            for buffer in self.buffers:
                self._file.gem_handles.drop(buffer.handle)
            if self._owned_buffer is not None:
                self._owned_buffer.close()

    def __repr__(self) -> str:
        return f"<Framebuffer {self.id} {self.width}x{self.height} {self.format}>"


def owned_buffer(framebuffer: Framebuffer) -> Buffer | None:
    """The buffer that was made for it, and closes with it."""
    return framebuffer._owned_buffer


def _whole_dumb_buffer(framebuffer: Framebuffer) -> DumbBuffer | None:
    first = framebuffer.buffers[0]
    if not isinstance(first, DumbBuffer):
        return None
    if first is owned_buffer(framebuffer):  # It was made to fit, so spare each frame the checks.
        return first
    if set(framebuffer.buffers) != {first}:
        return None
    shape = framebuffer.width, framebuffer.height, framebuffer.format
    same_layout = dumb_layout(first) == (framebuffer.pitches, framebuffer.offsets)
    return first if same_layout and (first.width, first.height, first.format) == shape else None


def surface_of(framebuffer: Framebuffer) -> Surface:
    """Its pixels, to draw into."""
    check_open(framebuffer)
    if (buffer := _whole_dumb_buffer(framebuffer)) is None:
        raise UnsupportedError(
            f"{framebuffer!r} is not one whole dumb buffer: draw into its buffers"
        )
    return dumb_surface(buffer)


def readable_surface(framebuffer: Framebuffer) -> Surface:
    """Its pixels, to read. Unlike `surface_of`, this also takes a linear dma-buf."""
    check_open(framebuffer)
    if (buffer := _whole_dumb_buffer(framebuffer)) and is_open(buffer):
        return dumb_surface(buffer)
    if framebuffer.modifier or len({each.handle for each in framebuffer.buffers}) > 1:
        raise UnsupportedError(f"cannot read {framebuffer!r}: it is tiled, or in several buffers")
    try:
        memory = map_for_reading(framebuffer.buffers[0])
    except OSError as error:
        raise UnsupportedError(f"cannot read {framebuffer!r}: {error}") from None
    shape = framebuffer.format, framebuffer.width, framebuffer.height
    return Surface(memory, *shape, framebuffer.pitches, framebuffer.offsets)


def send_dirty(framebuffer: Framebuffer, rects: Sequence[Rect]) -> bool:
    """Return whether the driver has a use for it. This can sleep in the kernel."""
    if len(rects) > drm.MODE_FB_DIRTY_MAX_CLIPS:
        rects = ()
    clips = (drm_clip_rect * len(rects))(
        *(drm_clip_rect(x, y, x + w, y + h) for x, y, w, h in rects)
    )
    address = ctypes.addressof(clips) if rects else 0
    dirty = drm_mode_fb_dirty_cmd(framebuffer.id, num_clips=len(rects), clips_ptr=address)
    try:
        file_of(framebuffer).call(Ioctl.MODE_DIRTYFB, dirty, framebuffer)
    except IoctlError as error:
        if error.errno != errno.ENOSYS:
            raise
        return False
    return True


def clip_rects(rects: Iterable[Sequence[int]], width: int, height: int) -> list[Rect]:
    if not isinstance(rects, Iterable):
        raise InvalidArgumentError(f"expected a list of (x, y, width, height), not {rects!r}")
    return [clipped for rect in rects if (clipped := clip_rect(rect, width, height))]


def _add(
    file: DrmFile,
    request: Ioctl,
    argument: object,
    buffers: Sequence[Buffer],
    info: FramebufferInfo,
) -> None:
    subject = f"a {info.width}x{info.height} {info.format} framebuffer"
    try:
        file.call(request, argument, subject)
    except IoctlError as error:
        refused = error.errno in (errno.EINVAL, errno.ENOENT)
        if refused and (fault := find_fault(file, buffers, info)):
            raise because(error, fault) from None
        raise


def add_framebuffer(
    file: DrmFile, buffers: Sequence[Buffer], info: FramebufferInfo, owns_buffer: bool = False
) -> Framebuffer:
    buffers = [*buffers] * (len(info.pitches) // len(buffers))
    add = drm_mode_fb_cmd2(0, info.width, info.height, info.format.fourcc)
    add.flags = drm.MODE_FB_INTERLACED if info.interlaced else 0
    # A driver without modifiers refuses the flag even for a linear buffer, so leave it out.
    if info.modifier or (info.modifier == 0 and file.capability("ADDFB2_MODIFIERS")):
        add.flags |= drm.MODE_FB_MODIFIERS
    for index, buffer in enumerate(buffers):
        add.handles[index] = buffer.handle
        add.pitches[index], add.offsets[index] = info.pitches[index], info.offsets[index]
        add.modifier[index] = info.modifier or 0
    _add(file, Ioctl.MODE_ADDFB2, add, buffers, info)
    return Framebuffer(file, add.fb_id, info, buffers, owns_buffer)


def add_legacy_framebuffer(file: DrmFile, buffer: DumbBuffer, depth: int, bpp: int) -> Framebuffer:
    depth, bpp = integer(depth, "depth"), integer(bpp, "bpp")
    if (depth, bpp) not in LEGACY_FORMATS:
        raise InvalidArgumentError(
            f"no format has depth {depth} and {bpp} bpp; these do: {list(LEGACY_FORMATS)}"
        )
    add = drm_mode_fb_cmd(0, buffer.width, buffer.height, buffer.pitch, bpp, depth, buffer.handle)
    info = legacy_info(add)
    _add(file, Ioctl.MODE_ADDFB, add, [buffer], info)
    return Framebuffer(file, add.fb_id, info, [buffer])


def create_framebuffer(file: DrmFile, width: int, height: int, format: Format) -> Framebuffer:
    """Make one with a dumb buffer of its own."""
    buffer = DumbBuffer(file, width, height, format)
    info = FramebufferInfo(width, height, format, *dumb_layout(buffer))
    try:
        return add_framebuffer(file, [buffer], info, owns_buffer=True)
    except BaseException:
        buffer.close()
        raise
