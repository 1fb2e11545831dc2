"""One open card, as its KMS objects share it."""

from __future__ import annotations

import ctypes
import errno
import threading
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import anyio

from ..errors import (
    ClosedError,
    DeviceLostError,
    IoctlError,
    KmsError,
    NoDeviceError,
    NotMasterError,
    SwitchedOffError,
    not_found,
)
from ..events.commits import CommitQueue, FlipEvents, KernelCommit
from ..events.dispatcher import Dispatcher
from ..events.subscription import Broadcast
from ..events.tasks import log
from ..events.vblanks import VblankSource
from ..uapi.calls import call_with_arrays, read_version
from ..uapi.card import Card
from ..uapi.constants import CAPABILITIES, CLIENT_CAPABILITIES
from ..uapi.ioctls import Ioctl
from ..uapi.structs import (
    drm_get_cap,
    drm_mode_card_res,
    drm_mode_get_plane_res,
    drm_set_client_cap,
)
from . import legacy
from .connector import Connector
from .crtc import Crtc
from .encoder import Encoder
from .fence import Fence
from .ids import CrtcId
from .lease import Lease
from .master import Mastership
from .plane import Plane
from .properties import KmsObject
from .resource import Resource
from .snapshot import Snapshot
from .values import Definition, read_definition

T = TypeVar("T")

# Without the last, the drivers of virtual machines hide their cursor planes.
_FOR_ATOMIC = ("ATOMIC", "WRITEBACK_CONNECTORS", "CURSOR_PLANE_HOTSPOT")


