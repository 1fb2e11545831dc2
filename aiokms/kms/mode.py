"""Display modes: their timings, their exact rate, and the text by which people name them."""

from __future__ import annotations

import enum
import numbers
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any

from ..errors import InvalidArgumentError, NotFoundError
from ..pixels.sizes import SIZE_NAME, sizes_named
from ..uapi import constants as drm
from ..uapi.structs import drm_mode_modeinfo
from .checks import instance, integer
from .timings import Timings, cvt_timings, modeline_timings


class ModeFlag(enum.IntFlag):
    """Sync polarity and scanning. `Mode.stereo` and `Mode.aspect_ratio` read the other bits."""

    PHSYNC = drm.MODE_FLAG_PHSYNC
    NHSYNC = drm.MODE_FLAG_NHSYNC
    PVSYNC = drm.MODE_FLAG_PVSYNC
    NVSYNC = drm.MODE_FLAG_NVSYNC
    INTERLACE = drm.MODE_FLAG_INTERLACE
    DBLSCAN = drm.MODE_FLAG_DBLSCAN
    CSYNC = drm.MODE_FLAG_CSYNC
    PCSYNC = drm.MODE_FLAG_PCSYNC
    NCSYNC = drm.MODE_FLAG_NCSYNC
    HSKEW = drm.MODE_FLAG_HSKEW
    DBLCLK = drm.MODE_FLAG_DBLCLK
    CLKDIV2 = drm.MODE_FLAG_CLKDIV2


_TIMINGS = (
    *("hdisplay", "hsync_start", "hsync_end", "htotal", "hskew"),
    *("vdisplay", "vsync_start", "vsync_end", "vtotal", "vscan"),
)
_NO_FLAGS = ModeFlag(0)
# In the order of the kernel's codes, from 1.
_ASPECT_RATIOS = ("4:3", "16:9", "64:27", "256:135")
_STEREO_LAYOUTS = (
    *("frame packing", "field alternative", "line alternative", "side by side full", "L + depth"),
    *("L + depth + graphics + graphics depth", "top and bottom", "side by side half"),
)


@dataclass(frozen=True, repr=False)
class Mode:
    """A set of timings. The fields are in the order of an X modeline, with `clock` in kHz.

    Two modes are equal if they give the same signal, whatever their names. Raises
    `InvalidArgumentError` for a field that does not fit the kernel's.
    """

    clock: int
    hdisplay: int
    hsync_start: int
    hsync_end: int
    htotal: int
    vdisplay: int
    vsync_start: int
    vsync_end: int
    vtotal: int
    flags: ModeFlag = _NO_FLAGS
    hskew: int = 0
    vscan: int = 0
    type: int = field(default=drm.MODE_TYPE_USERDEF, compare=False)
    """The kernel's `DRM_MODE_TYPE_*` bits."""
    name: str = field(default="", compare=False)

    def __post_init__(self) -> None:
        for name in ("clock", "flags", "type", *_TIMINGS):
            most = 0xFFFF if name in _TIMINGS else 0xFFFF_FFFF
            # A numpy integer would overflow in the products that give the rate.
            object.__setattr__(self, name, integer(getattr(self, name), name, most=most))
        object.__setattr__(self, "flags", ModeFlag(self.flags))
        instance(self.name, str, "name")

    @classmethod
    def cvt(cls, width: int, height: int, refresh: float = 60, *, reduced: bool = False) -> Mode:
        """Work out timings by VESA's formula, as the `cvt` program does.

        The width is rounded up to a multiple of 8, and the rate comes out a little under `refresh`.
        `reduced` blanking needs a lower clock, and suits any display but a CRT.
        Raises `InvalidArgumentError`.
        """
        size = integer(width, "width", 1, 32768), integer(height, "height", 1, 32768)
        if not isinstance(refresh, numbers.Real) or not 1 <= float(refresh) <= 1000:
            raise InvalidArgumentError(f"refresh must be from 1 to 1000 Hz, not {refresh!r}")
        timings = cvt_timings(*size, float(refresh), reduced)
        return cls._from_timings(timings, f"CVT has no mode {width}x{height}@{refresh}")

    @classmethod
    def from_modeline(cls, text: str) -> Mode:
        """Read a mode as `cvt`, `gtf`, `xrandr`, or X's configuration and log write it.

        For example: `Modeline "800x600" 38.25 800 832 912 1024 600 603 607 624 -hsync +vsync`.
        Raises `InvalidArgumentError`.
        """
        timings = modeline_timings(instance(text, str, "a modeline"))
        return cls._from_timings(timings, f"the modeline {text!r:.200} is wrong")

    @classmethod
    def _from_timings(cls, timings: Timings, failure: str) -> Mode:
        clock, across, down = timings.numbers[0], timings.numbers[1:5], timings.numbers[5:]
        if not clock:
            raise InvalidArgumentError(f"{failure}: its clock would be 0")
        for sides in across, down:
            if not 0 < sides[0] <= sides[1] <= sides[2] <= sides[3] <= 0xFFFF:
                raise InvalidArgumentError(
                    f"{failure}: size, sync start, sync end and total must be in rising order,"
                    f" from 1 to 65535, and are {', '.join(map(str, sides))}"
                )
        fields: tuple[Any, ...] = (*timings.numbers, timings.flags, timings.hskew, timings.vscan)
        return replace(cls(*fields), name=timings.name)

    @property
    def width(self) -> int:
        """Visible pixels in a line: `hdisplay`."""
        return self.hdisplay

    @property
    def height(self) -> int:
        """Visible lines: `vdisplay`."""
        return self.vdisplay

    @property
    def preferred(self) -> bool:
        """Whether the display asks for this one."""
        return bool(self.type & drm.MODE_TYPE_PREFERRED)

    @property
    def interlaced(self) -> bool:
        """Whether each refresh shows every other line."""
        return bool(self.flags & ModeFlag.INTERLACE)

    @property
    def aspect_ratio(self) -> str | None:
        """Such as "16:9", where the signal tells a TV the picture's shape."""
        return _name_of(self.flags, drm.MODE_FLAG_PIC_AR_MASK, _ASPECT_RATIOS)

    @property
    def stereo(self) -> str | None:
        """Such as "top and bottom". Only the client capability STEREO_3D shows these modes."""
        return _name_of(self.flags, drm.MODE_FLAG_3D_MASK, _STEREO_LAYOUTS)

    @property
    def refresh(self) -> float:
        """Vblanks a second, from the timings. An interlaced mode has one for each field."""
        period = period_ns(self)
        return float(1_000_000_000 / period) if period else 0.0

    def __str__(self) -> str:
        rate = f"{self.refresh:.2f}".rstrip("0").rstrip(".")
        return f"{self.width}x{self.height}{'i' * self.interlaced}@{rate}"

    def __repr__(self) -> str:
        words = (str(self), self.aspect_ratio, self.stereo, "preferred" * self.preferred)
        return f"<Mode {' '.join(filter(None, words))}>"


