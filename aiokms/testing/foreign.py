"""Reading a framebuffer that another program made."""

from __future__ import annotations

import errno
import fcntl
import mmap
import os
import struct
from contextlib import ExitStack, suppress
from itertools import accumulate

from ..errors import InvalidArgumentError, IoctlError, UnsupportedError
from ..kms.file import DrmFile
from ..pixels import Format, Surface
from ..uapi import constants as drm
from ..uapi.ioctls import Ioctl
from ..uapi.structs import drm_mode_fb_cmd2, drm_mode_map_dumb, drm_prime_handle

# On older chips these tile a buffer without a modifier that says so.
_TILE_IN_SECRET = ("amdgpu", "radeon")
_DMA_BUF_IOCTL_SYNC = 0x4008_6200
_BEGIN_READ, _END_READ = struct.pack("Q", 1), struct.pack("Q", 5)


def copy_framebuffer(file: DrmFile, id: int) -> Surface:
    """Raises `UnsupportedError`, and `IoctlError` with ENOENT if the framebuffer is gone."""
    subject = f"framebuffer {id} of another program"
    reply = drm_mode_fb_cmd2(id)
    file.call(Ioctl.MODE_GETFB2, reply, subject)
    planes = range(sum(map(bool, reply.pitches)))
    ends: dict[int, int] = {}
    for plane in planes:
        end = reply.offsets[plane] + reply.pitches[plane] * reply.height
        ends[reply.handles[plane]] = max(end, ends.get(reply.handles[plane], 0))
    with ExitStack() as stack:
        for handle in ends.keys() - {0}:
            stack.callback(file.close_gem_handle, handle)
        if obstacle := _find_obstacle(file, reply):
            raise UnsupportedError(f"cannot read {subject}: {obstacle}")
        buffers = [_copy_buffer(file, handle, end, subject) for handle, end in ends.items()]
    starts = dict(zip(ends, accumulate(map(len, buffers), initial=0), strict=False))
    offsets = [starts[reply.handles[plane]] + reply.offsets[plane] for plane in planes]
    shape = Format.parse(reply.pixel_format), reply.width, reply.height
    try:
        return Surface(b"".join(buffers), *shape, reply.pitches[: len(planes)], offsets)
    except InvalidArgumentError as error:
        raise UnsupportedError(f"cannot read {subject}: {error}") from None


def _find_obstacle(file: DrmFile, reply: drm_mode_fb_cmd2) -> str | None:
    if not reply.handles[0]:
        return "the kernel lets only root do that. On a virtual card, read the VirtualCard itself"
    if not reply.flags & drm.MODE_FB_MODIFIERS:
        if file.read_version()[0] in _TILE_IN_SECRET:
            return "this driver does not tell whether it is tiled"
    elif reply.modifier[0] != drm.FORMAT_MOD_LINEAR:
        return f"it is tiled or compressed (modifier {reply.modifier[0]:#x}), and not linear"
    return None


def _copy_buffer(file: DrmFile, handle: int, wanted: int, subject: str) -> bytes:
    try:
        return _copy_dmabuf(file, handle, wanted, subject)
    except OSError:
        pass  # Some drivers share no buffers, and others cannot map those that they share.
    try:
        where = drm_mode_map_dumb(handle)
        file.call(Ioctl.MODE_MAP_DUMB, where, subject)
        with file.dispatcher.card.mmap(where.offset, wanted) as memory:
            return memory[:]
    except OSError as error:
        if isinstance(error, IoctlError) and error.errno == errno.ENODEV:
            raise
        reason = os.strerror(error.errno or errno.EIO)
        message = f"cannot read {subject}: the driver does not let the CPU map it ({reason})"
        raise UnsupportedError(message) from None


def _copy_dmabuf(file: DrmFile, handle: int, wanted: int, subject: str) -> bytes:
    prime = drm_prime_handle(handle, os.O_CLOEXEC | os.O_RDWR)
    file.call(Ioctl.PRIME_HANDLE_TO_FD, prime, subject)
    with ExitStack() as stack:
        stack.callback(os.close, prime.fd)
        size = min(wanted, os.fstat(prime.fd).st_size)
        memory = stack.enter_context(mmap.mmap(prime.fd, size, prot=mmap.PROT_READ))
        with suppress(OSError):  # This waits for a GPU that still draws, and flushes caches.
            fcntl.ioctl(prime.fd, _DMA_BUF_IOCTL_SYNC, _BEGIN_READ)
            stack.callback(fcntl.ioctl, prime.fd, _DMA_BUF_IOCTL_SYNC, _END_READ)
        return memory[:]
