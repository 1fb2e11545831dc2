"""Properties as the driver declares them."""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

from ..uapi import constants as drm
from ..uapi.ioctls import Ioctl
from ..uapi.structs import drm_mode_get_property, drm_mode_property_enum

Kind = Literal["range", "signed range", "boolean", "enum", "bitmask", "object", "blob"]

ALL_BITS = (1 << 64) - 1
_FIXED_POINT = frozenset({"SRC_X", "SRC_Y", "SRC_W", "SRC_H"})
_KINDS: dict[int, Kind] = {
    drm.MODE_PROP_RANGE: "range",
    drm.MODE_PROP_SIGNED_RANGE: "signed range",
    drm.MODE_PROP_ENUM: "enum",
    drm.MODE_PROP_BITMASK: "bitmask",
    drm.MODE_PROP_OBJECT: "object",
    drm.MODE_PROP_BLOB: "blob",
}


class Definition(NamedTuple):
    """A property as the driver declares it. Many objects share one."""

    id: int
    name: str
    flags: int
    kind: Kind
    values: tuple[int, ...]
    choices: Mapping[str, int]

    @property
    def bounds(self) -> tuple[int, int]:
        if len(self.values) != 2:  # A kind that is newer than this code.
            return 0, ALL_BITS
        least, most = map(signed, self.values) if self.kind == "signed range" else self.values
        return least, most

    @property
    def scale(self) -> int:
        return 1 << 16 if self.name in _FIXED_POINT else 1


def signed(raw: int) -> int:
    return raw - (raw >> 63 << 64)


def read_definition(call: Callable[[Ioctl, Any, object], None], property_id: int) -> Definition:
    query = drm_mode_get_property(prop_id=property_id)
    subject = f"property {property_id}"
    call(Ioctl.MODE_GETPROPERTY, query, subject)
    values = (ctypes.c_uint64 * query.count_values)()
    entries = (drm_mode_property_enum * query.count_enum_blobs)()
    query.values_ptr, query.enum_blob_ptr = ctypes.addressof(values), ctypes.addressof(entries)
    call(Ioctl.MODE_GETPROPERTY, query, subject)
    type_bits = query.flags & (sum(_KINDS) | drm.MODE_PROP_EXTENDED_TYPE)
    kind = _KINDS.get(type_bits, "range")
    name = query.name.decode(errors="replace")
    # To the kernel a boolean is just a range from 0 to 1. So is the zpos of a stack of two.
    if kind == "range" and list(values) == [0, 1] and name != "zpos":
        kind = "boolean"
    return Definition(
        id=property_id,
        name=name,
        flags=query.flags,
        kind=kind,
        values=tuple(values),
        choices={entry.name.decode(errors="replace"): entry.value for entry in entries},
    )
