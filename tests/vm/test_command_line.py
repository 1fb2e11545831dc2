"""What every `aiokms` command shares, and the options of `aiokms vm`."""

import errno
import os
import subprocess
import sys
from importlib.metadata import version

import pytest

from aiokms.cli import main
from aiokms.errors import NoDeviceError
from aiokms.testing import vm


def test_version(capsys):
    assert main(["--version"]) == 0
    assert capsys.readouterr().out == f"aiokms {version('aiokms')}\n"


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("", "COMMAND"),
        ("nonsense", "invalid choice"),
        ("vm", "either a command or --prepare"),
        ("vm --prepare -- true", "either a command or --prepare"),
        ("vm --kernel 5.4 -- true", "6.12"),
        ("vm --driver vksm -- true", "did you mean vkms"),
        ("vm --driver vkms:enable_overlay -- true", "OPTION=VALUE"),
        ("vm --icount --cpus 2 -- true", "one CPU"),
        ("vm --arch riscv64 -- true", "armhf"),
        ("vm --arch armhf --kernel latest -- true", "there are: 6.12"),
        ("vm --arch armhf --driver bochs -- true", "there are: pl111"),
        ("vm --arch arm64 --systemd -- true", "only in an amd64 guest"),
        ("vm --driver pl111 -- true", "on the amd64 guest"),
        ("vm --displays 2 -- true", "latest kernel"),
        ("vm --kernel latest --driver bochs --displays 2 -- true", "vkms"),
        ("vm --kernel latest --displays 0 -- true", "1 to 10"),
        ("vm --cpus 0 -- true", "one CPU"),
        ("vm --memory lots -- true", "512M"),
        ("vm --memory 8M -- true", "256 MiB"),
        ("vm --timeout nan -- true", "positive"),
    ],
)
def test_wrong_usage(line, complaint, capsys):
    assert main(line.split()) == 2
    assert complaint in capsys.readouterr().err.splitlines()[-1]


@pytest.mark.parametrize(
    ("error", "status", "stderr"),
    [
        (vm.VmError("first\nsecond"), 1, "aiokms: first second\n"),
        (NoDeviceError(errno.ENOENT, "no card"), 1, "aiokms: no card\n"),
        (OSError(errno.ENOSPC, "No space", "file"), 1, "aiokms: No space: 'file'\n"),
        (KeyboardInterrupt(), 130, ""),
    ],
)
def test_failures_take_one_line(error, status, stderr, monkeypatch, capsys):
    def fail(*args, **kwargs):
        raise error

    monkeypatch.setattr(vm.Machine, "run", fail)
    assert main(["vm", "--", "true"]) == status
    assert capsys.readouterr() == ("", stderr)


@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_a_broken_pipe_is_quiet(unbuffered):
    read_end, write_end = os.pipe()
    os.close(read_end)
    with open(write_end, "wb") as pipe:
        done = subprocess.run(
            [sys.executable, "-m", "aiokms", "--version"],
            env=os.environ | {"PYTHONUNBUFFERED": unbuffered},
            stdout=pipe,
            stderr=subprocess.PIPE,
        )
    assert (done.returncode, done.stderr) == (141, b"")


@pytest.mark.parametrize(
    ("options", "command_status", "status"),
    [([], 0, 0), (["--fail-on-kernel-warning"], 0, 1), (["--fail-on-kernel-warning"], 7, 7)],
)
def test_kernel_warnings_are_reported(options, command_status, status, monkeypatch, capsys):
    result = vm.Result(command_status, b"", b"", ("WARNING: at drm_vblank.c",), "")
    monkeypatch.setattr(vm.Machine, "run", lambda *args, **kwargs: result)
    assert main(["vm", *options, "--", "true"]) == status
    assert "WARNING: at drm_vblank.c" in capsys.readouterr().err
