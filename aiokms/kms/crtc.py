"""CRTCs: the engines that scan pictures out, and the source of all display events."""

from __future__ import annotations

import errno
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial
from typing import TYPE_CHECKING

import anyio
import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InvalidArgumentError, IoctlError, UnsupportedError
from ..events.commits import FlipEvents, KernelCommit
from ..events.subscription import Subscription
from ..events.tasks import uninterrupted
from ..events.types import FlipEvent, VblankEvent
from ..events.vblanks import Vblanks, VblankSource
from ..uapi import constants as drm
from ..uapi.ioctls import Ioctl
from ..uapi.structs import drm_mode_crtc
from . import gamma, legacy, writeback
from .buffer import DumbBuffer
from .checks import because, instance, integer, listed, pair
from .connector import Connector
from .framebuffer import Framebuffer
from .ids import CrtcId, FramebufferId
from .layout import describe_framebuffer
from .mode import Mode, decode_mode, pace_ns
from .properties import KmsObject
from .resource import own

if TYPE_CHECKING:
    from .connection import Connection

_LAST_SEQUENCE = (1 << 64) - 1


class Crtc(KmsObject):
    """Scans its planes out to one or more connectors, in one mode.

    Waits raise `CrtcOffError` if it is off or goes off, `DeviceLostError` if the card goes, and
    `ClosedError` if the device is closed. Changes raise `NotMasterError` unless we are master.
    """

    _object_type = drm.MODE_OBJECT_CRTC
    id: CrtcId

    def __init__(self, connection: Connection, id: int, index: int, count: int) -> None:
        super().__init__(connection)
        self.id = CrtcId(id)
        self.index = index
        """Its place in `device.crtcs`."""
        self._has_cursor = False
        self._capture_turn = anyio.Lock()
        self._vblanks = VblankSource(connection.dispatcher, self.id, index, count, self._period)

    def _read(self) -> drm_mode_crtc:
        query = drm_mode_crtc(crtc_id=self.id)
        self._connection.call(Ioctl.MODE_GETCRTC, query, self)
        return query

    def _period(self) -> Fraction | None:
        mode = self.mode
        return pace_ns(mode) if mode and self.active else None

    @property
    def mode(self) -> Mode | None:
        """`None` while it is off."""
        state = self._read()
        return decode_mode(state.mode) if state.mode_valid else None

    @property
    def active(self) -> bool:
        """Whether it is scanning out. One that is asleep keeps its mode, and is not active."""
        if "ACTIVE" in self.properties:
            return bool(self.properties["ACTIVE"].raw)
        awake = (each._value("DPMS", "On") == "On" for each in self.connectors)
        return self.mode is not None and any(awake)

    @property
    def framebuffer_id(self) -> FramebufferId | None:
        """What its primary plane shows."""
        return FramebufferId(self._read().fb_id) or None

    @property
    def connectors(self) -> tuple[Connector, ...]:
        """Those that it drives now."""
        return tuple(each for each in self._connection.connectors if each.crtc is self)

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
        dispatcher = self._connection.dispatcher
        return Subscription(
            dispatcher.waits,
            dispatcher.events,
            lambda event: isinstance(event, FlipEvent) and event.crtc_id == self.id,
        )

    async def page_flip(
        self, framebuffer: Framebuffer, *, sequence: int | None = None, tearing: bool = False
    ) -> FlipEvent:
        """Show a framebuffer of the same format, and return once it is on screen.

        It appears at the next vblank; at vblank `sequence`, or as soon after as can be; or with
        `tearing`, at once. Flips on one CRTC take turns. Cancelling the wait does not take back a
        flip, except while it still waits for `sequence`.

        Raises `UnsupportedError` for `tearing` where the driver lacks it, `IoctlError` if the
        driver refuses, and `FlipTimeoutError`.
        """
        connection = self._connection
        own(connection, framebuffer, Framebuffer, "framebuffer")
        if tearing and not connection.capability("ASYNC_PAGE_FLIP"):
            raise UnsupportedError("this driver has no tearing (async) flips")
        flags, target = drm.MODE_PAGE_FLIP_ASYNC * tearing, 0
        if sequence is not None:
            # The kernel takes no target beyond the next vblank.
            sequence = integer(sequence, "sequence", 1, _LAST_SEQUENCE)
            await self.wait_vblank(sequence=sequence if tearing else sequence - 1)
            if not tearing and connection.capability("PAGE_FLIP_TARGET"):
                flags, target = drm.MODE_PAGE_FLIP_TARGET_ABSOLUTE, sequence

        def make(done: Callable[[FlipEvents | Exception], None]) -> KernelCommit:
            send = legacy.PageFlip(self, framebuffer.id, flags, target).send
            flip = KernelCommit([self._vblanks], send, done, tearing=tearing)
            flip.expected = sequence
            return flip

        await connection.line_up(lambda: None)
        framebuffer._check_open()  # After a wait, its id may be another's.
        connection.changed_by_user = True
        try:
            return (await connection.commits.run(make))[self.id]
        except IoctlError as error:
            if error.errno in (errno.EINVAL, errno.EBUSY):
                self.last_vblank()  # Raises the better error if the CRTC is off.
            if error.errno == errno.EINVAL and (id := self.framebuffer_id):
                shown = describe_framebuffer(connection, id).format
                if shown != framebuffer.format:
                    cause = f"a flip cannot change the format, from {shown} to {framebuffer.format}"
                    raise because(error, cause) from None
            raise

    async def set_mode(
        self,
        mode: Mode | str,
        framebuffer: Framebuffer,
        connectors: Connector | Sequence[Connector],
        *,
        origin: tuple[int, int] = (0, 0),
    ) -> None:
        """Light connectors with the legacy call. `origin` is the first pixel shown.

        A mode given as text is looked up on the first connector. Raises `InvalidArgumentError`,
        and `IoctlError` if the driver refuses.
        """
        connection = self._connection
        lit = [own(connection, each, Connector, "a connector") for each in listed(connectors)]
        if not lit:
            raise InvalidArgumentError("a mode needs a connector; disable() switches a CRTC off")
        if isinstance(mode, str):
            mode = await connection.dispatcher.in_thread(partial(lit[0].find_mode, mode))
        instance(mode, Mode, "mode")
        own(connection, framebuffer, Framebuffer, "framebuffer")
        x, y = pair(origin, "origin", 0)
        change = partial(legacy.set_crtc, self, mode, framebuffer.id, lit, (x, y))
        try:
            await connection.change([self, *lit], change, modeset=True)
        except IoctlError as error:
            if error.errno == errno.ENOSPC and (
                x + mode.width > framebuffer.width or y + mode.height > framebuffer.height
            ):
                raise because(error, f"{framebuffer!r} does not cover {mode} at {x, y}") from None
            raise

    async def disable(self) -> None:
        """Switch it off, and free its connectors and its primary plane."""
        await self._connection.change([self], partial(legacy.set_crtc, self, None), modeset=True)

    async def set_cursor(
        self, buffer: DumbBuffer | None, hotspot: tuple[int, int] = (0, 0)
    ) -> None:
        """Show an ARGB8888 buffer as the legacy cursor, or hide that. Most drivers want 64x64.

        Raises `InvalidArgumentError`, and `UnsupportedError` where the driver has no cursor.
        """
        if buffer is not None:
            if own(self._connection, buffer, DumbBuffer, "buffer").format != "ARGB8888":
                raise InvalidArgumentError(f"a cursor is ARGB8888, not {buffer.format}")
            if buffer.pitch != 4 * buffer.width:  # The call has no field for a pitch.
                raise InvalidArgumentError(
                    f"a cursor's rows cannot have padding: make it {buffer.pitch // 4} wide"
                )
        change = partial(legacy.set_cursor, self, buffer, pair(hotspot, "hotspot"))
        # It takes no turn among the flips: the kernel changes cursors between them.
        await self._connection.change([], change)

    async def move_cursor(self, x: int, y: int) -> None:
        """Put the legacy cursor's top left corner there. Raises as `set_cursor`."""
        position = pair((x, y), "the position")
        await self._connection.change([], partial(legacy.move_cursor, self, *position))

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
        await gamma.set_gamma(self, table)

    async def set_vrr(self, enabled: bool) -> None:
        """Switch variable refresh rate. Raises `UnsupportedError` if either end lacks it."""
        capable = "VRR_ENABLED" in self.properties
        if enabled and not (capable and any(c._value("vrr_capable") for c in self.connectors)):
            raise UnsupportedError(f"{self} or its display has no variable refresh rate")
        if capable:
            await self.properties["VRR_ENABLED"].set(enabled)

    async def capture(self) -> NDArray[np.uint8]:
        """Return what the hardware puts out, as a (height, width, 3) RGB array.

        The first capture attaches a writeback connector, which is a modeset, and leaves it
        attached. Raises `UnsupportedError` where there is none that can share this CRTC,
        `CrtcOffError`, and `FlipTimeoutError` if the driver does not finish within 5 s.
        """
        return await uninterrupted(partial(writeback.capture, self))

    def _details(self) -> str:
        mode = self.mode
        return "off" if mode is None else f"{mode}{'' if self.active else ' asleep'}"
