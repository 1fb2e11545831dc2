"""What a layer asks of a plane, and what a plane says that it can do. This module does no I/O."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from ..kms.plane import Plane, PlaneType
from ..pixels import Encoding, Format, Rect, rotate_rect
from ..pixels.catalog import SPECS
from .config import OutputConfig
from .content import Content, is_yuv
from .layer import LayerState
from .regions import overlap

_LINEAR = 0
# With fewer bits, a layer would not look as it does on other cards.
_TRANSLUCENT = ("ARGB8888", "ABGR8888", "RGBA8888", "BGRA8888")
_OPAQUE = ("XRGB8888", "XBGR8888", *_TRANSLUCENT, "RGBX8888", "BGRX8888", "RGB888", "BGR888")
_SLIVER = 64
"""Drivers refuse planes of which too little is on screen, but none asks for more than this."""


@dataclass(frozen=True, eq=False)
class PlaneInfo:
    plane: Plane
    type: PlaneType
    layouts: Mapping[Format, tuple[int, ...]]
    """The modifiers of each format. Empty where the driver does not tell."""
    zpos: tuple[int, int]
    """The lowest and the highest place that it can have in the stack."""
    can_fade: bool
    can_blend: bool
    rotations: frozenset[int]
    colors: frozenset[tuple[Encoding, bool]]
    """The encodings of YUV that it can read, each with whether the range is full."""

    def takes(self, format: str, modifier: int | None) -> bool:
        modifiers = self.layouts.get(Format.parse(format))
        return modifiers is not None and (not modifiers or (modifier or _LINEAR) in modifiers)


class Sprite(NamedTuple):
    """A layer that is on screen, in the pixels of the panel as it is built."""

    layer: LayerState
    content: Content
    source: Rect
    destination: Rect


def sprite_of(layer: LayerState, config: OutputConfig) -> Sprite | None:
    if layer.picture is None or not layer.visible or not layer.alpha:
        return None
    source = layer.source_rect()
    rect = (*layer.position, *(layer.size or source[2:]))
    if config.rotation:
        rect = rotate_rect(rect, *config.size, config.rotation)
    is_seen = overlap(rect, (0, 0, config.mode.width, config.mode.height))
    return Sprite(layer, layer.picture, source, rect) if is_seen else None


class Demand(NamedTuple):
    """All that a driver's verdict on a layer is likely to depend on.

    Sizes are rough, and the position and the level of alpha are left out, so that an animation
    makes the same few demands again and again.
    """

    format: Format
    modifier: int | None
    is_ours: bool
    """Whether the pixels are our copy, which can be converted and turned on its way to a plane."""
    color: tuple[Encoding, bool]
    rotation: int
    is_faded: bool
    is_cursor: bool
    """Whether a cursor plane would do."""
    picture_bits: tuple[int, int]
    size_bits: tuple[int, int]
    scale: tuple[int, int]
    """In quarters of a doubling, rounded away from 0."""
    clipping: tuple[int, ...] | None
    is_on_odd_pixel: bool


def demand_of(sprite: Sprite, config: OutputConfig, cursor_size: tuple[int, int]) -> Demand:
    layer, content, source, destination = sprite
    width, height = destination[2:]
    unscaled = (source[3], source[2]) if config.rotation % 180 else source[2:]
    fits_cursor = (width, height) == unscaled and width <= cursor_size[0]
    is_cursor = layer.is_cursor and fits_cursor and height <= cursor_size[1]
    return Demand(
        content.format,
        content.framebuffer.modifier if content.framebuffer else None,
        content.framebuffer is None,
        (content.encoding, content.full_range),
        config.rotation,
        layer.alpha < 1,
        is_cursor,
        (_bits(content.width), _bits(content.height)),
        (_bits(width), _bits(height)),
        (_scale(unscaled[0], width), _scale(unscaled[1], height)),
        clipping_of(destination, config, is_cursor),
        is_yuv(content.format) and any(each % 2 for each in source),
    )


def clipping_of(rect: Rect, config: OutputConfig, is_cursor: bool) -> tuple[int, ...] | None:
    """`None` if it is all on screen. Otherwise roughly how much is, where that can matter."""
    x, y, width, height = rect
    mode = config.mode
    if x >= 0 and y >= 0 and x + width <= mode.width and y + height <= mode.height:
        return None
    if is_cursor:
        return ()
    seen = min(x + width, mode.width) - max(x, 0), min(y + height, mode.height) - max(y, 0)
    return tuple(_bits(min(each, _SLIVER)) for each in seen)


def _bits(size: int) -> int:
    return (size - 1).bit_length()


def _scale(old: int, new: int) -> int:
    steps = 4 * math.log2(new / old)
    return math.ceil(steps) if steps > 0 else math.floor(steps)


def formats_for(demand: Demand, plane: PlaneInfo) -> list[Format] | str:
    """The formats in which to try a layer on a plane, best first, or why there is none."""
    if demand.is_faded and not plane.can_fade:
        return "cannot fade"
    if demand.format.has_alpha and not plane.can_blend:
        return "cannot blend premultiplied alpha"
    obstacle = _obstacle_as_it_is(demand, plane)
    if not demand.is_ours:
        if not plane.takes(demand.format, demand.modifier):
            layout = f" with the modifier {demand.modifier:#x}" if demand.modifier else ""
            return f"cannot show {demand.format}{layout}"
        return obstacle or [demand.format]
    needs_alpha = demand.format.has_alpha or plane.type == "cursor"
    choices: list[tuple[str, ...]] = [_TRANSLUCENT if needs_alpha else _OPAQUE]
    if is_yuv(demand.format) and obstacle is None and plane.type != "cursor":
        choices.insert(0, _yuv_like(demand.format))
    found = (next((name for name in each if plane.takes(name, _LINEAR)), None) for each in choices)
    lack = "has no linear RGB format of 8 bits" + " with alpha" * needs_alpha
    return [Format(name) for name in found if name] or lack


def _obstacle_as_it_is(demand: Demand, plane: PlaneInfo) -> str | None:
    if demand.rotation not in plane.rotations:
        return f"cannot turn by {demand.rotation} degrees"
    if is_yuv(demand.format) and demand.color not in plane.colors:
        return f"cannot read {demand.color[0]} in {'full' if demand.color[1] else 'limited'} range"
    return None


def _yuv_like(format: Format) -> tuple[str, ...]:
    """The formats that keep its chroma: itself, and then those of its depth."""
    own = SPECS[format]
    names = [name for name, spec in SPECS.items() if spec.yuv and spec.block == own.block]
    names.sort(key=lambda name: SPECS[name].planes[0].item_size != own.planes[0].item_size)
    return format, *names
