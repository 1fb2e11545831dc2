"""Noticing connectors that come, go or change."""

from __future__ import annotations

import errno
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Literal

import anyio

from ..errors import IoctlError
from ..events.subscription import Broadcast, Subscription
from ..events.tasks import CoalescingTask, log, uninterrupted
from ..kms.display import Display, probe_display, read_display
from ..kms.master import Master
from ..kms.objects import Connector, Status
from ..kms.properties import value_of
from ..kms.table import ObjectTable

_POLL_NS = 1_000_000_000

Displays = dict[Connector, Display]
Wanted = Callable[[Connector], bool]


@dataclass(frozen=True)
class HotplugEvent:
    """Something happened on a connector."""

    connector: Connector
    kind: Literal["added", "removed", "changed"]
    """A display that comes or goes is a change. Connectors themselves come and go with docks."""
    status: Status
    """What the connector's status was just then."""


@contextmanager
def unless_gone() -> Iterator[None]:
    """The connectors of a dock can go between any two calls."""
    try:
        yield
    except IoctlError as error:
        if error.errno != errno.ENOENT:
            raise


def best_connector(displays: Mapping[Connector, Display], any_kind: bool) -> Connector | None:
    """The first with a display. One that cannot tell counts only if none other has one.

    A headset or a touch bar counts only with `any_kind`.
    """
    fitting = []
    for connector, display in displays.items():
        with unless_gone():
            if display.usable and (any_kind or not value_of(connector, "non-desktop")):
                fitting.append(connector)
    return min(fitting, key=lambda each: displays[each].status != "connected", default=None)


class HotplugWatcher(Broadcast[HotplugEvent]):
    """Watches for as long as it has listeners.

    Always read the displays through `scan`. The watcher reports changes from the last state that
    it saw, so a listener that had seen another state by itself could miss an event.
    """

    def __init__(self, objects: ObjectTable, master: Master) -> None:
        super().__init__()
        self._objects, self._master = objects, master
        self._dispatcher = objects.file.dispatcher
        self._rescans = CoalescingTask(self._rescan)
        self._scanning = anyio.Lock()
        self._watching: ExitStack | None = None
        self._displays: Displays | None = None
        self._polling = self._failing = self._needs_probe = False

    @property
    def displays(self) -> Displays:
        """As the last scan found them."""
        return self._displays or {}

    async def add(self, listener: Callable[[HotplugEvent], None]) -> None:
        await super().add(listener)
        if self._watching is None:
            self._watching = self._listen()
        if self._displays is None:
            await self.scan()

    def remove(self, listener: Callable[[HotplugEvent], None]) -> None:
        super().remove(listener)
        if not self.listeners:
            self._stop()

    def _listen(self) -> ExitStack:
        dispatcher = self._dispatcher
        source = dispatcher.card.open_hotplug()
        if source is None and not self._polling:
            log.info("no uevents arrive here: polling the connectors of %s", dispatcher.card.path)
        self._polling = source is None
        with ExitStack() as stack:
            stack.callback(dispatcher.polls.stop, self._rescans.request)
            stack.callback(dispatcher.timers.stop, self._rescans.request)
            if source is not None:

                def notice() -> None:
                    if source.drain():
                        self._needs_probe = True
                        self._rescans.request()

                stack.callback(source.close)
                stack.callback(dispatcher.loop.watch(source.fileno(), notice))
            return stack.pop_all()

    def _stop(self) -> None:
        if self._watching is not None:
            self._watching.close()
        self._watching = self._displays = None

    async def close(self) -> None:
        self._stop()
        await self._rescans.stop()

    async def _rescan(self) -> None:
        try:
            # Probing a connector of a card that was removed can crash the kernel.
            self._dispatcher.check_for_loss()
            if self._watching is not None and self._dispatcher.waits.error is None:
                await self.scan()
        except Exception as error:
            if not self._failing and self._dispatcher.waits.error is None:
                log.warning("cannot read the connectors, and will keep trying: %s", error)
            self._failing = True

    async def scan(self, probe: Wanted = lambda _: False) -> Displays:
        """Read all connectors, and tell the listeners what has changed. For listeners only."""
        async with self._scanning:
            watching, before = self._watching, self._displays
            probe_all, self._needs_probe, probe_again = self._needs_probe, False, True
            try:
                read = partial(self._read, before, (lambda _: True) if probe_all else probe)
                after, probe_again = await self._dispatcher.in_thread(read)
            finally:
                self._needs_probe |= probe_again
                if self._watching is not None and (self._polling or probe_again):
                    timers = self._dispatcher.timers if probe_again else self._dispatcher.polls
                    timers.start_in(_POLL_NS, self._rescans.request)
            self._failing = False
            if watching is not None and self._watching is watching:
                self._displays = after
                self._report(after if before is None else before, after)
            return after

    def _read(self, before: Displays | None, probe: Wanted) -> tuple[Displays, bool]:
        """Return the displays, and whether the kernel ignored a probe as we were not master."""
        displays, ignored, is_master = {}, False, self._master.held
        for connector in self._objects.connectors:
            with unless_gone():
                display = read_display(connector)
                # A probe is slow and can make a screen flicker, so probe on request or change.
                if probe(connector) or (before is not None and display != before.get(connector)):
                    was_master = is_master()
                    probe_display(connector)
                    ignored |= not (was_master and is_master())
                    display = read_display(connector)
                displays[connector] = display
        return displays, ignored

    def _report(self, before: Displays, after: Displays) -> None:
        for connector in before | after:
            if connector not in after:
                self.publish(HotplugEvent(connector, "removed", "disconnected"))
            elif connector not in before:
                self.publish(HotplugEvent(connector, "added", after[connector].status))
            elif before[connector] != after[connector]:
                self.publish(HotplugEvent(connector, "changed", after[connector].status))

    async def wait_for(self, wanted: Wanted, *, any_kind: bool = True) -> Connector:
        """Return the best of the wanted connectors, as soon as one has a display."""
        async with Subscription[HotplugEvent](self._dispatcher.waits, self) as changes:
            await uninterrupted(partial(self.scan, wanted))
            while True:
                known = {c: display for c, display in self.displays.items() if wanted(c)}
                if found := await self._dispatcher.in_thread(
                    partial(best_connector, known, any_kind)
                ):
                    return found
                await anext(changes)
