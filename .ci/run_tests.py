"""Run the tests on this machine, and in each guest. The Makefile's test targets call this."""

from __future__ import annotations

import argparse
import os
import re
import shlex
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

from aiokms.errors import KmsError, UnsupportedError
from aiokms.testing import vm
from aiokms.testing.vm.debian import SeriesNotOfferedError


class Boot(NamedTuple):
    name: str
    device: str
    markers: str
    vm_options: str = ""
    folder: str = "."
    kernel: str = "6.12"
    arch: str = "amd64"
    systemd: bool = False


INPUT = "--module uinput --module evdev"
# vivid is a camera. These options give it one capture node, as a webcam has.
CAMERA = "--module vivid:node_types=1,num_inputs=1,input_types=0,no_error_inj=1"
UNTIMED = "not timing"
# The longest come first, so that the two lanes end together.
BOOTS = [
    # vgem takes card0, which cannot do KMS.
    Boot("vkms", "vkms", UNTIMED, f"--driver vgem --driver vkms {INPUT} {CAMERA}"),
    Boot("vkms-6.1", "vkms", UNTIMED, kernel="6.1"),
    Boot("bochs", "bochs", UNTIMED, "--driver bochs"),
    Boot("virtio-gpu", "virtio-gpu", UNTIMED, "--driver vgem --driver virtio-gpu"),
    Boot("vkms-timing", "vkms", "timing", "--icount"),
    Boot("bochs-timing", "bochs", "timing", "--driver bochs --icount"),
    Boot("example", "vkms", "", folder="examples/tested_project"),
]
# Each of these runs the tests that name it in a `guest` marker, and is not booted if none does.
GUESTS = [
    Boot("armhf", "pl111", "guest", arch="armhf"),
    Boot("latest", "vkms", "guest", f"{INPUT} {CAMERA}", kernel="latest"),
    Boot("systemd", "vkms", "guest", systemd=True),
    Boot("arm64", "vkms", "guest", arch="arm64"),
]
ADDED_BOOTS = [
    *(boot._replace(markers=f"guest and {UNTIMED}") for boot in GUESTS),
    *(
        boot._replace(
            name=f"{boot.name}-timing",
            markers="guest and timing",
            vm_options=f"{boot.vm_options} --icount",
        )
        for boot in GUESTS
    ),
    Boot("example-arm64", "vkms", "", folder="examples/tested_project", arch="arm64"),
]
SOAK_BOOTS = [Boot("vkms", "vkms", "soak")]
LANES = 2
TIMEOUT, SOAK_TIMEOUT = 1800, 7200
VKMS_OPTIONS = ("enable_cursor", "enable_overlay", "enable_writeback")
VKMS = Path("/sys/module/vkms")
PYTEST = ["-m", "pytest", "-q"]
NO_TESTS = 5  # pytest's exit status


class Outcome(NamedTuple):
    verdict: str
    detail: str


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--soak", action="store_true", help="run the soak tests, at full length")
    parser.add_argument("--all", action="store_true", help="add ARM, systemd and the newest kernel")
    parser.add_argument("names", nargs="*", help="only these: host, host-vkms, or names of boots")
    args = parser.parse_args()
    boots = SOAK_BOOTS if args.soak else BOOTS + ADDED_BOOTS * bool(args.all or args.names)
    known = ["host", *["host-vkms"] * VKMS.is_dir(), *(boot.name for boot in boots)]
    if not set(args.names) <= set(known):
        parser.error(f"choose from {', '.join(known)}")
    names = args.names or known
    if args.soak:
        os.environ["AIOKMS_TEST_SOAK"] = "1"
    if args.all:
        os.environ["AIOKMS_TEST_ALL"] = "1"
    pytest = [*PYTEST, "--timeout=0"] if args.soak else PYTEST

    # First of all, as some of the host's tests use the kernel's headers and boot guests.
    first = [boot for boot in boots if boot.name in names and boot not in ADDED_BOOTS]
    outcomes = {boot.name: obstacle for boot in first if (obstacle := prepare(machine_of(boot)))}
    if "host-vkms" in names and (obstacle := check_own_vkms()):
        outcomes["host-vkms"] = obstacle

    timeout = SOAK_TIMEOUT if args.soak else TIMEOUT
    on_host = [sys.executable, *pytest, *(["-m", "soak"] if args.soak else [])]
    runs = {
        "host": partial(run_on_host, on_host, timeout),
        "host-vkms": partial(run_on_host, [*on_host, "--kms-device=vkms"], timeout),
        **{boot.name: partial(run_in_guest, boot, pytest, timeout) for boot in boots},
    }
    outcomes |= run_in_lanes({name: runs[name] for name in names if name not in outcomes})

    heading("summary")
    for name in names:
        print(f"{name:14} {outcomes[name].verdict:8} {outcomes[name].detail}")
    return int(any(outcome.verdict == "FAILED" for outcome in outcomes.values()))


