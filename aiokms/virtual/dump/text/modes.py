"""Modes, from the words and numbers in a text."""

from __future__ import annotations

from collections.abc import Iterable

from ....errors import InvalidArgumentError
from ....uapi import constants as c
from ...model.modes import Timing, parse_mode
from .draft import Json

_SIGNAL = (
    *("phsync", "nhsync", "pvsync", "nvsync", "interlace", "dblscan", "csync", "pcsync", "ncsync"),
    *("hskew", "dblclk", "clkdiv2"),
)
_STEREO = (
    *("frame-packing", "field-alternative", "line-alternative", "side-by-side-full", "l-depth"),
    *("l-depth-gfx-gfx-depth", "top-and-bottom", "side-by-side-half"),
)
_ASPECTS = ("4:3", "16:9", "64:27", "256:135")
_WORDS = {
    **{word: ("flags", getattr(c, f"MODE_FLAG_{word.upper()}")) for word in _SIGNAL},
    **{f"3d-{word}": ("flags", code << 14) for code, word in enumerate(_STEREO, 1)},
    **{word: ("flags", code << 19) for code, word in enumerate(_ASPECTS, 1)},
    "preferred": ("type", c.MODE_TYPE_PREFERRED),
    "userdef": ("type", c.MODE_TYPE_USERDEF),
    "driver": ("type", c.MODE_TYPE_DRIVER),
}
_SCAN_FLAGS = c.MODE_FLAG_INTERLACE | c.MODE_FLAG_DBLSCAN
_ACROSS_AND_DOWN = (
    *("hdisplay", "hsync_start", "hsync_end", "htotal"),
    *("vdisplay", "vsync_start", "vsync_end", "vtotal"),
)


def _words(text: str) -> list[str]:
    return text.replace(",", " ").replace(";", " ").split()


def goes_on_a_mode(line: str) -> bool:
    """Whether this is the end of a mode's line, which a mail program has broken."""
    return all(word in _WORDS or word in ("flags:", "type:") for word in _words(line))


def _bits(words: str) -> Json:
    bits = {"flags": 0, "type": 0}
    for key, bit in filter(None, map(_WORDS.get, _words(words))):
        bits[key] |= bit
    return bits


def _rate(mode: Json) -> float:
    return float(10**9 / Timing(**mode).period_ns)


def from_timings(name: str, numbers: Iterable[int], words: str, clock: int, rate: float) -> Json:
    """`numbers` are the eight of a modeline. Without a clock, one is chosen to give the rate."""
    mode: Json = dict.fromkeys(Timing._fields, 0)
    mode.update(zip(_ACROSS_AND_DOWN, numbers, strict=True))
    mode |= {**_bits(words), "name": name, "clock": 1}
    mode["clock"] = clock or max(round(rate / _rate(mode)), 1)
    return mode | {"vrefresh": round(_rate(mode))}


def from_size(width: int, height: int, rate: float, words: str = "preferred driver") -> Json:
    """Make up timings that give the rate."""
    try:
        usual = parse_mode(f"{width}x{height}@{rate:.3f}")
        numbers = [getattr(usual, key) for key in _ACROSS_AND_DOWN]
    except InvalidArgumentError:
        # Panels on SPI have no blanking and a clock of 1 kHz, so their rate is nearly zero.
        numbers, rate = [width] * 4 + [height] * 4, rate if rate >= 1 else 0
    name = f"{width}x{height}{'i' * ('interlace' in words)}"
    return from_timings(name, numbers, words, 0, rate)


def with_true_timings(mode: Json, known: Iterable[Json]) -> Json | None:
    """Find the made-up mode among those of which the timings are known."""
    for each in known:
        is_like = all(each[key] == mode[key] for key in ("hdisplay", "vdisplay"))
        is_like &= not (each["flags"] ^ mode["flags"]) & _SCAN_FLAGS
        if is_like and abs(_rate(each) - _rate(mode)) < 0.01:
            return each | {key: mode[key] for key in ("flags", "type")}
    return None
