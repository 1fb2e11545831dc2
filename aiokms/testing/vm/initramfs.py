"""The guest's first file system: busybox, the modules, and the job to do."""

from __future__ import annotations

import os
import shlex
import stat
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

from aiokms.testing.vm.configfs import Step
from aiokms.testing.vm.modules import Module
from aiokms.testing.vm.userland import Files

_DIRECTORY = stat.S_IFDIR | 0o755
_PROGRAM = stat.S_IFREG | 0o755
_FILE = stat.S_IFREG | 0o644
_LINK = stat.S_IFLNK | 0o777

_Entry = tuple[str, int, bytes]


@dataclass(frozen=True, kw_only=True)
class Job:
    """Load `modules`, take `steps`, and run `command` in `folder` with exactly `env`.

    The rest shapes a guest that has a userland: see init.sh.
    """

    modules: Sequence[Module]
    steps: Sequence[Step]
    command: Sequence[str]
    folder: Path
    env: Mapping[str, str]
    own_folders: Sequence[str]
    public_folders: Sequence[str]
    files: Files
    systemd: bool


def build(busybox: Path, job: Job) -> bytes:
    """A cpio archive that does the job."""
    entries = [
        ("bin", _DIRECTORY, b""),
        ("bin/busybox", _PROGRAM, busybox.read_bytes()),
        ("init", _PROGRAM, (resources.files("aiokms.testing.vm") / "init.sh").read_bytes()),
        ("job", _FILE, os.fsencode(_script(job))),
        *((f"{module.name}.ko", _FILE, module.image) for module in job.modules),
        *_added(job.files),
        ("TRAILER!!!", 0, b""),
    ]
    return b"".join(_cpio_entry(inode, *entry) for inode, entry in enumerate(entries, 1))


def _script(job: Job) -> str:
    insmods = [["insmod", f"/{m.name}.ko", *_assignments(m.options)] for m in job.modules]
    enter = ["/bin/sh", "-c", 'cd "$1" && shift && exec "$@"', "aiokms vm", str(job.folder)]
    root = "/proc/1/root" if job.systemd else "/guest"
    words = ["env", "-i", "--", *_assignments(job.env), "/bin/chroot", root, *enter, *job.command]
    return "\n".join(
        [
            "load_modules() {",
            *map(shlex.join, insmods),
            "}",
            "make_cards() { :",
            *map(_shell_step, job.steps),
            "}",
            "make_folders_public() {",
            shlex.join(["chmod", "a+rx", "/guest", *(f"/guest{f}" for f in job.public_folders)]),
            "}",
            f"folder={shlex.quote(str(job.folder))}",
            f"own_folders={shlex.quote(' '.join(job.own_folders))}",
            f"systemd={str(job.systemd).lower()}",
            f"set -- {shlex.join(words)}\n",
        ]
    )


def _shell_step(step: Step) -> str:
    path, content = step
    if content is None:
        return f"mkdir {path}"
    return f"ln -s {content} {path}" if isinstance(content, Path) else f"echo {content} >{path}"


def _added(files: Files) -> Iterator[_Entry]:
    folders = {str(folder) for name in files for folder in Path("added", name).parents[:-1]}
    yield from ((folder, _DIRECTORY, b"") for folder in sorted(folders))
    for name, content in files.items():
        data = os.fsencode(content)
        mode = _PROGRAM if data.startswith(b"#!") else _FILE
        yield f"added/{name}", _LINK if isinstance(content, Path) else mode, data


def _assignments(values: Mapping[str, str]) -> list[str]:
    return [f"{name}={value}" for name, value in values.items()]


def _cpio_entry(inode: int, name: str, mode: int, data: bytes) -> bytes:
    """One file in the "newc" format. Owner, time and device numbers are all zero."""
    path = os.fsencode(name) + b"\0"
    fields = (inode, mode, 0, 0, 1, 0, len(data), 0, 0, 0, 0, len(path), 0)
    header = "070701" + "".join(f"{field:08x}" for field in fields)
    return _padded(header.encode() + path) + _padded(data)


def _padded(data: bytes) -> bytes:
    return data + bytes(-len(data) % 4)