def machine_of(boot: Boot) -> vm.Machine:
    """As much of the guest as decides what must be prepared."""
    return vm.Machine(kernel=boot.kernel, arch=boot.arch, systemd=boot.systemd)


@cache
def prepare(machine: vm.Machine) -> Outcome | None:
    """Return the outcome of every boot of this machine, if there can be none."""
    print(f"Preparing Linux {machine.kernel} for {machine.arch}", flush=True)
    try:
        machine.prepare()
    except SeriesNotOfferedError as error:
        # Debian 13 has no 6.1, and nothing that could be installed would change that.
        return lacking(error) if machine.kernel == "6.12" else Outcome("skipped", str(error))
    except UnsupportedError as error:
        return lacking(error)
    except KmsError as error:
        return Outcome("FAILED", str(error))
    return None


def lacking(error: UnsupportedError) -> Outcome:
    return Outcome("FAILED" if os.environ.get("CI") == "true" else "skipped", str(error))


def check_own_vkms() -> Outcome | None:
    """Return why the tests cannot use the vkms that this machine has loaded."""
    options = [VKMS / "parameters" / name for name in VKMS_OPTIONS]
    if not Path("/dev/dri").is_dir():
        return Outcome("skipped", "vkms is loaded, but there is no /dev/dri")
    if not all(each.exists() and each.read_text().strip() == "Y" for each in options):
        wanted = " ".join(f"{name}=1" for name in VKMS_OPTIONS)
        return Outcome("skipped", f"needs all of vkms: modprobe -r vkms; modprobe vkms {wanted}")
    if not os.access("/sys/kernel/debug/dri", os.W_OK):
        return Outcome("skipped", "needs root and debugfs, to read the kernel's CRCs")
    return None


def run_in_lanes(runs: dict[str, Callable[[], tuple[Outcome, str]]]) -> dict[str, Outcome]:
    """Print each run's output in one piece, when it ends."""
    print(f"Running {', '.join(runs)}, {LANES} at a time", flush=True)
    outcomes = {}
    pool = ThreadPoolExecutor(LANES)
    try:
        running = {pool.submit(run): name for name, run in runs.items()}
        for future in as_completed(running):
            name = running[future]
            outcomes[name], output = future.result()
            heading(name)
            print(output, flush=True)
    finally:
        pool.shutdown(cancel_futures=True)
    return outcomes


def run_on_host(command: list[str], timeout: int) -> tuple[Outcome, str]:
    started = time.monotonic()
    # Each test has a limit of its own. This one is for pytest itself, and SIGABRT shows where.
    done = capture(["timeout", "--foreground", "--signal=ABRT", str(timeout), *command], ".")
    return judge(done.returncode, started), done.stdout


def run_in_guest(boot: Boot, pytest: list[str], timeout: int) -> tuple[Outcome, str]:
    started = time.monotonic()
    icount = "--icount" in boot.vm_options
    # A guest takes seconds to import these plugins.
    pytest = [*pytest, "-p", "no:cacheprovider", "-p", "no:hypothesispytest", "-p", "no:xdist"]
    pytest += ["-m", boot.markers, f"--kms-device={boot.device}"]
    # Collecting is slow in a guest, so the files that it needs are found here. That opens no card.
    found = capture(
        [sys.executable, *pytest, "--collect-only"],
        boot.folder,
        AIOKMS_VM_KERNEL=boot.kernel,
        AIOKMS_VM_ARCH=boot.arch,
        AIOKMS_VM_SYSTEMD="1" * boot.systemd,
        AIOKMS_VM_ICOUNT="1" * icount,
    )
    if found.returncode == NO_TESTS and boot in ADDED_BOOTS:
        return Outcome("skipped", "no test asks for it"), ""
    if found.returncode:
        return judge(found.returncode, started), found.stdout
    if obstacle := prepare(machine_of(boot)):
        return obstacle, ""
    files = dict.fromkeys(re.findall(r"^(\S+\.py)::", found.stdout, re.MULTILINE))

    command = [sys.executable, "-m", "aiokms", "vm", "--kernel", boot.kernel, "--arch", boot.arch]
    command += ["--systemd"] * boot.systemd
    command += [*boot.vm_options.split(), "--fail-on-kernel-warning", "--timeout", str(timeout)]
    command += ["--", sys.executable if boot.arch == "amd64" else "python", *pytest, *files]
    if icount:
        # That clock leaps while the guest waits for the host. The boot's own limit is enough.
        command += ["--timeout=0"]
    done = capture(command, boot.folder)
    return judge(done.returncode, started), f"$ {shlex.join(command)}\n{done.stdout}"


def capture(command: list[str], folder: str, **env: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        command,
        cwd=folder,
        env=os.environ | env,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    )


def judge(status: int, started: float) -> Outcome:
    took = f"{time.monotonic() - started:.0f} s"
    return Outcome("FAILED", f"{took}, exit status {status}") if status else Outcome("passed", took)


def heading(title: str) -> None:
    print(f"\n{f' {title} ':#^80}", flush=True)


if __name__ == "__main__":
    sys.exit(main())
