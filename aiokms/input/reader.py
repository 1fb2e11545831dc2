"""A device's one source of input, on the loop. A seat lets a process open each node only once."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AsyncExitStack
from functools import partial
from weakref import WeakKeyDictionary, ref

import anyio

from ..events.tasks import uninterrupted
from ..kms.changes import Change
from ..session.parts import DeviceParts
from ..uapi.input import InputSource, Leave, Report
from .terminal import active_terminal

Listener = Callable[[Report | Exception], None]

# Weak on both sides, since each can lead to the other.
_readers: WeakKeyDictionary[DeviceParts, ref[Reader]] = WeakKeyDictionary()


def reader_of(parts: DeviceParts) -> Reader:
    """The presenters of a device share one, which lasts as long as any of them."""
    known = _readers.get(parts)
    reader = (known() if known else None) or Reader(parts)
    _readers[parts] = ref(reader)
    return reader


class Reader:
    """Keeps the source open while it has listeners. They are given its reports, or its failure."""

    def __init__(self, parts: DeviceParts) -> None:
        self._parts, self._dispatcher = parts, parts.dispatcher
        # Noted now, when a presenter is made: the app may ask for input while it is away.
        self._first_terminal = active_terminal()
        self._listeners: dict[Listener, None] = {}
        self._source: InputSource | None = None
        self._opening_or_closing = anyio.Lock()
        self._undo = AsyncExitStack()

    async def add(self, listener: Listener) -> None:
        """Run it uninterrupted. Whether or not it raises, `remove` must follow."""
        async with self._opening_or_closing:
            self._parts.exit_stack.push(self._close_with_device)
            if self._source is None:
                await self._open()
            self.drain()
            self._listeners[listener] = None

    async def remove(self, listener: Listener) -> None:
        self._listeners.pop(listener, None)
        await uninterrupted(self._close_if_unused)

    def drain(self) -> None:
        if self._source is None:
            return
        try:
            reports = self._source.drain()
        except Exception as error:
            self._publish(error)
            return
        if not self._parts.master.suspended:
            for report in reports:
                self._publish(report)

    def _publish(self, news: Report | Exception) -> None:
        for listener in tuple(self._listeners):
            listener(news)

    async def _open(self) -> None:
        parts, undo, dispatcher = self._parts, self._undo, self._dispatcher
        was_active = not parts.master.suspended
        changes: list[Change] = []
        await parts.changes.add(changes.append)
        try:
            source = await dispatcher.in_thread(partial(self._open_source, was_active))
        finally:
            parts.changes.remove(changes.append)
        self._source = source
        undo.push_async_callback(dispatcher.in_thread, source.close)
        undo.callback(dispatcher.loop.watch(source.fileno(), self.drain))
        undo.callback(parts.changes.remove, self._on_change)
        await parts.changes.add(self._on_change)
        for change in changes:
            self._on_change(change)

    def _open_source(self, active: bool) -> InputSource:
        if source := self._dispatcher.card.open_input():
            return source
        from .system import SystemInput  # Most apps never need it, and it is slow to import.

        return SystemInput(self._parts.input_devices, self._first_terminal, active)

    def _on_change(self, change: Change) -> None:
        if self._source is None or change is Change.USER_MODESET:
            return
        self._source.set_active(change is Change.MASTER_REGAINED)
        if change is Change.MASTER_LOST:
            self._publish(Leave(self._dispatcher.now_ns()))

    async def _close_with_device(self) -> None:
        async with self._opening_or_closing:
            await self._close()

    async def _close_if_unused(self) -> None:
        async with self._opening_or_closing:
            if not self._listeners:
                await self._close()

    async def _close(self) -> None:
        self._source = None
        try:
            await self._undo.aclose()
        finally:
            self._parts.exit_stack.discard(self._close_with_device)
