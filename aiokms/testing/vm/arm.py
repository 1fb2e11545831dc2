"""The programs of an ARM guest: Debian's Python, with the host's pure-Python packages."""

from __future__ import annotations

import site
import sys
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

from aiokms.testing.vm.userland import Files, Userland

PATH = "/usr/local/bin:/usr/bin:/usr/sbin"

_PACKAGES = (
    *("dash", "bash", "coreutils", "grep", "sed", "libc-bin"),
    *("python3", "python3-numpy", "libblas3", "liblapack3", "libyuv0"),
)
_SITE = "usr/lib/python3/dist-packages"
# Where init.sh shows all of the host, its /usr too.
_HOST = Path("/run/aiokms-vm/host")
_SCRIPT = """\
#!/usr/bin/python3
import sys
import {module}
sys.exit({module}.{attr}())
"""


def userland(arch: str) -> Userland:
    return Userland(
        name=f"python-{arch}",
        arch=arch,
        packages=_PACKAGES,
        own_folders=("/etc", "/usr"),
        files=_files,
    )


def _files(root: Path) -> Files:
    files: dict[str, str | Path] = {
        "etc/passwd": "root:x:0:0:root:/root:/bin/sh\n",
        "etc/group": "root:x:0:\n",
        "usr/local/bin/python": Path("/usr/bin/python3"),
    }
    # The packages' scripts would have made these links.
    for library in [*root.glob("usr/lib/*/blas/*.so.3"), *root.glob("usr/lib/*/lapack/*.so.3")]:
        link = library.parents[1].relative_to(root) / library.name
        files[str(link)] = "/" / library.relative_to(root)
    for distribution in _pure_distributions():
        for name in {file.parts[0] for file in distribution.files or ()} - {"..", "__pycache__"}:
            if not (root / _SITE / name).exists():
                source = Path(str(distribution.locate_file(name))).resolve()
                files.setdefault(f"{_SITE}/{name}", _HOST / source.relative_to("/"))
        for entry in distribution.entry_points.select(group="console_scripts"):
            script = _SCRIPT.format(module=entry.module, attr=entry.attr)
            files.setdefault(f"usr/local/bin/{entry.name}", script)
    return files


def _pure_distributions() -> Iterator[metadata.Distribution]:
    """What is installed beside this Python, and has no compiled code."""
    folders = {*site.getsitepackages(), site.getusersitepackages()}
    for distribution in metadata.distributions(path=[each for each in sys.path if each in folders]):
        if "Root-Is-Purelib: true" in (distribution.read_text("WHEEL") or ""):
            yield distribution
