"""Layers that are drawn on every refresh: checked once, and in a single pass where two meet."""

from __future__ import annotations

from typing import NamedTuple

from aiokms.pixels import ops
from aiokms.pixels.composition import Layer
from aiokms.pixels.layers import layer_reader
from aiokms.pixels.painter import WHOLE, Painter, faded
from aiokms.pixels.readers import Reader
from aiokms.pixels.rect import Rect, slices, strips
from aiokms.pixels.scaling import scaled
from aiokms.pixels.scratch import scratch
from aiokms.pixels.source import Array
from aiokms.pixels.surface import Surface


class Sheet(NamedTuple):
    """A layer with premultiplied alpha. Two are equal if they share their reader and look alike."""

    reader: Reader
    """Gives the picture at the size of `destination`."""
    has_alpha: bool
    destination: Rect
    alpha: float

    @classmethod
    def of(cls, layer: Layer) -> Sheet:
        reader = scaled(layer_reader(layer), *layer.destination[2:])
        return cls(reader, layer.surface.format.has_alpha, layer.destination, layer.alpha)

    @property
    def is_opaque(self) -> bool:
        return self.alpha == 1 and not self.has_alpha

    def locate(self, area: Rect) -> Rect:
        """Where an area of the screen lies in the picture."""
        return area[0] - self.destination[0], area[1] - self.destination[1], area[2], area[3]

    def view(self, area: Rect) -> Array | None:
        return self.reader.view(*self.locate(area))

    def draw(self, target: Surface, area: Rect) -> None:
        """`area` lies in the target, and in `destination`."""
        painter = Painter(target.format, target.pixels, self.destination, area)
        painter.blend(self.reader, "premultiplied" if self.has_alpha else "none", self.alpha)


def can_draw_over(target: Surface) -> bool:
    """Whether `draw_over` takes it. Without SIMD, `draw` is quicker: it skips what is clear."""
    return target.format == "XRGB8888" and ops.has_simd()


def draw_over(target: Surface, below: Sheet, top: Sheet, area: Rect) -> None:
    """Give the pixels of drawing `below`, which is opaque, and then `top`, but only write.

    Both cover `area`, which lies in the target.
    """
    x, y, width, height = area
    under, over = below.view(area), top.view(area)
    if under is not None and over is not None and (top.alpha == 1 or not top.has_alpha):
        _lay(target.pixels[slices(area)], under, over, top)  # No temporary, so no strips.
        return
    for rows in strips(height, width):
        strip = x, y + rows.start, width, rows.stop - rows.start
        if (under := below.view(strip)) is None:
            # `read` would leave it in scratch memory that the other reader uses too.
            under = scratch("below", strip[3], width)
            below.reader.read_into(under, *below.locate(strip)[:2])
        _lay(target.pixels[slices(strip)], under, top.reader.read(*top.locate(strip)), top)


def _lay(out: Array, under: Array, over: Array, top: Sheet) -> None:
    weight = round(top.alpha * WHOLE)
    if top.has_alpha:
        ops.blend_premultiplied(out, under, over if weight == WHOLE else faded(over, weight))
    else:
        ops.mix(out, under, over, weight)
