"""How tasks wait on a device, such that its end wakes them all."""

from __future__ import annotations

import copy
from collections.abc import Callable, Generator
from typing import Any, Generic, TypeVar

from anyio.lowlevel import checkpoint

from .loop import Loop, Waker

T = TypeVar("T")


def copy_error(error: Exception) -> Exception:
    """Copy an error for one more raise: a shared one would collect every task's traceback."""
    twin = copy.copy(error)
    twin.__cause__ = error.__cause__
    return twin


class Waits:
    """Every task that sleeps on one device."""

    def __init__(self, loop: Loop, keep_watch: Callable[[], None]) -> None:
        self.error: Exception | None = None
        self.sleepers: dict[Waker, None] = {}
        self.watched = False
        """Whether the owner is looking out for the device's loss. If not, `keep_watch` runs."""
        self._keep_watch = keep_watch
        self._make_waker = loop.make_waker

    def check(self) -> None:
        """Raise if the device is closed or lost."""
        if self.error is not None:
            raise copy_error(self.error)

    def end(self, error: Exception) -> None:
        """Make every wait, present and future, raise `error`."""
        self.error = error
        for waker in self.sleepers:
            if not waker.done():
                waker.set_result(None)


class Signal:
    """Awaiting it sleeps until the next `notify`. Raises once the device has ended."""

    __slots__ = ("_waits", "_wakers")

    def __init__(self, waits: Waits) -> None:
        self._waits = waits
        self._wakers: dict[Waker, None] = {}

    def notify(self) -> None:
        for waker in self._wakers:
            if not waker.done():
                waker.set_result(None)

    def enlist(self) -> Waker:
        """Return what to await, for those who cannot spare a generator. `leave` must follow."""
        waits = self._waits
        if not waits.watched:
            waits._keep_watch()
        waker = waits._make_waker()
        self._wakers[waker] = waits.sleepers[waker] = None
        return waker

    def leave(self, waker: Waker) -> None:
        del self._wakers[waker], self._waits.sleepers[waker]

    def __await__(self) -> Generator[Any, None, None]:
        if self._waits.error is not None:
            yield from checkpoint().__await__()
            self._waits.check()
        waker = self.enlist()
        try:
            yield from waker.__await__()
        finally:
            self.leave(waker)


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
