"""The KMS objects of a card. The state of each is a dict from property names to values."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

from ...uapi import constants as c
from ..options import VirtualDisplay
from .modes import Timing

State = dict[str, int]

OVERLAY, PRIMARY, CURSOR = 0, 1, 2
CONNECTED, DISCONNECTED, UNKNOWN = 1, 2, 3
DPMS_ON, DPMS_OFF = 0, 3
LINK_GOOD, LINK_BAD = 0, 1
LIMITED_RANGE, FULL_RANGE = 0, 1
ROTATIONS = 0x0F
SIDEWAYS = 0x0A
WRITEBACK = c.CONNECTOR_TYPES.index("Writeback")
SOURCE = ("SRC_X", "SRC_Y", "SRC_W", "SRC_H")
DESTINATION = ("CRTC_X", "CRTC_Y", "CRTC_W", "CRTC_H")


class Property:
    kind: ClassVar = 0xB0B0B0B0
    TYPE_FLAGS: ClassVar = (
        c.MODE_PROP_RANGE
        | c.MODE_PROP_ENUM
        | c.MODE_PROP_BLOB
        | c.MODE_PROP_BITMASK
        | c.MODE_PROP_EXTENDED_TYPE
    )

    def __init__(
        self, id: int, name: str, flags: int, values: Sequence[int], labels: Sequence[str] = ()
    ) -> None:
        self.id = id
        self.name = name
        self.flags = flags
        self.type = flags & self.TYPE_FLAGS
        self.values = values
        self.labels = labels
        self.is_counted = self.type == c.MODE_PROP_BLOB or (
            self.type == c.MODE_PROP_OBJECT and values[0] == c.MODE_OBJECT_FB
        )


class Stateful:
    """An object with properties. A state is replaced as a whole, and never changed in place."""

    kind: ClassVar[int]
    # A driver has this state even where it has no property to show it.
    defaults: ClassVar[State]

    def __init__(self, id: int) -> None:
        self.id = id
        self.properties: dict[int, Property] = {}
        self.state = dict(self.defaults)
        self.counted = {"FB_ID", "MODE_ID", "GAMMA_LUT"} & self.defaults.keys()

    def attach(self, prop: Property, value: int) -> None:
        self.properties[prop.id] = prop
        self.state[prop.name] = value
        if prop.is_counted:
            self.counted.add(prop.name)

    def find_property(self, name: str) -> Property | None:
        return next((prop for prop in self.properties.values() if prop.name == name), None)


class Plane(Stateful):
    kind = c.MODE_OBJECT_PLANE
    defaults: ClassVar = {
        **dict.fromkeys(("FB_ID", "CRTC_ID", "FB_DAMAGE_CLIPS", *SOURCE, *DESTINATION), 0),
        "type": OVERLAY,
        "rotation": 1,
        "alpha": 0xFFFF,
    }

    def __init__(self, id: int, possible_crtcs: int, formats: Sequence[int]) -> None:
        super().__init__(id)
        self.possible_crtcs = possible_crtcs
        self.formats = formats
        self.layouts = {(fourcc, c.FORMAT_MOD_LINEAR) for fourcc in formats}
        # These three are as in `VirtualPlane`.
        self.scaling: bool | tuple[float, float] | None = None
        self.min_size = (1, 1)
        self.resize_needs_modeset = False


def scale_factors(state: State) -> tuple[float, float]:
    """Return by how much a plane is enlarged, across and down."""
    across, down = state["SRC_W"], state["SRC_H"]
    if state["rotation"] & SIDEWAYS:
        across, down = down, across
    return _factor(across, state["CRTC_W"] << 16), _factor(down, state["CRTC_H"] << 16)


def _factor(source: int, shown: int) -> float:
    # The kernel does not count a side of zero length on screen as scaled.
    if shown in (0, source):
        return 1
    return shown / source if source else math.inf


def is_scaled(state: State) -> bool:
    return bool(state["FB_ID"]) and scale_factors(state) != (1, 1)


class Crtc(Stateful):
    kind = c.MODE_OBJECT_CRTC
    defaults: ClassVar = {"ACTIVE": 0, "MODE_ID": 0, "GAMMA_LUT": 0}

    def __init__(self, id: int, index: int, gamma_size: int) -> None:
        super().__init__(id)
        self.index = index
        self.mask = 1 << index
        self.gamma_size = gamma_size
        # The kernel's first ramp is linear, and ends at 0xFF00 rather than 0xFFFF.
        self.legacy_gamma = [[step << 8 & 0xFFFF for step in range(gamma_size)]] * 3
        self.planes: list[Plane] = []
        self.primary: Plane | None = None
        self.cursor: Plane | None = None
        self.cursor_position = (0, 0)


@dataclass(eq=False)
class Encoder:
    kind: ClassVar = c.MODE_OBJECT_ENCODER

    id: int
    type: int
    possible_crtcs: int
    possible_clones: int


@dataclass(frozen=True)
class Monitor:
    """What a probe of a connector finds."""

    modes: Sequence[Timing] = field(default=())
    edid: bytes = b""
    size_mm: tuple[int, int] = (0, 0)


class Connector(Stateful):
    kind = c.MODE_OBJECT_CONNECTOR
    # "encoder" is not a property. It holds the id of the encoder that the driver has picked.
    defaults: ClassVar = {"CRTC_ID": 0, "DPMS": DPMS_ON, "link-status": LINK_GOOD, "encoder": 0}

    def __init__(self, id: int, type: int, number: int, encoders: Sequence[Encoder]) -> None:
        super().__init__(id)
        self.type = type
        self.number = number
        self.encoders = encoders
        self.subpixel = 0
        self.status = DISCONNECTED
        self.monitor = Monitor()
        self.probed = Monitor()
        # What a probe finds with no display. Some drivers keep the last one's size.
        self.vacant = Monitor()
        self.removed = False
        # What it was made from. `plug` makes other monitors like it.
        self.description = VirtualDisplay()

    @property
    def name(self) -> str:
        known = self.type < len(c.CONNECTOR_TYPES)
        return f"{c.CONNECTOR_TYPES[self.type if known else 0]}-{self.number}"
