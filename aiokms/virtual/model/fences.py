"""Stand-ins for sync files: fds that turn readable."""

from __future__ import annotations

import ctypes
import os
import select

from ...uapi.clock import TimerFd
from ..abi import memory_at
from .waker import Waker


def is_ready(fd: int, events: int = select.POLLIN) -> bool:
    poller = select.poll()
    poller.register(fd, events)
    return bool(poller.poll(0))


def store_fd(address: int, fd: int) -> None:
    memory_at(address, ctypes.c_int32).value = fd


def open_out_fence(address: int) -> TimerFd:
    """Give the caller a fence. It is a timer, so that it can signal while nobody calls the card."""
    timer = TimerFd()
    store_fd(address, os.dup(timer.fileno()))
    return timer


class InFence:
    """A fence that holds up a flip. It wakes the file that made the commit."""

    def __init__(self, fd: int, waker: Waker) -> None:
        self.fd = os.dup(fd)
        self._waker = waker
        waker.watch_fence(self.fd)

    def close(self) -> None:
        self._waker.forget_fence(self.fd)
        os.close(self.fd)