class Connection:
    version: tuple[str, tuple[int, int, int], str, str]
    crtcs: tuple[Crtc, ...] = ()
    encoders: tuple[Encoder, ...] = ()
    planes: tuple[Plane, ...] = ()

    def __init__(self, card: Card, borrowed: bool) -> None:
        self.path = card.path
        self.dispatcher = Dispatcher(card)
        self.call = self.dispatcher.call
        self.master = Mastership(self, borrowed)
        self.client_capabilities: dict[str, int] = {}
        self.lock = threading.RLock()
        """Guards `resources` and `handle_uses`, which worker threads change too."""
        self.resources: dict[Resource, None] = {}
        self.handle_uses: Counter[int] = Counter()
        self.reserved: set[KmsObject] = set()
        """In use by a presenter or a lease."""
        self.arranging = anyio.Lock()
        """Held from choosing a CRTC until it is lit, so that presenters do not clash."""
        self.asleep: set[KmsObject] = set()
        """The connectors that the user put to sleep."""
        self.dependents: dict[Callable[[], Awaitable[None]], None] = {}
        """How to close what must close before the device does."""
        self.changes: Broadcast[None] = Broadcast()
        """Tells of the user's modesets, and of master being taken or given up."""
        self.changed_by_user = False
        self.capturing: dict[Connector, Crtc] = {}
        """The writeback connectors that captures have left attached."""
        self.unfinished: dict[KernelCommit, tuple[set[KmsObject], list[Crtc]]] = {}
        """The user's changes that are not done yet, with their objects and turns."""
        self._line = anyio.Lock(fast_acquire=True)
        self._as_found: Snapshot | None = None
        self._connectors: dict[int, Connector] = {}
        self._definitions: dict[int, Definition] = {}
        self._vblank_sources: dict[CrtcId, VblankSource] = {}
        self.commits = CommitQueue(self.dispatcher, self._vblank_sources)

    def set_up(self, atomic: bool) -> None:
        """Learn what the card has. This sleeps in the kernel."""
        self.version = read_version(partial(self.call, Ioctl.VERSION, subject=self.path))
        for name in ("UNIVERSAL_PLANES", *_FOR_ATOMIC * atomic):
            try:
                self.set_client_capability(name, 1)
            except IoctlError as error:
                if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP, errno.EACCES):
                    raise
        try:
            _, crtc_ids, _, encoder_ids = self.list_objects()
        except IoctlError as error:
            if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP, errno.EACCES):
                raise
            crtc_ids = encoder_ids = []
        if not crtc_ids:
            raise NoDeviceError(
                errno.EOPNOTSUPP,
                f"{self.path} cannot do modesetting: it only renders, or is a revoked lease. "
                "Without an argument, open_device() finds the card that can",
            )
        self.crtcs = tuple(Crtc(self, id, i, len(crtc_ids)) for i, id in enumerate(crtc_ids))
        self.encoders = tuple(Encoder(self, id) for id in encoder_ids)
        self.planes = tuple(Plane(self, id) for id in self.list_planes())
        self._vblank_sources.update((crtc.id, crtc._vblanks) for crtc in self.crtcs)
        for connector in self.connectors:
            if connector.status != "disconnected" and not connector.modes:
                connector._probe()  # Nobody has yet, as on a system without a console.
        with suppress(IoctlError):  # Another master may be changing it under our hands.
            self._as_found = Snapshot(self, self.crtcs)

    def call_with_arrays(
        self, request: Ioctl, argument: Any, subject: object, **arrays: tuple[str, Any]
    ) -> list[list[Any]]:
        return call_with_arrays(lambda each: self.call(request, each, subject), argument, **arrays)

    def release(self, request: Ioctl, argument: Any, subject: object) -> None:
        """Free a kernel object. It is as good as freed if the card is gone."""
        with suppress(DeviceLostError, ClosedError):
            self.call(request, argument, subject)

    @property
    def atomic(self) -> bool:
        return bool(self.client_capabilities.get("ATOMIC"))

    def capability(self, name: str) -> int | None:
        """Return `None` for one that this kernel does not know."""
        query = drm_get_cap(CAPABILITIES[name])
        try:
            self.call(Ioctl.GET_CAP, query, self.path)
        except IoctlError as error:
            if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):
                raise
            return None
        return int(query.value)

    def set_client_capability(self, name: str, value: int) -> None:
        name = str(name).strip().upper().removeprefix("DRM_CLIENT_CAP_")
        if name not in CLIENT_CAPABILITIES:
            raise not_found("client capability", name, CLIENT_CAPABILITIES)
        self.call(Ioctl.SET_CLIENT_CAP, drm_set_client_cap(CLIENT_CAPABILITIES[name], value), name)
        # The kernel sets two more along with this one.
        implied = ("UNIVERSAL_PLANES", "ASPECT_RATIO") if name == "ATOMIC" else ()
        self.client_capabilities.update(dict.fromkeys((name, *implied), value))

    def list_objects(self) -> tuple[drm_mode_card_res, list[int], list[int], list[int]]:
        """Return the reply, and the ids of CRTCs, connectors and encoders."""
        reply = drm_mode_card_res()
        kinds = ("fb", "crtc", "connector", "encoder")
        arrays = {f"{kind}_id_ptr": (f"count_{kind}s", ctypes.c_uint32) for kind in kinds}
        _, crtcs, connectors, encoders = self.call_with_arrays(
            Ioctl.MODE_GETRESOURCES, reply, self.path, **arrays
        )
        return reply, crtcs, connectors, encoders

    def list_planes(self) -> list[int]:
        query, ids = drm_mode_get_plane_res(), ("count_planes", ctypes.c_uint32)
        return self.call_with_arrays(
            Ioctl.MODE_GETPLANERESOURCES, query, self.path, plane_id_ptr=ids
        )[0]

    def _all_connectors(self) -> list[Connector]:
        found, known = {}, self._connectors
        for id in self.list_objects()[2]:
            try:
                found[id] = known.get(id) or known.setdefault(id, Connector(self, id))
            except IoctlError as error:
                if error.errno != errno.ENOENT:  # Those of a dock come and go at any time.
                    raise
        self._connectors = found
        return list(found.values())

    @property
    def connectors(self) -> tuple[Connector, ...]:
        return tuple(each for each in self._all_connectors() if each.type != "Writeback")

    @property
    def writeback_connectors(self) -> tuple[Connector, ...]:
        return tuple(each for each in self._all_connectors() if each.type == "Writeback")

    def definition(self, property_id: int) -> Definition:
        if property_id not in self._definitions:
            self._definitions[property_id] = read_definition(self, property_id)
        return self._definitions[property_id]

    def crtc_or_none(self, id: int) -> Crtc | None:
        return next((crtc for crtc in self.crtcs if crtc.id == id), None)

    def crtcs_in(self, mask: int) -> tuple[Crtc, ...]:
        return tuple(crtc for crtc in self.crtcs if mask >> crtc.index & 1)

    def crtcs_under(self, obj: KmsObject) -> list[Crtc]:
        """The CRTC, if any, that a change to this object touches."""
        crtc = obj.crtc if isinstance(obj, Connector | Plane) else obj
        return [crtc] if isinstance(crtc, Crtc) else []

    def turns_of(self, objects: Sequence[KmsObject]) -> list[Crtc]:
        """The CRTCs on which a change to these objects must wait its turn."""
        found = {crtc for each in objects for crtc in self.crtcs_under(each)}
        # A change that is still waiting may be about to attach one of them.
        for others, crtcs in tuple(self.unfinished.values()):
            found.update(() if others.isdisjoint(objects) else crtcs)
        return [crtc for crtc in self.crtcs if crtc in found]

    @property
    def has_workers(self) -> bool:
        return bool(self.dispatcher.threads)

    async def line_up(self, look: Callable[[], T]) -> T:
        """Read what a change needs to know. Submitted with no further wait, changes stay in order.

        A worker thread may hold the kernel's locks, and then the loop must not ask.
        """
        async with self._line:
            found = await self.dispatcher.in_thread(look) if self.has_workers else look()
        self.dispatcher.waits.check()  # Closing may have begun meanwhile.
        return found

    async def change(
        self, objects: Sequence[KmsObject], work: Callable[[], object], *, modeset: bool = False
    ) -> None:
        """Make a legacy change to these objects for the user: in its turn, in a thread."""
        crtcs = await self.line_up(partial(self.turns_of, objects))

        def make(done: Callable[[FlipEvents | Exception], None]) -> KernelCommit:
            def tell(result: FlipEvents | Exception) -> None:
                del self.unfinished[flip]
                done(result)
                if modeset:
                    self.changes.publish(None)

            flip = KernelCommit.silent(
                [crtc._vblanks for crtc in crtcs], work, tell, modeset=modeset
            )
            self.unfinished[flip] = set(objects), crtcs
            return flip

        self.changed_by_user = True
        await self.commits.run(make)

    async def close(self) -> None:
        """Run this uninterrupted, and once."""
        try:
            while self.dependents:
                await self.dependents.popitem()[0]()
        finally:
            self.dispatcher.end(ClosedError(f"{self.path} is closed"))
            await self.dispatcher.settle()
            for fence in [each for each in self.resources if isinstance(each, Fence)]:
                fence.close()  # Here, as it may be on the loop.
            try:
                await self.dispatcher.in_thread(self._tear_down)
                if not self.master.borrowed:
                    # A view that is still mapped keeps the file open, and would keep it master.
                    self._attempt(self.master.drop)
            finally:
                await self.dispatcher.close()

    def _tear_down(self) -> None:
        # What is leased is not ours to restore, and older drivers have no plane for the cursor.
        steps: list[Callable[[], None]] = [r._close for r in self.resources if isinstance(r, Lease)]
        steps += [partial(legacy.set_cursor, crtc, None) for crtc in self.crtcs if crtc._has_cursor]
        if self.changed_by_user and self._as_found is not None:
            steps.append(self._as_found.restore)
        # Newest first, so framebuffers go before their buffers.
        steps += [each._close for each in reversed(self.resources)]
        for step in steps:
            self._attempt(step)

    def _attempt(self, step: Callable[[], None]) -> None:
        try:
            step()
        except (DeviceLostError, NotMasterError, SwitchedOffError):
            pass
        except KmsError as error:
            log.warning("while closing %s: %s", self.path, error)
