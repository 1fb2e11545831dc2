"""The events that a card reports."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NewType

CrtcId = NewType("CrtcId", int)


@dataclass(frozen=True, slots=True)
class _RefreshEvent:
    crtc_id: CrtcId
    sequence: int
    """The CRTC's refresh counter, in 64 bits."""
    timestamp_ns: int
    """When that refresh began to scan out its first line, as `time.monotonic_ns()`."""
    missed: int = 0
    """How many refreshes late it is."""
    estimated: bool = False
    """Whether a timer, and not the hardware, gave the time."""


class VblankEvent(_RefreshEvent):
    """A display began a refresh. `missed` says how many after the one that was asked for."""

    __slots__ = ()


class FlipEvent(_RefreshEvent):
    """A new picture reached the screen, and the buffer that it replaced is free.

    `missed` says by how many refreshes it came later than it was meant to. Unless you chose a time
    or a rate, it was meant for the refresh after the previous flip.
    """

    __slots__ = ()


class MutableFlipEvent(_RefreshEvent):
    """An event that can still be written. Assigning its `__class__` finishes it.

    A frozen dataclass's own constructor would add a tenth to the time from a flip to user code.
    """

    __slots__ = ()
    __init__ = object.__init__
    __setattr__ = object.__setattr__
    __delattr__ = object.__delattr__


@dataclass(frozen=True, slots=True)
class UnknownEvent:
    """An event of a driver's own, or of a newer kernel."""

    type: int
    data: bytes
    """What follows the 8-byte header."""
