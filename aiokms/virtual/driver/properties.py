"""The standard properties, with the flags and ranges that the kernel gives them."""

from __future__ import annotations

import struct
from collections.abc import Mapping, Sequence
from typing import cast

from ...uapi import constants as c
from ..abi import INT_MAX, U32_MAX, U64_MAX
from ..model.hardware import Hardware
from ..model.objects import SOURCE, Property, Stateful
from ..options import ORIENTATIONS

_Definition = tuple[int, Sequence[int], Sequence[str]]
_ATOMIC, _FIXED = c.MODE_PROP_ATOMIC, c.MODE_PROP_IMMUTABLE
_FORMATS_HEADER = struct.Struct("=6I")
_MODIFIER = struct.Struct("=QI4xQ")
_COLORSPACES = {0: "Default", 2: "BT709_YCC", 7: "opRGB", 9: "BT2020_RGB", 10: "BT2020_YCC"}

MARGINS = ("left margin", "right margin", "top margin", "bottom margin")


def _range(most: int, flags: int = 0) -> _Definition:
    return c.MODE_PROP_RANGE | flags, (0, most), ()


def _signed(least: int) -> _Definition:
    return c.MODE_PROP_SIGNED_RANGE | _ATOMIC, (least, INT_MAX), ()


def _enum(*labels: str, flags: int = c.MODE_PROP_ENUM) -> _Definition:
    return flags, range(len(labels)), labels


def _object(kind: int) -> _Definition:
    return c.MODE_PROP_OBJECT | _ATOMIC, (kind,), ()


def _blob(flags: int = 0) -> _Definition:
    return c.MODE_PROP_BLOB | flags, (), ()


_DEFINITIONS: dict[str, _Definition] = {
    "EDID": _blob(_FIXED),
    "DPMS": _enum("On", "Standby", "Suspend", "Off"),
    "link-status": _enum("Good", "Bad"),
    "non-desktop": _range(1, _FIXED),
    "vrr_capable": _range(1, _FIXED),
    "panel orientation": _enum(*ORIENTATIONS, flags=c.MODE_PROP_ENUM | _FIXED),
    "Colorspace": (c.MODE_PROP_ENUM, list(_COLORSPACES), list(_COLORSPACES.values())),
    "HDR_OUTPUT_METADATA": _blob(),
    "max bpc": (c.MODE_PROP_RANGE, (8, 12), ()),
    "Broadcast RGB": _enum("Automatic", "Full", "Limited 16:235"),
    **dict.fromkeys(MARGINS, _range(100)),
    "WRITEBACK_FB_ID": _object(c.MODE_OBJECT_FB),
    "WRITEBACK_OUT_FENCE_PTR": _range(U64_MAX, _ATOMIC),
    "WRITEBACK_PIXEL_FORMATS": _blob(_ATOMIC | _FIXED),
    "ACTIVE": _range(1, _ATOMIC),
    "MODE_ID": _blob(_ATOMIC),
    "OUT_FENCE_PTR": _range(U64_MAX, _ATOMIC),
    "VRR_ENABLED": _range(1),
    **dict.fromkeys(("GAMMA_LUT", "DEGAMMA_LUT", "CTM"), _blob()),
    **dict.fromkeys(("GAMMA_LUT_SIZE", "DEGAMMA_LUT_SIZE"), _range(U32_MAX, _FIXED)),
    "type": _enum("Overlay", "Primary", "Cursor", flags=c.MODE_PROP_ENUM | _FIXED),
    "FB_ID": _object(c.MODE_OBJECT_FB),
    "IN_FENCE_FD": _signed(-1),
    "CRTC_ID": _object(c.MODE_OBJECT_CRTC),
    **dict.fromkeys(("CRTC_X", "CRTC_Y"), _signed(-INT_MAX - 1)),
    **dict.fromkeys(("CRTC_W", "CRTC_H"), _range(INT_MAX, _ATOMIC)),
    **dict.fromkeys(SOURCE, _range(U32_MAX, _ATOMIC)),
    "IN_FORMATS": _blob(_FIXED),
    "FB_DAMAGE_CLIPS": _blob(_ATOMIC),
    "COLOR_ENCODING": _enum(*(f"ITU-R BT.{number} YCbCr" for number in (601, 709, 2020))),
    "COLOR_RANGE": _enum("YCbCr limited range", "YCbCr full range"),
    "alpha": _range(0xFFFF),
    "pixel blend mode": (c.MODE_PROP_ENUM, (2, 0, 1), ("None", "Pre-multiplied", "Coverage")),
    "rotation": _enum(
        *("rotate-0", "rotate-90", "rotate-180", "rotate-270", "reflect-x", "reflect-y"),
        flags=c.MODE_PROP_BITMASK,
    ),
}


