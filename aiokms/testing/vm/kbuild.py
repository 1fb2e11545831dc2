"""Build the drivers that Debian leaves out, in a tree of unpacked kernel packages."""

from __future__ import annotations

import os
import re
import shlex
from pathlib import Path

from aiokms.testing.vm import host
from aiokms.testing.vm.boards import Board

_LIBRARIES = "usr/lib/x86_64-linux-gnu"
_LOADER = f"{_LIBRARIES}/ld-linux-x86-64.so.2"
_TOOLS = ("usr/bin/x86_64-*", "usr/libexec/gcc/**/*", "usr/lib/linux-kbuild-*/**/*")


def build_drivers(tree: Path, release: str, board: Board) -> list[Path]:
    """Return the modules."""
    sources = _extract_sources(tree, board.built_drivers)
    headers = tree / f"usr/src/linux-headers-{release}"
    makefile = headers / "Makefile"
    makefile.write_text(makefile.read_text().replace("/usr/src/", f"{tree}/usr/src/"))
    prefix, compiler = board.cross_prefix, f"{board.cross_prefix}gcc"
    if (tree / _LOADER).exists():  # The kernel came with a compiler.
        _use_own_libraries(tree)
        prefix = f"{tree}/usr/bin/x86_64-linux-gnu-"
        compiler = f"{host.find(tree, 'usr/bin/x86_64-linux-gnu-gcc-[0-9]*')} -B{prefix}"

    modules: list[Path] = []
    for source in sources:
        _drop_amba_aliases(source)
        host.call(
            "make",
            f"-sj{os.cpu_count() or 1}",
            f"M={source}",
            f"ARCH={board.kernel_arch}",
            f"CROSS_COMPILE={prefix}",
            f"CC={compiler}",
            f"LD={prefix}ld",
            f"CONFIG_DRM_{source.name.upper()}=m",
            "CONFIG_DEBUG_INFO_BTF_MODULES=",
            "modules",
            cwd=headers,
        )
        modules += source.glob("*.ko")
    host.call(f"{prefix}strip", "--strip-debug", *modules)
    return modules


def _extract_sources(tree: Path, drivers: tuple[str, ...]) -> list[Path]:
    archive = host.find(tree, "usr/src/linux-source-*.tar.xz")
    folders = [f"{archive.name.removesuffix('.tar.xz')}/drivers/gpu/drm/{name}" for name in drivers]
    host.call("tar", "-xf", archive, "--occurrence", *folders, cwd=tree)
    return [tree / folder for folder in folders]


def _drop_amba_aliases(source: Path) -> None:
    """A 64-bit modpost gets the size of a 32-bit AMBA id wrong. They only serve autoloading."""
    for file in source.glob("*_drv.c"):
        file.write_bytes(re.sub(rb"MODULE_DEVICE_TABLE\(amba,.*", b"", file.read_bytes()))


def _use_own_libraries(tree: Path) -> None:
    """Make the tree's tools run on the tree's libc, which is newer than the host's.

    Each is replaced by a script that starts it through the tree's loader. A chroot needs root.
    """
    loader = shlex.join([str(tree / _LOADER), "--library-path", str(tree / _LIBRARIES)])
    for tool in [path for pattern in _TOOLS for path in tree.glob(pattern) if _is_program(path)]:
        program = tool.rename(tool.with_name(f".{tool.name}"))
        tool.write_text(f'#!/bin/sh\nexec {loader} --argv0 "$0" {program} "$@"\n')
        tool.chmod(0o755)


def _is_program(path: Path) -> bool:
    if path.is_symlink() or not path.is_file() or ".so" in path.suffixes:
        return False
    with path.open("rb") as file:
        return file.read(4) == b"\x7fELF"
