"""Buffers, framebuffers and blobs, which live for as long as something refers to them."""

from __future__ import annotations

import mmap
import os
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, TypeVar

from ...pixels import Format
from ...pixels.catalog import SPECS
from ...uapi import constants as c
from .modes import Timing


class Counted:
    """Counts references itself, so that its id is freed at the same moment as in the kernel."""

    def __init__(self, forget: Callable[[Any], object]) -> None:
        self.references = 0
        self._forget = forget

    def hold(self) -> None:
        self.references += 1

    def drop(self) -> None:
        self.references -= 1
        if not self.references:
            self.free()

    def free(self) -> None:
        self._forget(self)


T = TypeVar("T", bound=Counted)


@contextmanager
def held(thing: T) -> Iterator[T]:
    """Free a new blob or framebuffer afterwards, unless the new state refers to it."""
    thing.hold()
    try:
        yield thing
    finally:
        thing.drop()


class Blob(Counted):
    kind: ClassVar = c.MODE_OBJECT_BLOB

    def __init__(self, id: int, data: bytes, forget: Callable[[Blob], None]) -> None:
        super().__init__(forget)
        self.id = id
        self.data = data

    @cached_property
    def mode(self) -> Timing:
        return Timing.unpack(self.data).checked()


class Buffer(Counted):
    """A GEM object. It gets an fd only when it is shared, so that an idle card holds none."""

    def __init__(self, size: int, offset: int, forget: Callable[[Buffer], object]) -> None:
        super().__init__(forget)
        self.size = size
        self.offset = offset
        self.charged = 0  # Against the memory limit.
        self.imported = False
        self.identity: tuple[int, int] | None = None
        self._fd = -1
        self._close_fd: Callable[[], object] = lambda: None
        self._memory: mmap.mmap | None = None

    @property
    def memory(self) -> mmap.mmap:
        if self._memory is None:
            access = mmap.ACCESS_READ if self.imported else mmap.ACCESS_WRITE
            self._memory = mmap.mmap(self._fd, self.size, access=access)
        return self._memory

    def attach(self, fd: int) -> None:
        """Take over an fd as the storage."""
        self._fd = fd
        self._close_fd = weakref.finalize(self, os.close, fd)
        self.identity = identity_of(fd)

    def share(self) -> int:
        """Return the fd of the storage, which stays the buffer's."""
        if self._fd < 0:
            self.attach(os.memfd_create("aiokms-virtual-buffer"))
            os.ftruncate(self._fd, self.size)
            if self._memory is not None:
                with self._memory as private:
                    self._memory = None
                    self.memory[:] = private
        return self._fd

    def unshare(self) -> None:
        """Move the contents to private memory, and close the fd."""
        if self._fd >= 0:
            private = mmap.mmap(-1, self.size)
            private[:] = self.memory
            self._release()
            self._memory = private

    def _release(self) -> None:
        if self._memory is not None:
            self._memory.close()
        self._close_fd()
        self._fd, self._memory, self.identity = -1, None, None

    def free(self) -> None:
        self._release()
        super().free()


def identity_of(fd: int) -> tuple[int, int]:
    status = os.fstat(fd)
    return status.st_dev, status.st_ino


class Extent(NamedTuple):
    """Where one plane of a framebuffer lies."""

    buffer: Buffer
    offset: int
    pitch: int
    end: int


def plane_sizes(fourcc: int, width: int, height: int) -> list[tuple[int, int]]:
    """Return the bytes in a row, and the rows, of each plane. Empty if the layout is unknown."""
    spec = SPECS.get(Format.parse(fourcc))
    return [
        (-(-width // plane.x_step) * plane.sample_size, -(-height // plane.y_step))
        for plane in (spec.planes if spec else ())
    ]


class Framebuffer(Counted):
    kind: ClassVar = c.MODE_OBJECT_FB

    def __init__(
        self,
        id: int,
        size: tuple[int, int],
        fourcc: int,
        modifier: int,
        extents: Sequence[Extent],
        forget: Callable[[Framebuffer], None],
    ) -> None:
        super().__init__(forget)
        self.id = id
        self.width, self.height = size
        self.fourcc = fourcc
        self.modifier = modifier
        self.extents = extents
        self.watchers = 0
        self._copies: list[bytearray] = []
        for extent in extents:
            extent.buffer.hold()

    def remember(self) -> None:
        """Keep a copy of the pixels. To copy and compare is faster than a checksum, and exact."""
        if not self._copies:
            self._copies = [bytearray(extent.end - extent.offset) for extent in self.extents]
        for copy, (buffer, offset, _, end) in zip(self._copies, self.extents, strict=True):
            memoryview(copy)[:] = memoryview(buffer.memory)[offset:end]

    def was_written(self) -> bool:
        """Whether the pixels differ from those remembered."""
        for copy, (buffer, offset, _, end) in zip(self._copies, self.extents, strict=True):
            # Unlike ==, this is one memcmp.
            if not copy.startswith(memoryview(buffer.memory)[offset:end]):
                return True
        return False

    def free(self) -> None:
        for extent in self.extents:
            extent.buffer.drop()
        super().free()

    def __str__(self) -> str:
        return f"framebuffer {self.id} ({self.width}x{self.height} {Format.parse(self.fourcc)})"
