"""Where a picture and its layers go on another display. This module does no I/O."""

from __future__ import annotations

from collections.abc import Sequence

from ..kms.display import Display
from ..kms.framebuffer import Framebuffer
from ..kms.mode import Mode
from ..pixels import Rect, fit
from .config import OutputConfig, default_mode
from .content import Content
from .layer import LayerState
from .regions import overlap

_BENEATH_ALL = -(1 << 32)
_SHAPE_TOLERANCE = 0.01


def mirror_mode(first: Mode, display: Display) -> Mode:
    """The first display's size, which needs no scaling, unless the monitor would distort it."""
    native = default_mode(display)
    if abs(first.width * native.height / (first.height * native.width) - 1) > _SHAPE_TOLERANCE:
        return native
    size = first.width, first.height
    alike = [each for each in (native, *display.modes) if (each.width, each.height) == size]
    return min(alike, key=lambda each: abs(each.refresh - first.refresh), default=native)


class Fitting:
    """The frames of `first`, as large as they fit on `mirror`, centred and upright."""

    def __init__(self, first: OutputConfig, mirror: OutputConfig) -> None:
        self.first, self.mirror = first, mirror
        self.area = fit(first.size, mirror.size, "contain")[1]
        """Where they go, on the mirror as its viewer sees it."""
        self.is_direct = _layout(first) == _layout(mirror)
        """Whether the mirror can show the very same buffers on its primary plane."""

    def place(self, layers: Sequence[LayerState]) -> tuple[LayerState, ...]:
        """Those that are on screen, in the mirror's coordinates. They may reach beyond `area`."""
        screen = 0, 0, *self.first.size
        placed = []
        for layer in layers:
            if layer.picture is not None and layer.visible and layer.alpha:
                rect = rect_of(layer)
                if overlap(rect, screen):
                    x, y, width, height = self._scale(rect)
                    placed.append(layer._replace(position=(x, y), size=(width, height)))
        return tuple(placed)

    def _scale(self, rect: Rect) -> Rect:
        # Scale the edges and not the size, so that layers which touch still do.
        across, down = self.area[2] / self.first.size[0], self.area[3] / self.first.size[1]
        left, right = round(rect[0] * across), round((rect[0] + rect[2]) * across)
        top, bottom = round(rect[1] * down), round((rect[1] + rect[3]) * down)
        return self.area[0] + left, self.area[1] + top, max(right - left, 1), max(bottom - top, 1)

    def as_layers(
        self, frame: Framebuffer, placed: Sequence[LayerState]
    ) -> tuple[LayerState, ...] | None:
        """The frame as the lowest layer, for a plane that scales. `None`: that would look wrong."""
        screen = 0, 0, *self.mirror.size
        parts = (overlap(rect_of(each), screen) for each in placed)
        is_in_bars = any(part and overlap(part, self.area) != part for part in parts)
        if is_in_bars or self.first.rotation or frame.format.has_alpha:
            return None
        x, y, width, height = self.area
        content = Content(frame, self.first.size)
        return LayerState(0, False, content, (x, y), (width, height), z=_BENEATH_ALL), *placed


def rect_of(layer: LayerState) -> Rect:
    return *layer.position, *(layer.size or layer.source_rect()[2:])


def _layout(config: OutputConfig) -> object:
    return config.size, config.rotation, config.format
