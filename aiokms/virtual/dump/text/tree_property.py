"""A property in drm_info's tree, and the lines below it that tell of its blob or framebuffer."""

from __future__ import annotations

import re

from ....uapi import constants as c
from ...model.objects import SOURCE
from .draft import PROPERTY_KINDS, Json, new_property

_PROPERTY = re.compile(
    r'"(?P<name>.+?)"(?: \((?P<flags>[\w, ]+)\))?: '
    r"(?P<kind>s?range|enum|bitmask|blob|object) ?(?P<spec>\[.*\]|\{.*\}|\w*) = (?P<value>.+)",
    re.IGNORECASE,
)
_LIMITS = {
    name: value
    for bits in (8, 16, 32, 64)
    for name, value in (
        (f"INT{bits}_MIN", -(1 << bits - 1)),
        (f"INT{bits}_MAX", (1 << bits - 1) - 1),
        (f"UINT{bits}_MAX", (1 << bits) - 1),
    )
}
_OBJECTS = {
    "crtc": c.MODE_OBJECT_CRTC,
    "connector": c.MODE_OBJECT_CONNECTOR,
    "encoder": c.MODE_OBJECT_ENCODER,
    "framebuffer": c.MODE_OBJECT_FB,
    "blob": c.MODE_OBJECT_BLOB,
    "plane": c.MODE_OBJECT_PLANE,
}


def _counted(*labels: str) -> dict[str, int]:
    return {label: value for value, label in enumerate(labels)}


# The tree gives the names of choices alone. These are the kernel's numbers for the properties of
# which a driver may offer only some choices, or which are not in order. Others count from 0.
_CHOICES = {
    "rotation": _counted(
        "rotate-0", "rotate-90", "rotate-180", "rotate-270", "reflect-x", "reflect-y"
    ),
    "pixel blend mode": _counted("Pre-multiplied", "Coverage", "None"),
    "scaling mode": _counted("None", "Full", "Center", "Full aspect"),
    "COLOR_ENCODING": _counted(*(f"ITU-R BT.{number} YCbCr" for number in (601, 709, 2020))),
    "COLOR_RANGE": _counted("YCbCr limited range", "YCbCr full range"),
    "TV mode": _counted("NTSC", "NTSC-443", "NTSC-J", "PAL", "PAL-M", "PAL-N", "SECAM", "Mono"),
    "Colorspace": _counted(
        *("Default", "SMPTE_170M_YCC", "BT709_YCC", "XVYCC_601", "XVYCC_709", "SYCC_601"),
        *("opYCC_601", "opRGB", "BT2020_CYCC", "BT2020_RGB", "BT2020_YCC", "DCI-P3_RGB_D65"),
        *("DCI-P3_RGB_Theater", "RGB_WIDE_FIXED", "RGB_WIDE_FLOAT", "BT601_YCC"),
    ),
    "subconnector": {"Unknown": 0, "VGA": 1, "DVI-D": 3, "DVI-A": 4, "Composite": 5, "SVIDEO": 6}
    | {"Component": 8, "SCART": 9, "DP": 10, "HDMI": 11, "Native": 15, "Wireless": 18},
    "panel orientation": _counted("Normal", "Upside Down", "Left Side Up", "Right Side Up"),
}
_CODE = re.compile(r"\(0x([0-9a-f]{1,16})\)$")
_FRAMEBUFFER_FIELDS = {
    "Object ID": ["id"],
    "Size": ["width", "height"],
    "Pitch": ["pitch"],
    "Bits per pixel": ["bpp"],
    "Depth": ["depth"],
}


def read_property(line: str) -> tuple[str, Json] | None:
    """Return the name and the property, or `None` if the line is damaged."""
    match = _PROPERTY.fullmatch(line)
    if match is None:
        return None
    name, kind, words = match["name"], match["kind"].lower(), (match["flags"] or "").lower()
    flags = c.MODE_PROP_ATOMIC * ("atomic" in words) | c.MODE_PROP_IMMUTABLE * ("immut" in words)
    prop = new_property(flags | PROPERTY_KINDS[kind])
    listed, value = [each for each in match["spec"][1:-1].split(", ") if each], match["value"]
    try:
        if kind in ("enum", "bitmask"):
            known = _CHOICES.get(name, {})
            choices = known if known.keys() >= set(listed) else _counted(*listed)
            prop["spec"] = [{"name": label, "value": choices[label]} for label in listed]
            prop["raw_value"] = (_enum if kind == "enum" else _bitmask)(value, choices)
            return name, prop
        if kind == "object":
            prop["spec"] = _OBJECTS.get(match["spec"].lower(), 0)
        elif kind != "blob":
            least, most = (_LIMITS.get(each) or int(each) for each in listed)
            prop["spec"] = {"min": least, "max": most}
        # The tree has the source rectangle in pixels, and the kernel in 16.16 fixed point.
        is_pixels = name in SOURCE and float(value) < 1 << 16
        prop["raw_value"] = round(float(value) * (1 << 16)) if is_pixels else int(value)
    except (ValueError, KeyError, OverflowError):
        return None
    return name, prop


def _enum(value: str, choices: dict[str, int]) -> int:
    unlisted = re.fullmatch(r"invalid \((\d+)\)", value)
    return int(unlisted[1]) if unlisted else choices[value]


def _bitmask(value: str, choices: dict[str, int]) -> int:
    return sum(1 << choices[label] for label in re.split(r" \| |, ", value.strip("()")) if label)


def read_format(line: str) -> int | None:
    """A format's code is four letters. A modifier's is zero, or longer."""
    code = _CODE.search(line)
    is_format = code and ": " not in line and 0x20202020 <= int(code[1], 16) < 1 << 32
    return int(code[1], 16) if code and is_format else None


def read_framebuffer(known: Json | None, line: str) -> Json | None:
    """Return the framebuffer with what this line adds to it."""
    key, _, value = line.partition(": ")
    found, numbers = dict(known or {}), [int(each) for each in re.findall(r"\d+", value)]
    if key in ("Format", "Modifier") and (code := _CODE.search(value)):
        found[key.lower()] = int(code[1], 16)
    elif key.startswith("Plane ") and len(numbers) == 2 and value.endswith("bytes"):
        found["planes"] = [*found.get("planes", []), {"offset": numbers[0], "pitch": numbers[1]}]
    elif key in _FRAMEBUFFER_FIELDS:
        found.update(zip(_FRAMEBUFFER_FIELDS[key], numbers, strict=False))
    return found or None


def read_detail(name: str, prop: Json, line: str) -> None:
    """Take in a line that stands below the property."""
    data, fourcc = prop.get("data"), read_format(line)
    if name == "FB_ID":
        prop["data"] = read_framebuffer(data, line)
    elif name.startswith("IN_FORMATS") and (code := _CODE.search(line)):
        if not fourcc:
            prop["data"] = [*(data or []), {"modifier": int(code[1], 16), "formats": []}]
        elif data:
            data[-1]["formats"].append(fourcc)
    elif name == "WRITEBACK_PIXEL_FORMATS" and fourcc:
        prop["data"] = [*(data or []), fourcc]
    elif name == "SIZE_HINTS" and (size := re.fullmatch(r"(\d+)\D{1,3}(\d+)", line)):
        prop["data"] = [*(data or []), {"width": int(size[1]), "height": int(size[2])}]
    elif name == "PATH" and line:
        prop["data"] = data or line
