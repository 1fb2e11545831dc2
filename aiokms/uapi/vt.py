"""The ioctls of Linux's virtual terminals, from `linux/vt.h` and `linux/kd.h`."""

from __future__ import annotations

import errno
import fcntl
import os
import struct
from typing import Any

from . import forks

_TIOCGDEV = 0x80045432
_KDSETMODE = 0x4B3A
_KDGKBMODE, _KDSKBMODE = 0x4B44, 0x4B45
_VT_GETMODE, _VT_SETMODE, _VT_GETSTATE = 0x5601, 0x5602, 0x5603
_VT_RELDISP, _VT_ACTIVATE = 0x5605, 0x5606
_VT_AUTO, _VT_PROCESS = 0, 1
_VT_MODE = "bbhhh"
_TTY_MAJOR, _LAST_VT = 4, 63
_OPEN_FLAGS = os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK


class VirtualTerminal:
    """An open VT. Every method raises `OSError`."""

    TEXT, GRAPHICS = 0, 1
    KEYBOARD_UNICODE, KEYBOARD_OFF = 3, 4

    def __init__(self, path: str) -> None:
        self._fd = os.open(path, _OPEN_FLAGS)
        try:
            # /dev/tty and /dev/tty0 stand for another terminal, and this tells which.
            (device,) = struct.unpack("I", fcntl.ioctl(self._fd, _TIOCGDEV, bytes(4)))
            self.number = os.minor(device)
            if os.major(device) != _TTY_MAJOR or self.number > _LAST_VT:
                raise OSError(errno.ENOTTY, "it is a terminal of another kind")
        except OSError:
            os.close(self._fd)
            raise
        forks.withhold(self._fd)  # A child that unwinds must not hand our terminal back.

    def _ioctl(self, request: int, argument: Any) -> Any:
        try:
            return fcntl.ioctl(self._fd, request, argument)
        except OSError as error:
            if error.errno != errno.EIO:
                raise
        # A hang-up, as when a getty starts, kills our file but leaves all our settings in force.
        with open(os.open(f"/dev/tty{self.number}", _OPEN_FLAGS), "rb", 0) as new:
            os.dup2(new.fileno(), self._fd, inheritable=False)
        return fcntl.ioctl(forks.withhold(self._fd), request, argument)

    def _get(self, request: int, layout: str) -> int:
        """Return the first field of the reply."""
        return int(struct.unpack(layout, self._ioctl(request, bytes(struct.calcsize(layout))))[0])

    def set_mode(self, mode: int) -> None:
        """Going back to text redraws the console, which can be a modeset."""
        self._ioctl(_KDSETMODE, mode)

    def keyboard(self) -> int:
        return self._get(_KDGKBMODE, "i")

    def set_keyboard(self, mode: int) -> None:
        self._ioctl(_KDSKBMODE, mode)

    def active_number(self) -> int:
        return self._get(_VT_GETSTATE, "HHH")

    def activate(self, number: int) -> None:
        """Ask for a switch, which happens later or never."""
        self._ioctl(_VT_ACTIVATE, number)

    def has_a_handler(self) -> bool:
        """Whether a program handles its switches. The kernel forgets a dead one at a switch."""
        return self._get(_VT_GETMODE, _VT_MODE) == _VT_PROCESS

    def handle_switching(self, release_signal: int, acquire_signal: int) -> None:
        """This lasts only as long as the calling thread."""
        mode = struct.pack(_VT_MODE, _VT_PROCESS, 0, release_signal, acquire_signal, 0)
        self._ioctl(_VT_SETMODE, mode)

    def leave_switching(self) -> None:
        self._ioctl(_VT_SETMODE, struct.pack(_VT_MODE, _VT_AUTO, 0, 0, 0, 0))

    def allow_switch(self) -> None:
        """The switch happens within this call, with the other terminal's modeset."""
        self._ioctl(_VT_RELDISP, 1)

    def close(self) -> None:
        forks.close(self._fd)