def _name_of(flags: int, mask: int, names: Sequence[str]) -> str | None:
    code = (int(flags) & mask) // (mask & -mask)
    return dict(enumerate(names, 1)).get(code, "unknown") if code else None


def period_ns(mode: Mode) -> Fraction | None:
    """The exact time between two vblanks, or `None` for timings that have none."""
    scans = max(mode.vscan, 1) * (2 if mode.flags & ModeFlag.DBLSCAN else 1)
    pixels = Fraction(mode.htotal * mode.vtotal * scans, 2 if mode.interlaced else 1)
    return pixels * 1_000_000 / mode.clock if pixels and mode.clock else None


def pace_ns(mode: Mode) -> Fraction:
    """The period to pace by. SPI panels have no refresh, and give a token clock of 1 kHz."""
    period = period_ns(mode)
    return period if period and period <= 1_000_000_000 else Fraction(1_000_000_000, 60)


def decode_mode(info: drm_mode_modeinfo) -> Mode:
    return Mode(
        clock=info.clock,
        flags=info.flags,
        type=info.type,
        name=info.name.decode(errors="replace"),
        **{name: getattr(info, name) for name in _TIMINGS},
    )


def encode_mode(mode: Mode) -> drm_mode_modeinfo:
    return drm_mode_modeinfo(
        clock=mode.clock,
        vrefresh=round(mode.refresh),
        flags=mode.flags,
        type=mode.type,
        name=(mode.name or str(mode).partition("@")[0]).encode()[:31],
        **{name: getattr(mode, name) for name in _TIMINGS},
    )


_MODE_TEXT = (
    r"(?:(?P<width>\d{1,5})\s*[x\N{MULTIPLICATION SIGN}*]\s*(?P<height>\d{1,5})(?!\d)"
    rf"|(?P<alias>{SIZE_NAME}))"
    r"\s*(?P<scan>[ip])?"
    r"(?:\s*[@_/-]?\s*(?P<whole>\d{1,4})(?:[.,](?P<decimals>\d{1,20}))?"
    r"\s*(?P<late_scan>[ip])?\s*(?:hz|fps)?)?"
)


def _of_size(modes: Sequence[Mode], match: re.Match[str]) -> list[Mode]:
    if not match["alias"]:
        sizes = [(int(match["width"]), int(match["height"]))]
    elif not (sizes := sizes_named(match["alias"])):
        # Another count of lines, such as 1200p, will do if only one size has it.
        sizes = list({(m.width, m.height) for m in modes if str(m.height) == match["alias"]})
        sizes = sizes if len(sizes) == 1 else []
    groups = ([mode for mode in modes if (mode.width, mode.height) == size] for size in sizes)
    return next(filter(None, groups), [])


def find_mode(modes: Sequence[Mode], text: str, where: str) -> Mode:
    """Return the mode that `text` means, such as "1920x1080", "1280x720@59.94" or "1080i50"."""
    known = f"there are: {', '.join(dict.fromkeys(map(str, modes)))}" if modes else "it has none"
    match = re.fullmatch(_MODE_TEXT, text.strip(), re.IGNORECASE) if isinstance(text, str) else None
    if match is None:
        name = str(text).strip().casefold()
        if named := [mode for mode in modes if name and mode.name.casefold() == name]:
            return named[0]
        raise InvalidArgumentError(
            f"{text!r} is no mode: write one like 1920x1080 or 1920x1080@59.94. On {where} {known}"
        )
    fitting = _of_size(modes, match)
    if scan := match["scan"] or match["late_scan"]:
        fitting = [mode for mode in fitting if mode.interlaced == (scan.lower() == "i")]
    if match["whole"]:
        decimals = match["decimals"] or ""
        rate = float(f"{match['whole']}.{decimals}")
        # People round or cut off: 60 and 59 may mean 59.94, but 59.94 never means 60.
        last_digit = 10.0 ** -min(len(decimals), 2)
        fitting = [mode for mode in fitting if -0.501 < (mode.refresh - rate) / last_digit < 0.999]
        fitting.sort(key=lambda mode: (abs(mode.refresh - rate), not mode.preferred))
    else:
        fitting.sort(key=lambda mode: not mode.preferred)
    if not fitting:
        raise NotFoundError(
            f"no mode {text!r} on {where}; {known}."
            " Mode.cvt() and Mode.from_modeline() make a mode that is not listed"
        )
    return min(fitting, key=lambda mode: (bool(mode.stereo), mode.interlaced))
