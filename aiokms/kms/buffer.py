"""Memory that a card can show: dumb buffers, and dma-bufs from elsewhere."""

from __future__ import annotations

import errno
import mmap
import os
from contextlib import suppress
from typing import Any

from numpy.typing import NDArray

from ..errors import IoctlError
from ..pixels import Format, Surface, dumb_geometry, plane_layout
from ..uapi.ioctls import Ioctl
from ..uapi.structs import (
    drm_mode_create_dumb,
    drm_mode_map_dumb,
    drm_prime_handle,
)
from .checks import because, integer
from .file import DrmFile
from .resource import QuickResource, check_open, file_of


class Buffer(QuickResource):
    """Memory known to the card. A framebuffer made of it keeps it alive after `close`."""

    def __init__(self, file: DrmFile, handle: int, size: int) -> None:
        self.handle = handle
        """The GEM handle."""
        self.size = size
        """In bytes."""
        super().__init__(file)
        file.gem_handles.hold(handle)

    def export(self) -> int:
        """Return a new dma-buf fd for this memory. The caller closes it.

        Raises `ClosedError`, and `IoctlError` if the driver shares no buffers.
        """
        check_open(self)
        return _export(self)

    def _release(self) -> None:
        self._file.gem_handles.drop(self.handle)

    def __repr__(self) -> str:
        return f"<Buffer {self.handle}, {self.size} bytes>"


def _export(buffer: Buffer) -> int:
    prime = drm_prime_handle(buffer.handle, os.O_CLOEXEC | os.O_RDWR)
    file_of(buffer).call(Ioctl.PRIME_HANDLE_TO_FD, prime, buffer)
    return int(prime.fd)


def map_for_reading(buffer: Buffer) -> mmap.mmap:
    """This works on a closed buffer too, for as long as a framebuffer holds its handle."""
    fd = _export(buffer)
    try:
        return mmap.mmap(fd, buffer.size, prot=mmap.PROT_READ)
    finally:
        os.close(fd)


def import_buffer(file: DrmFile, fd: int) -> Buffer:
    prime = drm_prime_handle(fd=fd)
    with file.gem_handles.lock:
        file.call(Ioctl.PRIME_FD_TO_HANDLE, prime, f"fd {fd}")
        return Buffer(file, prime.handle, os.fstat(fd).st_size)


class DumbBuffer(Buffer):
    """A mapped buffer that the CPU draws into. Reading it can be very slow."""

    def __init__(self, file: DrmFile, width: int, height: int, format: Format) -> None:
        self.width = integer(width, "width", 1)
        self.height = integer(height, "height", 1)
        self.format = format
        width, height = self.width, self.height
        columns, rows, bpp = dumb_geometry(format, width, height)
        create = drm_mode_create_dumb(integer(rows, "the height of all planes"), columns, bpp)
        subject = f"a {width}x{height} {format} buffer ({columns * rows * bpp / 8e6:.1f} MB)"
        try:
            file.call(Ioctl.MODE_CREATE_DUMB, create, subject)
        except IoctlError as error:
            if error.errno != errno.EINVAL:
                raise
            cause = "it is too large" + f", or the driver has no buffers of {bpp} bpp" * (bpp != 32)
            raise because(error, cause) from None
        self.pitch: int = create.pitch
        """Bytes from one row to the next, which may be more than the pixels need."""
        self._memory: mmap.mmap | None = None
        super().__init__(file, create.handle, create.size)
        try:
            pitches, offsets = dumb_layout(self)
            self._memory = self._map_dumb(subject)
            self._surface = Surface(self._memory, format, width, height, pitches, offsets)
        except BaseException:
            self.close()
            raise

    def _map_dumb(self, subject: str) -> mmap.mmap:
        where = drm_mode_map_dumb(self.handle)
        self._file.call(Ioctl.MODE_MAP_DUMB, where, subject)
        try:
            return self._file.dispatcher.card.mmap(where.offset, self.size)
        except OSError as error:
            raise IoctlError(error.errno, f"cannot map {subject}: {error.strerror}") from None

    @property
    def pixels(self) -> NDArray[Any]:
        """A view of the first plane. It stays safe to use after `close`."""
        return self.planes[0]

    @property
    def planes(self) -> tuple[NDArray[Any], ...]:
        """A view of each plane, such as Y and UV for NV12."""
        return dumb_surface(self).planes

    def _release(self) -> None:
        self.__dict__.pop("_surface", None)
        memory, self._memory = self._memory, None
        if memory is not None:
            with suppress(BufferError):  # A live view keeps it mapped until that is collected.
                memory.close()
        super()._release()

    def __repr__(self) -> str:
        return f"<DumbBuffer {self.width}x{self.height} {self.format}>"


def dumb_layout(buffer: DumbBuffer) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The pitches and the offsets of its planes."""
    return plane_layout(buffer.format, buffer.width, buffer.height, buffer.pitch)


def dumb_surface(buffer: DumbBuffer) -> Surface:
    check_open(buffer)
    return buffer._surface
