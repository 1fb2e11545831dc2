"""The device, as `open_device` gives it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from anyio.lowlevel import checkpoint_if_cancelled

from ..events.subscription import Subscription
from ..events.types import FlipEvent, UnknownEvent, VblankEvent
from ..kms import framebuffer as framebuffers
from ..kms.atomic import Settings, passes
from ..kms.blob import Blob, blob_bytes, read_blob
from ..kms.buffer import Buffer, DumbBuffer, import_buffer
from ..kms.checks import HasFileno, descriptor, instance, integer, listed
from ..kms.commit import Commit, commit
from ..kms.explain import Explanation, explain
from ..kms.file import DrmFile
from ..kms.framebuffer import Framebuffer
from ..kms.ids import BlobId, ConnectorId, CrtcId, EncoderId, FramebufferId, PlaneId
from ..kms.layout import FramebufferInfo, describe_framebuffer, lay_out
from ..kms.lease import Lease
from ..kms.mode import Mode
from ..kms.objects import Connector, Crtc, Encoder
from ..kms.plane import Plane
from ..kms.properties import KmsObject, kms_object
from ..kms.request import AtomicRequest, settings_in
from ..kms.resource import own
from ..kms.sync import SyncObject
from ..kms.syncobj import Syncobj
from ..pixels import Format
from ..uapi.constants import CAPABILITIES
from ..uapi.names import kernel_spelling, names_connector
from .hotplug import HotplugEvent
from .parts import DeviceParts


@dataclass(frozen=True)
class DriverVersion:
    name: str
    number: tuple[int, int, int]
    date: str
    description: str


@dataclass(frozen=True)
class SizeLimits:
    """The sizes that a framebuffer may have."""

    min_width: int
    max_width: int
    min_height: int
    max_height: int


class Device:
    """An open card. Get one from `open_device`.

    Whatever is made from it is freed when it closes. Any call can raise `IoctlError`, among them
    `DeviceLostError`; and `ClosedError` once the device is closed.
    """

    def __init__(self, parts: DeviceParts) -> None:
        self._parts = parts
        self._file, self._objects = parts.file, parts.objects
        self.path: str = parts.file.path
        """Such as "/dev/dri/card0"."""

    async def aclose(self) -> None:
        """Close a device that came from `await open_device()`, and restore the display."""
        if self._file.dispatcher.waits.error is None:
            self._file.dispatcher.waits.check_loop()
        await self._file.aclose()

    def fileno(self) -> int:
        """The card's fd. Leave reading it to aiokms.

        GBM on this fd shares GEM handles with `import_buffer`, and whichever closes one first
        takes it from the other. For GBM, open `path` anew.
        """
        self._file.dispatcher.waits.check()
        return self._file.dispatcher.card.fileno()

    @property
    def version(self) -> DriverVersion:
        """The driver's `name`, `number`, `date` and `description`."""
        return DriverVersion(*self._parts.version)

    @property
    def driver(self) -> str:
        """The driver's name, such as "vc4" or "vkms"."""
        return self.version.name

    @property
    def atomic(self) -> bool:
        """Whether atomic modesetting is in use."""
        return self._file.atomic

    @property
    def capabilities(self) -> Mapping[str, int]:
        """What the driver can do, by the kernel's `DRM_CAP_*` names without that prefix."""
        values = {name: self._file.capability(name) for name in CAPABILITIES}
        return {name: value for name, value in values.items() if value is not None}

    @property
    def client_capabilities(self) -> Mapping[str, int]:
        """The features that were asked for, by `DRM_CLIENT_CAP_*` names without that prefix."""
        return dict(self._file.client_capabilities)

    def set_client_capability(self, name: str, value: int = 1) -> None:
        """Ask the kernel for more, such as "STEREO_3D" modes.

        Raises `NotFoundError` for an unknown name, and `IoctlError` if the driver lacks it.
        """
        self._file.set_client_capability(name, integer(value, "value"))

    @property
    def size_limits(self) -> SizeLimits:
        """The `min_width`, `max_width`, `min_height` and `max_height` of a framebuffer."""
        reply = self._file.list_objects().info
        return SizeLimits(reply.min_width, reply.max_width, reply.min_height, reply.max_height)

    @property
    def is_master(self) -> bool:
        """Whether this device may change the display. The first to open a card is its master."""
        return self._parts.master.held()

    def set_master(self) -> None:
        """Become master. Raises `NotMasterError` while another program is."""
        self._parts.master.resume()

    def drop_master(self) -> None:
        """Let another program be master. Presenters pause until `set_master`.

        Raises `IoctlError` on a lease, and `NotMasterError` on an fd from logind or seatd.
        """
        self._parts.master.suspend_now()

    @property
    def connectors(self) -> tuple[Connector, ...]:
        """The card's sockets and built-in panels, whether or not a display is plugged in."""
        return self._objects.connectors

    @property
    def writeback_connectors(self) -> tuple[Connector, ...]:
        """The connectors that send a picture to memory. `Crtc.capture` uses them."""
        return self._objects.writeback_connectors

    @property
    def encoders(self) -> tuple[Encoder, ...]:
        """The encoders, which stand between CRTCs and connectors."""
        return self._objects.encoders

    @property
    def crtcs(self) -> tuple[Crtc, ...]:
        """The CRTCs. There is one for each picture that the card can show at a time."""
        return self._objects.crtcs

    @property
    def planes(self) -> tuple[Plane, ...]:
        """The planes of all CRTCs, primary and cursor planes included."""
        return self._objects.planes

    def connector(self, key: ConnectorId | str) -> Connector:
        """Find a connector by id, or by name in any letter case. Raises `NotFoundError`."""
        return self._objects.find("connector", self.connectors + self.writeback_connectors, key)

    def encoder(self, id: EncoderId) -> Encoder:
        """Find an encoder by id. Raises `NotFoundError`."""
        return self._objects.find("encoder", self.encoders, id)

    def crtc(self, id: CrtcId) -> Crtc:
        """Find a CRTC by id. Raises `NotFoundError`."""
        return self._objects.find("CRTC", self.crtcs, id)

    def plane(self, id: PlaneId) -> Plane:
        """Find a plane by id. Raises `NotFoundError`."""
        return self._objects.find("plane", self.planes, id)

    def events(self) -> Subscription[FlipEvent | VblankEvent | UnknownEvent]:
        """Subscribe to every flip, every vblank that somebody waited for, and unknown events."""
        dispatcher = self._file.dispatcher
        return Subscription(dispatcher.waits, dispatcher.events)

    def hotplug(self) -> Subscription[HotplugEvent]:
        """Subscribe to connectors and displays that come, go or change."""
        return Subscription(self._file.dispatcher.waits, self._parts.hotplug)

    async def wait_for_connector(self, name: str | None = None) -> Connector:
        """Return a connector, or the one named, as soon as it has a display.

        Raises `NotFoundError` for a name that this card can never have.
        """
        if name is None:
            return await self._parts.hotplug.wait_for(lambda _: True, any_kind=False)
        wanted = kernel_spelling(instance(name, str, "name")).casefold()
        # Only DisplayPort hubs add connectors.
        if not (wanted.startswith("dp-") and names_connector(name, wanted, self.path)):
            self._objects.find_connector(name)
        return await self._parts.hotplug.wait_for(lambda each: each.name.casefold() == wanted)

    def create_blob(self, data: bytes | Mode) -> Blob:
        """Hand bytes to the kernel, for a property. `AtomicRequest.set` can do this itself.

        Raises `InvalidArgumentError` if there are none.
        """
        return Blob(self._open(), blob_bytes(data))

    def read_blob(self, id: BlobId) -> bytes:
        """Return any blob's bytes. Raises `IoctlError` if there is none with this id."""
        return read_blob(self._file, integer(id, "a blob's id"))

    def create_framebuffer(
        self, width: int, height: int, format: str | int = "XRGB8888"
    ) -> Framebuffer:
        """Make a black framebuffer to draw into, with a dumb buffer of its own.

        Raises `InvalidArgumentError` for a wrong size or format, and `IoctlError` if the card
        lacks the memory or the format.
        """
        return framebuffers.create_framebuffer(self._open(), width, height, Format.parse(format))

    def create_buffer(self, width: int, height: int, format: str | int = "XRGB8888") -> DumbBuffer:
        """Make and map a dumb buffer with room for all planes of such a picture.

        Raises as `create_framebuffer`.
        """
        return DumbBuffer(self._open(), width, height, Format.parse(format))

    def import_buffer(self, dmabuf: int | HasFileno) -> Buffer:
        """Take in a dma-buf from a GPU, camera or other card, with no copy. The fd stays yours.

        Raises `IoctlError` if it is no dma-buf, or one that this card cannot use.
        """
        return import_buffer(self._open(), descriptor(dmabuf, "a dma-buf"))

    def add_framebuffer(
        self,
        buffers: Buffer | Sequence[Buffer],
        width: int | None = None,
        height: int | None = None,
        format: str | int | None = None,
        *,
        pitches: Sequence[int] | None = None,
        offsets: Sequence[int] | None = None,
        modifier: int | None = None,
        interlaced: bool = False,
    ) -> Framebuffer:
        """Make a framebuffer of one buffer that holds all planes, or of one for each plane.

        A dumb buffer knows its own size, format and layout. For others give the size, the format,
        and a pitch for each plane; offsets are 0 unless given. The buffers stay yours to close.

        Raises `InvalidArgumentError`, and `IoctlError` if the driver refuses the layout.
        """
        given = [own(self._open(), each, Buffer, "a buffer") for each in listed(buffers)]
        info = lay_out(given, width, height, format, pitches, offsets, modifier, interlaced)
        return framebuffers.add_framebuffer(self._file, given, info)

    def add_legacy_framebuffer(self, buffer: DumbBuffer, *, depth: int, bpp: int) -> Framebuffer:
        """Make a framebuffer with the oldest call, which knows formats by depth and bpp.

        Raises as `add_framebuffer`.
        """
        buffer = own(self._open(), buffer, DumbBuffer, "buffer")
        return framebuffers.add_legacy_framebuffer(self._file, buffer, depth, bpp)

    def describe_framebuffer(self, id: FramebufferId) -> FramebufferInfo:
        """Ask the kernel about any framebuffer, also another program's. Raises `IoctlError`."""
        return describe_framebuffer(self._file, integer(id, "the id"))

    def create_sync_object(self, *, signalled: bool = False) -> SyncObject:
        """Make a sync object, which is empty unless `signalled`.

        Raises `UnsupportedError` if the driver has none.
        """
        return SyncObject(Syncobj.create(self._open(), signalled=bool(signalled)))

    def import_sync_object(self, fd: int | HasFileno) -> SyncObject:
        """Share the sync object of Vulkan, another card or another process. The fd stays yours.

        Raises as `create_sync_object`, and `IoctlError` if the fd is no sync object.
        """
        return SyncObject(Syncobj.from_fd(self._open(), descriptor(fd, "a sync object's fd")))

    def create_lease(self, objects: Iterable[Connector | Crtc | Plane]) -> Lease:
        """Lease at least a connector, a CRTC and a primary plane. Presenters then avoid them.

        Raises `InvalidArgumentError` if one is missing or in use, and `NotMasterError`.
        """
        leased = dict.fromkeys(map(kms_object, listed(objects)))
        checked = [own(self._open(), each, KmsObject, "it") for each in leased]
        lease = Lease(self._open(), self._parts.claims, checked)
        self._parts.user_changes.made = True  # The lessee may leave its display in any state.
        return lease

    async def test(self, request: AtomicRequest, *, allow_modeset: bool = False) -> bool:
        """Return whether the driver would accept a request. Nothing changes.

        Raises `NotMasterError`, and `UnsupportedError` without atomic modesetting.
        """
        test = partial(passes, self._file, self._settings(request), allow_modeset)
        await checkpoint_if_cancelled()
        return await self._file.dispatcher.in_thread(test)

    async def explain(
        self, request: AtomicRequest, *, allow_modeset: bool = False
    ) -> Explanation | None:
        """Find by test commits why a request is refused. Return `None` if it is not.

        Nothing changes. Raises as `test`.
        """
        search = partial(explain, self._objects, self._settings(request), allow_modeset)
        await checkpoint_if_cancelled()
        return await self._file.dispatcher.in_thread(search)

    async def commit(
        self,
        request: AtomicRequest,
        *,
        allow_modeset: bool = False,
        nonblocking: bool = False,
        tearing: bool = False,
        out_fences: bool = False,
    ) -> Commit:
        """Apply a request, and return once it is on screen. The loop runs on meanwhile.

        With `nonblocking`, return as soon as the kernel has it; await the result for the rest.
        That has no effect together with `allow_modeset`. With `tearing`, do not wait for a vblank.
        Commits that share a CRTC take turns. Cancelling the wait does not take the commit back.

        Raises `IoctlError` if the driver refuses, and then nothing has changed; `NotMasterError`;
        `FlipTimeoutError`; and `UnsupportedError` without atomic modesetting, or tearing.
        """
        return await commit(
            self._objects,
            self._settings(request),
            allow_modeset=allow_modeset,
            nonblocking=nonblocking,
            tearing=tearing,
            out_fences=out_fences,
        )

    def _open(self) -> DrmFile:
        self._file.dispatcher.waits.check()
        return self._file

    def _settings(self, request: AtomicRequest) -> Settings:
        self._open()
        return settings_in(instance(request, AtomicRequest, "request"), self._objects)

    def __repr__(self) -> str:
        error = self._file.dispatcher.waits.error
        return f"<Device {self.path} {self.driver if error is None else 'closed'}>"


def parts_of(device: Device) -> DeviceParts:
    """Raises `InvalidArgumentError` if a user has passed something else as the device."""
    return instance(device, Device, "device")._parts
