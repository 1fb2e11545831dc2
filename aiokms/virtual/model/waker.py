"""The fd of a virtual file, which turns readable when the card has work to do."""

from __future__ import annotations

import os
import select

from ...uapi.clock import TimerFd

# A fence is reported only once. Otherwise one signalled fence of several would spin the loop.
_FENCE_EVENTS = select.EPOLLIN | select.EPOLLONESHOT


class Waker:
    """An epoll fd over a timer and the in-fences. It exists only while the file is open."""

    def __init__(self) -> None:
        self.fences: set[int] = set()
        self.descriptors = 0
        self._fds: tuple[select.epoll, TimerFd] | None = None
        self._wake_ns: int | None = None

    def open(self) -> int:
        """Return a new fd to poll. The caller closes it, and then calls `close`."""
        if self._fds is None:
            epoll, timer = self._fds = select.epoll(), TimerFd()
            self._wake_ns = None
            epoll.register(timer.fileno(), select.EPOLLIN)
            for fd in self.fences:
                epoll.register(fd, _FENCE_EVENTS)
        self.descriptors += 1
        return os.dup(self._fds[0].fileno())

    def close(self) -> None:
        self.descriptors -= 1
        if not self.descriptors and self._fds:
            for part in self._fds:
                part.close()
            self._fds = None

    def wake_at(self, wake_ns: int | None) -> None:
        if self._fds and wake_ns != self._wake_ns:
            self._wake_ns = wake_ns
            self._fds[1].set(wake_ns)

    def watch_fence(self, fd: int) -> None:
        self.fences.add(fd)
        if self._fds:
            self._fds[0].register(fd, _FENCE_EVENTS)

    def forget_fence(self, fd: int) -> None:
        self.fences.remove(fd)
        if self._fds:
            self._fds[0].unregister(fd)

    def acknowledge_fences(self) -> None:
        if self._fds and self.fences:
            self._fds[0].poll(0)
