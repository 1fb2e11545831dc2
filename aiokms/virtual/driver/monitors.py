"""Making up the monitor on a connector: its modes, size and EDID."""

from __future__ import annotations

import re
from collections.abc import Sequence

from ...errors import InvalidArgumentError
from ...uapi import constants as c
from ..model.edid import make_edid
from ..model.modes import Timing, parse_mode
from ..model.objects import Monitor
from ..options import VirtualDisplay

_MM_PER_PIXEL = 25.4 / 96


def make_monitor(display: VirtualDisplay, serial: int) -> Monitor:
    """Raises `InvalidArgumentError`."""
    modes, edid = display.modes, display.edid
    texts = modes if isinstance(modes, Sequence) and not isinstance(modes, str) else [modes]
    timings = list(dict.fromkeys(map(parse_mode, texts)))
    if not isinstance(edid, (bytes, type(None))):
        raise InvalidArgumentError(f"an EDID is bytes, not {type(edid).__name__}")
    size_mm = (0, 0)
    if timings:
        first = timings[0] = timings[0]._replace(type=c.MODE_TYPE_DRIVER | c.MODE_TYPE_PREFERRED)
        size_mm = round(first.hdisplay * _MM_PER_PIXEL), round(first.vdisplay * _MM_PER_PIXEL)
        if edid is None:
            vrr = display.vrr or None
            edid = make_edid(first, size_mm, serial, vrr=vrr, hdr=bool(display.hdr))
    if display.pinned is not None:
        _pin(timings, display.pinned)
    return Monitor(timings, edid or b"", size_mm)


def _pin(timings: list[Timing], text: str) -> None:
    """Mark the first mode that fits as the user's, or add one, as the kernel does for `video=`."""
    wanted = parse_mode(text)
    any_rate = not re.search(r"[@ip]\s*\d", text, re.IGNORECASE)
    for index, mode in enumerate(timings):
        same_size = (mode.hdisplay, mode.vdisplay) == (wanted.hdisplay, wanted.vdisplay)
        if same_size and (any_rate or mode.vrefresh == wanted.vrefresh):
            timings[index] = mode._replace(type=mode.type | c.MODE_TYPE_USERDEF)
            return
    # The kernel lists the preferred mode first, and then the others from large to small.
    smaller = (at for at, mode in enumerate(timings) if at and _rank(mode) < _rank(wanted))
    timings.insert(next(smaller, len(timings)), wanted._replace(type=c.MODE_TYPE_USERDEF))


def _rank(mode: Timing) -> tuple[int, int]:
    return mode.hdisplay * mode.vdisplay, mode.vrefresh
