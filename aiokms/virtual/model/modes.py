"""Display timings: from text, from and to the kernel's struct, and the checks on them."""

from __future__ import annotations

import errno
import re
import struct
from fractions import Fraction
from typing import NamedTuple

from ...errors import InvalidArgumentError
from ...pixels.sizes import SIZE_NAME, sizes_named
from ...uapi import constants as c
from ..abi import INT_MAX, invalid, refusal

MODEINFO = struct.Struct("=I10H3I32s")
LARGEST_SIDE = 8192

_KNOWN_FLAGS = 0x3FF | c.MODE_FLAG_DBLCLK | c.MODE_FLAG_CLKDIV2 | c.MODE_FLAG_3D_MASK
_FRAME_PACKING = 1 << 14
_KNOWN_TYPES = c.MODE_TYPE_PREFERRED | c.MODE_TYPE_USERDEF | c.MODE_TYPE_DRIVER
_TEXT = re.compile(
    rf"(?:(\d{{1,6}})\s*[x\u00d7*]\s*(\d{{1,6}})(?!\d)|({SIZE_NAME}))\s*([ip]?)"
    r"(?:\s*[@_-]?\s*(\d{1,6}(?:[.,]\d{1,9})?)\s*(?:hz)?\s*(i?))?",
    re.IGNORECASE,
)
# Sync start, sync end and total, across and then down, as the standards have them at 60 Hz.
_STANDARD = {
    (1280, 720): (1390, 1430, 1650, 725, 730, 750),
    (1920, 1080): (2008, 2052, 2200, 1084, 1089, 1125),
    (3840, 2160): (4016, 4104, 4400, 2168, 2178, 2250),
    (640, 480): (656, 752, 800, 490, 492, 525),
}


class Timing(NamedTuple):
    """The fields of `drm_mode_modeinfo`."""

    clock: int
    hdisplay: int
    hsync_start: int
    hsync_end: int
    htotal: int
    hskew: int
    vdisplay: int
    vsync_start: int
    vsync_end: int
    vtotal: int
    vscan: int
    vrefresh: int
    flags: int
    type: int
    name: bytes

    @classmethod
    def unpack(cls, data: bytes) -> Timing:
        return cls._make(MODEINFO.unpack(data))

    def pack(self) -> bytes:
        return MODEINFO.pack(*self)

    @property
    def period_ns(self) -> Fraction:
        """The time from one vblank to the next."""
        scans = max(self.vscan, 1) * (2 if self.flags & c.MODE_FLAG_DBLSCAN else 1)
        fields = 2 if self.flags & c.MODE_FLAG_INTERLACE else 1
        return Fraction(self.htotal * self.vtotal * scans * 1_000_000, self.clock * fields)

    @property
    def signal(self) -> tuple[int, ...]:
        """What a monitor sees of the mode. A change in it takes a modeset."""
        return (*self[:11], self.flags)

    @property
    def scanout_size(self) -> tuple[int, int]:
        """In stereo by frame packing, the second eye's picture lies below the first."""
        is_packed = self.flags & c.MODE_FLAG_3D_MASK == _FRAME_PACKING
        return self.hdisplay, self.vdisplay + self.vtotal * is_packed

    def without_aspect_ratio(self) -> Timing:
        return self._replace(flags=self.flags & ~c.MODE_FLAG_PIC_AR_MASK)

    def problem(self) -> str | None:
        stereo = (self.flags & c.MODE_FLAG_3D_MASK) >> 14
        aspect = (self.flags & c.MODE_FLAG_PIC_AR_MASK) >> 19
        if self.without_aspect_ratio().flags & ~_KNOWN_FLAGS or stereo > 8 or aspect > 4:
            return "the mode has unknown flags"
        if not (
            self.clock
            and 0 < self.hdisplay <= self.hsync_start <= self.hsync_end <= self.htotal
            and 0 < self.vdisplay <= self.vsync_start <= self.vsync_end <= self.vtotal
        ):
            return "the mode's timings are zero, or out of order"
        return None

    def checked(self) -> Timing:
        """Return the mode as the kernel would keep it, or refuse it."""
        if self.clock > INT_MAX or self.vrefresh > INT_MAX:
            raise refusal(errno.ERANGE, "the mode's clock or refresh rate is too high")
        if problem := self.problem():
            raise invalid(problem)
        return self._replace(
            vrefresh=min(int(10**9 / self.period_ns + Fraction(1, 2)), INT_MAX),
            type=self.type & _KNOWN_TYPES,
            name=self.name.partition(b"\0")[0][:31],
        )


def parse_mode(text: str) -> Timing:
    """Make up timings for text such as "1280x720@59.94". Raises `InvalidArgumentError`."""
    match = _TEXT.fullmatch(text.strip()) if isinstance(text, str) else None
    if match is None:
        raise InvalidArgumentError(f"{text!r} is no mode: write one as 1280x720 or 1280x720@59.94")
    sizes = sizes_named(match[3]) if match[3] else [(int(match[1]), int(match[2]))]
    if not sizes:
        raise InvalidArgumentError(f"the mode {text!r} tells no width: write one as 1920x1200")
    width, height = sizes[0]
    rate = Fraction((match[5] or "60").replace(",", "."))
    if not (0 < width <= LARGEST_SIDE and 0 < height <= LARGEST_SIDE and 1 <= rate <= 1000):
        raise InvalidArgumentError(
            f"the mode {text!r} is out of range: a side may be 1 to {LARGEST_SIDE} pixels,"
            " and the rate 1 to 1000 Hz"
        )
    interlaced = "i" in (match[4] + (match[6] or "")).lower()
    # Totals that multiply to whole hundred thousands make any rate of two decimals exact in kHz.
    htotal, vtotal = (width + 32) // 400 * 400 + 400, (height + 8) // 250 * 250 + 250
    made_up = (width + 8, width + 24, htotal, height + 3, height + 6, vtotal)
    blanking = _STANDARD.get((width, height), made_up)
    clock = round(rate * blanking[2] * blanking[5] / (2000 if interlaced else 1000))
    flags = c.MODE_FLAG_PHSYNC | c.MODE_FLAG_PVSYNC | c.MODE_FLAG_INTERLACE * interlaced
    name = f"{width}x{height}{'i' * interlaced}".encode()
    numbers = (clock, width, *blanking[:3], 0, height, *blanking[3:], 0, 0, flags)
    return Timing._make((*numbers, c.MODE_TYPE_DRIVER, name)).checked()
