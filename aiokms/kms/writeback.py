"""Capturing what a CRTC puts out, through a writeback connector."""

from __future__ import annotations

import ctypes
import errno
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ..errors import CrtcOffError, IoctlError, UnsupportedError
from ..pixels import Format
from ..uapi import constants as drm
from .fence import Fence
from .framebuffer import Framebuffer, create_framebuffer
from .request import send, settings_of

if TYPE_CHECKING:
    from .connector import Connector
    from .crtc import Crtc

_TIMEOUT_NS = 5_000_000_000


def _choose(crtc: Crtc) -> tuple[Connector, Format, bool]:
    for connector in crtc._connection.writeback_connectors:
        if crtc in connector.possible_crtcs and connector.crtc in (crtc, None):
            codes = np.frombuffer(connector._value("WRITEBACK_PIXEL_FORMATS") or b"", np.uint32)
            formats = [each for each in map(Format.parse, codes.tolist()) if each.is_rgb]
            if formats:
                best = min(formats, key=lambda each: not each.endswith("8888"))
                return connector, best, connector.crtc is crtc
    raise UnsupportedError(f"{crtc} has no writeback connector, so it cannot be captured")


def _can_join(connector: Connector, crtc: Crtc) -> bool:
    """Only newer kernels hold a driver to its word in this, so it is asked after a refusal."""
    present = {each.encoder for each in crtc.connectors}
    return any(present <= set(encoder.possible_clones) for encoder in connector.encoders)


async def capture(crtc: Crtc) -> NDArray[np.uint8]:
    """Run this uninterrupted: the hardware writes into the buffer until the fence signals."""
    async with crtc._capture_turn:
        picture = await _capture(crtc)
        # vkms tidies up after a job a moment later, and drops one that was started by then.
        with suppress(CrtcOffError):
            await crtc.wait_vblank()
        return picture


async def _capture(crtc: Crtc) -> NDArray[np.uint8]:
    connection = crtc._connection
    connector, format, attached = await connection.dispatcher.in_thread(lambda: _choose(crtc))
    crtc.last_vblank()  # Raises if it is off.
    targets: list[Framebuffer] = []
    fences: list[Fence] = []

    def start() -> None:
        mode = crtc.mode
        if mode is None:
            raise UnsupportedError(f"{crtc} has no mode")
        targets.append(create_framebuffer(connection, mode.width, mode.height, format))
        fd = ctypes.c_int32(-1)
        job = {
            "CRTC_ID": crtc,
            "WRITEBACK_FB_ID": targets[0],
            "WRITEBACK_OUT_FENCE_PTR": ctypes.addressof(fd),
        }
        try:
            send(connection, settings_of(connector, job), drm.MODE_ATOMIC_ALLOW_MODESET)
        except IoctlError as error:
            if error.errno == errno.EINVAL and not _can_join(connector, crtc):
                raise UnsupportedError(
                    f"{connector} cannot share {crtc} with a display, so that cannot be captured"
                ) from None
            raise
        fences.append(Fence(connection, fd.value, _TIMEOUT_NS))

    try:
        # Attaching the connector is a modeset, so it stays attached for the next capture.
        connection.changed_by_user = True
        await connection.commits.run_blocking([crtc._vblanks], start, modeset=not attached)
        connection.capturing[connector] = crtc
        with fences[0] as written:
            await written
        return await connection.dispatcher.in_thread(targets[0]._surface.to_rgb)
    finally:
        for target in targets:
            await target.aclose()
