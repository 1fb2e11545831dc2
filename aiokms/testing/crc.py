"""What vkms really scans out, by the checksum that it makes of every refresh."""

from __future__ import annotations

import errno
import os
import stat
import zlib
from bisect import bisect_left
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import anyio
import numpy as np
from anyio.lowlevel import checkpoint

from ..errors import ClosedError, IoctlError, UnsupportedError
from ..events.parse import widen
from ..events.tasks import enter, uninterrupted
from ..events.waits import Signal
from ..kms.checks import instance, integer
from ..kms.objects import Crtc
from ..kms.resource import file_of
from ..pixels import Image
from .pictures import to_rgb

_DEBUGFS = Path("/sys/kernel/debug/dri")
_LINE_BYTES = 128
# Silence is counted in short naps, so that a guest that stood still does not take that for it.
_NAP_SECONDS, _SILENT_NAPS = 0.1, 20


class Crc(NamedTuple):
    """The checksum of one refresh."""

    sequence: int
    """As in a `FlipEvent`."""
    value: int


def expected_crc(picture: Image) -> int:
    """Return the CRC that vkms gives for this RGB picture, in a format with 8 bits a channel."""
    rgb = to_rgb(picture)
    # It sums 16-bit A, R, G, B. Widening a value to 16 bits repeats its byte.
    argb = np.full((*rgb.shape[:2], 4), 0xFFFF, np.uint16)
    for channel in range(3):
        np.multiply(rgb[..., channel], 257, out=argb[..., 1 + channel], dtype=np.uint16)
    return zlib.crc32(argb.data, 0xFFFF_FFFF) ^ 0xFFFF_FFFF


class KernelCrcs:
    """Collects a vkms CRTC's CRCs inside `async with`, and yields each to `async for`.

    None is dropped, however late it is taken. Waits raise `CrtcOffError` if the CRTC goes off.

    Raises:
        UnsupportedError: On entering, if the card is not vkms or debugfs cannot be read.
        CrtcOffError: On entering, if the CRTC is off.
    """

    def __init__(self, crtc: Crtc) -> None:
        self.seen: list[Crc] = []
        """All that have come, oldest first."""
        self._crtc = instance(crtc, Crtc, "crtc")
        self._file = file_of(crtc)
        self._dispatcher = self._file.dispatcher
        self._arrived = Signal(self._dispatcher.waits)
        self._taken = self._known = 0
        self._entered = self._open = False
        self._fd: int | None = None
        self._unwatch: Callable[[], object] = lambda: None
        self._turn = anyio.Lock()

    async def __aenter__(self) -> KernelCrcs:
        if self._entered:
            raise ClosedError("KernelCrcs can be entered only once: make a new one")
        self._folder = _find_folder(self._crtc)
        self._file.exit_stack.push(self._close)
        self._entered = self._open = True
        await enter(self._restart, self._close)
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._close()

    async def _close(self) -> None:
        self._open = False
        self._file.exit_stack.discard(self._close)
        self._arrived.notify()
        await uninterrupted(self._restart)

    async def _restart(self) -> None:
        """Close the kernel's file, and open it anew unless this is the end."""
        async with self._turn:
            if self._fd is not None:
                self._read()
                self._unwatch()
                os.close(self._fd)
                self._fd = None
            if self._open:
                self._known = self._crtc.last_vblank().sequence
                self._fd = await self._dispatcher.in_thread(lambda: _open_data(self._folder))
                self._unwatch = self._dispatcher.loop.watch(self._fd, self._read)

    def _read(self) -> None:
        assert self._fd is not None
        with suppress(BlockingIOError):
            while line := os.read(self._fd, _LINE_BYTES):
                low, value = (int(word, 16) for word in line.split()[:2])
                self._known = widen(low, self._known)
                self.seen.append(Crc(self._known, value))
        self._arrived.notify()

    async def _wait_until(self, ready: Callable[[], bool]) -> bool:
        if not self._entered:
            raise ClosedError("CRCs are collected only inside `async with`")
        await checkpoint()
        naps = 0
        while self._open and not ready():
            if naps:
                self._crtc.last_vblank()  # Raises if it is off.
            if naps == _SILENT_NAPS:  # vkms stops its CRCs at the end of a writeback.
                await uninterrupted(self._restart)
                naps = 0
                continue
            with anyio.move_on_after(_NAP_SECONDS) as nap:
                await self._arrived
            naps = naps + 1 if nap.cancelled_caught else 0
        return ready()

    def __aiter__(self) -> KernelCrcs:
        return self

    async def __anext__(self) -> Crc:
        if not await self._wait_until(lambda: self._taken < len(self.seen)):
            raise StopAsyncIteration
        self._taken += 1
        return self.seen[self._taken - 1]

    async def at(self, sequence: int) -> Crc:
        """Wait for the CRC of this refresh, or of the next if the kernel skipped it."""
        wanted = (integer(sequence, "sequence", most=2**64 - 1),)
        if not await self._wait_until(lambda: bool(self.seen) and self.seen[-1] > wanted):
            raise ClosedError(f"the collecting of CRCs ended before refresh {sequence}")
        return self.seen[bisect_left(self.seen, wanted)]


def _find_folder(crtc: Crtc) -> Path:
    file = file_of(crtc)
    file.dispatcher.waits.check()
    node = os.fstat(file.dispatcher.card.fileno())
    driver = file.read_version()[0]
    if driver != "vkms" or not stat.S_ISCHR(node.st_mode):
        raise UnsupportedError(
            "CRCs come from the kernel's vkms: mark the test with kms_kernel, "
            "and run `aiokms vm -- pytest --kms-device vkms`"
        )
    return _DEBUGFS / str(os.minor(node.st_rdev)) / f"crtc-{crtc.index}" / "crc"


def _open_data(folder: Path) -> int:
    """This sleeps while a commit holds the CRTC."""
    try:
        (folder / "control").write_text("auto")
        return os.open(folder / "data", os.O_RDONLY | os.O_NONBLOCK)
    except (PermissionError, FileNotFoundError) as error:
        raise UnsupportedError(
            f"cannot read CRCs from {folder}: {error.strerror}. It takes root, and debugfs"
        ) from None
    except OSError as error:
        why = "it has a reader already" if error.errno == errno.EBUSY else error.strerror
        raise IoctlError(error.errno, f"cannot read CRCs from {folder}: {why}") from None
