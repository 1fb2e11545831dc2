"""The folder and the variables that a guest's command starts with."""

from __future__ import annotations

import os
import stat
import sys
from collections.abc import Mapping
from pathlib import Path

from aiokms.errors import InvalidArgumentError

_INHERITED = ("HOME", "LANG", "TERM", "TZ", "CI", "VIRTUAL_ENV", "PYTHONPATH", "NO_COLOR")
_INHERITED_PREFIXES = ("LC_", "AIOKMS_TEST_")
_SCRATCH = "/run/aiokms-vm"


def shareable(folder: Path) -> Path:
    folder = folder.resolve()
    if not folder.is_dir():
        raise InvalidArgumentError(f"{folder} is not a folder")
    is_virtual = any(map(folder.is_relative_to, ("/proc", "/sys", "/dev")))
    if str(folder) in ("/", "/run") or (is_virtual and not folder.is_relative_to("/dev/shm")):
        raise InvalidArgumentError(f"the guest has its own {folder}: start from another folder")
    return folder


def folders_above_python(folder: Path) -> list[str]:
    """The folders that a guest's other users must pass to run this Python in `folder`."""
    places = (folder, Path(sys.prefix), Path(sys.executable), Path(__file__))
    above = {parent for place in places for parent in place.resolve().parents}
    return sorted(str(each) for each in above if not each.stat().st_mode & stat.S_IXOTH)


def variables(extra: Mapping[str, str]) -> dict[str, str]:
    for name in extra:
        if not name.isidentifier():
            raise InvalidArgumentError(f"{name!r} cannot be the name of a variable")
    inherited = {
        name: value
        for name, value in os.environ.items()
        if name in _INHERITED or name.startswith(_INHERITED_PREFIXES)
    }
    # `python` and `pytest` are those that have aiokms, unless the user has activated others.
    path, programs = os.environ.get("PATH", os.defpath), os.path.dirname(sys.executable)
    return inherited | {
        "PATH": ":".join([path, programs] if "VIRTUAL_ENV" in inherited else [programs, path]),
        "AIOKMS_VM": "1",
        "PYTHONUNBUFFERED": "1",
        "TMPDIR": f"{_SCRATCH}/tmp",
        "XDG_CACHE_HOME": f"{_SCRATCH}/cache",
        "XDG_RUNTIME_DIR": f"{_SCRATCH}/runtime",
        **extra,
    }
