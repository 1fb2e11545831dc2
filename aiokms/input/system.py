"""The machine's own input devices, read in a thread.

libinput opens and closes devices in the middle of any call, which takes tens of milliseconds. And
the kernel keeps only a few events for each device, so a busy loop would lose presses.
"""

from __future__ import annotations

import errno
import os
import select
import threading
import time
from collections import deque
from contextlib import ExitStack, closing, suppress

from ..errors import NoPermissionError, UnsupportedError
from ..events.tasks import log
from ..session.input_devices import InputDevices
from ..uapi.input import Leave, Report
from .libinput import Libinput
from .terminal import TerminalWatch

_UDEV_DATABASE = "/run/udev/data"
_NO_UDEV = (
    "input needs udev to tell which devices there are, and udev is not running: apt install udev. "
    "A container needs the host's /run/udev and /dev/input"
)
_GET_PERMISSION = (
    "join the group 'input' (sudo usermod -aG input $USER, then log in again), or pass seat=True "
    "to open_device"
)


class _Bell:
    def __init__(self) -> None:
        self.fd = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)

    def ring(self) -> None:
        os.eventfd_write(self.fd, 1)

    def silence(self) -> None:
        with suppress(BlockingIOError):
            os.eventfd_read(self.fd)

    def close(self) -> None:
        os.close(self.fd)


class SystemInput:
    """Implements `InputSource`. Making one blocks, and raises what keeps input from working."""

    def __init__(self, devices: InputDevices, first_terminal: str | None, active: bool) -> None:
        self._reports: deque[Report] = deque()
        self._orders: deque[bool | None] = deque()
        """For the thread: whether to be active, or `None` to end."""
        self._error: Exception | None = None
        self._active, self._reading = active, False
        with ExitStack() as stack:
            self._libinput = stack.enter_context(closing(Libinput(devices)))
            if not os.path.isdir(_UDEV_DATABASE):
                raise UnsupportedError(_NO_UDEV)
            self._terminal = None
            if first_terminal is not None:
                self._terminal = stack.enter_context(closing(TerminalWatch(first_terminal)))
            self._to_loop = stack.enter_context(closing(_Bell()))
            self._to_thread = stack.enter_context(closing(_Bell()))
            self._start_afresh()
            self._read()
            if self._libinput.denied and not self._libinput.device_count:
                node = self._libinput.denied[0]
                raise NoPermissionError(errno.EACCES, f"cannot open {node}: {_GET_PERMISSION}")
            # As a daemon it cannot keep a program from ending that has closed nothing.
            thread = threading.Thread(target=self._run, name="aiokms input", daemon=True)
            thread.start()
            stack.callback(thread.join)
            stack.callback(self._order, None)
            self._undo = stack.pop_all()

    def fileno(self) -> int:
        return self._to_loop.fd

    def drain(self) -> list[Report]:
        self._to_loop.silence()
        if self._error is not None:
            raise self._error
        return [self._reports.popleft() for _ in range(len(self._reports))]

    def set_active(self, active: bool) -> None:
        self._order(active)

    def close(self) -> None:
        self._undo.close()

    def _order(self, order: bool | None) -> None:
        self._orders.append(order)
        self._to_thread.ring()

    # The thread

    def _run(self) -> None:
        poll = select.poll()
        poll.register(self._libinput.fileno(), select.POLLIN)
        poll.register(self._to_thread.fd, select.POLLIN)
        if self._terminal is not None:
            poll.register(self._terminal.fileno(), select.POLLPRI)
        try:
            while True:
                self._warn_of_denials()
                if any(fd == self._to_thread.fd for fd, _ in poll.poll()) and not self._obey():
                    return
                self._read()
        except Exception as error:
            self._error = error
            self._to_loop.ring()

    def _obey(self) -> bool:
        """Return whether to go on."""
        self._to_thread.silence()
        while self._orders:
            order = self._orders.popleft()
            if order is None:
                return False
            if order != self._active:
                self._active = order
                self._start_afresh()
        return True

    def _read(self) -> None:
        reports = self._libinput.read()
        # Ask only afterwards: then no key that came after a switch can have slipped through.
        if self._terminal is not None and self._terminal.has_switched():
            self._start_afresh()
        elif reports and self._reading:
            self._report(reports)

    def _start_afresh(self) -> None:
        """Close the devices, with all that is unread. Open them again if input is ours."""
        if self._reading:
            self._report([Leave(time.monotonic_ns())])
            self._libinput.suspend()
            self._libinput.read()
        is_ours = self._terminal is None or self._terminal.is_ours()
        self._reading = is_ours and self._active
        if self._reading:
            self._libinput.resume()
            log.info("reading input")
        else:
            log.info("not reading input: another terminal or program has it")

    def _report(self, reports: list[Report]) -> None:
        self._reports.extend(reports)
        self._to_loop.ring()

    def _warn_of_denials(self) -> None:
        if denied := self._libinput.denied:
            log.warning("cannot open %s: %s", ", ".join(denied), _GET_PERMISSION)
            denied.clear()