# The card looks up the objects that these name, so a dump must not redefine their types.
_FOLLOWED = (
    *("FB_ID", "CRTC_ID", "MODE_ID", "GAMMA_LUT", "FB_DAMAGE_CLIPS", "EDID"),
    *("WRITEBACK_FB_ID", "WRITEBACK_PIXEL_FORMATS", "DEGAMMA_LUT", "CTM", "HDR_OUTPUT_METADATA"),
)


def standard_property(name: str) -> Property | None:
    """The kernel's property of that name, with no id."""
    return Property(0, name, *_DEFINITIONS[name]) if name in _DEFINITIONS else None


def is_standard_kind(prop: Property) -> bool:
    """Whether a dump's property is of the kind that the card takes it for."""
    if prop.name not in _FOLLOWED:
        return prop.name != "encoder"
    flags, values, _ = _DEFINITIONS[prop.name]
    return (prop.type, list(prop.values)) == (flags & Property.TYPE_FLAGS, list(values))


def attach(hardware: Hardware, thing: Stateful, values: Mapping[str, int | bytes]) -> None:
    """Give an object standard properties. Bytes become a blob."""
    for name, value in values.items():
        prop = _shared_property(hardware, name, _DEFINITIONS[name], thing)
        if isinstance(value, bytes):
            blob = hardware.new_blob(value)
            blob.hold()
            value = blob.id
        thing.attach(prop, value)


def attach_range(
    hardware: Hardware,
    thing: Stateful,
    name: str,
    limits: tuple[int, int],
    value: int,
    flags: int = 0,
) -> None:
    """Give an object a property whose range differs from one object to the next."""
    definition = c.MODE_PROP_RANGE | flags, limits, ()
    thing.attach(_shared_property(hardware, name, definition, thing), value)


def _shared_property(
    hardware: Hardware, name: str, definition: _Definition, thing: Stateful
) -> Property:
    """Return the object's own property of that name, or else the card's one like it, or add one."""
    if own := thing.find_property(name):
        return own
    flags, values, _ = definition
    for each in hardware.objects.values():
        is_named = isinstance(each, Property) and each.name == name
        if is_named and (each.flags, list(each.values)) == (flags, list(values)):
            return cast(Property, each)
    return hardware.add(Property(hardware.free_id(), name, *definition))


def pack_fourccs(formats: Sequence[int]) -> bytes:
    return struct.pack(f"={len(formats)}I", *formats)


def pack_in_formats(
    formats: Sequence[int], modifiers: Sequence[tuple[int, Sequence[int]]]
) -> bytes:
    """Build an IN_FORMATS blob from each modifier and the formats that can have it."""
    entries = []
    for modifier, allowed in modifiers:
        wanted = set(allowed)
        for first in range(0, max(len(formats), 1), 64):
            window = enumerate(formats[first : first + 64])
            mask = sum(1 << bit for bit, fourcc in window if fourcc in wanted)
            if mask or not first:
                entries.append(_MODIFIER.pack(mask, first, modifier))
    listed = pack_fourccs(formats) + bytes(len(formats) % 2 * 4)
    start = _FORMATS_HEADER.size
    header = _FORMATS_HEADER.pack(1, 0, len(formats), start, len(entries), start + len(listed))
    return header + listed + b"".join(entries)
