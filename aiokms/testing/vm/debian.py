"""Which of Debian's packages make a guest's kernel."""

from __future__ import annotations

import logging
import re

from aiokms.errors import UnsupportedError
from aiokms.testing.vm.apt import Apt
from aiokms.testing.vm.boards import HOST_ARCH, SERIES, Board
from aiokms.testing.vm.host import VmError

logger = logging.getLogger(__name__)

_LATEST_SUITES = ("trixie-backports", "trixie")


class SeriesNotOfferedError(UnsupportedError):
    """Debian has no kernel of that series here."""


def download_kernel(apt: Apt, series: str, board: Board) -> str:
    """Fetch a kernel, its headers, its source and busybox, and return its release.

    Raises `SeriesNotOfferedError`, or `VmError` if the packages cannot be had.
    """
    if series == "latest":
        apt.use_suites(_LATEST_SUITES)
        release = _download(apt, series, board)
        # This kernel is of another release of Debian, and needs the compiler of that one.
        apt.download_with_dependencies([f"linux-headers-{release}", "binutils"])
        return release
    try:
        return _download(apt, series, board)
    except (VmError, SeriesNotOfferedError):
        # The lists are absent, lack the architecture, or name files that the mirror has dropped.
        apt.discard_downloads()
        apt.use_fresh_lists()
        return _download(apt, series, board)


def choose_packages(apt: Apt, series: str, board: Board) -> tuple[str, list[str]]:
    """The newest release of a series, and the packages that make a guest of it."""
    release, version = _newest_release(apt, series, board.flavour)
    packages = [f"linux-image-{release}", f"linux-headers-{release}"]
    for package in packages:  # which grows as we go
        packages += [name for name in _kernel_parts(apt.describe(package)) if name not in packages]
    # The build's tools run on the host.
    packages = [f"{name}:{HOST_ARCH}" if "-kbuild-" in name else name for name in packages]
    # vkms must come from the very source that the kernel was built from.
    major, minor = _numbers(release)
    return release, [*packages, f"linux-source-{major}.{minor}={version}", "busybox-static"]


def _download(apt: Apt, series: str, board: Board) -> str:
    release, packages = choose_packages(apt, series, board)
    logger.info("downloading Linux %s", release)
    apt.download(packages)
    return release


def _newest_release(apt: Apt, series: str, flavour: str) -> tuple[str, str]:
    offered = []
    # Only a series that is not the release's default has its number in the metapackage's name.
    for metapackage in (f"linux-image-{series}-{flavour}", f"linux-image-{flavour}"):
        fields = apt.describe(metapackage)
        for release in re.findall(r"linux-image-(\d[^\s,]*)", fields.get("Depends", "")):
            if _is_of_series(release, series):
                return release, fields["Version"]
            offered.append(release)
    if offered:
        wanted = f"newer than {SERIES[0]}" if series == "latest" else series
        raise SeriesNotOfferedError(f"apt offers no Linux {wanted} here, only {offered[0]}")
    raise VmError("apt knows no Debian kernel: check its sources and the network")


def _is_of_series(release: str, series: str) -> bool:
    if series == "latest":
        return _numbers(release) > _numbers(SERIES[0])
    return _numbers(release) == _numbers(series)


def _numbers(release: str) -> tuple[int, int]:
    major, minor = re.findall(r"\d+", release)[:2]
    return int(major), int(minor)


def _kernel_parts(fields: dict[str, str]) -> list[str]:
    """The dependencies that belong to one kernel release, taking the first of alternatives."""
    return re.findall(r"(?:^|, )(linux-[a-z]+-\d[^\s,:]*)", fields.get("Depends", ""))
