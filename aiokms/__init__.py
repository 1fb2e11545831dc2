"""Await page flips and vblanks: Linux DRM/KMS for asyncio and trio."""

from typing import TYPE_CHECKING

from .errors import (
    ClosedError,
    CrtcOffError,
    DeviceLostError,
    FlipTimeoutError,
    InvalidArgumentError,
    IoctlError,
    KmsError,
    NoDeviceError,
    NoDisplayError,
    NotFoundError,
    NotMasterError,
    UnsupportedError,
)

if TYPE_CHECKING:
    from .events.subscription import Subscription
    from .events.types import FlipEvent, UnknownEvent, VblankEvent
    from .input.events import KeyEvent, PointerEvent, TouchEvent
    from .kms.blob import Blob
    from .kms.buffer import Buffer, DumbBuffer
    from .kms.commit import Commit
    from .kms.edid import Edid
    from .kms.explain import Explanation
    from .kms.fence import Fence
    from .kms.framebuffer import Framebuffer
    from .kms.hdr import HdrMetadata, HdrSupport
    from .kms.ids import BlobId, ConnectorId, CrtcId, EncoderId, FramebufferId, PlaneId
    from .kms.layout import FramebufferInfo
    from .kms.lease import Lease
    from .kms.mode import Mode, ModeFlag
    from .kms.objects import Connector, Crtc, Encoder
    from .kms.plane import Plane
    from .kms.properties import Property
    from .kms.request import AtomicRequest
    from .kms.sync import SyncObject, SyncPoint
    from .opener.discovery import DeviceInfo, list_devices
    from .opener.opening import open_device
    from .pixels import Format, YuvImage
    from .present.frame import Frame
    from .present.layer import Layer
    from .present.mailbox import Mailbox
    from .present.pauses import PauseEvent
    from .present.presenter import Presenter
    from .present.stats import Stats
    from .session.console import Console
    from .session.device import Device
    from .session.hotplug import HotplugEvent
    from .virtual import VirtualCard, VirtualDisplay, VirtualPlane
else:
    from ._lazy import export_lazily

    # Every pytest run imports this package, on its way to the plugin, and must not wait for numpy.
    __getattr__, __dir__ = export_lazily(
        globals(),
        {
            ".events.subscription": "Subscription",
            ".events.types": "FlipEvent UnknownEvent VblankEvent",
            ".input.events": "KeyEvent PointerEvent TouchEvent",
            ".kms.blob": "Blob",
            ".kms.buffer": "Buffer DumbBuffer",
            ".kms.commit": "Commit",
            ".kms.edid": "Edid",
            ".kms.objects": "Connector Crtc Encoder",
            ".kms.explain": "Explanation",
            ".kms.fence": "Fence",
            ".kms.framebuffer": "Framebuffer",
            ".kms.ids": "BlobId ConnectorId CrtcId EncoderId FramebufferId PlaneId",
            ".kms.layout": "FramebufferInfo",
            ".kms.lease": "Lease",
            ".kms.mode": "Mode ModeFlag",
            ".kms.plane": "Plane",
            ".kms.properties": "Property",
            ".kms.request": "AtomicRequest",
            ".kms.hdr": "HdrSupport HdrMetadata",
            ".kms.sync": "SyncPoint SyncObject",
            ".opener.discovery": "DeviceInfo list_devices",
            ".opener.opening": "open_device",
            ".pixels": "Format YuvImage",
            ".present.frame": "Frame",
            ".present.layer": "Layer",
            ".present.mailbox": "Mailbox",
            ".present.presenter": "Presenter",
            ".present.stats": "Stats",
            ".present.pauses": "PauseEvent",
            ".session.console": "Console",
            ".session.device": "Device",
            ".session.hotplug": "HotplugEvent",
            ".virtual": "VirtualCard VirtualDisplay VirtualPlane",
        },
    )

__all__ = [
    "AtomicRequest",
    "Blob",
    "BlobId",
    "Buffer",
    "ClosedError",
    "Commit",
    "Connector",
    "ConnectorId",
    "Console",
    "Crtc",
    "CrtcId",
    "CrtcOffError",
    "Device",
    "DeviceInfo",
    "DeviceLostError",
    "DumbBuffer",
    "Edid",
    "Encoder",
    "EncoderId",
    "Explanation",
    "Fence",
    "FlipEvent",
    "FlipTimeoutError",
    "Format",
    "Frame",
    "Framebuffer",
    "FramebufferId",
    "FramebufferInfo",
    "HdrMetadata",
    "HdrSupport",
    "HotplugEvent",
    "InvalidArgumentError",
    "IoctlError",
    "KeyEvent",
    "KmsError",
    "Layer",
    "Lease",
    "Mailbox",
    "Mode",
    "ModeFlag",
    "NoDeviceError",
    "NoDisplayError",
    "NotFoundError",
    "NotMasterError",
    "PauseEvent",
    "Plane",
    "PlaneId",
    "PointerEvent",
    "Presenter",
    "Property",
    "Stats",
    "Subscription",
    "SyncObject",
    "SyncPoint",
    "TouchEvent",
    "UnknownEvent",
    "UnsupportedError",
    "VblankEvent",
    "VirtualCard",
    "VirtualDisplay",
    "VirtualPlane",
    "YuvImage",
    "list_devices",
    "open_device",
]
