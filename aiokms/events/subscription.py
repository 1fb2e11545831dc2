"""Streams of events for any number of consumers, none of which can hold up the source."""

from __future__ import annotations

from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import replace
from typing import Any, Generic, TypeVar

from anyio.lowlevel import checkpoint

from ..errors import ClosedError
from .tasks import enter
from .types import FlipEvent, VblankEvent
from .waits import Signal, Waits, copy_error

T = TypeVar("T")

BACKLOG = 256


class Broadcast(Generic[T]):
    """Calls each listener with each event."""

    def __init__(self) -> None:
        self.listeners: dict[Callable[[T], None], None] = {}
        self.ended = False
        self.error: Exception | None = None
        self.on_end: list[Callable[[], None]] = []

    def end(self, error: Exception | None = None) -> None:
        """No event will follow. Subscriptions then stop, or raise `error`."""
        self.ended, self.error = True, error
        for callback in self.on_end:
            callback()

    def publish(self, event: T) -> None:
        for listener in tuple(self.listeners):
            listener(event)

    async def add(self, listener: Callable[[T], None]) -> None:
        self.listeners[listener] = None

    def remove(self, listener: Callable[[T], None]) -> None:
        self.listeners.pop(listener, None)


class Subscription(Generic[T]):
    """Collects events inside `async with`, and yields them to `async for`.

    It keeps the newest 256 that have not been taken. Those dropped are counted in `lost`, and
    added to the `missed` of the next event that has one.

    Iterating raises `DeviceLostError` or `ClosedError` when the device ends.
    """

    def __init__(
        self, waits: Waits, source: Broadcast[Any], wanted: Callable[[Any], bool] | None = None
    ) -> None:
        self.lost = 0
        """How many events were dropped because they were not taken in time."""
        self._untold = 0
        self._waits = waits
        self._source = source
        self._wanted = wanted
        self._backlog: deque[T] = deque(maxlen=BACKLOG)
        self._changed = Signal(waits)
        self._entered = self._open = False

    def _receive(self, event: T) -> None:
        if self._wanted is None or self._wanted(event):
            if len(self._backlog) == BACKLOG:
                self.lost += 1
                self._untold += 1
            self._backlog.append(event)
            self._changed.notify()

    async def _close(self) -> None:
        if self._open:
            self._source.on_end.remove(self._changed.notify)
        self._open = False
        self._source.remove(self._receive)
        self._changed.notify()

    def _start(self) -> Awaitable[None]:
        self._waits.check()
        self._entered = self._open = True
        self._source.on_end.append(self._changed.notify)
        return self._source.add(self._receive)

    async def __aenter__(self) -> Subscription[T]:
        await enter(self._start, self._close)
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._close()

    def __aiter__(self) -> Subscription[T]:
        return self

    async def __anext__(self) -> T:
        if not self._entered:
            raise ClosedError("a subscription collects events only inside `async with`")
        if self._backlog or not self._open or self._source.ended:
            await checkpoint()
        while not self._backlog:
            if self._open and self._source.error is not None:
                raise copy_error(self._source.error)
            if not self._open or self._source.ended:
                raise StopAsyncIteration
            await self._changed
        event = self._backlog.popleft()
        if self._untold and isinstance(event, FlipEvent | VblankEvent):
            untold, self._untold = self._untold, 0
            return replace(event, missed=event.missed + untold)
        return event

    def __repr__(self) -> str:
        return f"<Subscription: {len(self._backlog)} waiting, {self.lost} lost>"
