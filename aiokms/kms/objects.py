"""Connectors, encoders and CRTCs. They refer to each other, so they share a module."""

from __future__ import annotations

import errno
from collections.abc import Sequence
from contextlib import suppress
from fractions import Fraction
from functools import partial
from typing import Literal, Protocol

import numpy as np
from anyio.lowlevel import checkpoint_if_cancelled
from numpy.typing import ArrayLike, NDArray

from ..errors import InvalidArgumentError, IoctlError, UnsupportedError
from ..events.subscription import Subscription
from ..events.tasks import uninterrupted
from ..events.types import FlipEvent, VblankEvent
from ..events.vblanks import Vblanks, VblankSource
from ..uapi import constants as drm
from . import gamma, legacy
from .buffer import DumbBuffer
from .changes import UserChanges
from .checks import because, instance, integer, listed, pair
from .edid import Edid
from .file import DrmFile
from .flip import page_flip
from .framebuffer import Framebuffer
from .ids import ConnectorId, CrtcId, EncoderId, FramebufferId, ObjectRef
from .mode import Mode, decode_mode, find_mode, pace_ns
from .properties import (
    KmsObject,
    ref_of,
    value_of,
)
from .queries import (
    ConnectorReply,
    current_crtc_id,
    probe_connector,
    read_connector,
    read_crtc,
    read_encoder,
)
from .resource import own

Status = Literal["connected", "disconnected", "unknown"]

STATUSES: dict[int, Status] = {1: "connected", 2: "disconnected"}
_SUBPIXELS = ("unknown", "horizontal RGB", "horizontal BGR", "vertical RGB", "vertical BGR", "none")
_LAST_SEQUENCE = (1 << 64) - 1


class Siblings(Protocol):
    """What an object needs of the `ObjectTable` that holds it."""

    file: DrmFile
    user_changes: UserChanges
    crtcs: tuple[Crtc, ...]
    encoders: tuple[Encoder, ...]

    @property
    def connectors(self) -> tuple[Connector, ...]: ...

    @property
    def writeback_connectors(self) -> tuple[Connector, ...]: ...

    def crtc_or_none(self, id: int) -> Crtc | None: ...

    def crtcs_in(self, mask: int) -> tuple[Crtc, ...]: ...

    async def capture(self, crtc: Crtc) -> NDArray[np.uint8]: ...


class TableEntry(KmsObject):
    def __init__(self, siblings: Siblings, ref: ObjectRef) -> None:
        super().__init__(siblings.file, siblings.user_changes, ref)
        self._siblings = siblings
        self._changes = siblings.user_changes


