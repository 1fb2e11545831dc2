"""A CRTC's gamma table, through `GAMMA_LUT` where there is one and the legacy calls otherwise."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InvalidArgumentError, UnsupportedError
from ..uapi.ioctls import Ioctl
from . import legacy
from .changes import UserChanges
from .properties import KmsObject, ref_of, value_of
from .queries import read_crtc
from .resource import file_of

Table = NDArray[np.uint16]

_FULL = 0xFFFF


def _has_lut(crtc: KmsObject) -> bool:
    return file_of(crtc).atomic and "GAMMA_LUT" in crtc.properties


def gamma_size(crtc: KmsObject) -> int:
    if _has_lut(crtc):
        return int(value_of(crtc, "GAMMA_LUT_SIZE", 0))
    return int(read_crtc(file_of(crtc), crtc.id).gamma_size)


def read_gamma(crtc: KmsObject) -> Table | None:
    if "GAMMA_LUT" in crtc.properties:
        data = crtc.properties["GAMMA_LUT"].value
        return np.frombuffer(data, np.uint16).reshape(-1, 4)[:, :3].copy() if data else None
    if size := gamma_size(crtc):
        return legacy.transfer_gamma(
            file_of(crtc), crtc.id, Ioctl.MODE_GETGAMMA, np.zeros((size, 3), np.uint16)
        )
    return None


def _fit(table: ArrayLike, size: int) -> Table:
    try:
        values = np.asarray(table)
    except ValueError:
        raise InvalidArgumentError("the rows of a gamma table differ in length") from None
    if values.ndim == 1:
        values = np.stack([values] * 3, axis=1)
    if values.shape[1:] != (3,) or len(values) < 2 or values.dtype.kind not in "fiu":
        raise InvalidArgumentError(
            "a gamma table is two or more numbers, or rows of (red, green, blue), not an array of "
            f"shape {np.shape(table)} and dtype {values.dtype}"
        )
    full = 1 if values.dtype.kind == "f" else 0xFF if values.dtype == np.uint8 else _FULL
    if not ((values >= 0) & (values <= full)).all():
        raise InvalidArgumentError(f"a gamma table of {values.dtype} goes from 0 to {full}")
    given, wanted = np.linspace(0, 1, len(values)), np.linspace(0, 1, size)
    channels = [np.interp(wanted, given, channel) * (_FULL / full) for channel in values.T]
    fitted: Table = np.stack(channels, axis=1).round().astype(np.uint16)
    return fitted


async def set_gamma(changes: UserChanges, crtc: KmsObject, table: ArrayLike | None) -> None:
    size = gamma_size(crtc)
    if not size:
        raise UnsupportedError(f"{crtc} has no gamma table")
    fitted = _fit([0.0, 1.0] if table is None else table, size)
    if _has_lut(crtc):
        entries = None if table is None else np.pad(fitted, ((0, 0), (0, 1)))
        await crtc.properties["GAMMA_LUT"].set(entries)
    else:
        await changes.apply(
            [ref_of(crtc)],
            lambda: legacy.transfer_gamma(file_of(crtc), crtc.id, Ioctl.MODE_SETGAMMA, fitted),
            on_success=lambda: changes.gamma_tables.update({crtc: fitted}),
        )


def load_legacy_gamma(changes: UserChanges, crtc: KmsObject) -> None:
    """Load the table that the user has set with the legacy call, or else a linear one."""
    table = changes.gamma_tables.get(crtc)
    if table is None and "GAMMA_LUT" not in crtc.properties and (size := gamma_size(crtc)):
        linear, found = _fit([0.0, 1.0], size), read_gamma(crtc)
        # The kernel's own first table is a ramp of 8 bits, which needs no replacing.
        if found is not None and np.abs(found.astype(int) - linear).max() > 256:
            table = linear
    if table is not None:
        legacy.transfer_gamma(file_of(crtc), crtc.id, Ioctl.MODE_SETGAMMA, table)
