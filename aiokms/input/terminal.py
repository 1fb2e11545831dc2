"""Whether the keyboard is ours. Input devices report every key, whichever terminal it is for."""

from __future__ import annotations

import os
import select
from contextlib import suppress

_ACTIVE = "/sys/class/tty/tty0/active"
_TTY_MAJOR, _LAST_VT = 4, 63


def active_terminal() -> str | None:
    """Such as "tty1". `None` on a system with no virtual terminals."""
    with suppress(OSError), open(_ACTIVE, "rb", 0) as file:
        return file.read().decode().strip()
    return None


def _controlling_terminal() -> str | None:
    with suppress(OSError), open("/proc/self/stat", "rb") as file:
        device = int(file.read().rpartition(b")")[2].split()[4]) & 0xFFFF_FFFF
        if os.major(device) == _TTY_MAJOR and os.minor(device) <= _LAST_VT:
            return f"tty{os.minor(device)}"
    return None


def _is_open_here(terminal: str) -> bool:
    with suppress(OSError):
        for fd in os.listdir("/proc/self/fd"):
            with suppress(OSError):
                if os.readlink(f"/proc/self/fd/{fd}") == f"/dev/{terminal}":
                    return True
    return False


class TerminalWatch:
    """Its fd has a POLLPRI event after a VT switch, until `is_ours` is called.

    A terminal is ours if the program was started on it, or has it open, as a `Console` does.
    A program that was started on none, over SSH or as a service, takes `first` for its own.
    """

    def __init__(self, first: str) -> None:
        self._home = _controlling_terminal() or first
        self._fd = os.open(_ACTIVE, os.O_RDONLY)
        self._poll = select.poll()
        self._poll.register(self._fd, select.POLLPRI)

    def fileno(self) -> int:
        return self._fd

    def has_switched(self) -> bool:
        return bool(self._poll.poll(0))

    def is_ours(self) -> bool:
        active = os.pread(self._fd, 32, 0).decode().strip()
        return active == self._home or _is_open_here(active)

    def close(self) -> None:
        os.close(self._fd)
