"""Which processes have a card open, as far as this user may know."""

from __future__ import annotations

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

PROC = Path("/proc")
DEBUGFS = Path("/sys/kernel/debug/dri")

# The columns begin: command, pid, minor, master. A command may have spaces in it.
_MASTER_ROW = re.compile(r"^ *(.+?) +(\d+) +\d+ +y +[yn] ", re.MULTILINE)


class Process(NamedTuple):
    name: str
    pid: int

    def __str__(self) -> str:
        return "this process" if self.pid == os.getpid() else f"{self.name} (pid {self.pid})"


def find_master(path: str) -> Process | None:
    """Return who opened the file that is master. Only root may read that."""
    with suppress(OSError):
        clients = DEBUGFS / str(os.minor(os.stat(path).st_rdev)) / "clients"
        # A lessee counts as master too, but the oldest file comes first.
        row = _MASTER_ROW.search(clients.read_text(errors="replace"))
        if row and int(row[2]):  # The pid is 0 outside our namespace.
            return Process(row[1], int(row[2]))
    return None


def find_holders(path: str) -> list[Process]:
    """Return the other processes that have it open: without root, only the user's. It is slow."""
    node, found = os.path.realpath(path), []
    for process in PROC.glob("[0-9]*"):
        with suppress(OSError):
            if int(process.name) != os.getpid() and _has_open(process, node):
                name = (process / "comm").read_text(errors="replace").strip()
                found.append(Process(name, int(process.name)))
    return found


def _has_open(process: Path, node: str) -> bool:
    for fd in (process / "fd").iterdir():
        with suppress(FileNotFoundError):
            if os.readlink(fd) == node:
                return True
    return False
