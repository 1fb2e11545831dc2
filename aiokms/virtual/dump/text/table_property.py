"""A property as modetest prints it, over several lines, with its blob in hex."""

from __future__ import annotations

import base64
import re
import struct

from ....uapi import constants as c
from ...driver.properties import standard_property
from .draft import PROPERTY_KINDS, Json, new_property

FIELD = re.compile(r"(flags|values|enums|value):(.*)")
_HEX = re.compile(r"(?:[0-9a-f]{2}){1,16}")
_CHOICE = re.compile(r" ?(.+?)=(0x[0-9a-f]+|-?\d+)(?= |$)")
_DECODED = re.compile(r"(\w{1,7}) ?: (.*)")
_BIG_ENDIAN = 1 << 31
_EDID_BLOCK = 128


def read_fourcc(word: str) -> int | None:
    """Such as "XR24", "C8", "RG16_BE" or, on ChromeOS, "XR24:LINEAR"."""
    match = re.fullmatch(r"([A-Za-z0-9]{4}|[CDRY]\d\d?)(be|_BE)?(?::\w+)?", word)
    if match is None:
        return None
    return int.from_bytes(match[1].ljust(4).encode(), "little") | _BIG_ENDIAN * bool(match[2])


class PropertyReader:
    def __init__(self, id: int, name: str) -> None:
        self.name = name
        self._id = id
        self._fields: dict[str, str] = {}
        self._blob = bytearray()
        self._modifiers: dict[int, list[int]] = {}

    def read(self, line: str) -> None:
        if match := FIELD.match(line):
            self._fields.setdefault(match[1], match[2].strip())
        elif "value" in self._fields and _HEX.fullmatch(line):
            self._blob += bytes.fromhex(line)
        elif (match := _DECODED.fullmatch(line)) and (fourcc := read_fourcc(match[1])):
            for code in re.findall(r"\(0x([0-9a-f]+)\)|\bLINEAR(?!\()", match[2]):
                self._modifiers.setdefault(int(code or "0", 16), []).append(fourcc)

    def finish(self) -> Json | None:
        """Return the property, or `None` if a part of it is missing."""
        fields = self._fields
        words = fields.get("flags", "").replace("signed range", "srange").split()
        kind = next((word for word in words if word in PROPERTY_KINDS), None)
        if kind is None or "value" not in fields:
            return None
        flags = PROPERTY_KINDS[kind] | c.MODE_PROP_IMMUTABLE * ("immutable" in words)
        # modetest tells neither which properties are atomic, nor what kind of object one names.
        standard = standard_property(self.name)
        if standard and standard.type == PROPERTY_KINDS[kind]:
            flags |= standard.flags & c.MODE_PROP_ATOMIC
        prop = new_property(flags, self._id)
        if kind == "blob":
            # Nor does it tell a blob's id. One is chosen later, for those that have contents.
            return prop | {"raw_value": 0, "data": self._contents() or None}
        try:
            if kind == "object":
                prop["spec"] = standard.values[0] if standard and standard.values else 0
            elif kind in ("range", "srange"):
                least, most = map(int, fields["values"].split())
                prop["spec"] = {"min": least, "max": most}
            else:
                listed = _CHOICE.findall(fields["enums" if kind == "enum" else "values"])
                prop["spec"] = [
                    {"name": label, "value": int(n) if kind == "enum" else _bit(int(n, 16))}
                    for label, n in listed
                ]
            return prop | {"raw_value": int(fields["value"])}
        except (KeyError, ValueError):
            return None

    def _contents(self) -> object:
        """As drm_info has them, and in base64 where it has none."""
        blob = bytes(self._blob)
        if self.name.startswith("IN_FORMATS"):
            decoded = [{"modifier": key, "formats": each} for key, each in self._modifiers.items()]
            return _in_formats(blob) or decoded
        if self.name == "PATH":
            return blob.decode(errors="replace")
        if self.name == "SIZE_HINTS":
            sizes = struct.iter_unpack("<2H", blob[: len(blob) // 4 * 4])
            return [{"width": width, "height": height} for width, height in sizes]
        if self.name == "WRITEBACK_PIXEL_FORMATS":
            return list(struct.unpack_from(f"<{len(blob) // 4}I", blob))
        if self.name == "EDID":
            blob = blob[: len(blob) // _EDID_BLOCK * _EDID_BLOCK]
        return base64.b64encode(blob).decode()


def _bit(mask: int) -> int:
    return max(mask.bit_length() - 1, 0)


def _in_formats(blob: bytes) -> list[Json]:
    """Empty if the blob was shortened."""
    order = "<" if blob.startswith(b"\1") else ">"  # It starts with its version, which is 1.
    try:
        _, _, count, start, entries, first = struct.unpack_from(f"{order}6I", blob)
        formats = struct.unpack_from(f"{order}{count}I", blob, start)
        entry = struct.Struct(f"{order}QI4xQ")
        found = [entry.unpack_from(blob, first + entry.size * place) for place in range(entries)]
    except struct.error:
        return []
    return [
        {
            "modifier": modifier,
            "formats": [code for bit, code in enumerate(formats[skip:][:64]) if mask >> bit & 1],
        }
        for mask, skip, modifier in found
    ]
