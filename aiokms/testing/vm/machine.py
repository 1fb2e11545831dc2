"""A guest's hardware and drivers, and running a command in it."""

from __future__ import annotations

import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TextIO

from aiokms.errors import InvalidArgumentError, not_found
from aiokms.testing.vm import arm, configfs, environment, initramfs, modules, qemu, systemd
from aiokms.testing.vm.boards import HOST_ARCH, SERIES, Board, Driver, find_board
from aiokms.testing.vm.kernel import Kernel, prepare, seeded_device_tree
from aiokms.testing.vm.userland import Userland

_BASE_MODULES = ("virtio_console", "9pnet_virtio", "9p", "overlay")
_BASE_KERNEL_ARGS = (
    "loglevel=5",  # warnings and worse
    "panic=-1",
    "mitigations=off",
    "cryptomgr.notests",
)
_LEAST_MEMORY_MIB = 256


@dataclass(frozen=True)
class Result:
    """How a command ended. `stdout` and `stderr` are empty unless they were captured."""

    returncode: int
    stdout: bytes
    stderr: bytes
    kernel_warnings: tuple[str, ...]
    console: str = field(repr=False)


@dataclass(frozen=True, kw_only=True)
class Machine:
    """A description of a guest. Each `run` boots a fresh one.

    `drivers` and `modules` are written `NAME[:OPTION=VALUE,...]`; the first driver makes card0.
    The default driver is pl111 on armhf, and vkms elsewhere. With `displays`, which needs the
    `latest` kernel, vkms makes a card with that many, which `VkmsCard` can plug and unplug.
    With `systemd`, the command runs beside systemd, udev, D-Bus and logind.
    With `icount` there is one CPU, an instruction takes a nanosecond, and idle time is skipped.
    Raises `InvalidArgumentError` for a guest that cannot be.
    """

    kernel: str = SERIES[0]
    drivers: Sequence[str] | None = None
    modules: Sequence[str] = ()
    icount: bool = False
    # With more, QEMU 7.2 now and then crashes a kernel that is patching its own code, as at boot.
    cpus: int = 1
    memory_mib: int = 2048
    kernel_args: Sequence[str] = ()
    arch: str = HOST_ARCH
    displays: int | None = None
    systemd: bool = False

    def __post_init__(self) -> None:
        board = self._board
        if self.drivers is None:
            object.__setattr__(self, "drivers", tuple(board.drivers)[:1])
        for name in ("drivers", "modules", "kernel_args"):
            _require_list(name, getattr(self, name))
        for spec in self.modules:
            modules.parse(spec)
        drivers = self._drivers()
        if self.displays is not None:
            configfs.check_displays(self.displays)
            if self.kernel != "latest" or "vkms" not in drivers:
                raise InvalidArgumentError("setting the displays needs the latest kernel, and vkms")
        if self.systemd and self.arch != HOST_ARCH:
            raise InvalidArgumentError(f"systemd runs only in an {HOST_ARCH} guest")
        if self.cpus < 1:
            raise InvalidArgumentError(f"a guest needs at least one CPU, not {self.cpus}")
        if self.icount and self.cpus != 1:
            raise InvalidArgumentError("instruction-counted time needs exactly one CPU")
        if self.memory_mib < _LEAST_MEMORY_MIB:
            raise InvalidArgumentError(
                f"a guest needs {_LEAST_MEMORY_MIB} MiB of memory or more, not {self.memory_mib}"
            )

    def prepare(self) -> Kernel:
        """Fetch and build all that this guest needs. Raises what `vm.prepare` does."""
        kernel = prepare(self.kernel, arch=self.arch)
        if self._userland:
            self._userland.prepare()
        return kernel

    def run(
        self,
        command: Sequence[str | os.PathLike[str]],
        *,
        cwd: str | os.PathLike[str] = ".",
        env: Mapping[str, str] | None = None,
        timeout: float | None = None,
        capture: bool = False,
    ) -> Result:
        """Boot, run `command` as root in `cwd`, the one folder it can change, and switch off.

        Output goes to `sys.stdout` and `sys.stderr` as it comes, or with `capture` to the result.
        `env` adds variables. `timeout` is in real seconds, and includes the boot. This blocks.

        Raises what `prepare` does, `InvalidArgumentError` for an unknown module or option, and
        `VmError` if the guest crashes or runs out of time. A command that fails is no error.
        """
        _require_list("command", command)
        words = [os.fspath(word) for word in command]
        if not words:
            raise InvalidArgumentError("the command is empty")
        folder = environment.shareable(Path(cwd))
        variables = environment.variables({**self._variables(), **(env or {})})
        kernel, userland = self.prepare(), self._userland

        job = initramfs.Job(
            modules=modules.load_order(kernel.folder / "modules", self._module_specs()),
            steps=list(configfs.steps("card", self.displays)) if self.displays else [],
            command=words,
            folder=folder,
            env=variables,
            own_folders=userland.own_folders if userland else (),
            public_folders=environment.folders_above_python(folder) if self.systemd else (),
            files=userland.files(userland.folder) if userland else {},
            systemd=self.systemd,
        )
        files = {"-initrd": initramfs.build(kernel.folder / "busybox", job)}
        if self._board.device_tree:
            files["-dtb"] = seeded_device_tree(kernel)
        stdout, stderr = bytearray(), bytearray()
        status, console = qemu.run(
            self._board,
            self._qemu_arguments(kernel, folder),
            files,
            stdout.extend if capture else partial(_write, sys.stdout),
            stderr.extend if capture else partial(_write, sys.stderr),
            timeout,
        )
        warnings = tuple(qemu.kernel_warnings(console))
        return Result(status, bytes(stdout), bytes(stderr), warnings, console)

    @property
    def _board(self) -> Board:
        return find_board(self.arch, self.kernel)

    @property
    def _userland(self) -> Userland | None:
        if self.arch != HOST_ARCH:
            return arm.userland(self.arch)
        return systemd.USERLAND if self.systemd else None

    def _drivers(self) -> dict[str, Driver]:
        known = self._board.drivers
        names = [modules.parse(spec)[0] for spec in self.drivers or ()]
        for name in names:
            if name not in known:
                raise not_found("driver", name, known, f"the {self.arch} guest")
        return {name: known[name] for name in names}

    def _module_specs(self) -> list[str]:
        specs = [self._board.virtio_module, *_BASE_MODULES]
        drivers = self._drivers()
        for spec in self.drivers or ():
            name, colon, options = spec.partition(":")
            module = modules.parse(drivers[name].modules[-1])[0]
            specs += [*drivers[name].modules, module + colon + options]
        if self.displays:
            specs += ["vkms:create_default_dev=0"]
        return [*specs, *(systemd.MODULES if self.systemd else ()), *self.modules]

    def _variables(self) -> dict[str, str]:
        variables = {"AIOKMS_VM_KERNEL": self.kernel, "AIOKMS_VM_ARCH": self.arch}
        if self.arch != HOST_ARCH:
            variables["PATH"] = arm.PATH
        if self.icount:
            variables["AIOKMS_VM_ICOUNT"] = "1"
        if self.systemd:
            variables["AIOKMS_VM_SYSTEMD"] = "1"
        return variables

    def _qemu_arguments(self, kernel: Kernel, folder: Path) -> list[str]:
        board = self._board
        kernel_args = [*board.kernel_args, *_BASE_KERNEL_ARGS]
        if self.icount:
            # khugepaged wakes every ten seconds, and can then take the only CPU for 30 ms.
            kernel_args.append("transparent_hugepage=never")
        kernel_args += [*(systemd.KERNEL_ARGS if self.systemd else ()), *self.kernel_args]
        arguments = ["-smp", str(self.cpus)]
        arguments += ["-m", f"{min(self.memory_mib, board.most_memory_mib)}M"]
        arguments += ["-kernel", str(kernel.folder / "vmlinux"), "-append", " ".join(kernel_args)]
        if self.icount:
            arguments += ["-icount", "shift=0,sleep=off"]
        arguments += qemu.share(board, "root", Path("/"), writable=False)
        arguments += qemu.share(board, "folder", folder, writable=True)
        if self._userland:
            arguments += qemu.share(board, "userland", self._userland.folder, writable=False)
        for spec in self.drivers or ():
            if device := board.drivers[modules.parse(spec)[0]].qemu_device:
                arguments += ["-device", device]
        return arguments


def _require_list(name: str, value: object) -> None:
    if isinstance(value, str):
        raise InvalidArgumentError(f"{name} must be a list of strings, not the string {value!r}")


def _write(stream: TextIO, data: bytes) -> None:
    stream.flush()
    stream.buffer.write(data)
    stream.buffer.flush()
