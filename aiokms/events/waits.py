"""How tasks wait on a device, such that its end wakes them all."""

from __future__ import annotations

import copy
from collections.abc import Callable, Generator, Iterable
from typing import Any, Generic, TypeVar

from anyio.lowlevel import checkpoint

from ..errors import ClosedError
from .loop import Loop, Waker

T = TypeVar("T")


def copy_error(error: Exception) -> Exception:
    """Copy an error for one more raise: a shared one would collect every task's traceback."""
    twin = copy.copy(error)
    twin.__cause__ = error.__cause__
    return twin


def wake(wakers: Iterable[Waker], result: object = None) -> None:
    for waker in wakers:
        try:
            waker.set_result(result)
        except Exception:
            # Asking first would not do: Ctrl-C can cancel an asyncio task between any two lines.
            if not waker.done():
                raise


class Waits:
    """Every task that sleeps on one device. `on_sleep` is called as each begins to."""

    def __init__(self, loop: Loop, on_sleep: Callable[[], None]) -> None:
        self.error: Exception | None = None
        self.sleepers: dict[Waker, None] = {}
        self.on_end: list[Callable[[Exception], None]] = []
        self._on_sleep = on_sleep
        self._loop = loop

    def check(self) -> None:
        """Raise if the device is closed or lost."""
        if self.error is not None:
            raise copy_error(self.error)
        self.check_loop()

    def check_loop(self) -> None:
        if self._loop.is_elsewhere():
            raise ClosedError(
                "this device was opened on another event loop, and works only there. Open it "
                "inside the `asyncio.run` that uses it, or in your web framework's start-up hook; "
                "from another thread, use `asyncio.run_coroutine_threadsafe`"
            )

    def add_sleeper(self) -> Waker:
        self.check_loop()
        self._on_sleep()
        waker = self._loop.make_waker()
        self.sleepers[waker] = None
        return waker

    def remove_sleeper(self, waker: Waker) -> None:
        del self.sleepers[waker]

    def end(self, error: Exception) -> None:
        """Make every wait, present and future, raise `error`."""
        self.error = error
        for callback in tuple(self.on_end):
            callback(error)
        wake(self.sleepers)


class Signal:
    """Awaiting it sleeps until the next `notify`. Raises once the device has ended."""

    __slots__ = ("_waits", "wakers")

    def __init__(self, waits: Waits) -> None:
        self._waits = waits
        self.wakers: dict[Waker, None] = {}

    def notify(self) -> None:
        wake(self.wakers)

    def __await__(self) -> Generator[Any, None, None]:
        if self._waits.error is not None:
            yield from checkpoint().__await__()
            self._waits.check()
        waker = self._waits.add_sleeper()
        self.wakers[waker] = None
        try:
            yield from waker.__await__()
        finally:
            del self.wakers[waker]
            self._waits.remove_sleeper(waker)


class Pending(Generic[T]):
    """A result to come, for any number of tasks. Cancelling a wait cancels nothing else."""

    __slots__ = ("_result", "_settled", "done")

    _result: T | Exception

    def __init__(self, waits: Waits) -> None:
        self.done = False
        self._settled = Signal(waits)

    def settle(self, result: T | Exception) -> None:
        """Give the result, or the error to raise. Only the first call counts."""
        if not self.done:
            self.done, self._result = True, result
            self._settled.notify()

    def __await__(self) -> Generator[Any, None, T]:
        if self.done:
            yield from checkpoint().__await__()
        while not self.done:
            yield from self._settled.__await__()
        if isinstance(self._result, Exception):
            raise copy_error(self._result)
        return self._result
