"""What an output's planes show at one time."""

from __future__ import annotations

from typing import Any, NamedTuple

from ..errors import IoctlError
from ..kms.framebuffer import Framebuffer
from ..kms.plane import Plane
from ..kms.resource import is_open
from ..pixels import Encoding, Rect
from .config import OutputConfig
from .content import is_yuv

OPAQUE = 0xFFFF
ENCODINGS: dict[Encoding, str] = {
    "bt601": "ITU-R BT.601 YCbCr",
    "bt709": "ITU-R BT.709 YCbCr",
    "bt2020": "ITU-R BT.2020 YCbCr",
}
RANGES = {False: "YCbCr limited range", True: "YCbCr full range"}


class PlaneState(NamedTuple):
    plane: Plane
    framebuffer: Framebuffer
    source: Rect
    destination: Rect
    alpha: int = OPAQUE
    rotation: int = 0
    zpos: int | None = None
    encoding: Encoding = "bt601"
    full_range: bool = False

    def moved_to(self, destination: Rect) -> PlaneState:
        """As `_replace`, which is too slow for a mouse."""
        return tuple.__new__(PlaneState, (*self[:3], destination, *self[4:]))

    def optional_values(self) -> dict[str, Any]:
        """For the optional properties that the plane has. Others may have left them changed."""
        wanted = {
            "alpha": self.alpha,
            "rotation": f"rotate-{self.rotation}",
            "zpos": self.zpos,
            "pixel blend mode": "Pre-multiplied",
        }
        if is_yuv(self.framebuffer.format):
            wanted["COLOR_ENCODING"] = ENCODINGS[self.encoding]
            wanted["COLOR_RANGE"] = RANGES[self.full_range]
        properties = self.plane.properties
        return {
            name: value
            for name, value in wanted.items()
            if value is not None and name in properties and not properties[name].immutable
            if not isinstance(value, str) or value in properties[name].choices
        }


class PlaneRefusedError(IoctlError):
    """The legacy call for one plane was refused."""

    plane: Plane | None = None


class Scene(NamedTuple):
    primary: Framebuffer
    planes: tuple[PlaneState, ...] = ()
    """Those above the primary plane, bottom first."""

    def primary_state(self, config: OutputConfig) -> PlaneState:
        whole = (0, 0, config.mode.width, config.mode.height)
        return PlaneState(config.plane, self.primary, whole, whole)

    def is_open(self) -> bool:
        """The id of a closed framebuffer may already be another's."""
        return all(map(is_open, (self.primary, *(each.framebuffer for each in self.planes))))

    def planes_gone_since(self, before: Scene) -> set[Plane]:
        return {each.plane for each in before.planes} - {each.plane for each in self.planes}
