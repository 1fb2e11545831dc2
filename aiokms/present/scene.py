"""What an output's planes show at one time."""

from __future__ import annotations

from typing import Any, NamedTuple

from ..kms.framebuffer import Framebuffer
from ..kms.plane import Plane
from ..kms.resource import is_open
from ..pixels import Rect
from .config import OutputConfig

OPAQUE = 0xFFFF


class PlaneState(NamedTuple):
    plane: Plane
    framebuffer: Framebuffer
    source: Rect
    destination: Rect
    alpha: int = OPAQUE
    rotation: int = 0
    zpos: int | None = None

    def optional_values(self) -> dict[str, Any]:
        """For the optional properties that the plane has. Others may have left them changed."""
        wanted = {"alpha": self.alpha, "rotation": f"rotate-{self.rotation}", "zpos": self.zpos}
        properties = self.plane.properties
        blend = properties.get("pixel blend mode")
        if blend is not None and "Pre-multiplied" in blend.choices:
            wanted[blend.name] = "Pre-multiplied"
        return {
            name: value
            for name, value in wanted.items()
            if value is not None and name in properties and not properties[name].immutable
        }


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