class Connector(TableEntry):
    """A socket or a built-in panel, such as HDMI-A-1, and the display on it.

    Its attributes give what the kernel last learned. Only `probe` asks the display itself.
    """

    _object_type = drm.MODE_OBJECT_CONNECTOR
    id: ConnectorId

    def __init__(self, siblings: Siblings, id: int) -> None:
        info = read_connector(siblings.file, id).info
        self.id = ConnectorId(id)
        self.type = dict(enumerate(drm.CONNECTOR_TYPES)).get(info.connector_type, "Unknown")
        """Such as "HDMI-A"."""
        self.name = f"{self.type}-{info.connector_type_id}"
        """Such as "HDMI-A-1"."""
        super().__init__(siblings, ObjectRef(self._object_type, id, self.name))

    def _read(self) -> ConnectorReply:
        return read_connector(self._file, self.id, self.name)

    async def probe(self) -> None:
        """Ask the display for its status and modes, in a worker thread.

        This can take a good part of a second. The kernel does it only for the DRM master.
        """
        await checkpoint_if_cancelled()
        await self._file.dispatcher.in_thread(
            partial(probe_connector, self._file, self.id, self.name)
        )

    @property
    def status(self) -> Status:
        """Whether a display is there: "connected", "disconnected" or "unknown".

        It is "unknown" on outputs that cannot detect a display, such as composite ones.
        """
        return STATUSES.get(self._read().info.connection, "unknown")

    @property
    def modes(self) -> tuple[Mode, ...]:
        """The modes that its display can show. It is empty if there is no display."""
        return tuple(map(decode_mode, self._read().modes))

    def find_mode(self, text: str) -> Mode:
        """Return the mode meant by text like "1920x1080", "1920x1080i" or "1280x720@59.94".

        Raises `NotFoundError`, or `InvalidArgumentError` for other text. Both list the modes.
        """
        return find_mode(self.modes, text, self.name)

    @property
    def size_mm(self) -> tuple[int, int] | None:
        """The picture's (width, height), if the display tells."""
        info = self._read().info
        return (info.mm_width, info.mm_height) if info.mm_width and info.mm_height else None

    @property
    def subpixel(self) -> str:
        """Such as "horizontal RGB", "none" or "unknown"."""
        return dict(enumerate(_SUBPIXELS)).get(self._read().info.subpixel, "unknown")

    @property
    def edid(self) -> Edid | None:
        """The display's description of itself. The raw bytes are in `properties["EDID"]`."""
        if data := value_of(self, "EDID"):
            with suppress(InvalidArgumentError):
                return Edid.parse(data)
        return None

    @property
    def encoders(self) -> tuple[Encoder, ...]:
        """The encoders that can drive it."""
        ids = self._read().encoder_ids
        return tuple(each for each in self._siblings.encoders if each.id in ids)

    @property
    def encoder(self) -> Encoder | None:
        """The encoder that drives it now, if any."""
        id = self._read().info.encoder_id
        return next((each for each in self._siblings.encoders if each.id == id), None)

    @property
    def crtc(self) -> Crtc | None:
        """The CRTC that feeds it now, if any."""
        return self._siblings.crtc_or_none(current_crtc_id(self._file, self._ref))

    @property
    def possible_crtcs(self) -> tuple[Crtc, ...]:
        """The CRTCs that can feed it."""
        possible = {crtc for encoder in self.encoders for crtc in encoder.possible_crtcs}
        return tuple(crtc for crtc in self._siblings.crtcs if crtc in possible)

    async def set_dpms(self, state: Literal["on", "standby", "suspend", "off"]) -> None:
        """Put the display to sleep, or wake it. A presenter on it pauses meanwhile.

        Raises `NotMasterError`, and `NotFoundError` for another state.
        """
        await self.properties["DPMS"].set(state)

    def _details(self) -> str:
        return f"{self.name} {self.status}"


class Encoder(TableEntry):
    """Turns a CRTC's pixels into a connector's signal. It decides which pairs are possible."""

    _object_type = drm.MODE_OBJECT_ENCODER
    id: EncoderId

    def __init__(self, siblings: Siblings, id: int) -> None:
        super().__init__(siblings, ObjectRef(self._object_type, id, f"encoder {id}"))
        self.id = EncoderId(id)

    @property
    def type(self) -> str:
        """Such as "TMDS" or "DSI"."""
        return dict(enumerate(drm.ENCODER_TYPES)).get(
            read_encoder(self._file, self.id).encoder_type, "Unknown"
        )

    @property
    def crtc(self) -> Crtc | None:
        """The CRTC that feeds it now, if any."""
        return self._siblings.crtc_or_none(read_encoder(self._file, self.id).crtc_id)

    @property
    def possible_crtcs(self) -> tuple[Crtc, ...]:
        """The CRTCs that can feed it."""
        return self._siblings.crtcs_in(read_encoder(self._file, self.id).possible_crtcs)

    @property
    def possible_clones(self) -> tuple[Encoder, ...]:
        """The encoders that can share a CRTC with this one."""
        mask = read_encoder(self._file, self.id).possible_clones
        return tuple(each for bit, each in enumerate(self._siblings.encoders) if mask >> bit & 1)

    def _details(self) -> str:
        return self.type


