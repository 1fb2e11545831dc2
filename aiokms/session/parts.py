"""What a `Device` is made of, and the order in which that is set up and taken down."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial

from ..errors import (
    ClosedError,
    DeviceLostError,
    IoctlError,
    KmsError,
    NotMasterError,
    SwitchedOffError,
)
from ..events.subscription import Broadcast
from ..events.tasks import log
from ..kms import legacy
from ..kms.changes import Change, UserChanges
from ..kms.claims import Claims
from ..kms.display import probe_display
from ..kms.fence import Fence
from ..kms.file import DrmFile, Version
from ..kms.lease import Lease
from ..kms.master import Master, Role
from ..kms.objects import vblank_source
from ..kms.snapshot import Snapshot
from ..kms.table import ObjectTable
from ..uapi.libseat import SeatConnection
from .hotplug import HotplugWatcher
from .input_devices import InputDevices, OwnInputDevices
from .seat import Seat


class DeviceParts:
    """For presenters, consoles and test helpers. No part refers back to this."""

    def __init__(
        self,
        objects: ObjectTable,
        changes: Broadcast[Change],
        version: Version,
        saved_state: Snapshot | None,
        role: Role,
    ) -> None:
        self.file = file = objects.file
        self.dispatcher, self.commits = file.dispatcher, file.commits
        self.exit_stack = file.exit_stack
        self.objects, self.user_changes = objects, objects.user_changes
        self.changes = changes
        self.version = version
        self.master = Master(file, changes, role)
        self.seat: Seat | None = None
        self.input_devices: InputDevices = OwnInputDevices()
        self.claims = Claims()
        self.hotplug = HotplugWatcher(objects, self.master)
        self._saved_state = saved_state
        file.vblank_sources.update((crtc.id, vblank_source(crtc)) for crtc in objects.crtcs)
        for closer in self._drop_master, self._restore_and_free, self._stop, self.hotplug.close:
            self.exit_stack.push(closer)

    @classmethod
    async def set_up(cls, file: DrmFile, *, atomic: bool, role: Role) -> DeviceParts:
        """Learn what the card has. The caller closes the file if this fails."""
        changes: Broadcast[Change] = Broadcast()
        survey = partial(_survey, file, UserChanges(file, changes), atomic, role)
        version, objects, saved_state = await file.dispatcher.in_thread(survey)
        return cls(objects, changes, version, saved_state, role)

    def follow(self, connection: SeatConnection) -> None:
        """Pause and resume with the seat that the card is from, and get input devices there."""
        self.seat = self.input_devices = Seat(connection, self.master, self.dispatcher)
        self.exit_stack.push(self.seat.stop)

    async def _stop(self) -> None:
        self.dispatcher.end(ClosedError(f"{self.file.path} is closed"))
        await self.dispatcher.settle()
        # These close on the loop, which watches fences and owns the claims of leases. Leases must
        # also go before the display is restored, since a lessor cannot change what it has leased.
        quick = [each for each in self.file.resources if isinstance(each, Fence | Lease)]
        self._attempt_all([each.close for each in quick])

    async def _restore_and_free(self) -> None:
        file, user = self.file, self.user_changes
        # Older drivers have no plane for the cursor, so the saved state does not cover it.
        steps: list[Callable[[], None]] = [
            partial(legacy.set_cursor, file, crtc_id, None) for crtc_id in user.cursors
        ]
        if user.made and self._saved_state is not None:
            steps.append(self._saved_state.restore)
        # Newest first, so framebuffers go before their buffers.
        steps += [partial(file.resources.close, each) for each in reversed([*file.resources])]
        await self.dispatcher.in_thread(partial(self._attempt_all, steps))

    async def _drop_master(self) -> None:
        # A view that is still mapped keeps the file open, and would keep it master.
        if self.master.role is Role.OWNER:
            self._attempt(self.master.drop)

    def _attempt_all(self, steps: list[Callable[[], None]]) -> None:
        with ExitStack() as stack:
            for step in reversed(steps):
                stack.callback(self._attempt, step)

    def _attempt(self, step: Callable[[], None]) -> None:
        try:
            step()
        except (DeviceLostError, NotMasterError, SwitchedOffError):
            pass
        except KmsError as error:
            log.warning("while closing %s: %s", self.file.path, error)


def _survey(
    file: DrmFile, user_changes: UserChanges, atomic: bool, role: Role
) -> tuple[Version, ObjectTable, Snapshot | None]:
    version = file.read_version()
    file.negotiate(atomic)
    objects = ObjectTable(file, user_changes)
    for connector in objects.connectors:
        if connector.status != "disconnected" and not connector.modes:
            probe_display(connector)  # On a system without a console, nobody has probed it yet.
    if role is not Role.WATCHER:  # That changes nothing, so it has nothing to put back.
        with suppress(IoctlError):  # Another master may change the state while we read it.
            return version, objects, Snapshot(objects, objects.crtcs)
    return version, objects, None
