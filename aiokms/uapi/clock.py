"""The system's monotonic clock, with alarms that are exact to the nanosecond.

Event loops round their timeouts to milliseconds, which is too coarse for pacing. A timerfd is not.
"""

from __future__ import annotations

import ctypes
import os
import time
from contextlib import AbstractContextManager, nullcontext, suppress

_libc = ctypes.CDLL(None, use_errno=True)
_TFD_TIMER_ABSTIME = 1
_Itimerspec = ctypes.c_long * 4


def _checked(result: int) -> int:
    if result < 0:
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code))
    return result


class TimerFd:
    """A one-shot timerfd on the monotonic clock."""

    def __init__(self) -> None:
        flags = os.O_NONBLOCK | os.O_CLOEXEC
        self._fd = _checked(_libc.timerfd_create(time.CLOCK_MONOTONIC, flags))

    def fileno(self) -> int:
        return self._fd

    def set(self, deadline_ns: int | None) -> None:
        """Be unreadable until the deadline, or for good with `None`."""
        # A time of zero disarms the timer.
        when = 0 if deadline_ns is None else max(deadline_ns, 1)
        spec = _Itimerspec(0, 0, *divmod(when, 1_000_000_000))
        _checked(_libc.timerfd_settime(self._fd, _TFD_TIMER_ABSTIME, spec, None))

    def close(self) -> None:
        os.close(self._fd)


class _SystemAlarm(TimerFd):
    _deadline_ns: int | None = None

    def ring_by(self, deadline_ns: int) -> None:
        if self._deadline_ns is None or deadline_ns < self._deadline_ns:
            self._deadline_ns = deadline_ns
            self.set(deadline_ns)

    def relax(self) -> None:
        # Every flip sets a timeout. One needless ring is cheaper than two system calls a frame.
        pass

    def acknowledge(self) -> None:
        self._deadline_ns = None
        with suppress(BlockingIOError):
            os.read(self._fd, 8)


class SystemClock:
    now_ns = staticmethod(time.monotonic_ns)

    def open_alarm(self, *, for_polls: bool = False) -> _SystemAlarm:
        return _SystemAlarm()

    def hold(self) -> AbstractContextManager[object]:
        return nullcontext()
