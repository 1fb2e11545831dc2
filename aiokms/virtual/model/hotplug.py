"""A virtual card's stand-in for the kernel's uevents."""

from __future__ import annotations

import os
from contextlib import AbstractContextManager


class Notices:
    """Implements `HotplugSource`. It is among the `listeners` until it is closed."""

    def __init__(self, lock: AbstractContextManager[object], listeners: list[Notices]) -> None:
        self._lock = lock
        self._listeners = listeners
        self._fd = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        with lock:
            listeners.append(self)

    def fileno(self) -> int:
        return self._fd

    def post(self) -> None:
        os.eventfd_write(self._fd, 1)

    def drain(self) -> bool:
        try:
            os.eventfd_read(self._fd)
        except BlockingIOError:
            return False
        return True

    def close(self) -> None:
        with self._lock:
            self._listeners.remove(self)
            os.close(self._fd)
