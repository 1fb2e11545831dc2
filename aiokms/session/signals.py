"""Signals that end a block or the process, shared with the app's own handlers.

All this is for the main thread. The callbacks run in a signal handler.
"""

from __future__ import annotations

import os
import signal
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from weakref import WeakSet

Callback = Callable[[], None]

# Those that kill by default, but for crashes: after these, no Python code gets to run.
_FATAL = (
    *(signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGTERM, signal.SIGPIPE),
    *(signal.SIGALRM, signal.SIGUSR1, signal.SIGUSR2, signal.SIGXCPU, signal.SIGPWR),
)
# Their handlers raise KeyboardInterrupt, or get every signal anyway through the wake-up fd.
_NOT_THE_APPS = ("_signal", "asyncio.", "uvloop.", "trio._core.", "aiokms.")


class _Trap:
    """Our handler of one signal. Those who share it may leave in any order."""

    def __init__(self, number: int) -> None:
        self.stoppers: list[Callback] = []
        self.last_words: list[Callback] = []
        self._number = number
        self._stopped = False
        self._previous = signal.getsignal(number) or signal.SIG_DFL
        signal.signal(number, self)
        _traps.add(self)

    def __call__(self, *_: object) -> None:
        if self.stoppers:
            self._stopped = True
            for stop in tuple(self.stoppers):
                stop()
            return
        try:
            for callback in self.last_words if self._previous == signal.SIG_DFL else ():
                callback()
        finally:
            signal.signal(self._number, self._previous)
            signal.raise_signal(self._number)

    @contextmanager
    def calling(self, callbacks: list[Callback], callback: Callback) -> Iterator[None]:
        callbacks.append(callback)
        try:
            yield
        finally:
            with suppress(ValueError):  # A forked child has none.
                callbacks.remove(callback)
            if not self.stoppers and not self.last_words:
                self._step_aside()
            if not self.stoppers and self._stopped:
                self._stopped = False
                self._pass_on()

    def disown(self) -> None:
        self.stoppers.clear()
        self.last_words.clear()
        self._stopped = False
        self._step_aside()

    def _step_aside(self) -> None:
        # A newer handler stays. If it puts this one back later, this one hands the signal on.
        current: object = signal.getsignal(self._number)
        if current is self:
            signal.signal(self._number, self._previous)

    def _pass_on(self) -> None:
        # Only now, since the app's handler may end the process: uvicorn's does so in the end.
        handler = self._previous
        module = getattr(getattr(handler, "func", handler), "__module__", None) or ""
        if callable(handler) and not module.startswith(_NOT_THE_APPS):
            handler(self._number, None)


_traps: WeakSet[_Trap] = WeakSet()


def _disown_all() -> None:
    for trap in tuple(_traps):
        trap.disown()


os.register_at_fork(after_in_child=_disown_all)


def _trap(number: int) -> _Trap:
    handler = signal.getsignal(number)
    return handler if isinstance(handler, _Trap) else _Trap(number)


def _caught_signals() -> int:
    """As a mask. Python does not know the handlers that C code has set, such as faulthandler's."""
    with suppress(OSError):
        for line in Path("/proc/self/status").read_text(errors="replace").splitlines():
            if line.startswith("SigCgt:"):
                return int(line.split()[1], 16)
    return 0


@contextmanager
def stopping_on(numbers: tuple[int, ...], stop: Callback) -> Iterator[None]:
    """Call `stop` on these signals. The app's own handler hears of one afterwards."""
    with ExitStack() as stack:
        for trap in map(_trap, numbers):
            stack.enter_context(trap.calling(trap.stoppers, stop))
        yield


@contextmanager
def before_being_killed(callback: Callback) -> Iterator[None]:
    """Call back before a signal that nobody handles kills the process, as it then still does."""
    spared = ~0 if os.getpid() == 1 else _caught_signals()  # None kills the init of a container.
    with ExitStack() as stack:
        for number in _FATAL:
            handler = signal.getsignal(number)
            unhandled = handler == signal.SIG_DFL and not spared >> (number - 1) & 1
            if unhandled or isinstance(handler, _Trap):
                trap = _trap(number)
                stack.enter_context(trap.calling(trap.last_words, callback))
        yield
