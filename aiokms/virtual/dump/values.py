"""The modes, properties and blob contents in a dump."""

from __future__ import annotations

import base64
import struct
from contextlib import suppress

from ...uapi import constants as c
from ..abi import INT_MAX, U32_MAX, U64_MAX, signed
from ..driver.properties import is_standard_kind, pack_fourccs, pack_in_formats
from ..model.modes import Timing
from ..model.objects import Plane, Property, Stateful
from .document import Node

LARGEST_SIDE = 32768
MOST_FORMATS = 1024
MOST_LUT_ENTRIES = 1 << 18
_SHORTEST_PERIOD_NS = 100_000
_LONGEST_BLOB = 1 << 16
_MODE_LIMITS = {
    **dict.fromkeys(Timing._fields[:-1], 0xFFFF),
    **dict.fromkeys(("hdisplay", "vdisplay"), LARGEST_SIDE // 2),
    **dict.fromkeys(("clock", "vrefresh"), INT_MAX),
    **dict.fromkeys(("flags", "type"), U32_MAX),
}


def read_mode(node: Node) -> Timing:
    numbers = node.numbers(_MODE_LIMITS)
    mode = Timing._make((*numbers, node["name"].text().encode(errors="replace")[:31]))
    if problem := mode.problem():
        raise node.error(problem)
    if mode.period_ns < _SHORTEST_PERIOD_NS:
        raise node.error(f"the mode has a rate of {round(10**9 / mode.period_ns)} Hz")
    return mode


def read_formats(node: Node) -> list[int]:
    return [each.number() for each in node.items(MOST_FORMATS)]


def read_64_bits(node: Node) -> int:
    """Some versions of drm_info print as signed what is unsigned."""
    return node.number(U64_MAX, least=-(1 << 63)) & U64_MAX


def read_property(name: str, node: Node) -> Property:
    spec, id, flags = node.get("spec"), node["id"].number(least=1), node["flags"].number()
    kind = flags & Property.TYPE_FLAGS
    values: list[int] = []
    labels: list[str] = []
    if kind in (c.MODE_PROP_RANGE, c.MODE_PROP_SIGNED_RANGE):
        values = [read_64_bits(spec[end]) for end in ("min", "max")]
        if kind == c.MODE_PROP_SIGNED_RANGE:
            values = list(map(signed, values))
    elif kind in (c.MODE_PROP_ENUM, c.MODE_PROP_BITMASK):
        for entry in spec.items():
            value = entry["value"]
            values.append(read_64_bits(value) if kind == c.MODE_PROP_ENUM else value.number(63))
            labels.append(entry["name"].text())
    elif kind == c.MODE_PROP_OBJECT:
        values = [spec.number()]
    elif kind != c.MODE_PROP_BLOB:
        raise node["flags"].error(f"{flags:#x} is no kind of property")
    prop = Property(id, name, flags, values, labels)
    if not is_standard_kind(prop):
        raise node.error(f"the kernel's {name} is another kind of property")
    return prop


def read_modifiers(node: Node) -> list[tuple[int, list[int]]]:
    """The data of IN_FORMATS: each modifier, with its formats."""
    return [
        (read_64_bits(each["modifier"]), read_formats(each["formats"])) for each in node.items()
    ]


def read_blob(thing: Stateful, name: str, node: Node) -> bytes:
    """Return the contents of a property's blob. A dump has few; the others are made up."""
    data = node.get("data")
    if name == "MODE_ID":
        return read_mode(data).pack()
    if name in ("IN_FORMATS", "IN_FORMATS_ASYNC") and isinstance(thing, Plane):
        linear = [(c.FORMAT_MOD_LINEAR, list(thing.formats))]
        return pack_in_formats(thing.formats, read_modifiers(data) if data.present else linear)
    if name == "WRITEBACK_PIXEL_FORMATS":
        return pack_fourccs(read_formats(data))
    if name == "PATH":
        return data.text().encode(errors="replace")
    if name == "SIZE_HINTS":
        sides = (each[side].number(0xFFFF) for each in data.items() for side in ("width", "height"))
        return b"".join(struct.pack("=H", side) for side in sides)
    if name in ("GAMMA_LUT", "DEGAMMA_LUT"):
        last = min(max(thing.state.get(f"{name}_SIZE", 256), 2), 4096) - 1
        levels = (step * 0xFFFF // last for step in range(last + 1))
        return b"".join(struct.pack("=3H2x", level, level, level) for level in levels)
    if name == "CTM":
        return struct.pack("=9Q", *((place % 4 == 0) << 32 for place in range(9)))
    if name == "HDR_OUTPUT_METADATA":
        return (_base64(node.get("value")) or _base64(data)).ljust(32, b"\0")[:32]
    if name == "FB_DAMAGE_CLIPS":
        return struct.pack("=4i", 0, 0, 1, 1)
    return _base64(node.get("value")) or _base64(data)


def _base64(node: Node) -> bytes:
    if isinstance(node.value, str) and len(node.value) <= _LONGEST_BLOB:
        with suppress(ValueError):
            return base64.b64decode(node.value, validate=True)
    return b""
