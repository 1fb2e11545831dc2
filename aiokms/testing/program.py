"""Running a program that draws through KMS, for the fixture `kms_program`."""

from __future__ import annotations

import errno
import os
import shlex
import signal
import subprocess
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack, suppress

import anyio

from ..errors import CrtcOffError, InvalidArgumentError, IoctlError, UnsupportedError
from ..kms.objects import Crtc
from ..opener.opening import open_device
from ..session.device import Device
from .screen import read_screen

_LOOK_AGAIN_SECONDS = 0.05
_SECONDS_TO_STOP = 5
_OUTPUT_SHOWN = 4000
_ONLY_BLACK = "Its screen is black, which allow_black=True accepts"
_OTHER_CARD = "If there are several cards, it may have chosen another"


class Program:
    """A program in any language that has the display, while a test watches."""

    device: Device
    """The card, opened with `master=False`: for `assert_screen` and `record_flips`."""
    process: subprocess.Popen[bytes]
    """The program, once it is started. Its `stdin` is a pipe."""

    def __init__(self, where: str) -> None:
        self._where = where
        self._files = ExitStack()
        self._command: str | None = None

    async def __aenter__(self) -> Program:
        self.device = await open_device(self._where, master=False)
        return self

    async def __aexit__(self, *_: object) -> None:
        try:
            if self._command is not None:
                await self.stop()
        finally:
            await self.device.aclose()

    async def start(
        self,
        *command: str | os.PathLike[str],
        env: Mapping[str, str] | None = None,
        timeout: float = 60,  # noqa: ASYNC109 - so that the failure can show the program's output
        allow_black: bool = False,
    ) -> None:
        """Run a command, and return once its first picture is on screen.

        Args:
            command: The program and its arguments. No shell is involved.
            env: Variables to add to its environment.
            timeout: How many seconds to wait for the picture.
            allow_black: Count an all-black screen as a picture. Many programs begin with one.

        Raises:
            AssertionError: It ended, or showed nothing in time. The message has its output.
            OSError: It cannot be run.
        """
        if not command:
            raise InvalidArgumentError("start needs a command")
        if self._command is not None:
            raise InvalidArgumentError(f"`{self._command}` still runs: `await stop()` first")
        before = self._framebuffers()
        self._spawn([os.fspath(word) for word in command], env or {})
        deadline = anyio.current_time() + timeout
        while not self._shows_picture(before, allow_black):
            if self.process.poll() is not None:
                await self._fail(f"{self._ending()} before it showed a picture")
            if anyio.current_time() > deadline:
                hint = _ONLY_BLACK if self._framebuffers() - before else _OTHER_CARD
                where = self.device.path
                await self._fail(f"showed no picture on {where} within {timeout:g} s. {hint}")
            await anyio.sleep(_LOOK_AGAIN_SECONDS)

    async def wait(self) -> int:
        """Wait until it ends by itself, which is then no failure. Return its exit status."""
        self._check_started()
        await self._until_ended()
        await self._end()
        return self.process.returncode

    async def stop(self) -> int:
        """End it with SIGTERM, or with SIGKILL after 5 s. Return its exit status.

        Teardown does this too. Raises `AssertionError` if it had already ended.
        """
        self._check_started()
        if self.process.poll() is not None:
            await self._fail(f"{self._ending()} before the test did")
        await self._end()
        return self.process.returncode

    def _check_started(self) -> None:
        if self._command is None:
            raise InvalidArgumentError("no program runs: `await start(...)` first")

    def _spawn(self, command: list[str], env: Mapping[str, str]) -> None:
        with ExitStack() as stack:
            # A pipe that nobody reads would fill up and stall the program.
            self._outputs = {
                name: stack.enter_context(tempfile.TemporaryFile()) for name in ("stdout", "stderr")
            }
            self.process = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,  # Some programs quit at the end of their input.
                stdout=self._outputs["stdout"],
                stderr=self._outputs["stderr"],
                bufsize=0,
                env={**os.environ, **env},
                start_new_session=True,
            )
            stack.enter_context(self.process)
            self._command, self._files = shlex.join(command), stack.pop_all()

    def _framebuffers(self) -> set[tuple[Crtc, int]]:
        shown = ((plane.crtc, plane.framebuffer_id) for plane in self.device.planes)
        return {(crtc, id) for crtc, id in shown if crtc and id}

    def _shows_picture(self, before: set[tuple[Crtc, int]], allow_black: bool) -> bool:
        for crtc in {crtc for crtc, _ in self._framebuffers() - before}:
            try:
                if allow_black or read_screen(crtc).any():
                    return True
            except UnsupportedError:  # Its flips can be tested all the same.
                return True
            except IoctlError as error:
                if not isinstance(error, CrtcOffError) and error.errno != errno.ENOENT:
                    raise
        return False

    def _ending(self) -> str:
        status = self.process.returncode
        if status >= 0:
            return f"ended with status {status}"
        return f"was ended by signal {-status} ({signal.strsignal(-status)})"

    async def _fail(self, what: str) -> None:
        lines = [f"`{self._command}` {what}"]
        for name, file in self._outputs.items():
            start = max(os.fstat(file.fileno()).st_size - _OUTPUT_SHOWN, 0)
            text = os.pread(file.fileno(), _OUTPUT_SHOWN, start).decode(errors="replace").strip()
            # Of a status line that was written over and over, only the last is worth showing.
            shown = [line.rstrip("\r").rpartition("\r")[2] for line in text.split("\n")]
            lines += [f"Its {name}:", *["..."] * bool(start), *shown] if text else []
        await self._end()
        raise AssertionError("\n".join(lines))

    async def _until_ended(self) -> None:
        while self.process.poll() is None:  # noqa: ASYNC110 - Popen has nothing to await
            await anyio.sleep(_LOOK_AGAIN_SECONDS)

    async def _end(self) -> None:
        try:
            self._signal_group(signal.SIGTERM)
            with anyio.move_on_after(_SECONDS_TO_STOP):
                await self._until_ended()
        finally:
            self._signal_group(signal.SIGKILL)  # Its children would keep the display.
            self._command = None
            self._files.close()

    def _signal_group(self, number: int) -> None:
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, number)
