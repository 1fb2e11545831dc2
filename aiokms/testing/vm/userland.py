"""Unpacked Debian packages that a guest has in place of the host's programs, or on top of them."""

from __future__ import annotations

import logging
import os
import shutil
import sys
import tempfile
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

from aiokms.testing.vm import cache, host
from aiokms.testing.vm.apt import Apt

logger = logging.getLogger(__name__)

# By their paths in the guest, less the first slash. A `Path` stands for a link to it.
Files = Mapping[str, str | Path]


@dataclass(frozen=True, kw_only=True)
class Userland:
    """The packages lie over the host's files, and `files(folder)` over the packages.

    In `own_folders`, nothing of the host shows through.
    """

    name: str
    arch: str
    packages: tuple[str, ...]
    own_folders: tuple[str, ...]
    files: Callable[[Path], Files]

    @property
    def folder(self) -> Path:
        digest = zlib.crc32(" ".join(self.packages).encode())
        return cache.path(f"{self.name}-{digest:08x}")

    def prepare(self) -> None:
        """Fill `folder`, unless that has been done."""
        if not self.folder.is_dir():
            host.require_debian()
            cache.make_once(self.folder, self._unpack)

    def _unpack(self, target: Path) -> None:
        with tempfile.TemporaryDirectory(prefix="apt-", dir=target) as scratch:
            apt = Apt(Path(scratch), self.arch)
            apt.use_fresh_lists()
            logger.info("downloading %s", ", ".join(self.packages))
            apt.download_with_dependencies(self.packages)
            apt.unpack_downloads(target)
        for library in target.glob("usr/lib/python3.*"):
            _compile(library.name, library, target / "usr/lib/python3/dist-packages")


def _compile(version: str, *folders: Path) -> None:
    """A guest would take minutes over this. Bytecode is portable within a version of Python."""
    if python := shutil.which(version, path=f"/usr/bin:{os.path.dirname(sys.executable)}"):
        host.call(python, "-I", "-m", "compileall", "-q", "-j0", "-x", "/tests?/", *folders)
