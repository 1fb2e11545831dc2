"""The cache of kernels that are ready to boot."""

from __future__ import annotations

import logging
import lzma
import os
import re
import shutil
import struct
import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from aiokms.testing.vm import cache, debian, host, kbuild
from aiokms.testing.vm.apt import Apt
from aiokms.testing.vm.boards import HOST_ARCH, SERIES, Board, find_board

logger = logging.getLogger(__name__)

# Count this up when a cache folder's contents change.
_LAYOUT = 1
_NO_SEED = "seed" * 16
_DVI_SECOND_INPUT = (
    "/bus@40000000/motherboard-bus@40000000/iofpga@7,00000000"
    "/i2c@16000/dvi-transmitter@39/ports/port@1"
)


@dataclass(frozen=True)
class Kernel:
    """A prepared kernel. `folder` holds `vmlinux`, `modules/`, `busybox` and `uapi/`."""

    folder: Path

    @property
    def release(self) -> str:
        """As `uname -r` prints it."""
        return (self.folder / "release").read_text()

    @property
    def uapi_headers(self) -> Path:
        """The kernel's own `include/uapi`."""
        return self.folder / "uapi"


def cached(series: str, arch: str = HOST_ARCH) -> Kernel | None:
    """The kernel of that series, if it has been prepared."""
    folder = _cache_folder(series, arch)
    return Kernel(folder) if folder.is_dir() else None


def prepare(series: str = SERIES[0], *, arch: str = HOST_ARCH) -> Kernel:
    """Fetch Debian's kernel of that series and build vkms for it, unless that has been done.

    Needs no root, and any number of processes may call it at once. Raises `NotFoundError` for an
    unknown series or architecture, `UnsupportedError` if this machine lacks something or Debian
    has no such kernel, and `VmError` if a download or the build fails.
    """
    board = find_board(arch, series)
    kernel = cached(series, arch)
    host.require(host.to_boot(board) if kernel else host.to_boot(board) | host.to_build(board))
    if kernel:
        return kernel
    host.require_debian()
    folder = _cache_folder(series, arch)
    cache.make_once(folder, partial(_build, series, board))
    return Kernel(folder)


def _cache_folder(series: str, arch: str) -> Path:
    suffix = "" if arch == HOST_ARCH else f"-{arch}"
    return cache.path(f"linux-{series}{suffix}-v{_LAYOUT}")


def _build(series: str, board: Board, target: Path) -> None:
    # The kernel's makefiles cannot cope with spaces and the like in a path.
    parent = target if re.fullmatch(r"[\w./+-]+", str(target), re.ASCII) else "/var/tmp"
    with tempfile.TemporaryDirectory(prefix="aiokms-", dir=parent) as scratch:
        apt, tree = Apt(Path(scratch, "apt"), board.arch), Path(scratch, "tree")
        release = debian.download_kernel(apt, series, board)
        apt.unpack_downloads(tree)
        logger.info("building %s", " and ".join(board.built_drivers))
        built = kbuild.build_drivers(tree, release, board)

        _collect_modules(tree, release, built, target / "modules")
        shutil.move(host.find(tree, "usr/bin/busybox"), target / "busybox")
        shutil.move(host.find(tree, "usr/src/linux-headers-*-common/include/uapi"), target / "uapi")
        image = host.find(tree, f"boot/vmlinuz-{release}", f"usr/lib/modules/{release}/vmlinuz")
        if board.kernel_arch == "x86":
            _decompress(image, target / "vmlinux")
        else:
            shutil.copy(image, target / "vmlinux")
        if board.device_tree:
            shutil.copy(host.find(tree, f"usr/lib/*/{board.device_tree}"), target / "board.dtb")
            # The bridge's driver takes this input for its output, and waits for it for ever.
            host.call("fdtput", "--remove", target / "board.dtb", _DVI_SECOND_INPUT)
            host.call("fdtput", "--type=s", target / "board.dtb", "/chosen", "rng-seed", _NO_SEED)
        (target / "release").write_text(release)


def seeded_device_tree(kernel: Kernel) -> bytes:
    """The board has no source of randomness, so `getrandom` could wait for ever without this."""
    tree = (kernel.folder / "board.dtb").read_bytes()
    return tree.replace(_NO_SEED.encode(), os.urandom(len(_NO_SEED)))


def _collect_modules(tree: Path, release: str, built: list[Path], target: Path) -> None:
    modules = host.find(tree, f"usr/lib/modules/{release}")
    target.mkdir()
    for module in [*modules.glob("kernel/**/*.ko*"), modules / "modules.builtin", *built]:
        shutil.move(module, target / module.name.replace("-", "_"))
    # udmabuf cannot be a module, so the list of built-in modules leaves it out.
    config = host.find(tree, f"boot/config-{release}", f"usr/lib/modules/{release}/config")
    if "CONFIG_UDMABUF=y" in config.read_text():
        with open(target / "modules.builtin", "a") as built_in:
            print("udmabuf.ko", file=built_in)


def _decompress(bzimage: Path, vmlinux: Path) -> None:
    """Unpack the kernel once here, or the emulated CPU would spend seconds on it at each boot."""
    image = bzimage.read_bytes()
    # Offsets from the x86 boot protocol. The payload ends with its size, which no unpacker wants.
    setup_sectors = image[0x1F1] + 1
    offset, length = struct.unpack_from("<II", image, 0x248)
    payload = image[setup_sectors * 512 + offset :][: length - 4]
    if payload.startswith(b"\xfd7zXZ"):
        vmlinux.write_bytes(lzma.decompress(payload))
    else:
        packed = bzimage.with_name("payload.zst")
        packed.write_bytes(payload)
        host.call("zstd", "--decompress", packed, "-o", vmlinux)
