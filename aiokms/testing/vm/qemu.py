"""One QEMU process, and the channels from its guest."""

from __future__ import annotations

import os
import re
import selectors
import socket
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

from aiokms.testing.vm.boards import Board
from aiokms.testing.vm.host import VmError, last_lines

Sink = Callable[[bytes], object]

# In the order of the port numbers that init.sh uses.
_PORTS = ("stdout", "stderr", "status")
_CHUNK = 1 << 16
_LONGEST_SELECT = 3600.0
_TROUBLE = re.compile(r"\b(WARNING:|BUG:|Oops:|kernel BUG at|general protection fault[,:])")


@dataclass
class _Transcript:
    """What has come from QEMU so far. The command's output is passed on, the rest is kept."""

    sinks: Mapping[str, Sink]
    sizes: dict[str, int] = field(default_factory=lambda: {"stdout": 0, "stderr": 0})
    kept: dict[str, bytearray] = field(default_factory=dict)

    def add(self, channel: str, data: bytes) -> None:
        if channel in self.sinks:
            self.sizes[channel] += len(data)
            self.sinks[channel](data)
        else:
            self.kept.setdefault(channel, bytearray()).extend(data)

    def text(self, channel: str) -> str:
        return self.kept.get(channel, b"").decode(errors="replace").replace("\r", "")

    def exit_status(self) -> int | None:
        """The command's, once it has ended and all its output is here."""
        if not (report := self.text("status")).endswith("\n"):
            return None
        status, stdout, stderr = map(int, report.split())
        return status if self.sizes == {"stdout": stdout, "stderr": stderr} else None


def share(board: Board, tag: str, folder: Path, *, writable: bool) -> list[str]:
    """The arguments that let a guest mount a folder by this tag."""
    path = str(folder).replace(",", ",,")
    options = f"path={path},readonly={'off' if writable else 'on'},multidevs=remap"
    return [
        *("-fsdev", f"local,id={tag},security_model=none,{options}"),
        *("-device", f"virtio-9p-{board.virtio},fsdev={tag},mount_tag={tag}"),
    ]


def run(
    board: Board,
    arguments: Sequence[str],
    files: Mapping[str, bytes],
    stdout: Sink,
    stderr: Sink,
    timeout: float | None,
) -> tuple[int, str]:
    """Boot a guest, and return its command's exit status and the kernel's console output.

    `files` has the content for each of QEMU's options that takes a file, such as "-initrd".
    Raises `VmError` if the guest stops early or runs out of time. QEMU never outlives the call.
    """
    transcript = _Transcript({"stdout": stdout, "stderr": stderr})
    with ExitStack() as stack:
        selector = stack.enter_context(selectors.DefaultSelector())
        with ExitStack() as inherited:
            fds = {}
            for channel in (*_PORTS, "console", "qemu"):
                ours, theirs = socket.socketpair()
                selector.register(stack.enter_context(ours), selectors.EVENT_READ, channel)
                fds[channel] = inherited.enter_context(theirs).fileno()
            for option, content in files.items():
                # In memory, so that not even SIGKILL leaves a file behind.
                file = inherited.enter_context(open(os.memfd_create(option), "wb"))
                file.write(content)
                file.flush()
                fds[option] = file.fileno()
                arguments = [*arguments, option, f"/proc/self/fd/{file.fileno()}"]
            process = stack.enter_context(_start(board, arguments, fds))
            stack.callback(process.kill)

        in_time = _relay(selector, transcript, timeout)
        process.kill()
        # The console is a channel of its own, so its last lines may still be on their way.
        for key in selector.get_map().values():
            while data := os.read(key.fd, _CHUNK):
                transcript.add(key.data, data)

    console = transcript.text("console")
    if (status := transcript.exit_status()) is not None:
        return status, console
    trouble = "".join(f"; {report.splitlines()[0]}" for report in kernel_warnings(console)[:1])
    if not in_time:
        raise VmError(f"the command did not finish in {timeout:g} s{trouble}")
    # After the line that announces a panic come only registers and a backtrace.
    cause = re.sub(r"(Kernel panic[^\n]*).*", r"\1", console, flags=re.DOTALL)
    cause = cause if "Kernel panic" in cause else transcript.text("qemu") or cause
    raise VmError(f"the guest stopped before the command finished: {last_lines(cause)}{trouble}")


def kernel_warnings(console: str) -> list[str]:
    """Each WARNING, BUG or Oops in a kernel log, with its backtrace."""
    reports: list[list[str]] = []
    inside = False
    for line in console.splitlines():
        if _TROUBLE.search(line) and not inside:
            reports.append([])
            inside = True
        if inside:
            reports[-1].append(line)
            inside = "---[ end trace" not in line
    return ["\n".join(report) for report in reports]


def _start(
    board: Board, arguments: Sequence[str], fds: Mapping[str, int]
) -> subprocess.Popen[bytes]:
    command = ["setpriv", "--pdeathsig", "KILL", board.qemu, *board.qemu_arguments]
    command += ["-nodefaults", "-no-user-config", "-no-reboot", "-display", "none"]
    command += ["-nic", "none", "-accel", "tcg", *arguments]
    for channel in (*_PORTS, "console"):
        command += ["-chardev", f"socket,id={channel},fd={fds[channel]}"]
    command += [
        "-serial",
        "chardev:console",
        "-device",
        f"virtio-serial-{board.virtio},max_ports=4",
    ]
    for number, port in enumerate(_PORTS, 1):
        command += ["-device", f"virtserialport,chardev={port},nr={number}"]
    return subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        stdout=fds["qemu"],
        stderr=fds["qemu"],
        pass_fds=list(fds.values()),
        start_new_session=True,  # Ctrl-C is ours to handle
    )


def _relay(
    selector: selectors.BaseSelector, transcript: _Transcript, timeout: float | None
) -> bool:
    """Read until the command or QEMU has ended. Return false if the time runs out first."""
    deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
    while selector.get_map() and transcript.exit_status() is None:
        if (left := deadline - time.monotonic()) <= 0:
            return False
        for key, _ in selector.select(min(left, _LONGEST_SELECT)):
            if data := os.read(key.fd, _CHUNK):
                transcript.add(key.data, data)
            else:
                selector.unregister(key.fileobj)
    return True
