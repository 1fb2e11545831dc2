"""One open file of a card: its ioctls, its capabilities and what it holds in the kernel."""

from __future__ import annotations

import ctypes
import errno
from collections.abc import Collection
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from ..errors import ClosedError, DeviceLostError, IoctlError, NoDeviceError, not_found
from ..events.commits import CommitQueue
from ..events.dispatcher import Dispatcher
from ..events.tasks import Once
from ..events.vblanks import VblankSource
from ..uapi.calls import call_with_arrays, read_version
from ..uapi.card import Card
from ..uapi.constants import CAPABILITIES, CLIENT_CAPABILITIES
from ..uapi.ioctls import Ioctl
from ..uapi.structs import (
    drm_gem_close,
    drm_get_cap,
    drm_mode_card_res,
    drm_mode_get_plane_res,
    drm_set_client_cap,
)
from .definitions import Definition, read_definition
from .exit_stack import DeviceExitStack
from .ids import CrtcId
from .registry import GemHandles, Resources

# Without the last, the drivers of virtual machines hide their cursor planes.
_FOR_ATOMIC = ("ATOMIC", "WRITEBACK_CONNECTORS", "CURSOR_PLANE_HOTSPOT")
_NOT_OFFERED = (errno.EINVAL, errno.EOPNOTSUPP, errno.EACCES)


class Version(NamedTuple):
    name: str
    number: tuple[int, int, int]
    date: str
    description: str


class CardResources(NamedTuple):
    info: drm_mode_card_res
    crtc_ids: list[int]
    connector_ids: list[int]
    encoder_ids: list[int]


class DrmFile:
    """It knows KMS objects only by their ids. Any thread may make its ioctls."""

    def __init__(self, card: Card) -> None:
        self.path = card.path
        self.dispatcher = Dispatcher(card)
        self.call = self.dispatcher.call
        self.vblank_sources: dict[CrtcId, VblankSource] = {}
        self.commits = CommitQueue(self.dispatcher, self.vblank_sources)
        self.client_capabilities: dict[str, int] = {}
        self.resources = Resources()
        self.gem_handles = GemHandles(self.close_gem_handle)
        self.exit_stack = DeviceExitStack(self.path)
        self.exit_stack.push(self.dispatcher.close)
        self.aclose = Once(self.exit_stack.aclose)
        self._definitions: dict[int, Definition] = {}

    def read_version(self) -> Version:
        return Version(*read_version(partial(self.call, Ioctl.VERSION, subject=self.path)))

    def negotiate(self, atomic: bool) -> None:
        """Set those of our client capabilities that the driver has."""
        for name in ("UNIVERSAL_PLANES", *_FOR_ATOMIC * atomic):
            try:
                self.set_client_capability(name, 1)
            except IoctlError as error:
                if error.errno not in _NOT_OFFERED:
                    raise

    def call_with_arrays(
        self, request: Ioctl, argument: Any, subject: object, **arrays: tuple[str, Any]
    ) -> list[list[Any]]:
        return call_with_arrays(lambda each: self.call(request, each, subject), argument, **arrays)

    def release(self, request: Ioctl, argument: Any, subject: object) -> None:
        """Free a kernel object. If the card is gone, so is the object, and that is no error."""
        with suppress(DeviceLostError, ClosedError):
            self.call(request, argument, subject)

    def close_gem_handle(self, handle: int) -> None:
        self.release(Ioctl.GEM_CLOSE, drm_gem_close(handle), f"buffer {handle}")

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

    def list_objects(self) -> CardResources:
        reply = drm_mode_card_res()
        kinds = ("fb", "crtc", "connector", "encoder")
        arrays = {f"{kind}_id_ptr": (f"count_{kind}s", ctypes.c_uint32) for kind in kinds}
        _, crtcs, connectors, encoders = self.call_with_arrays(
            Ioctl.MODE_GETRESOURCES, reply, self.path, **arrays
        )
        return CardResources(reply, crtcs, connectors, encoders)

    def list_planes(self) -> list[int]:
        query, ids = drm_mode_get_plane_res(), ("count_planes", ctypes.c_uint32)
        return self.call_with_arrays(
            Ioctl.MODE_GETPLANERESOURCES, query, self.path, plane_id_ptr=ids
        )[0]

    def list_crtcs_and_encoders(self) -> tuple[list[int], list[int]]:
        """Raises `NoDeviceError` if there is no CRTC."""
        try:
            found = self.list_objects()
            if found.crtc_ids:
                return found.crtc_ids, found.encoder_ids
        except IoctlError as error:
            if error.errno not in _NOT_OFFERED:
                raise
        raise NoDeviceError(
            errno.EOPNOTSUPP,
            f"{self.path} cannot do modesetting: it only renders, or is a revoked lease. "
            "Without an argument, open_device() finds the card that can",
        )

    def definition(self, property_id: int) -> Definition:
        if property_id not in self._definitions:
            self._definitions[property_id] = read_definition(self.call, property_id)
        return self._definitions[property_id]

    def vblank_sources_of(self, crtc_ids: Collection[int]) -> list[VblankSource]:
        return [source for id, source in self.vblank_sources.items() if id in crtc_ids]
