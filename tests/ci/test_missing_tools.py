"""What `make test` does on a machine that lacks QEMU and other packages."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from aiokms.errors import UnsupportedError
from aiokms.testing.vm import host

ROOT = Path(__file__).parents[2]


@pytest.fixture
def run(tmp_path):
    """Run a command with a PATH on which the package tools are stand-ins."""
    for name in ("sed", "tr"):
        (tmp_path / name).symlink_to(shutil.which(name))

    def run(*command, uid=1000, ci=""):
        scripts = {
            "id": f"echo {uid}",
            "dpkg-query": "echo installed make; echo installed libelf1t64 libelf1",
            "apt-get": 'echo "$@" >>"$PATH/apt.log"',
        }
        for name, script in scripts.items():
            (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
            (tmp_path / name).chmod(0o755)
        env = {"PATH": str(tmp_path), "HOME": str(tmp_path), "PYTHON": sys.executable, "CI": ci}
        env["PYTHONPATH"] = str(ROOT)
        return subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True)

    return run


def test_root_installs_only_what_is_missing(run, tmp_path):
    assert run(".ci/install-packages", uid=0).returncode == 0
    words = (tmp_path / "apt.log").read_text().split()
    assert {"install", "qemu-system-x86"} <= set(words)
    assert not {"make", "libelf1"} & set(words)


@pytest.mark.parametrize(("ci", "status"), [("", 0), ("true", 1)])
def test_others_are_told_the_line(run, tmp_path, ci, status):
    done = run(".ci/install-packages", ci=ci)
    assert done.returncode == status
    assert "sudo apt-get install --no-install-recommends qemu-system-x86" in done.stderr
    assert not (tmp_path / "apt.log").exists()


@pytest.mark.parametrize(("ci", "verdict", "status"), [("", "skipped", 0), ("true", "FAILED", 1)])
def test_guests_are_skipped_except_in_ci(run, ci, verdict, status):
    try:
        host.require({})
        host.require_debian()
    except UnsupportedError as error:
        pytest.skip(str(error))
    done = run(sys.executable, ".ci/run_tests.py", "vkms", ci=ci)
    summary = done.stdout.splitlines()[-1]
    assert (summary.split()[:2], done.returncode) == (["vkms", verdict], status)
    assert "sudo apt-get install --no-install-recommends qemu-system-x86" in summary
