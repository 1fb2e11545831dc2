"""Sync objects. As in the kernel they belong to no card, so they have a lock of their own."""

from __future__ import annotations

import os
import threading
import weakref
from collections.abc import Callable, Sequence

from .fences import InFence, is_ready
from .waker import Waker

lock = threading.RLock()


class SyncFile:
    """Our copy of a sync file that had not signalled when it was imported."""

    def __init__(self, fd: int) -> None:
        self.fd = os.dup(fd)
        weakref.finalize(self, os.close, self.fd)


Fence = Sequence[SyncFile]
"""It has signalled when all its parts have. So one with no parts has."""


def unsignalled(fence: Fence) -> Fence:
    return [part for part in fence if not is_ready(part.fd)]


class SyncObject:
    def __init__(self) -> None:
        # The fence of each point includes the earlier ones. A binary object has only point 0.
        self._points: list[tuple[int, Fence]] = []
        self.waiters: list[Waiter] = []

    def fence_at(self, point: int) -> Fence | None:
        if not point:
            return self._points[-1][1] if self._points else None
        return next((fence for number, fence in self._points if number >= point), None)

    @property
    def last_submitted(self) -> int:
        return self._points[-1][0] if self._points else 0

    @property
    def last_signalled(self) -> int:
        return max((number for number, fence in self._points if not unsignalled(fence)), default=0)

    def put(self, fence: Fence | None, point: int = 0) -> None:
        """Add a point. Point 0 replaces all that the object holds."""
        if fence is None or not point:
            self._points = [] if fence is None else [(0, fence)]
        else:
            whole = unsignalled(list(dict.fromkeys([*(self.fence_at(0) or ()), *fence])))
            self._points.append((max(point, self.last_submitted), whole))
            while len(self._points) > 1 and not unsignalled(self._points[1][1]):
                del self._points[0]
        for waiter in self.waiters.copy():
            waiter.take_fence()


class Waiter:
    """Keeps the first fence that a point gets, whatever happens to the sync object afterwards."""

    def __init__(
        self, sync: SyncObject, point: int, waker: Waker, *, only_submitted: bool = False
    ) -> None:
        self.reached = False
        self.on_reached: Callable[[], None] = lambda: None
        self._sync, self._point, self._waker = sync, point, waker
        self._only_submitted = only_submitted
        self._parts: list[InFence] | None = None
        sync.waiters.append(self)
        self.take_fence()

    def take_fence(self) -> None:
        fence = self._sync.fence_at(self._point)
        if fence is not None:
            self._sync.waiters.remove(self)
            needed = () if self._only_submitted else unsignalled(fence)
            self._parts = [InFence(part.fd, self._waker) for part in needed]
            self.poll()

    def poll(self) -> bool:
        parts = self._parts
        if not self.reached and parts is not None and all(is_ready(part.fd) for part in parts):
            self.reached = True
            self.close()
            self.on_reached()
        return self.reached

    def waits_for_fence_in(self, sync: SyncObject) -> bool:
        return self._sync is sync and self._parts is None

    def close(self) -> None:
        if self in self._sync.waiters:
            self._sync.waiters.remove(self)
        for part in self._parts or ():
            part.close()
        self._parts = None
