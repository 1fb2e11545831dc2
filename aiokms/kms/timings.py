"""Timings for modes that a display does not list: by VESA's formula, and from X's modelines."""

from __future__ import annotations

import re
import struct
from typing import NamedTuple

from ..errors import InvalidArgumentError
from ..uapi import constants as drm

_CELL = 8
_FRONT_PORCH_LINES = 3
_CLOCK_STEP_KHZ = 250
# The length of the vertical sync pulse tells a monitor the picture's shape.
_SYNC_LINES = {(4, 3): 4, (16, 9): 5, (16, 10): 6, (5, 4): 7, (15, 9): 7}
_OTHER_SYNC_LINES = 10

_FLAGS = {
    "+hsync": drm.MODE_FLAG_PHSYNC,
    "-hsync": drm.MODE_FLAG_NHSYNC,
    "+vsync": drm.MODE_FLAG_PVSYNC,
    "-vsync": drm.MODE_FLAG_NVSYNC,
    "interlace": drm.MODE_FLAG_INTERLACE,
    "doublescan": drm.MODE_FLAG_DBLSCAN,
    "composite": drm.MODE_FLAG_CSYNC,
    "csync": drm.MODE_FLAG_CSYNC,
    "+csync": drm.MODE_FLAG_PCSYNC,
    "-csync": drm.MODE_FLAG_NCSYNC,
}
_EXAMPLE = '"800x600" 38.25 800 832 912 1024 600 603 607 624 -hsync +vsync'
_CLOCK = r"(?P<clock>\d{1,5}(?:[.,]\d{1,9})?)"
_NAME = r"(?P<name>[^\"']*)"
_MODELINE = re.compile(
    rf"(?:(?:.*?\s)??(?:[\"']{_NAME}[\"'](?:x[\d.]+)?|(?P<bare>\S*[^\s\d.,]\S*))\s+)??"
    rf"{_CLOCK}(?P<numbers>(?:\s+\d{{1,5}}){{8}})(?P<flags>(?:\s+[^\s\d(][^(]*)?)(?:\s*\(.*)?"
)
_XRANDR_VERBOSE = re.compile(
    rf"(?P<name>\S+) \(0x\w+\)\s+{_CLOCK}MHz(?P<flags>.*)\n"
    r"\s*h: width\s+(?P<across>\d+ start\s+\d+ end\s+\d+ total\s+\d+) skew\s+(?P<skew>\d+).*\n"
    r"\s*v: height\s+(?P<down>\d+ start\s+\d+ end\s+\d+ total\s+\d+)"
)
_SECTION = re.compile(
    rf"(?:Mode\s+\"{_NAME}\"\s+)?DotClock\s+{_CLOCK}\s+HTimings(?P<across>(?:\s+\d+){{4}})"
    r"\s+VTimings(?P<down>(?:\s+\d+){4})(?P<flags>.*?)(?:EndMode|$)",
    re.IGNORECASE | re.DOTALL,
)


class Timings(NamedTuple):
    numbers: tuple[int, ...]
    """The clock in kHz, and the eight numbers that follow it in a modeline."""
    flags: int
    name: str
    hskew: int = 0
    vscan: int = 0


def _single(value: float) -> float:
    """The `cvt` program computes in single precision, which decides some of its roundings."""
    return float(struct.unpack("f", struct.pack("f", value))[0])


def cvt_timings(width: int, height: int, refresh: float, reduced: bool) -> Timings:
    """By VESA's Coordinated Video Timings, version 1.1."""
    width += -width % _CELL
    shapes = _SYNC_LINES.items()
    fitting = (n for (x, y), n in shapes if height % y == 0 and height // y * x == width)
    sync_lines, frame_us = next(fitting, _OTHER_SYNC_LINES), 1e6 / _single(refresh)
    if reduced:
        line_us = _single(_single(frame_us - 460) / height)
        vblank = max(int(_single(_single(460 / line_us) + 1)), _FRONT_PORCH_LINES + sync_lines + 6)
        hblank, pulse = 160, 32
        flags = drm.MODE_FLAG_PHSYNC | drm.MODE_FLAG_NVSYNC
    else:
        line_us = _single(_single(frame_us - 550) / (height + _FRONT_PORCH_LINES))
        vblank = _FRONT_PORCH_LINES + max(int(550 / line_us) + 1, sync_lines + 3)
        percent = max(_single(30 - _single(300 * line_us) / 1000), 20)
        hblank = int(_single(width * percent) / (100 - percent)) // (2 * _CELL) * 2 * _CELL
        # The pulse is the most whole cells that are less than 8% of a line.
        pulse = ((width + hblank) * 8 // 100 - 1) // _CELL * _CELL
        flags = drm.MODE_FLAG_NHSYNC | drm.MODE_FLAG_PVSYNC
    clock = int((width + hblank) * 1000 / line_us) // _CLOCK_STEP_KHZ * _CLOCK_STEP_KHZ
    hsync_end, vsync_start = width + hblank // 2, height + _FRONT_PORCH_LINES
    across = width, hsync_end - pulse, hsync_end, width + hblank
    down = height, vsync_start, vsync_start + sync_lines, height + vblank
    if (width, height) == (1360, 768):  # What is meant is 1366, which is no multiple of 8.
        across = 1366, across[1] - 1, across[2] - 1, across[3]
    return Timings((clock, *across, *down), flags, f"{across[0]}x{height}")


def modeline_timings(text: str) -> Timings:
    """Raises `InvalidArgumentError` unless the text has exactly one mode."""
    plain = re.sub(r"#.*", "", text.replace("\r", "\n").replace("\n\n", "\n")).replace("\\\n", " ")
    plain = re.sub("[\u2010-\u2015\u2212]", "-", re.sub("[\u201c\u201d]", '"', plain))
    lines = [line.strip() for line in plain.split("\n") if len(line) < 500]
    found = [*_XRANDR_VERBOSE.finditer(plain), *_SECTION.finditer(plain)]
    found += filter(None, map(_MODELINE.fullmatch, lines))
    modes = list(dict.fromkeys(_read(match.groupdict(""), text) for match in found))
    if len(modes) != 1:
        problem = f"has {len(modes)} modelines, not one" if modes else "is no modeline"
        raise InvalidArgumentError(f"{text!r:.200} {problem}: write one like {_EXAMPLE}")
    return modes[0]


def _read(parts: dict[str, str], text: str) -> Timings:
    numbers = re.findall(r"\d+", parts.get("numbers") or f"{parts['across']} {parts['down']}")
    flags, counts = 0, {"hskew": int(parts.get("skew", 0)), "vscan": 0}
    words = iter(parts["flags"].lower().replace('"', " ").split())
    for word in words:
        if word in _FLAGS:
            flags |= _FLAGS[word]
        elif word in counts and (count := next(words, "")).isdecimal():
            counts[word] = int(count)
        elif word not in ("flags", "*current", "+preferred"):
            raise InvalidArgumentError(
                f"the modeline {text!r:.200} has the unknown flag {word!r};"
                f" there are: {', '.join(_FLAGS)}, hskew N, vscan N"
            )
    flags |= drm.MODE_FLAG_HSKEW * bool(counts["hskew"])
    clock = round(float(parts["clock"].replace(",", ".")) * 1000)
    name = parts["name"] or parts.get("bare", "")
    name = "" if name.lower() in ("modeline", "--newmode") else name
    return Timings((clock, *map(int, numbers)), flags, name, **counts)
