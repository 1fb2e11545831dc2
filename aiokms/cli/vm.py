"""`aiokms vm`: run a command on a real kernel."""

from __future__ import annotations

import argparse
import logging
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from aiokms.errors import InvalidArgumentError
from aiokms.testing import vm
from aiokms.testing.vm.boards import BOARDS, HOST_ARCH, SERIES


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [options] -- COMMAND..."
    parser.epilog = (
        "The guest sees this machine's files, can change only the current folder, and has no"
        " network. The exit status is the command's."
    )
    drivers = dict.fromkeys(name for board in BOARDS.values() for name in board.drivers)
    add = parser.add_argument
    add("--kernel", choices=SERIES, default=SERIES[0], help="series (default: %(default)s)")
    add("--arch", choices=BOARDS, default=HOST_ARCH, help="architecture (default: %(default)s)")
    add(
        "--driver",
        action="append",
        metavar="NAME[:OPT=VAL,...]",
        help=f"one of {', '.join(drivers)}; repeat for card1 and so on"
        " (default: vkms, and pl111 on armhf)",
    )
    add(
        "--displays",
        type=int,
        metavar="N",
        help="give vkms this many displays, which can be unplugged; needs --kernel latest",
    )
    add("--systemd", action="store_true", help="boot systemd, udev, D-Bus and logind too")
    add(
        "--module",
        action="append",
        default=[],
        metavar="NAME[:OPT=VAL,...]",
        help="another kernel module to load, such as uinput or evdev; repeatable",
    )
    add("--icount", action="store_true", help="count time in instructions, 1 ns each, on one CPU")
    add("--cpus", type=int, default=1, metavar="N", help="CPUs (default: 1)")
    add("--memory", type=_mebibytes, default="2G", metavar="SIZE", help="as 512M (default: 2G)")
    add("--timeout", type=_seconds, metavar="SECONDS", help="fail after this much real time")
    add(
        "--env",
        action="append",
        default=[],
        metavar="NAME[=VALUE]",
        help="set a variable in the guest, or pass this one's on; repeatable",
    )
    add(
        "--kernel-arg",
        action="append",
        default=[],
        metavar="ARG",
        help="add to the kernel's command line; repeatable",
    )
    add(
        "--fail-on-kernel-warning",
        action="store_true",
        help="exit with 1 if the kernel logs a WARNING, BUG or Oops",
    )
    add("--prepare", action="store_true", help="only fetch and build what the guest needs")
    add("command", nargs=argparse.REMAINDER, metavar="COMMAND", help="a program and its arguments")


def run(args: argparse.Namespace) -> int:
    command = args.command[1:] if args.command[:1] == ["--"] else args.command
    if bool(command) == args.prepare:
        args.parser.error("give either a command or --prepare")
    try:
        machine = vm.Machine(
            kernel=args.kernel,
            drivers=args.driver,
            modules=args.module,
            icount=args.icount,
            cpus=args.cpus,
            memory_mib=args.memory,
            kernel_args=args.kernel_arg,
            arch=args.arch,
            displays=args.displays,
            systemd=args.systemd,
        )
    except InvalidArgumentError as error:
        args.parser.error(str(error))

    with _progress_on_stderr(), _unwind_on(signal.SIGTERM, signal.SIGHUP):
        if args.prepare:
            kernel = machine.prepare()
            print(f"Linux {kernel.release} is ready in {kernel.folder}")
            return 0
        result = machine.run(command, env=_variables(args.env), timeout=args.timeout)

    for warning in result.kernel_warnings:
        print(f"aiokms: the guest's kernel reported:\n{warning}", file=sys.stderr)
    return result.returncode or int(args.fail_on_kernel_warning and bool(result.kernel_warnings))


def _variables(settings: list[str]) -> dict[str, str]:
    variables = {}
    for setting in settings:
        name, has_value, value = setting.partition("=")
        if has_value:
            variables[name] = value
        elif name in os.environ:
            variables[name] = os.environ[name]
    return variables


def _mebibytes(text: str) -> int:
    number, scale = (text[:-1], 1024) if text[-1:] in ("G", "g") else (text.rstrip("Mm"), 1)
    if not number.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 512M or 2G")
    return int(number) * scale


def _seconds(text: str) -> float:
    try:
        if float(text) > 0:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a positive number of seconds")


@contextmanager
def _progress_on_stderr() -> Iterator[None]:
    logger = logging.getLogger(vm.__name__)
    level = logger.level
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.setLevel(level)


@contextmanager
def _unwind_on(*signals: signal.Signals) -> Iterator[None]:
    """Turn these signals into `SystemExit`, so that a half-made cache is cleared away."""
    with ExitStack() as stack:
        for number in signals:
            if signal.getsignal(number) is signal.SIG_DFL:  # nohup's choice stands
                signal.signal(number, lambda received, _: sys.exit(128 + received))
                stack.callback(signal.signal, number, signal.SIG_DFL)
        yield
