"""The slow steps of an output: probing, setting the mode, switching off and restoring.

`Output` runs one of these at a time, when its state machine says so. Each does its ioctls in
worker threads, and returns what it has found.
"""

from __future__ import annotations

import errno
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar

from ..errors import ClosedError, DeviceLostError, IoctlError, NoDisplayError, NotMasterError
from ..events.failures import NOT_MASTER
from ..kms.objects import vblank_source
from ..kms.snapshot import Snapshot, switch_off
from ..session.parts import DeviceParts
from .backend import wanted_settings
from .config import ConfigChooser, OutputConfig
from .modeset import After, Before, set_mode
from .probe import read_topology
from .state import Event

T = TypeVar("T")


class Modesetter:
    """It claims connectors, CRTCs and planes for `owner`, and remembers how it found them."""

    def __init__(self, parts: DeviceParts, owner: object, chooser: ConfigChooser) -> None:
        self._parts, self._owner, self._chooser = parts, owner, chooser
        self._in_thread = parts.dispatcher.in_thread
        self._saved: tuple[OutputConfig, Snapshot] | None = None

    async def probe(self, before: OutputConfig | None, is_intact: Callable[[], bool]) -> Event:
        """Choose a configuration. `is_intact` says, in a thread, whether `before` still holds."""
        parts, chooser = self._parts, self._chooser
        chooser.forget_choice()
        parts.dispatcher.check_for_loss()
        parts.dispatcher.waits.check()
        if not parts.file.list_objects().crtc_ids:
            raise DeviceLostError(errno.ENODEV, f"the lease of {parts.file.path} was revoked")
        self._claim_master()
        displays = await parts.hotplug.scan(lambda each: before is None and chooser.may_want(each))
        topology, still_holds = await self._in_thread(
            lambda: (read_topology(parts, displays, chooser.request.hdr), is_intact())
        )
        self._claim_master()
        if before and before.connector in parts.user_changes.asleep & displays.keys():
            return Event.ASLEEP
        try:
            config = chooser.choose(topology, parts.claims.held_by_others(self._owner), before)
        except NoDisplayError:
            if before is None:
                raise
            return Event.UNPLUGGED
        parts.claims.reserve(self._owner, config.objects)
        return Event.UNCHANGED if still_holds and config == before else Event.CHANGED

    def _claim_master(self) -> None:
        if not self._parts.master.claim():
            raise NotMasterError(errno.EACCES, NOT_MASTER)

    async def set_mode(self, config: OutputConfig, before: Before | None, hung: bool) -> After:
        settings = wanted_settings(self._parts, config, await self._save(config))
        request = self._chooser.request
        work = partial(set_mode, self._parts, request, config, settings, before, hung)
        return await self.in_turn(config, work)

    async def check_link(self, config: OutputConfig) -> None:
        """A modeset makes a bad link good, with no uevent. Raise if it has failed again at once."""
        if config.display.link_is_bad:
            display = (await self._parts.hotplug.scan()).get(config.connector)
            if display is not None and display.link_is_bad:
                raise IoctlError(errno.EIO, "the display's link keeps failing: check the cable")

    async def switch_off(self, is_asleep: bool) -> None:
        """Darken a display that is to sleep, or free the CRTC of one that is gone."""
        if self._saved is not None:
            config = self._saved[0]
            crtc = config.crtc
            if await self._in_thread(lambda: crtc.active if is_asleep else crtc.mode):
                await self.in_turn(config, partial(switch_off, crtc))
                await self._parts.hotplug.scan()  # A dock's connector goes only now, unannounced.

    async def _save(self, config: OutputConfig) -> Snapshot:
        claims = self._parts.claims
        if self._saved is None or self._saved[0].objects != config.objects:
            await self.restore()
            claims.release(self._owner, claims.held_by(self._owner) - config.objects)
            take = partial(Snapshot, self._parts.objects, [config.crtc])
            self._saved = config, await self.in_turn(config, take, modeset=False)
        return self._saved[1]

    async def restore(self) -> None:
        saved, self._saved = self._saved, None
        if saved is not None:
            config, snapshot = saved
            foreign = self._parts.claims.held_by_others(self._owner)
            with suppress(DeviceLostError, ClosedError):
                await self.in_turn(config, partial(snapshot.restore, foreign))

    async def in_turn(self, config: OutputConfig, work: Callable[[], T], modeset: bool = True) -> T:
        """Run ioctls in a thread, once the CRTC's earlier commits are done."""
        crtcs = [vblank_source(config.crtc)]
        return await self._parts.commits.run_blocking(crtcs, work, modeset=modeset)
