"""The modesetting ioctls that came before atomic commits. All but a page flip can sleep."""

from __future__ import annotations

import ctypes
import errno
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..errors import InvalidArgumentError, IoctlError, UnsupportedError
from ..pixels import Rect
from ..uapi import constants as drm
from ..uapi.ioctls import Ioctl
from ..uapi.structs import (
    drm_mode_crtc,
    drm_mode_crtc_lut,
    drm_mode_crtc_page_flip_target,
    drm_mode_cursor2,
    drm_mode_set_plane,
)
from .buffer import DumbBuffer
from .file import DrmFile
from .mode import Mode, encode_mode

_NOWHERE = (0, 0, 0, 0)


def set_crtc(
    file: DrmFile,
    crtc_id: int,
    mode: Mode | None,
    framebuffer_id: int = 0,
    connector_ids: Sequence[int] = (),
    origin: tuple[int, int] = (0, 0),
) -> None:
    ids = (ctypes.c_uint32 * len(connector_ids))(*connector_ids)
    change = drm_mode_crtc(ctypes.addressof(ids), len(ids), crtc_id, framebuffer_id, *origin)
    if mode is not None:
        change.mode_valid, change.mode = 1, encode_mode(mode)
    file.call(Ioctl.MODE_SETCRTC, change, f"CRTC {crtc_id}")


def set_plane(
    file: DrmFile,
    plane_id: int,
    crtc_id: int = 0,
    framebuffer_id: int = 0,
    source: Rect = _NOWHERE,
    destination: Rect = _NOWHERE,
) -> None:
    change = drm_mode_set_plane(plane_id, crtc_id, framebuffer_id, 0, *destination)
    change.src_x, change.src_y, change.src_w, change.src_h = (each << 16 for each in source)
    file.call(Ioctl.MODE_SETPLANE, change, f"plane {plane_id}")


def check_cursor(buffer: DumbBuffer) -> None:
    if buffer.format != "ARGB8888":
        raise InvalidArgumentError(f"a cursor is ARGB8888, not {buffer.format}")
    if buffer.pitch != 4 * buffer.width:  # The call has no field for a pitch.
        raise InvalidArgumentError(
            f"a cursor's rows cannot have padding: make it {buffer.pitch // 4} wide"
        )


def set_cursor(
    file: DrmFile, crtc_id: int, buffer: DumbBuffer | None, hotspot: tuple[int, int] = (0, 0)
) -> None:
    image = (buffer.width, buffer.height, buffer.handle) if buffer else (0, 0, 0)
    _change_cursor(
        file, crtc_id, drm_mode_cursor2(drm.MODE_CURSOR_BO, crtc_id, 0, 0, *image, *hotspot)
    )


def move_cursor(file: DrmFile, crtc_id: int, x: int, y: int) -> None:
    _change_cursor(file, crtc_id, drm_mode_cursor2(drm.MODE_CURSOR_MOVE, crtc_id, x, y))


def _change_cursor(file: DrmFile, crtc_id: int, change: drm_mode_cursor2) -> None:
    try:
        file.call(Ioctl.MODE_CURSOR2, change, f"CRTC {crtc_id}")
    except IoctlError as error:
        if error.errno in (errno.ENXIO, errno.EFAULT):  # ENXIO for an image, EFAULT for a move.
            raise UnsupportedError(f"CRTC {crtc_id} has no hardware cursor") from None
        raise


class PageFlip:
    """A nonblocking flip of the primary plane, ready to be sent again and again."""

    def __init__(
        self, file: DrmFile, crtc_id: int, framebuffer_id: int, flags: int = 0, target: int = 0
    ) -> None:
        self._call = file.call
        self._subject = f"CRTC {crtc_id}"
        self._flip = drm_mode_crtc_page_flip_target(
            crtc_id, framebuffer_id, drm.MODE_PAGE_FLIP_EVENT | flags, target & 0xFFFF_FFFF
        )

    def send(self, user_data: int) -> None:
        self._flip.user_data = user_data
        self._call(Ioctl.MODE_PAGE_FLIP, self._flip, self._subject)


def transfer_gamma(
    file: DrmFile, crtc_id: int, request: Ioctl, table: NDArray[np.uint16]
) -> NDArray[np.uint16]:
    """Get or set a table with rows of (red, green, blue)."""
    channels = table.T.copy()
    lut = drm_mode_crtc_lut(crtc_id, len(table), *(each.ctypes.data for each in channels))
    file.call(request, lut, f"CRTC {crtc_id}")
    return channels.T
