"""Fetch and unpack Debian's packages, without root and without installing them."""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from aiokms.testing.vm.boards import HOST_ARCH
from aiokms.testing.vm.host import VmError, call

logger = logging.getLogger(__name__)

_KEYRING = "/usr/share/keyrings/debian-archive-keyring.gpg"
_UNUSED = ("doc", "info", "locale", "man")


class Apt:
    """apt as it would be on a machine of this architecture that has nothing installed.

    It works in `folder`, and puts the packages that it fetches there. It has the system's sources,
    and starts with the system's package lists.
    """

    def __init__(self, folder: Path, arch: str = HOST_ARCH) -> None:
        self._folder = folder
        for name in ("partial", "lists/partial"):
            (folder / name).mkdir(parents=True)
        (folder / "status").touch()
        self._options = {
            "APT::Architecture": arch,
            "APT::Architectures": ",".join(dict.fromkeys([arch, HOST_ARCH])),
            "APT::Sandbox::User": "root",  # No other user may be able to reach our folder.
            "Acquire::Languages": "none",
            "Dir::Cache": str(folder),
            "Dir::Cache::archives": str(folder),
            # Containers turn this off, and then each call reads all the lists again.
            "Dir::Cache::pkgcache": "pkgcache.bin",
            "Dir::State::status": str(folder / "status"),
        }

    def use_fresh_lists(self) -> None:
        """Fetch package lists of our own: the system's belong to root."""
        logger.info("fetching package lists")
        self._options["Dir::State::Lists"] = str(self._folder / "lists")
        try:
            self._call("apt-get", "-qq", "update")
        except VmError as error:
            # One broken third-party source fails the update, and the rest is good all the same.
            logger.warning("%s", error)

    def use_suites(self, suites: Sequence[str]) -> None:
        """Take the newest of each package from these suites, on the system's mirror of Debian."""
        if not (mirrors := self._mirrors()):
            self.use_fresh_lists()
            mirrors = self._mirrors()
        if not mirrors:
            raise VmError("apt knows no mirror of Debian: check its sources and the network")
        sources, preferences = self._folder / "sources.list", self._folder / "preferences"
        sources.write_text(
            "".join(f"deb [signed-by={_KEYRING}] {mirrors[0]} {suite} main\n" for suite in suites)
        )
        preferences.write_text("Package: *\nPin: release o=Debian*\nPin-Priority: 500\n")
        self._options |= {
            "APT::Default-Release": "",
            "Dir::Etc::SourceList": str(sources),
            "Dir::Etc::SourceParts": os.devnull,
            "Dir::Etc::Preferences": str(preferences),
        }
        self.use_fresh_lists()

    def describe(self, package: str) -> dict[str, str]:
        """The control fields of the version that apt would install; none if it has none."""
        try:
            text = self._call("apt-cache", "show", "--no-all-versions", package)
        except VmError:
            return {}
        return dict(re.findall(r"^([\w-]+): (.*)$", text, re.MULTILINE))

    def download(self, packages: Sequence[str]) -> None:
        self._call("apt-get", "-qq", "download", *packages)

    def download_with_dependencies(self, packages: Sequence[str]) -> None:
        options = ("-qq", "--download-only", "--no-install-recommends")
        self._call("apt-get", *options, "install", *packages)

    def discard_downloads(self) -> None:
        for package in self._folder.glob("*.deb"):
            package.unlink()

    def unpack_downloads(self, tree: Path) -> None:
        """Unpack what was fetched into a tree with a merged /usr. No package's script is run."""
        for name in ("bin", "sbin", "lib", "lib64"):
            (tree / "usr" / name).mkdir(parents=True)
            (tree / name).symlink_to(f"usr/{name}")
        tar = ["tar", "-x", "--keep-directory-symlink", "--no-same-owner"]
        tar += [f"--exclude=./usr/share/{name}" for name in _UNUSED]
        script = 'set -o pipefail; dpkg-deb --fsys-tarfile "$0" | "$@"'

        def unpack(package: Path) -> None:
            call("bash", "-c", script, package, *tar, cwd=tree)

        with ThreadPoolExecutor(os.cpu_count()) as pool:
            list(pool.map(unpack, self._folder.glob("*.deb")))
        self.discard_downloads()

    def _mirrors(self) -> list[str]:
        query = ("indextargets", "--format", "$(REPO_URI)", "Label: Debian")
        return self._call("apt-get", *query).split()

    def _call(self, program: str, *arguments: str) -> str:
        options = [f"-o{name}={value}" for name, value in self._options.items()]
        return call(program, *options, *arguments, cwd=self._folder)
