"""Ending the block of `open_device` quietly: on a signal, or when its window has been closed."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterable
from contextlib import ExitStack

import anyio

from ..errors import InvalidArgumentError, SwitchedOffError, UnsupportedError
from ..events.loop import current_loop
from ..events.tasks import Task
from ..events.waits import Pending, Waits
from ..kms.checks import listed
from ..session.signals import stopping_on

_GRACE_SECONDS = 1.0


def is_switch_off(error: BaseException | None) -> bool:
    grouped = getattr(error, "exceptions", None)
    return all(map(is_switch_off, grouped)) if grouped else isinstance(error, SwitchedOffError)


def check_signals(stop_on: int | Iterable[int]) -> tuple[int, ...]:
    numbers = listed(stop_on)
    for number in numbers:
        is_number = isinstance(number, int) and not isinstance(number, bool)
        if not is_number or number not in signal.valid_signals() - {signal.SIGKILL, signal.SIGSTOP}:
            raise InvalidArgumentError(
                f"stop_on takes signals that can be caught, such as signal.SIGTERM, not {number!r}"
            )
    return tuple(dict.fromkeys(numbers))


class Ending:
    """Cancels what the calling task runs until `leave`. The signals stay caught until `close`."""

    def __init__(self, signals: tuple[int, ...]) -> None:
        if signals and threading.current_thread() is not threading.main_thread():
            raise UnsupportedError("stop_on handles signals, so it works only on the main thread")
        self.signalled = False
        self._loop = current_loop()
        self._watching = anyio.CancelScope()
        self._may_cancel = True
        self._handlers = ExitStack()
        self._handlers.enter_context(stopping_on(signals, self._on_signal))
        self._block = self._loop.enter_block()

    def _on_signal(self) -> None:
        self.signalled = True
        self._loop.call_from_thread(self._cancel)

    def _cancel(self) -> None:
        if self._may_cancel:
            self._may_cancel = False
            self._block.cancel()

    def watch_window(self, waits: Waits) -> None:
        """End a block that `SwitchedOffError` does not reach, as it waits for something else."""

        async def watch() -> None:
            with self._watching:
                try:
                    await Pending(waits)  # It is never settled, and raises when the device ends.
                except SwitchedOffError:
                    # If the error did reach the block, give it time to clean up uncancelled.
                    await anyio.sleep(_GRACE_SECONDS)
                    self._cancel()

        Task(watch, shield=False)

    def leave(self, error: BaseException | None) -> bool:
        """Return whether `error` is this cancellation."""
        self._may_cancel = False
        self._watching.cancel()
        return self._block.leave(error)

    def close(self) -> None:
        self._handlers.close()
