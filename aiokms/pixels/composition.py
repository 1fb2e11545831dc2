"""What a display shows of its planes, in the 16-bit arithmetic of vkms."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from aiokms.errors import InvalidArgumentError
from aiokms.pixels.decode import decode, to_8_bits, to_16_bits
from aiokms.pixels.encoding import Encoding, check_encoding, matrix_of
from aiokms.pixels.gamma import expand_gamma
from aiokms.pixels.rect import (
    Rect,
    check_rect,
    check_size,
    check_source,
    clip_rect,
    quarter_turns,
    slices,
)
from aiokms.pixels.source import Array, check_fraction
from aiokms.pixels.surface import Surface

_ONE = 0xFFFF


@dataclass(frozen=True)
class Layer:
    """The part `source` of a surface: reflected, turned counter-clockwise, scaled to `destination`.

    `encoding` and `full_range` say how to read a YUV surface.

    Raises InvalidArgumentError for a wrong value, or a `source` that leaves the surface.
    """

    surface: Surface
    source: Rect
    destination: Rect
    alpha: float = 1.0
    blend: Literal["premultiplied", "coverage", "none"] = "premultiplied"
    rotation: int = 0
    reflect_x: bool = False
    reflect_y: bool = False
    encoding: Encoding = "bt601"
    full_range: bool = False

    def __post_init__(self) -> None:
        check_source(self.source, self.surface.width, self.surface.height)
        check_rect(self.destination)
        check_fraction(self.alpha, "alpha")
        quarter_turns(self.rotation)
        check_encoding(self.encoding, self.full_range)
        if self.blend not in ("premultiplied", "coverage", "none"):
            raise InvalidArgumentError(
                f"blend is 'premultiplied', 'coverage' or 'none', not {self.blend!r}"
            )


def compose(
    width: int, height: int, layers: Iterable[Layer], gamma: ArrayLike | None = None
) -> Array:
    """Blend layers, bottom first, over black, into a new (height, width, 3) uint8 RGB array.

    `gamma` has rows of 16-bit (r, g, b). Raises InvalidArgumentError for a wrong size or
    table, and UnsupportedError for a surface that is not RGB, YUV or grey.
    """
    width, height = check_size(width, height)
    tables = None if gamma is None else expand_gamma(gamma)
    layers = list(layers)
    if tables is None and len(layers) == 1 and _is_whole_picture(layers[0], width, height):
        return layers[0].surface.to_rgb(
            encoding=layers[0].encoding, full_range=layers[0].full_range
        )
    canvas = np.zeros((3, height, width), np.uint16)
    for layer in layers:
        area = clip_rect(layer.destination, width, height)
        if area and layer.source[2] and layer.source[3]:
            _blend(canvas[(slice(None), *slices(area))], _sample(layer, area), layer)
    result = np.empty((height, width, 3), np.uint8)
    for index, channel in enumerate(canvas):
        result[..., index] = to_8_bits(channel if tables is None else tables[index].take(channel))
    return result


def _is_whole_picture(layer: Layer, width: int, height: int) -> bool:
    """Over black, a pixel's own alpha matters only to coverage."""
    surface = layer.surface
    return (
        layer.source == layer.destination == (0, 0, width, height)
        and (surface.width, surface.height) == (width, height)
        and layer.alpha == 1
        and not (layer.blend == "coverage" and surface.format.has_alpha)
        and not (layer.rotation or layer.reflect_x or layer.reflect_y)
    )


def _sample(layer: Layer, area: Rect) -> list[Array]:
    """The layer's 16-bit channels at the screen pixels in `area`."""
    x, y, width, height = layer.destination
    left, top = area[0] - x, area[1] - y
    matrix = matrix_of(layer.encoding, layer.full_range)
    channels = []
    for channel in decode(layer.surface.format, layer.surface.planes, layer.source, matrix):
        channel = channel[:: -1 if layer.reflect_y else 1, :: -1 if layer.reflect_x else 1]
        channel = np.rot90(channel, quarter_turns(layer.rotation))
        channel = channel[_nearest(top, area[3], len(channel), height)]
        channel = channel[:, _nearest(left, area[2], channel.shape[1], width)]
        channels.append(to_16_bits(channel))
    return channels


def _nearest(start: int, count: int, source_size: int, scaled_size: int) -> slice | Array:
    """Index the source pixels under the centres of `count` scaled ones."""
    if source_size == scaled_size:
        return slice(start, start + count)
    centres = 2 * np.arange(start, start + count, dtype=np.int64) + 1
    return centres * source_size // (2 * scaled_size)


def _blend(canvas: Array, channels: list[Array], layer: Layer) -> None:
    plane_alpha = round(layer.alpha * _ONE)
    has_alpha = len(channels) == 4 and layer.blend != "none"
    if plane_alpha == _ONE and not has_alpha:
        for below, color in zip(canvas, channels[:3], strict=True):
            below[...] = color
        return
    alpha: Array | np.uint32 = np.uint32(plane_alpha)
    if has_alpha:
        alpha = _divide(channels[3].astype(np.uint32) * plane_alpha)
    weight = alpha if layer.blend == "coverage" else np.uint32(plane_alpha)
    clear = np.uint32(_ONE) - alpha
    for below, color in zip(canvas, channels[:3], strict=True):
        # A colour above its alpha, which is not premultiplied, can wrap around here as on vkms.
        below[...] = _divide(color.astype(np.uint32) * weight + below.astype(np.uint32) * clear)


def _divide(products: Array) -> Array:
    rounded: Array = (products + _ONE // 2) // _ONE
    return rounded
