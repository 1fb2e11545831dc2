"""The machines that QEMU emulates for us, and their display drivers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from aiokms.errors import not_found

HOST_ARCH = "amd64"


class Driver(NamedTuple):
    """The modules to load, with their default options, and the hardware that they drive."""

    modules: tuple[str, ...]
    qemu_device: str | None = None


@dataclass(frozen=True, kw_only=True)
class Board:
    """All that differs between architectures."""

    arch: str  # as Debian calls it
    kernel_arch: str  # as the kernel's makefiles call it
    flavour: str  # of Debian's kernel
    series: tuple[str, ...]
    cross_prefix: str = ""
    built_drivers: tuple[str, ...] = ("vkms",)  # the ones that Debian leaves out
    device_tree: str | None = None
    qemu: str
    qemu_package: str
    qemu_arguments: tuple[str, ...]
    virtio: str = "pci"  # how the names of QEMU's virtio devices end
    virtio_module: str = "virtio_pci"
    kernel_args: tuple[str, ...]
    most_memory_mib: int = 1 << 20
    drivers: Mapping[str, Driver]  # the first is the default


_SOFTWARE_DRIVERS = {
    "vkms": Driver(("vkms:enable_overlay=1,enable_cursor=1,enable_writeback=1",)),
    "vgem": Driver(("vgem",)),
}
_PCI_DRIVERS = {
    "bochs": Driver(("bochs",), "bochs-display"),
    "virtio-gpu": Driver(("virtio-gpu",), "virtio-gpu-pci,max_outputs=2"),
}

BOARDS = {
    "amd64": Board(
        arch="amd64",
        kernel_arch="x86",
        flavour="amd64",
        series=("6.12", "6.1", "latest"),
        qemu="qemu-system-x86_64",
        qemu_package="qemu-system-x86",
        # QEMU 7.2 gets some of AVX2's gathers wrong, so numpy's argsort would missort or crash.
        qemu_arguments=("-cpu", "max,-avx2"),
        # The timer check misfires when the host is busy.
        kernel_args=("console=ttyS0", "no_timer_check"),
        drivers=_SOFTWARE_DRIVERS | _PCI_DRIVERS,
    ),
    "armhf": Board(
        arch="armhf",
        kernel_arch="arm",
        flavour="armmp",
        series=("6.12",),
        cross_prefix="arm-linux-gnueabihf-",
        built_drivers=("pl111", "vkms"),
        device_tree="vexpress-v2p-ca9.dtb",
        qemu="qemu-system-arm",
        qemu_package="qemu-system-arm",
        qemu_arguments=(
            *("-machine", "vexpress-a9"),
            *("-audiodev", "none,id=mute", "-global", "pl041.audiodev=mute"),
        ),
        virtio="device",
        virtio_module="virtio_mmio",
        kernel_args=("console=ttyAMA0", "cma=64M"),
        most_memory_mib=1024,
        # pl111 feeds a DVI bridge, which sits on an I2C bus.
        drivers={"pl111": Driver(("i2c_versatile", "sii902x", "pl111_drm"))} | _SOFTWARE_DRIVERS,
    ),
    "arm64": Board(
        arch="arm64",
        kernel_arch="arm64",
        flavour="arm64",
        series=("6.12",),
        cross_prefix="aarch64-linux-gnu-",
        qemu="qemu-system-aarch64",
        qemu_package="qemu-system-arm",
        # The Raspberry Pi 4's core. Newer ones sign their pointers, which is slow to emulate.
        qemu_arguments=("-machine", "virt", "-cpu", "cortex-a72"),
        kernel_args=("console=ttyAMA0",),
        drivers=_SOFTWARE_DRIVERS | _PCI_DRIVERS,
    ),
}
SERIES = BOARDS[HOST_ARCH].series


def find_board(arch: str, series: str) -> Board:
    """Raises `NotFoundError` unless there is a guest of this architecture with this kernel."""
    if arch not in BOARDS:
        raise not_found("architecture", arch, BOARDS)
    if series not in BOARDS[arch].series:
        raise not_found("kernel series", series, BOARDS[arch].series, f"the {arch} guest")
    return BOARDS[arch]
