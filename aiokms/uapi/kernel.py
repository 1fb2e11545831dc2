"""The real card: the seam on top of a file descriptor."""

from __future__ import annotations

import fcntl
import mmap
import os
from functools import partial

from . import forks
from .card import HotplugSource
from .clock import SystemClock


class KernelCard:
    """Takes over `fd`, and closes it."""

    clock = SystemClock()

    def __init__(self, fd: int, path: str) -> None:
        self.path = path
        self._fd = forks.withhold(fd)
        # The flag is shared with whoever lent us the file, so `close` puts it back.
        self._was_blocking = os.get_blocking(fd)
        os.set_blocking(fd, False)
        device = os.fstat(fd).st_rdev
        in_sysfs = f"/sys/dev/char/{os.major(device)}:{os.minor(device)}"
        self._in_sysfs = in_sysfs if os.path.lexists(in_sysfs) else None
        # These two run every frame, and partials spare them a Python call.
        self.ioctl = partial(fcntl.ioctl, fd)
        self.read = partial(os.read, fd)

    def fileno(self) -> int:
        return self._fd

    def mmap(self, offset: int, size: int) -> mmap.mmap:
        return forks.map_withheld(self._fd, offset, size)

    def is_present(self) -> bool:
        # Its number goes to no other card for as long as we have it open.
        return self._in_sysfs is None or os.path.lexists(self._in_sysfs)

    def open_hotplug(self) -> HotplugSource | None:
        from .uevent import open_uevents  # `socket` is slow to import

        return open_uevents(os.fstat(self._fd).st_rdev)

    def open_input(self) -> None:
        return None

    def close(self) -> None:
        os.set_blocking(self._fd, self._was_blocking)
        forks.close(self._fd)
