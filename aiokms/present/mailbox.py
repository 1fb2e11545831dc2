"""Handing pictures from a producer with a pace of its own to a loop with the display's."""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import partial
from typing import Generic, TypeVar

from anyio.lowlevel import checkpoint

from ..errors import ClosedError
from ..events.loop import current_loop
from ..events.waits import wake

T = TypeVar("T")


class Mailbox(Generic[T]):
    """Holds one item: the newest. `async for` takes items until the mailbox is closed.

    It keeps a reference, so put a copy if the producer reuses its memory.
    """

    def __init__(self) -> None:
        self.dropped = 0
        """How many items were replaced before they were taken."""
        self._lock = threading.Lock()
        self._items: list[T] = []
        self._closed = False
        self._wakeups: set[Callable[[], None]] = set()

    def put(self, item: T) -> T | None:
        """Leave an item, from any thread and without a wait.

        Returns the untaken one that it replaces, if any, so that a camera's buffer can be queued
        again. Raises `ClosedError` after `close`, which tells a producer to stop.
        """
        with self._lock:
            if self._closed:
                raise ClosedError("the mailbox is closed")
            replaced, self._items = self._items, [item]
            self.dropped += len(replaced)
            self._wake()
        return replaced[0] if replaced else None

    def close(self) -> None:
        """End it, from any thread. An item that is in it can still be taken."""
        with self._lock:
            self._closed = True
            self._wake()

    def _wake(self) -> None:
        while self._wakeups:
            self._wakeups.pop()()

    def take_nowait(self) -> T | None:
        """Take the item, or return `None` if no new one has come."""
        with self._lock:
            return self._items.pop() if self._items else None

    async def take(self) -> T:
        """Wait for an item. Raises `ClosedError` once the mailbox is closed and empty."""
        await checkpoint()
        loop = current_loop()
        while True:
            waker = loop.make_waker()
            wakeup = partial(loop.call_from_thread, partial(wake, [waker]))
            with self._lock:
                if self._items:
                    return self._items.pop()
                if self._closed:
                    raise ClosedError("the mailbox is closed")
                self._wakeups.add(wakeup)
            try:
                await waker
            finally:
                with self._lock:
                    self._wakeups.discard(wakeup)

    def __aiter__(self) -> Mailbox[T]:
        return self

    async def __anext__(self) -> T:
        try:
            return await self.take()
        except ClosedError:
            raise StopAsyncIteration from None
