"""The programs of an ARM guest: Debian's Python, with the host's pure-Python packages."""

from __future__ import annotations

import site
import sys
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

from aiokms.testing.vm import host
from aiokms.testing.vm.userland import Files, Userland

PATH = "/usr/local/bin:/usr/bin:/usr/sbin"

_PACKAGES = (
    *("dash", "bash", "coreutils", "grep", "sed", "libc-bin"),
    *("python3", "python3-numpy", "libblas3", "liblapack3", "libyuv0"),
    # Tests often need these, and the host's have compiled code.
    *("python3-pil", "python3-hypothesis"),
)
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
    # This comes before Debian's own packages on Python's path.
    lent = f"usr/local/lib/{host.find(root, 'usr/lib/python3.*').name}/dist-packages"
    for distribution in _pure_distributions():
        for name in {file.parts[0] for file in distribution.files or ()} - {"..", "__pycache__"}:
            source = Path(str(distribution.locate_file(name))).resolve()
            files.setdefault(f"{lent}/{name}", _HOST / source.relative_to("/"))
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
