"""Laying one layer over another in a single pass, which only writes to its target."""

from __future__ import annotations

from functools import cached_property

from aiokms.pixels import ops
from aiokms.pixels.composition import Layer
from aiokms.pixels.layers import layer_reader
from aiokms.pixels.painter import WHOLE, faded
from aiokms.pixels.readers import Reader
from aiokms.pixels.rect import Rect, strips
from aiokms.pixels.scaling import scaled
from aiokms.pixels.scratch import scratch
from aiokms.pixels.surface import Surface


class Sheet:
    """A layer with premultiplied alpha, made ready to be drawn many times."""

    def __init__(self, layer: Layer) -> None:
        self.layer, self.destination = layer, layer.destination
        self.has_alpha = layer.surface.format.has_alpha
        self.is_opaque = layer.alpha == 1 and not self.has_alpha

    @cached_property
    def reader(self) -> Reader:
        return scaled(layer_reader(self.layer), *self.destination[2:])


def can_draw_over(target: Surface) -> bool:
    """Whether `draw_over` takes it. Without SIMD, `draw` is quicker: it skips what is clear."""
    return target.format == "XRGB8888" and ops.has_simd()


def draw_over(target: Surface, below: Sheet, top: Sheet, area: Rect) -> None:
    """Give the pixels of `draw` with `below`, which is opaque, and then with `top`.

    Both cover `area`, which lies in the target.
    """
    x, first, width, height = area
    weight = round(top.layer.alpha * WHOLE)
    for rows in strips(height, width):
        y, count = first + rows.start, rows.stop - rows.start
        out = target.pixels[y : y + count, x : x + width]
        corner = x - below.destination[0], y - below.destination[1]
        if (under := below.reader.view(*corner, width, count)) is None:
            # `read` would leave it in scratch memory that the other reader uses too.
            below.reader.read_into(under := scratch("below", count, width), *corner)
        over = top.reader.read(x - top.destination[0], y - top.destination[1], width, count)
        if top.has_alpha:
            ops.blend_premultiplied(out, under, over if weight == WHOLE else faded(over, weight))
        else:
            ops.mix(out, under, over, weight)
