"""Keeping Ctrl-C out of our own bookkeeping.

Python raises `KeyboardInterrupt` between any two lines. One that falls between sending a flip and
noting that it is pending would leave a CRTC busy for good, and the display could not be restored.
So a Ctrl-C that finds us in such work is put off to the loop's next turn. The app's own code is
interrupted at once, as always, and so is anything by a second Ctrl-C.

The handler that does this is in place only during that work. It stands in for Python's default
one or trio's, and never for an app's own or that of `asyncio.run` from Python 3.11 on.
"""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable
from types import CodeType, FrameType
from typing import Any, Protocol, TypeVar

F = TypeVar("F", bound=Callable[..., Any])

_PACKAGE = __name__.partition(".")[0]
_interruptible: set[CodeType] = set()


class Loop(Protocol):
    def is_running(self) -> bool: ...

    def call_from_thread(self, callback: Callable[[], None]) -> None: ...


def interruptible(function: F) -> F:
    """Mark a function that calls the app's code, which Ctrl-C must be able to stop."""
    _interruptible.add(function.__code__)
    return function


def _package_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]


def _is_delicate(innermost: FrameType | None) -> bool:
    frame = innermost
    while frame is not None:
        if frame.f_code in _interruptible:
            return False
        # The command and the pytest plugin are apps like any other.
        if _package_of(frame) == _PACKAGE and not _is_app(frame):
            return True
        frame = frame.f_back
    # asyncio may be just about to run one of our callbacks, and would then lose it.
    return innermost is not None and _package_of(innermost) == "asyncio"


def _is_app(frame: FrameType) -> bool:
    return str(frame.f_globals["__name__"]).startswith(
        (f"{_PACKAGE}.cli", f"{_PACKAGE}.testing", f"{_PACKAGE}.__main__")
    )


class _Handler:
    def __init__(self, replaced: Callable[[int, FrameType | None], object]) -> None:
        self.replaced = replaced
        self.loops: list[Loop] = []
        self._put_off = False

    def __call__(self, number: int, frame: FrameType | None) -> None:
        running = [loop for loop in self.loops if loop.is_running()]
        if running and not self._put_off and _is_delicate(frame):
            self._put_off = True
            running[0].call_from_thread(self._deliver)
        else:
            self._put_off = False
            self.replaced(number, frame)

    @interruptible
    def _deliver(self) -> None:
        if self._put_off:
            signal.raise_signal(signal.SIGINT)


def ctrl_c_raises() -> bool:
    """Whether Ctrl-C would raise `KeyboardInterrupt` in this thread, wherever it finds it."""
    handler = signal.getsignal(signal.SIGINT)
    found = handler.replaced if isinstance(handler, _Handler) else handler
    return found is signal.default_int_handler and _is_main_thread()


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def defer_ctrl_c(loop: Loop) -> Callable[[], None]:
    """Begin to put Ctrl-C off, and return the function that ends that."""
    found: Any = signal.getsignal(signal.SIGINT)
    is_trios = getattr(found, "__module__", "").startswith("trio.")
    is_standard = found is signal.default_int_handler or is_trios or isinstance(found, _Handler)
    if not (is_standard and _is_main_thread()):
        return lambda: None
    handler = found if isinstance(found, _Handler) else _Handler(found)
    handler.loops.append(loop)
    signal.signal(signal.SIGINT, handler)

    def end() -> None:
        handler.loops.remove(loop)
        is_in_place = signal.getsignal(signal.SIGINT) == handler
        if is_in_place and not handler.loops:
            signal.signal(signal.SIGINT, handler.replaced)

    return end
