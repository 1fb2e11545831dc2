"""What the runner needs from the machine that it runs on."""

from __future__ import annotations

import os
import platform
import shutil
import subprocess
from collections.abc import Mapping
from pathlib import Path

from aiokms.errors import KmsError, UnsupportedError
from aiokms.testing.vm.boards import Board


class VmError(KmsError):
    """The guest could not be prepared or booted, or its command did not finish."""


def to_boot(board: Board) -> dict[str, str]:
    """The programs that boot this board, each with the Debian package that has it."""
    return {board.qemu: board.qemu_package, "setpriv": "util-linux"}


def to_build(board: Board) -> dict[str, str]:
    """The programs and files that prepare its kernel, each with its package."""
    needs = {
        "make": "make",
        f"{board.cross_prefix}gcc": f"gcc-{board.cross_prefix}".rstrip("-"),
        "xz": "xz-utils",
        "zstd": "zstd",
        "/usr/lib/x86_64-linux-gnu/libelf.so.1": "libelf1",
    }
    return needs | ({"fdtput": "device-tree-compiler"} if board.device_tree else {})


def require(needs: Mapping[str, str]) -> None:
    """Raise `UnsupportedError`, with the line that installs them, if any of `needs` is missing."""
    if (platform.system(), platform.machine()) != ("Linux", "x86_64"):
        raise UnsupportedError(
            "the guest runs this machine's own programs, so it needs x86-64 Linux;"
            f" this is {platform.machine()} {platform.system()}"
        )
    missing = " ".join(package for need, package in needs.items() if not _present(need))
    if missing:
        require_debian()
        raise UnsupportedError(
            f"the guest needs more tools: sudo apt-get install --no-install-recommends {missing}"
        )


def require_debian() -> None:
    """Raise `UnsupportedError` unless apt here offers Debian's own packages."""
    try:
        system = platform.freedesktop_os_release()
    except OSError:
        system = {}
    if system.get("ID") != "debian":
        raise UnsupportedError(
            "the guest is made from Debian's kernel packages, so it needs Debian 12 or 13"
            f" (a container will do); this is {system.get('PRETTY_NAME', 'another system')}"
        )


def call(*command: str | Path, cwd: Path | None = None) -> str:
    """Run a tool and return its output. Raises `VmError` with its last words if it fails."""
    # An outer make would hand its own flags and variables to the kernel's build.
    env = {name: value for name, value in os.environ.items() if not name.startswith("MAKE")}
    done = subprocess.run(
        command,
        cwd=cwd,
        env=env | {"LC_ALL": "C"},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
    )
    if done.returncode:
        raise VmError(f"{command[0]} failed: {last_lines(done.stderr or done.stdout)}")
    return done.stdout


def find(tree: Path, *patterns: str) -> Path:
    """The first file that matches, in a tree of unpacked packages."""
    for pattern in patterns:
        for path in tree.glob(pattern):
            return path
    raise VmError(f"Debian's packages have no {' or '.join(patterns)}")


def last_lines(text: str, count: int = 4) -> str:
    """The end of a log, on one line."""
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    return " | ".join(lines[-count:]) or "it said nothing"


def _present(need: str) -> bool:
    return os.path.exists(need) if os.path.isabs(need) else shutil.which(need) is not None
