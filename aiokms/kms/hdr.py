"""High dynamic range: what a display takes, and what a connector tells it of the picture."""

from __future__ import annotations

import ctypes
import numbers
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

from ..errors import InvalidArgumentError, not_found
from ..uapi.structs import hdr_output_metadata

Transfer = Literal["sdr", "hdr-gamma", "pq", "hlg"]
Point = tuple[float, float]

# In the order of CTA-861's codes.
TRANSFERS: tuple[Transfer, ...] = ("sdr", "hdr-gamma", "pq", "hlg")
_BT2020 = (0.708, 0.292), (0.170, 0.797), (0.131, 0.046)
_D65 = 0.3127, 0.3290
_STEPS_OF_CHROMATICITY = 50_000
# Each luminance's field in the blob, and how many of its steps make 1 cd/m².
_LUMINANCES = {
    "max_luminance": ("max_display_mastering_luminance", 1),
    "min_luminance": ("min_display_mastering_luminance", 10_000),
    "max_content_light": ("max_cll", 1),
    "max_frame_average": ("max_fall", 1),
}


@dataclass(frozen=True)
class HdrSupport:
    """What a display says of HDR in its EDID. Luminances are in cd/m², or `None` if not told."""

    transfers: tuple[Transfer, ...]
    """The transfer functions that it takes. HDR10 needs "pq"."""
    bt2020: bool
    """Whether it takes RGB in the colours of BT.2020."""
    max_luminance: float | None = None
    max_frame_average: float | None = None
    min_luminance: float | None = None


@dataclass(frozen=True)
class HdrMetadata:
    """What a display is told of the picture: the connector's property HDR_OUTPUT_METADATA.

    The defaults are those of HDR10, mastered at 1000 cd/m². Luminances are in cd/m², and 0 means
    unknown. `bytes(metadata)` is the blob. Values are rounded to the steps that the blob has, and
    one that does not fit raises `InvalidArgumentError`.
    """

    transfer: Transfer = "pq"
    """How pixel values become light: "pq" (SMPTE ST 2084), "hlg", "hdr-gamma" or "sdr"."""
    _: KW_ONLY
    primaries: tuple[Point, Point, Point] = _BT2020
    """The red, green and blue of the display on which the picture was mastered, as CIE (x, y)."""
    white_point: Point = _D65
    max_luminance: float = 1000
    """The brightest that the mastering display shows."""
    min_luminance: float = 0.005
    """The darkest that it shows."""
    max_content_light: float = 0
    """MaxCLL: the brightest pixel in the content."""
    max_frame_average: float = 0
    """MaxFALL: the mean of the brightest frame."""

    def __post_init__(self) -> None:
        if self.transfer not in TRANSFERS:
            raise not_found("transfer function", self.transfer, TRANSFERS)
        primaries = _several(self.primaries, 3, "primaries must be three (x, y) pairs")
        rounded: dict[str, object] = {
            "primaries": tuple(_point(each, "a primary") for each in primaries),
            "white_point": _point(self.white_point, "white_point"),
        }
        for name, (_, steps) in _LUMINANCES.items():
            rounded[name] = _rounded(getattr(self, name), name, steps, 0xFFFF / steps)
        for name, value in rounded.items():
            object.__setattr__(self, name, value)

    @classmethod
    def parse(cls, data: bytes | bytearray | memoryview) -> HdrMetadata:
        """Read a connector's blob. Raises `InvalidArgumentError` if it is not such a blob."""
        size = ctypes.sizeof(hdr_output_metadata)
        if not isinstance(data, (bytes, bytearray, memoryview)):
            raise InvalidArgumentError(f"HDR metadata is bytes, not {type(data).__name__}")
        if len(data := bytes(data)) != size:
            raise InvalidArgumentError(f"HDR metadata has {size} bytes, not {len(data)}")
        # The kernel ignores the outer type, and programs disagree on what to put there.
        frame = hdr_output_metadata.from_buffer_copy(data).hdmi_metadata_type1
        if frame.eotf >= len(TRANSFERS):
            raise InvalidArgumentError(f"the HDR metadata has the unknown transfer {frame.eotf}")
        red, green, blue, white = (
            (x / _STEPS_OF_CHROMATICITY, y / _STEPS_OF_CHROMATICITY)
            for x, y in (*frame.display_primaries, frame.white_point)
        )
        light = {name: getattr(frame, key) / steps for name, (key, steps) in _LUMINANCES.items()}
        return cls(TRANSFERS[frame.eotf], primaries=(red, green, blue), white_point=white, **light)

    def __bytes__(self) -> bytes:
        blob = hdr_output_metadata()
        frame = blob.hdmi_metadata_type1
        frame.eotf = TRANSFERS.index(self.transfer)
        places = (*frame.display_primaries, frame.white_point)
        for place, point in zip(places, (*self.primaries, self.white_point), strict=True):
            place[:] = [round(each * _STEPS_OF_CHROMATICITY) for each in point]
        for name, (key, steps) in _LUMINANCES.items():
            setattr(frame, key, round(getattr(self, name) * steps))
        return bytes(blob)


def _several(value: Any, count: int, rule: str) -> tuple[Any, ...]:
    items = tuple(value) if hasattr(value, "__iter__") else ()
    if len(items) != count:
        raise InvalidArgumentError(f"{rule}, not {value!r}")
    return items


def _point(value: object, name: str) -> tuple[float, ...]:
    pair = _several(value, 2, f"{name} must be an (x, y) pair")
    return tuple(_rounded(each, f"x and y of {name}", _STEPS_OF_CHROMATICITY, 1) for each in pair)


def _rounded(value: object, name: str, steps: int, most: float) -> float:
    if not isinstance(value, numbers.Real) or not 0 <= float(value) <= most:
        raise InvalidArgumentError(f"{name} must be from 0 to {most:g}, not {value!r}")
    return round(float(value) * steps) / steps
