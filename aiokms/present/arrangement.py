"""Which layers planes show, and which are composed. This module does no I/O."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ..pixels import Rect, rotate_rect
from .config import OutputConfig
from .demands import Demand, Sprite, clipping_of
from .layer import LayerState
from .regions import overlap
from .scene import OPAQUE, PlaneState


class Slot(NamedTuple):
    """What is known of a layer that has a plane."""

    place: int
    """Its index in `Arrangement.planes`."""
    size: tuple[int, int]
    """Before the screen is turned. A cursor's plane is larger."""
    demand: Demand
    composed_above: Sequence[Rect]


class Arrangement(NamedTuple):
    layers: Sequence[LayerState] = ()
    planes: tuple[PlaneState, ...] = ()
    composed: Sequence[Sprite] = ()
    """Bottom first, as `layers` and `planes` are."""
    slots: Mapping[int, Slot] = {}
    """By the layer's id."""

    def moved(self, layers: Sequence[LayerState], config: OutputConfig) -> Arrangement | None:
        """The arrangement of `layers`, if all that has changed is that planes move or fade on."""
        if len(layers) != len(self.layers):
            return None
        planes = [*self.planes]
        for new, old in zip(layers, self.layers, strict=True):
            if new == old:
                continue
            slot = self.slots.get(new.id)
            if slot is None:
                return None
            place, size, demand, composed_above = slot
            if old.moved_to(new.position) != new:
                alpha = round(new.alpha * OPAQUE)
                # Whether a plane is faded at all matters to the driver. The level does not.
                stays_faded = alpha > 0 and max(alpha, planes[place].alpha) < OPAQUE
                if not stays_faded or old._replace(position=new.position, alpha=new.alpha) != new:
                    return None
                planes[place] = planes[place]._replace(alpha=alpha)
            rect = new.position + size
            if config.rotation:
                rect = rotate_rect(rect, *config.size, config.rotation)
            clipping = clipping_of(rect, config, demand.is_cursor)
            if clipping != demand.clipping:
                return None
            if clipping is not None and not overlap(
                rect, (0, 0, config.mode.width, config.mode.height)
            ):
                return None
            if composed_above and any(overlap(rect, each) for each in composed_above):
                return None
            planes[place] = planes[place].moved_to(rect[:2] + planes[place].destination[2:])
        return tuple.__new__(Arrangement, (layers, tuple(planes), self.composed, self.slots))
