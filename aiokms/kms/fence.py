"""Fences: file descriptors that turn readable when the hardware has done something."""

from __future__ import annotations

import os
from collections.abc import Callable, Generator
from typing import Any

from ..errors import ClosedError, FlipTimeoutError
from ..events.commits import FENCED_FLIP_TIMEOUT_NS
from ..events.waits import Pending
from .file import DrmFile
from .resource import QuickResource, check_open


class Fence(QuickResource):
    """A sync file. `await fence` returns once it has signalled; its fd can go to a GPU.

    The wait raises `FlipTimeoutError` after 30 s, and `ClosedError` if the fence is closed.
    """

    def __init__(self, file: DrmFile, fd: int, timeout_ns: int = FENCED_FLIP_TIMEOUT_NS) -> None:
        self._fd = fd
        self._timeout_ns = timeout_ns
        self._signalled: Pending[None] = Pending(file.dispatcher.waits)
        self._unwatch: Callable[[], object] | None = None
        super().__init__(file)

    def fileno(self) -> int:
        """The sync file's fd. Raises `ClosedError` once the fence is closed."""
        check_open(self)
        return self._fd

    def __await__(self) -> Generator[Any, None, None]:
        dispatcher = self._file.dispatcher
        if self._unwatch is None and not self._signalled.done:
            self._unwatch = dispatcher.loop.watch(self._fd, lambda: self._settle(None))
            dispatcher.timers.start_in(self._timeout_ns, self._time_out)
        return self._signalled.__await__()

    def _time_out(self) -> None:
        self._settle(
            FlipTimeoutError(f"{self!r} was not signalled within {self._timeout_ns / 1e9:g} s")
        )

    def _settle(self, result: Exception | None) -> None:
        self._signalled.settle(result)
        if self._unwatch is not None:
            self._file.dispatcher.timers.stop(self._time_out)
            self._unwatch()
            self._unwatch = None

    def _release(self) -> None:
        self._settle(ClosedError(f"{self!r} is closed"))
        os.close(self._fd)

    def __repr__(self) -> str:
        return f"<Fence fd {self._fd}>"
