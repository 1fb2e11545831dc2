"""One presenter's input: its pointer, its pauses, key repeat, and its subscriptions."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import replace

from ..events.subscription import Broadcast, Subscription
from ..events.waits import Waits
from ..session.parts import DeviceParts
from ..uapi.input import Leave, Report
from .events import InputEvent, KeyEvent, PointerEvent, TouchEvent
from .reader import reader_of
from .tracker import Tracker, View

_MERGED = ("move", "scroll", "repeat")


class InputHub(Broadcast[InputEvent]):
    """Reads input for as long as it has listeners. `view` tells how frames lie just now."""

    def __init__(self, parts: DeviceParts, view: Callable[[], View]) -> None:
        super().__init__()
        self._dispatcher, self._reader = parts.dispatcher, reader_of(parts)
        self._view = view
        self._tracker = Tracker()
        self._paused = False

    def subscribe(self) -> Subscription[InputEvent]:
        # The device polls for its own loss while a task waits on it. The presenter does that
        # already, so waiting for input stays off the device's list and causes no wake-up.
        if self.end not in self._dispatcher.waits.on_end:
            self._dispatcher.waits.on_end.append(self.end)
        return _InputSubscription(Waits(self._dispatcher.loop, lambda: None), self)

    async def add(self, listener: Callable[[InputEvent], None]) -> None:
        self._dispatcher.waits.check()
        self._reader.drain()  # What has happened so far is not for the newcomer.
        await super().add(listener)
        if not self.ended:
            await self._reader.add(self._take)

    async def close_if_unused(self) -> None:
        if self.ended or not self.listeners:
            self._take(Leave(self._dispatcher.now_ns()))
            await self._reader.remove(self._take)

    async def close(self, error: Exception | None) -> None:
        """End the subscriptions, quietly or with `error`."""
        with suppress(ValueError):
            self._dispatcher.waits.on_end.remove(self.end)
        self.end(self.error or error)
        if self.listeners:
            await self.close_if_unused()

    def set_paused(self, paused: bool) -> None:
        self._reader.drain()  # What has come so far belongs to the time before this change.
        if paused:
            self._take(Leave(self._dispatcher.now_ns()))
        self._paused = paused

    def _take(self, news: Report | Exception) -> None:
        if isinstance(news, Exception):
            self.end(news)
        elif not self._paused:
            for event in self._tracker.take(news, self._view()):
                self._deliver(event)
        self._time_repeat()

    def _deliver(self, event: InputEvent) -> None:
        if not self.ended:
            self.publish(event)

    def _time_repeat(self) -> None:
        if self._tracker.next_repeat is None or self.ended:
            self._dispatcher.timers.stop(self._repeat)
        else:
            self._dispatcher.timers.start_at(self._tracker.next_repeat.timestamp_ns, self._repeat)

    def _repeat(self) -> None:
        self._reader.drain()  # If the loop was busy, the key's release may be waiting.
        due, now_ns = self._tracker.next_repeat, self._dispatcher.now_ns()
        if due is not None and due.timestamp_ns <= now_ns:
            self._deliver(self._tracker.repeat(now_ns))
        self._time_repeat()


def _subject(event: InputEvent) -> Hashable:
    """The key, button or finger that an event is about. `None` for the pointer itself."""
    if isinstance(event, KeyEvent):
        return "key", event.name
    if isinstance(event, TouchEvent):
        return "touch", event.id
    return event.button


class _InputSubscription(Subscription[InputEvent]):
    """Merges the motion that was not taken in time, and so never has to drop anything else."""

    def __init__(self, waits: Waits, hub: InputHub) -> None:
        super().__init__(waits, hub)
        self._hub = hub
        self._backlog = deque()
        self._held: list[Hashable] = []

    def _receive(self, event: InputEvent) -> None:
        subject = _subject(event)
        if event.phase == "down":
            self._held.append(subject)
        elif subject is not None and subject not in self._held:
            return  # It went down before this subscription began.
        elif event.phase in _MERGED:
            event = self._merge(event, subject)
        else:
            self._held.remove(subject)
        self._backlog.append(event)
        self._changed.notify()

    def _merge(self, event: InputEvent, subject: Hashable) -> InputEvent:
        """Withdraw the event that this one outdates, unless a press or release lies between."""
        for back, earlier in enumerate(reversed(self._backlog), 1):
            if earlier.phase not in _MERGED:
                break
            if earlier.phase == event.phase and _subject(earlier) == subject:
                del self._backlog[-back]
                self.lost += 1
                if isinstance(event, PointerEvent) and isinstance(earlier, PointerEvent):
                    x, y = earlier.scroll_x + event.scroll_x, earlier.scroll_y + event.scroll_y
                    return replace(event, scroll_x=x, scroll_y=y)
                break
        return event

    async def _close(self) -> None:
        await super()._close()
        await self._hub.close_if_unused()
