"""The bytes read from a card, as events."""

from __future__ import annotations

import sys
from struct import Struct

from ..uapi.constants import EVENT_CRTC_SEQUENCE, EVENT_FLIP_COMPLETE, EVENT_VBLANK
from .types import UnknownEvent

_HEADER = Struct("=II")
_VBLANK = Struct("=8sQIIII")
_SEQUENCE = Struct("=8xQqQ")

# For the shortcut that the reader takes when a read is one flip, as nearly all are.
unpack_flip = Struct("=16sIII4x").unpack
"""Gives the `flip_prefix`, the seconds, the microseconds and the sequence."""

Report = tuple[int, int, int, int, int]
"""Type, user data, CRTC id (0 if not given), sequence as given, and time (0 if invalid)."""


def flip_prefix(user_data: int) -> bytes:
    """The bytes with which the event of a flip begins."""
    return _HEADER.pack(EVENT_FLIP_COMPLETE, _VBLANK.size) + user_data.to_bytes(8, sys.byteorder)


def parse_events(data: bytes) -> list[Report | UnknownEvent]:
    """Split one read into its events. Stops at a header that cannot be right; never raises."""
    events: list[Report | UnknownEvent] = []
    offset, end = 0, len(data)
    while offset + 8 <= end:
        kind, length = _HEADER.unpack_from(data, offset)
        if length < 8 or offset + length > end:
            break
        if length >= 32 and kind in (EVENT_FLIP_COMPLETE, EVENT_VBLANK):
            _, user_data, seconds, micros, sequence, crtc_id = _VBLANK.unpack_from(data, offset)
            time_ns = seconds * 1_000_000_000 + micros * 1000
            events.append((kind, user_data, crtc_id, sequence, time_ns))
        elif length >= 32 and kind == EVENT_CRTC_SEQUENCE:
            user_data, time_ns, sequence = _SEQUENCE.unpack_from(data, offset)
            events.append((kind, user_data, 0, sequence, time_ns))
        else:
            events.append(UnknownEvent(kind, data[offset + 8 : offset + length]))
        offset += length
    return events


def widen(low: int, known: int) -> int:
    """Return the 64-bit sequence that ends in the 32 bits `low`, given an earlier one.

    It may also be a little before `known`, as events are read some time after they happen.
    """
    earliest = known - 0x10_0000 if known > 0x10_0000 else 0
    return earliest + ((low - earliest) & 0xFFFF_FFFF)