class Crtc(TableEntry):
    """The part of a card that reads planes and sends their picture to one or more connectors.

    Waits raise `CrtcOffError` if it is off or goes off, `DeviceLostError` if the card goes, and
    `ClosedError` if the device is closed. Changes raise `NotMasterError` unless the device is
    master.
    """

    _object_type = drm.MODE_OBJECT_CRTC
    id: CrtcId

    def __init__(self, siblings: Siblings, id: int, index: int, count: int) -> None:
        super().__init__(siblings, ObjectRef(self._object_type, id, f"CRTC {id}"))
        self.id = CrtcId(id)
        self.index = index
        """Its place in `device.crtcs`."""
        self._vblanks = VblankSource(self._file.dispatcher, self.id, index, count, self._period)

    def _period(self) -> Fraction | None:
        mode = self.mode
        return pace_ns(mode) if mode and self.active else None

    @property
    def mode(self) -> Mode | None:
        """Its resolution and refresh rate, or `None` while it is off."""
        state = read_crtc(self._file, self.id)
        return decode_mode(state.mode) if state.mode_valid else None

    @property
    def active(self) -> bool:
        """Whether it is sending a picture. One that is asleep keeps its mode, but is not active."""
        if "ACTIVE" in self.properties:
            return bool(self.properties["ACTIVE"].raw)
        awake = (value_of(each, "DPMS", "On") == "On" for each in self.connectors)
        return self.mode is not None and any(awake)

    @property
    def framebuffer_id(self) -> FramebufferId | None:
        """The id of the framebuffer that its primary plane shows."""
        return FramebufferId(read_crtc(self._file, self.id).fb_id) or None

    @property
    def connectors(self) -> tuple[Connector, ...]:
        """The connectors that it drives now."""
        return tuple(each for each in self._siblings.connectors if each.crtc is self)

    def last_vblank(self) -> VblankEvent:
        """Return the latest vblank at once: the current counter, and its time."""
        return self._vblanks.last()

    async def wait_vblank(
        self, count: int = 1, *, sequence: int | None = None, next_on_miss: bool = False
    ) -> VblankEvent:
        """Wait for the `count`-th vblank from now, or for the one numbered `sequence`.

        If that has passed, return the latest vblank at once or, with `next_on_miss`, wait for the
        next. `missed` then says by how many it is late. This works without being master.
        """
        count = integer(count, "count", most=_LAST_SEQUENCE)
        if sequence is not None:
            if count != 1:
                raise InvalidArgumentError("give a count or a sequence, not both")
            sequence = integer(sequence, "sequence", most=_LAST_SEQUENCE)
        return await self._vblanks.wait(count, sequence, next_on_miss)

    def vblanks(self) -> Vblanks:
        """Iterate over every vblank. A slow consumer gets the next one, with `missed` set."""
        return Vblanks(self._vblanks)

    def flips(self) -> Subscription[FlipEvent]:
        """Subscribe to the flips that this open device makes on this CRTC."""
        dispatcher = self._file.dispatcher
        return Subscription(
            dispatcher.waits,
            dispatcher.events,
            lambda event: isinstance(event, FlipEvent) and event.crtc_id == self.id,
        )

    async def page_flip(
        self, framebuffer: Framebuffer, *, sequence: int | None = None, tearing: bool = False
    ) -> FlipEvent:
        """Show another framebuffer of the same format, and return once it is on screen.

        It appears at the next vblank. With `sequence`, it appears at that vblank, or as soon
        afterwards as it can. With `tearing`, it appears at once. If another flip is under way on
        this CRTC, this one waits for it. Cancelling the wait does not take the flip back, unless it
        is still waiting for `sequence`.

        Raises `UnsupportedError` for `tearing` where the driver lacks it, `IoctlError` if the
        driver refuses, and `FlipTimeoutError`.
        """
        own(self._file, framebuffer, Framebuffer, "framebuffer")
        if sequence is not None:
            sequence = integer(sequence, "sequence", 1, _LAST_SEQUENCE)
        return await page_flip(self._file, self._changes, self._ref, framebuffer, sequence, tearing)

    async def set_mode(
        self,
        mode: Mode | str,
        framebuffer: Framebuffer,
        connectors: Connector | Sequence[Connector],
        *,
        origin: tuple[int, int] = (0, 0),
    ) -> None:
        """Set a mode, and show a framebuffer on these connectors, with the legacy call.

        `origin` is the pixel of the framebuffer that goes in the top left corner. A mode given as
        text is looked up on the first connector. Raises `InvalidArgumentError`, and `IoctlError` if
        the driver refuses.
        """
        lit = [own(self._file, each, Connector, "a connector") for each in listed(connectors)]
        if not lit:
            raise InvalidArgumentError("a mode needs a connector; disable() switches a CRTC off")
        if isinstance(mode, str):
            mode = await self._file.dispatcher.in_thread(partial(lit[0].find_mode, mode))
        instance(mode, Mode, "mode")
        own(self._file, framebuffer, Framebuffer, "framebuffer")
        x, y = pair(origin, "origin", 0)
        ids = [each.id for each in lit]
        change = partial(legacy.set_crtc, self._file, self.id, mode, framebuffer.id, ids, (x, y))
        try:
            await self._changes.apply([self._ref, *map(ref_of, lit)], change, modeset=True)
        except IoctlError as error:
            if error.errno == errno.ENOSPC and (
                x + mode.width > framebuffer.width or y + mode.height > framebuffer.height
            ):
                raise because(error, f"{framebuffer!r} does not cover {mode} at {x, y}") from None
            raise

    async def disable(self) -> None:
        """Switch it off, and free its connectors and its primary plane."""
        change = partial(legacy.set_crtc, self._file, self.id, None)
        await self._changes.apply([self._ref], change, modeset=True)

    async def set_cursor(
        self, buffer: DumbBuffer | None, hotspot: tuple[int, int] = (0, 0)
    ) -> None:
        """Show an ARGB8888 buffer as the legacy cursor, or hide the cursor with `None`.

        Most drivers want 64x64. Raises `InvalidArgumentError`, and `UnsupportedError` where the
        driver has no cursor.
        """
        if buffer is not None:
            legacy.check_cursor(own(self._file, buffer, DumbBuffer, "buffer"))
        change = partial(legacy.set_cursor, self._file, self.id, buffer, pair(hotspot, "hotspot"))
        cursors = self._changes.cursors
        note = partial(cursors.add if buffer else cursors.discard, self.id)
        # The kernel can change a cursor while a flip is pending, so this need not wait its turn.
        await self._changes.apply([], change, on_success=note)

    async def move_cursor(self, x: int, y: int) -> None:
        """Put the legacy cursor's top left corner there. Raises as `set_cursor`."""
        position = pair((x, y), "the position")
        await self._changes.apply([], partial(legacy.move_cursor, self._file, self.id, *position))

    @property
    def gamma_size(self) -> int:
        """How many entries its gamma table has; 0 if it has none."""
        return gamma.gamma_size(self)

    @property
    def gamma(self) -> NDArray[np.uint16] | None:
        """The gamma table, as rows of (red, green, blue), or `None` if none is set."""
        return gamma.read_gamma(self)

    async def set_gamma(self, table: ArrayLike | None) -> None:
        """Set the gamma table, or make it linear with `None`.

        `table` has one column or three, of floats up to 1, `uint8`, or other integers up to
        65535. It is stretched to `gamma_size`. Raises `InvalidArgumentError` for any other, and
        `UnsupportedError` where the CRTC has no table.
        """
        await gamma.set_gamma(self._changes, self, table)

    async def set_vrr(self, enabled: bool) -> None:
        """Turn variable refresh on or off.

        Raises `UnsupportedError` if the card or the display lacks it.
        """
        capable = "VRR_ENABLED" in self.properties
        if enabled and not (capable and any(value_of(c, "vrr_capable") for c in self.connectors)):
            raise UnsupportedError(f"{self} or its display has no variable refresh rate")
        if capable:
            await self.properties["VRR_ENABLED"].set(enabled)

    async def capture(self) -> NDArray[np.uint8]:
        """Return what the hardware puts out, as a (height, width, 3) RGB array.

        The first capture attaches a writeback connector, which is a modeset, and leaves it
        attached. Raises `UnsupportedError` where there is none that can share this CRTC,
        `CrtcOffError`, and `FlipTimeoutError` if the driver does not finish within 5 s.
        """
        return await uninterrupted(partial(self._siblings.capture, self))

    def _details(self) -> str:
        mode = self.mode
        return "off" if mode is None else f"{mode}{'' if self.active else ' asleep'}"


def siblings_of(entry: TableEntry) -> Siblings:
    return entry._siblings


def vblank_source(crtc: Crtc) -> VblankSource:
    return crtc._vblanks
