"""The changes that a user makes directly: keeping them in order, and remembering their effects."""

from __future__ import annotations

import enum
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import TypeVar

import anyio
import numpy as np
from anyio.lowlevel import checkpoint_if_cancelled
from numpy.typing import NDArray

from ..events.commits import FlipEvents, KernelCommit
from ..events.subscription import Broadcast
from ..uapi import constants as drm
from .file import DrmFile
from .ids import ObjectRef
from .queries import current_crtc_id
from .resource import Handle

T = TypeVar("T")


class Change(enum.Enum):
    """What can happen to a device behind a presenter's back, apart from hotplug."""

    MASTER_LOST = enum.auto()
    MASTER_REGAINED = enum.auto()
    """Another program may have had the display meanwhile."""
    USER_MODESET = enum.auto()
    """A modeset, or a change of DPMS or of variable refresh, has ended, well or not."""


class UserChanges:
    """Changes that name the same object reach the commit queue in the order of their calls."""

    def __init__(self, file: DrmFile, notices: Broadcast[Change]) -> None:
        self.made = False
        """Whether there has been one, so that closing has to restore the display."""
        self.asleep: set[Handle] = set()
        """The connectors that the user put to sleep. A new presenter wakes its own."""
        self.cursors: set[int] = set()
        """The ids of the CRTCs that show a legacy cursor."""
        self.gamma_tables: dict[Handle, NDArray[np.uint16]] = {}
        """By CRTC, the tables that the user loaded with the legacy call."""
        self._options: dict[Handle, Mapping[str, int | bytes]] = {}
        self._file = file
        self._notices = notices
        self._line: dict[anyio.Event, set[int]] = {}
        self._unfinished: dict[KernelCommit, Collection[ObjectRef]] = {}

    def options_of(self, owner: Handle) -> Mapping[str, int | bytes]:
        """The properties that the user has set on a connector or a CRTC, apart from routing."""
        return self._options.get(owner, {})

    def note_option(self, owner: Handle, name: str, raw: int | bytes) -> None:
        self._options[owner] = {**self.options_of(owner), name: raw}
        if name == "VRR_ENABLED":
            self._notices.publish(Change.USER_MODESET)

    def note_asleep(self, connector: Handle) -> None:
        self.asleep.add(connector)

    def note_awake(self, connector: Handle) -> None:
        self.asleep.discard(connector)

    async def line_up(
        self, objects: Collection[ObjectRef], plan: Callable[[set[int]], T], *, reads: bool = True
    ) -> T:
        """Wait for earlier changes to these objects to be submitted, and then return `plan(ids)`.

        `ids` are the CRTCs on which this change must take its turn. Submit it with no further
        wait, or it loses its place. Without `reads`, `plan` makes no ioctl.
        """
        self._file.dispatcher.waits.check_loop()
        # Ids are unique across all kinds of object.
        named = {id for each in objects for id in (each.id, each.only_crtc_id) if id}
        ahead = [left for left, others in self._line.items() if not named.isdisjoint(others)]
        leave = anyio.Event()
        self._line[leave] = named
        try:
            await checkpoint_if_cancelled()
            for left in ahead:
                await left.wait()
            look = partial(self._look, objects, self._about_to_attach(objects), plan)
            reads = reads or any(each.type != drm.MODE_OBJECT_CRTC for each in objects)
            # A worker thread may hold the kernel's locks, and a read would then block the loop.
            dispatcher = self._file.dispatcher
            found = await dispatcher.in_thread(look) if reads and dispatcher.threads else look()
        finally:
            del self._line[leave]
            leave.set()
        dispatcher.waits.check()  # Closing may have begun meanwhile.
        return found

    def _about_to_attach(self, objects: Collection[ObjectRef]) -> set[int]:
        """The CRTCs to which unfinished changes may yet attach one of these objects."""
        return {
            crtc.crtc_id
            for commit, others in self._unfinished.items()
            if any(each in others for each in objects)
            for crtc in commit.crtcs
        }

    def _look(
        self, objects: Collection[ObjectRef], coming: set[int], plan: Callable[[set[int]], T]
    ) -> T:
        return plan(coming | {current_crtc_id(self._file, each) for each in objects} - {0})

    def begin(self, commit: KernelCommit, objects: Collection[ObjectRef]) -> None:
        """Note a commit that is about to be submitted. Its `done` must call `end`."""
        self.made = True
        self._unfinished[commit] = objects

    def end(self, commit: KernelCommit) -> None:
        del self._unfinished[commit]
        if commit.modeset:
            self._notices.publish(Change.USER_MODESET)

    async def apply(
        self,
        objects: Sequence[ObjectRef],
        work: Callable[[], object],
        *,
        modeset: bool = False,
        on_success: Callable[[], object] | None = None,
    ) -> None:
        """Run legacy ioctls on these objects in a thread, when it is their turn.

        `on_success` is called on the loop, even if the caller has been cancelled.
        """
        crtcs = await self.line_up(objects, self._file.vblank_sources_of, reads=False)

        def make(done: Callable[[FlipEvents | Exception], None]) -> KernelCommit:
            def finish(result: FlipEvents | Exception) -> None:
                if on_success is not None and not isinstance(result, Exception):
                    on_success()
                done(result)
                self.end(commit)

            commit = KernelCommit.silent(crtcs, work, finish, modeset=modeset)
            self.begin(commit, objects)
            return commit

        await self._file.commits.run(make)
