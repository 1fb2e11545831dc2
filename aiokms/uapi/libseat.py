"""A connection to logind or seatd, through libseat."""

from __future__ import annotations

import ctypes
import errno
import os
import select
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from ctypes import POINTER, c_char_p, c_int, c_void_p
from functools import cache
from typing import Any

from ..errors import UnsupportedError
from . import forks

_Callback = ctypes.CFUNCTYPE(None, c_void_p, c_void_p)
_BACKEND = "LIBSEAT_BACKEND"
_HUNG_UP = select.POLLHUP | select.POLLERR


@cache
def _load() -> ctypes.CDLL:
    try:
        library = ctypes.CDLL("libseat.so.1", use_errno=True)
    except OSError:
        raise UnsupportedError("a seat needs libseat: sudo apt install libseat1") from None
    arguments: dict[str, list[Any]] = {
        "open_seat": [c_void_p],
        "close_seat": [],
        "disable_seat": [],
        "get_fd": [],
        "dispatch": [c_int],
        "open_device": [c_char_p, POINTER(c_int)],
        "close_device": [c_int],
        "switch_session": [c_int],
    }
    for name, types in arguments.items():
        getattr(library, f"libseat_{name}").argtypes = [c_void_p, *types]
    library.libseat_open_seat.restype = c_void_p
    return library


def _last_error() -> OSError:
    code = ctypes.get_errno() or errno.EIO
    return OSError(code, os.strerror(code))


def _checked(result: int) -> int:
    if result < 0:
        raise _last_error()
    return result


def _open_seat(library: ctypes.CDLL, callbacks: object) -> int:
    # Left to itself, libseat ends up forking a seatd of its own, which would keep our files open
    # and cannot work without root. Only this variable holds it back.
    chosen = os.environ.get(_BACKEND)
    try:
        for backend in [chosen] if chosen else ["seatd", "logind"]:
            os.putenv(_BACKEND, backend)
            if seat := library.libseat_open_seat(callbacks, None):
                return int(seat)
    finally:
        if not chosen:
            os.unsetenv(_BACKEND)
    raise _last_error()


class SeatConnection:
    """Any thread may use it. Every call can block, and raises `OSError`.

    It listens in a thread of its own, since libseat may wait for a reply while it dispatches.
    """

    def __init__(self) -> None:
        self.enabled = False
        """Whether the session is the one on screen."""
        self.pauses = 0
        """How often it has been disabled, so that a short pause is not missed."""
        self.broken = False
        self.listeners: set[Callable[[], None]] = set()
        """Called in any thread, when one of the three has changed."""
        self._library = _load()
        self._lock = threading.Condition()
        self._devices: dict[int, int] = {}
        self._owes_answer = False
        self._callbacks = (_Callback * 2)(_Callback(self._enable), _Callback(self._disable))
        self._seat = _open_seat(self._library, self._callbacks)
        self._socket = forks.withhold(self._library.libseat_get_fd(self._seat))
        self._closing = forks.withhold(os.eventfd(0))
        self._thread = threading.Thread(target=self._listen, name="aiokms seat", daemon=True)
        self._thread.start()

    def _enable(self, *_: object) -> None:
        self.enabled = True
        self._announce()

    def _disable(self, *_: object) -> None:
        self.enabled, self._owes_answer = False, True
        self.pauses += 1
        self._announce()

    def _announce(self) -> None:
        with self._lock:
            self._lock.notify_all()
        for listener in tuple(self.listeners):
            listener()

    def _dispatch(self) -> None:
        while self._library.libseat_dispatch(self._seat, 0) > 0 or self._owes_answer:
            # The seat has taken the devices already, so the answer need not wait for the app.
            if self._owes_answer:
                self._owes_answer = False
                self._library.libseat_disable_seat(self._seat)

    def _listen(self) -> None:
        poll = select.poll()
        for fd in self._socket, self._closing:
            poll.register(fd, select.POLLIN)
        ready: dict[int, int] = {}
        while self._closing not in ready:
            with self._lock:
                self._dispatch()
                if self._library.libseat_get_fd(self._seat) != self._socket:
                    break  # libseat has closed it, after an error.
            if ready.get(self._socket, 0) & _HUNG_UP:
                break
            ready = dict(poll.poll())
        self.enabled, self.broken = False, True
        self._announce()

    @contextmanager
    def _calling(self) -> Iterator[None]:
        with self._lock:
            if self.broken:
                raise OSError(errno.ENOTCONN, "the connection to the seat has ended")
            try:
                yield
            finally:
                self._dispatch()  # Events that came before the reply no longer wake the socket.

    def wait_until_enabled(self, seconds: float) -> bool:
        with self._lock:
            self._lock.wait_for(lambda: self.enabled or self.broken, seconds)
            return self.enabled

    def open_device(self, path: str) -> int:
        """Return a nonblocking fd, for `close_device`."""
        with self._calling():
            # seatd would hand out the same open file again, whose events only one reader gets.
            status = os.stat(path)
            if any(os.fstat(fd).st_rdev == status.st_rdev for fd in self._devices):
                raise OSError(errno.EBUSY, "this process has it from the seat already")
            fd = c_int(-1)
            id = _checked(self._library.libseat_open_device(self._seat, os.fsencode(path), fd))
            self._devices[forks.withhold(fd.value)] = id
            os.set_inheritable(fd.value, False)
            os.set_blocking(fd.value, False)
            return fd.value

    def close_device(self, fd: int) -> None:
        with self._lock:
            id = self._devices.pop(fd)
            with suppress(OSError), self._calling():
                self._library.libseat_close_device(self._seat, id)
            forks.close(fd)

    def switch_session(self, number: int) -> None:
        with self._calling():
            _checked(self._library.libseat_switch_session(self._seat, number))

    def close(self) -> None:
        os.eventfd_write(self._closing, 1)
        self._thread.join()
        with self._lock:
            forks.close(self._closing)
            forks.forget(self._socket)
            self._library.libseat_close_seat(self._seat)
