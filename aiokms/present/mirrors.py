"""Which displays mirror a presenter's, as they come and go."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial

import anyio

from ..errors import InvalidArgumentError, KmsError, NotFoundError, UnsupportedError
from ..events.tasks import CoalescingTask, log, uninterrupted
from ..kms.display import Display
from ..kms.mode import Mode
from ..kms.objects import Connector
from ..kms.resource import own
from ..session.hotplug import best_connector
from ..session.parts import DeviceParts
from .config import OutputRequest, default_mode
from .fitting import mirror_mode
from .mirror import MOST_BORROWED, Mirror
from .output import Output
from .pacing import Pacing
from .swapchain import Swapchain, close_all

Wanted = bool | Connector | str | Iterable[Connector | str]


def names_in(parts: DeviceParts, wanted: Wanted) -> frozenset[str]:
    """The connectors that the argument `mirror` names. Raises `InvalidArgumentError`."""
    if isinstance(wanted, bool):
        return frozenset()
    is_several = isinstance(wanted, Iterable) and not isinstance(wanted, str | bytes)
    names = set()
    for each in wanted if is_several else [wanted]:  # type: ignore[union-attr]
        if isinstance(each, Connector):
            names.add(own(parts.file, each, Connector, "mirror").name)
        elif isinstance(each, str):
            names.add(each)
        else:
            raise InvalidArgumentError(
                f"mirror must be True, False, a connector's name or several, not {wanted!r}"
            )
    return frozenset(names)


class Mirrors:
    """Those of `first`: on every other display with `everywhere`, or else on the `names`."""

    def __init__(
        self, first: Output, buffers: int, names: frozenset[str], everywhere: bool
    ) -> None:
        self._first, self._parts, self._buffers = first, first.parts, buffers
        self._names, self._everywhere = names, everywhere
        self._mirrors: dict[Connector, Mirror] = {}
        self._modes: dict[Connector, Mode] = {}
        self._passed_over: set[Connector] = set()
        """These cannot join until something changes."""
        self._seen: object = None
        self._is_asleep = self._is_closed = False
        self._changing = anyio.Lock()
        self._updates = CoalescingTask(partial(uninterrupted, self._update))

    async def start(self) -> None:
        """Call once `first` has started. It raises if a named display is there but cannot join."""
        if self._names or self._everywhere:
            find = self._parts.objects.find_connector
            self._names = frozenset(find(each).name for each in self._names)
            await self._parts.hotplug.add(self._look_again)
            self._seen = self._first.scanout, self._first.is_active
            self._first.observers.append(self._follow_first)
            await self._update(must_join=bool(self._names))

    async def close(self, with_device: bool) -> None:
        """Put their displays back. Run it uninterrupted."""
        self._is_closed = True
        self._parts.hotplug.remove(self._look_again)
        await self._updates.stop()
        async with self._changing:
            for connector in reversed([*self._mirrors]):
                await self._leave(connector, with_device)

    async def settle(self) -> None:
        """Wait until they have gone to sleep, woken or changed their mode as the first has."""
        for mirror in [*self._mirrors.values()]:
            try:
                await mirror.output.settle()
            except KmsError:  # It has left meanwhile, unless the whole card has.
                self._first.check()

    def _look_again(self, _: object = None) -> None:
        self._passed_over.clear()
        self._updates.request()

    def _follow_first(self) -> None:
        first = self._first
        if self._is_closed or first.error is not None:
            return
        is_asleep = first.scanout.config.connector in self._parts.user_changes.asleep
        if is_asleep != self._is_asleep:
            self._is_asleep = is_asleep
            for mirror in self._mirrors.values():
                mirror.output.set_asleep(is_asleep)
        if self._seen != (state := (first.scanout, first.is_active)):
            self._seen = state
            self._follow_mode()
            self._look_again()

    def _follow_mode(self) -> None:
        for connector, mirror in self._mirrors.items():
            display = self._parts.hotplug.displays.get(connector)
            if display is not None and display.usable:
                mode = mirror_mode(self._first.scanout.config.mode, display)
                if mode != self._modes[connector]:
                    self._modes[connector] = mode
                    mirror.output.try_mode(mode, mode)

    def _on_pause(self, output: Output, _: object) -> None:
        if output.pauses.reason == "unplugged":
            self._updates.request()

    async def _update(self, must_join: bool = False) -> None:
        async with self._changing:
            for connector, mirror in [*self._mirrors.items()]:
                if mirror.output.pauses.reason == "unplugged":
                    await self._leave(connector)
                    self._passed_over.clear()  # Its CRTC is free now.
            while self._mirrors and self._first.error is None:
                try:
                    await self._add_spares(len(self._mirrors))
                    break
                except (KmsError, MemoryError) as error:
                    connector = [*self._mirrors][-1]
                    self._pass_over(connector, error)
                    await self._leave(connector)
            self._follow_mode()
            while (found := self._next_to_join()) is not None:
                try:
                    await self._join(*found)
                except (KmsError, MemoryError) as error:
                    if must_join:
                        raise
                    self._pass_over(found[0], error)
            for mirror in self._mirrors.values():
                mirror.catch_up()

    def _pass_over(self, connector: Connector, error: Exception) -> None:
        self._passed_over.add(connector)
        if self._first.is_active:
            log.warning("cannot mirror to %s: %s", connector, error)

    def _next_to_join(self) -> tuple[Connector, Display] | None:
        # While the first display is unplugged, one that comes is for the presenter itself.
        if self._is_closed or not self._first.is_active:
            return None
        ours = {self._first.scanout.config.connector, *self._mirrors, *self._passed_over}
        for connector, display in self._parts.hotplug.displays.items():
            is_free = display.status == "connected" and connector not in self._parts.claims
            is_wanted = connector.name in self._names or (self._everywhere and is_free)
            if is_wanted and display.usable and connector not in ours:
                return connector, display
        return None

    async def _join(self, connector: Connector, display: Display) -> None:
        first = self._first.scanout.config
        find = partial(best_connector, {connector: display}, any_kind=not self._everywhere)
        if not await self._parts.dispatcher.in_thread(find):
            self._passed_over.add(connector)
            return
        mode = mirror_mode(first.mode, display)
        plain = OutputRequest(connector.name, shadow=False)
        alike = plain._replace(
            mode=None if mode == default_mode(display) else mode, format=first.format, hdr=first.hdr
        )
        try:
            output = await self._start_output(alike)
        except (NotFoundError, UnsupportedError):
            output = await self._start_output(plain._replace(mode=alike.mode))
        try:
            await self._add_spares(len(self._mirrors) + 1)
            await output.pauses.add(partial(self._on_pause, output))
        except BaseException:
            await output.close(False)
            raise
        log.info("mirroring %s to %s in %s", first.connector, connector, output.scanout.config.mode)
        self._mirrors[connector] = Mirror(self._first, output, self._can_lend)
        self._modes[connector] = mode
        output.set_asleep(self._is_asleep)
        self._updates.request()  # Either display may have changed meanwhile.

    async def _start_output(self, request: OutputRequest) -> Output:
        output = Output(self._parts, request, Pacing())
        try:
            await output.start()
        except BaseException:
            await output.close(False)
            raise
        return output

    async def _leave(self, connector: Connector, with_device: bool = False) -> None:
        try:
            await self._mirrors[connector].close(with_device)
        except KmsError as error:  # The other displays must still be put back.
            log.warning("while closing the mirror on %s: %s", connector, error)
        finally:
            del self._mirrors[connector], self._modes[connector]

    def _shortage(self, chain: Swapchain, mirrors: int) -> int:
        return self._buffers + MOST_BORROWED * mirrors - len(chain)

    def _can_lend(self, chain: Swapchain) -> bool:
        return self._shortage(chain, len(self._mirrors)) <= 0

    async def _add_spares(self, mirrors: int) -> None:
        """Give the first display so many buffers that it never misses those which are lent."""
        first, in_thread = self._first, self._parts.dispatcher.in_thread
        while (count := self._shortage(chain := first.scanout.swapchain, mirrors)) > 0:
            spares = await in_thread(partial(chain.allocate, count))
            if chain is first.scanout.swapchain:
                first.steady.close()
                chain.extend(spares)
            else:
                await in_thread(partial(close_all, [each.framebuffer for each in spares]))
