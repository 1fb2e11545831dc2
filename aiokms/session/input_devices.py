"""Who opens the nodes in /dev/input: this process, or its seat."""

from __future__ import annotations

import os
from typing import Protocol


class InputDevices(Protocol):
    """Any thread may call these. They can block, and raise `OSError`."""

    def open(self, path: str, flags: int) -> int:
        """Return an fd. A seat revokes it at a pause, so open the node anew after one."""

    def close(self, fd: int) -> None: ...

    def switch_terminal(self, number: int) -> None:
        """Act on Ctrl+Alt+Fn. A seat mutes the terminal, so the kernel no longer does."""


class OwnInputDevices:
    """Without a seat, the user needs the right to open them."""

    def open(self, path: str, flags: int) -> int:
        return os.open(path, flags)

    def close(self, fd: int) -> None:
        os.close(fd)

    def switch_terminal(self, number: int) -> None:
        """The kernel sees the keys itself, unless a `Console` was told to mute them."""
