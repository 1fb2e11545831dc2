"""The atomic ioctl: packing property values, testing them and sending them."""

from __future__ import annotations

import ctypes
import errno
from collections import Counter
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from ..errors import IoctlError, UnsupportedError
from ..uapi import constants as drm
from ..uapi.ioctls import Ioctl
from ..uapi.structs import drm_mode_atomic
from .blob import Blob
from .file import DrmFile
from .properties import (
    KmsObject,
    Property,
    encode_value,
    owner_of,
)
from .values import Raw

Settings = Mapping[Property, Raw]

REFUSALS = (errno.EINVAL, errno.ENOENT, errno.ENOSPC, errno.ERANGE, errno.E2BIG)
"""What the kernel says of a state that it does not accept."""

_ATOMIC = Ioctl.MODE_ATOMIC  # An enum lookup is too slow to do for every frame.


def require_atomic(file: DrmFile) -> None:
    if not file.atomic:
        raise UnsupportedError(
            "this needs atomic modesetting, which the driver lacks or atomic=False turned off"
        )


def settings_of(obj: KmsObject, values: Mapping[str, Any]) -> dict[Property, Raw]:
    properties = {obj.properties[name]: value for name, value in values.items()}
    return {prop: encode_value(prop, value) for prop, value in properties.items()}


class Packed:
    """A request as the kernel reads it, ready to be sent again and again."""

    def __init__(self, file: DrmFile, numbers: Mapping[Property, int], flags: int) -> None:
        counts = Counter(owner_of(prop) for prop in numbers)
        ordered = [prop for owner in counts for prop in numbers if owner_of(prop) is owner]
        self._file, self._call, self._user_data = file, file.call, 0
        self._subject = ", ".join(map(str, counts)) or "an empty request"
        self._arrays: tuple[ctypes.Array[Any], ...] = (
            (ctypes.c_uint32 * len(counts))(*(owner.id for owner in counts)),
            (ctypes.c_uint32 * len(counts))(*counts.values()),
            (ctypes.c_uint32 * len(ordered))(*(prop.id for prop in ordered)),
            (ctypes.c_uint64 * len(ordered))(*(numbers[prop] for prop in ordered)),
        )
        addresses = (ctypes.addressof(each) for each in self._arrays)
        self._atomic = drm_mode_atomic(flags, len(counts), *addresses)

    def send(self, user_data: int) -> None:
        if user_data != self._user_data:  # Writing to a ctypes field is slow.
            self._atomic.user_data = self._user_data = user_data
        self._call(_ATOMIC, self._atomic, self._subject)

    def send_with(self, values: list[Any], user_data: int) -> None:
        """Send other numbers. They must be in the order given, which went object by object."""
        self._arrays[3][:] = values
        self.send(user_data)

    def send_with_blob(self, values: list[Any], place: int, user_data: int) -> None:
        """As `send_with`, where the value at `place` is bytes."""
        with Blob(self._file, values[place]) as blob:
            self.send_with([*values[:place], blob.id, *values[place + 1 :]], user_data)


def send(file: DrmFile, settings: Settings, flags: int, user_data: int = 0) -> None:
    with ExitStack() as blobs:
        numbers = {
            prop: raw if isinstance(raw, int) else blobs.enter_context(Blob(file, raw)).id
            for prop, raw in settings.items()
        }
        Packed(file, numbers, flags).send(user_data)


def passes(file: DrmFile, settings: Settings, allow_modeset: bool) -> bool:
    flags = drm.MODE_ATOMIC_TEST_ONLY | drm.MODE_ATOMIC_ALLOW_MODESET * allow_modeset
    try:
        send(file, settings, flags)
    except IoctlError as error:
        if error.errno not in REFUSALS:
            raise
        return False
    return True
