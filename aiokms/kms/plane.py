"""Planes: the pictures that a CRTC stacks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Literal

from ..errors import InvalidArgumentError
from ..pixels import Format, Rect
from ..pixels.rect import check_rect, integers
from ..uapi import constants as drm
from . import legacy
from .checks import pair
from .framebuffer import Framebuffer
from .ids import FramebufferId, ObjectRef, PlaneId
from .objects import Crtc, Siblings, TableEntry
from .properties import (
    ref_of,
    value_of,
)
from .queries import read_plane, read_plane_formats, read_plane_modifiers
from .resource import own

PlaneType = Literal["primary", "overlay", "cursor"]


def placement(
    framebuffer: Framebuffer, source: Sequence[int] | None, destination: Sequence[int]
) -> tuple[Rect, Rect]:
    """Check a source and a destination, and fill in what was left out."""
    width, height = framebuffer.width, framebuffer.height
    x, y, w, h = check_rect((0, 0, width, height) if source is None else source)
    if not (0 <= x < x + w <= width and 0 <= y < y + h <= height):
        raise InvalidArgumentError(f"the source {(x, y, w, h)} is no part of {framebuffer!r}")
    given = integers(destination, (2, 4), "a destination is (x, y) or (x, y, width, height)")
    size = pair(given[2:] or (w, h), "the destination's size", 1)
    return (x, y, w, h), (*pair(given[:2], "the destination"), *size)


class Plane(TableEntry):
    """Shows a part of a framebuffer at a place on a CRTC."""

    _object_type = drm.MODE_OBJECT_PLANE
    id: PlaneId

    def __init__(self, siblings: Siblings, id: int) -> None:
        crtcs = siblings.crtcs_in(read_plane(siblings.file, id).possible_crtcs)
        only_crtc_id = crtcs[0].id if len(crtcs) == 1 else 0
        super().__init__(siblings, ObjectRef(self._object_type, id, f"plane {id}", only_crtc_id))
        self.id = PlaneId(id)

    @cached_property
    def type(self) -> PlaneType:
        """A primary plane holds the main picture; the others lie over it."""
        kinds: dict[str, PlaneType] = {"Primary": "primary", "Cursor": "cursor"}
        return kinds.get(value_of(self, "type"), "overlay")

    @cached_property
    def formats(self) -> tuple[Format, ...]:
        """Those that it can show."""
        return read_plane_formats(self._file, self.id)

    @property
    def modifiers(self) -> Mapping[Format, tuple[int, ...]]:
        """The memory layouts that it takes for each format, where 0 means plain rows.

        They come from the property `IN_FORMATS`, and are empty if the driver does not tell.
        """
        return read_plane_modifiers(self._file, self.id)

    @property
    def possible_crtcs(self) -> tuple[Crtc, ...]:
        """The CRTCs that it can be shown on."""
        return self._siblings.crtcs_in(read_plane(self._file, self.id).possible_crtcs)

    @property
    def crtc(self) -> Crtc | None:
        """The CRTC that it is on now, if any."""
        return self._siblings.crtc_or_none(read_plane(self._file, self.id).crtc_id)

    @property
    def framebuffer_id(self) -> FramebufferId | None:
        """What it shows, which may be another program's. See `Device.describe_framebuffer`."""
        return FramebufferId(read_plane(self._file, self.id).fb_id) or None

    async def show(
        self,
        crtc: Crtc,
        framebuffer: Framebuffer,
        *,
        source: Sequence[int] | None = None,
        destination: Sequence[int] = (0, 0),
    ) -> None:
        """As `AtomicRequest.place`, but at once and with the legacy call.

        Raises `InvalidArgumentError`, `NotMasterError`, and `IoctlError` if the driver refuses.
        """
        if crtc not in self.possible_crtcs:
            possible = ", ".join(map(str, self.possible_crtcs))
            raise InvalidArgumentError(f"{self} works only on {possible}, not on {crtc!r}")
        own(self._file, framebuffer, Framebuffer, "framebuffer")
        rects = placement(framebuffer, source, destination)
        change = partial(legacy.set_plane, self._file, self.id, crtc.id, framebuffer.id, *rects)
        await self._changes.apply([self._ref, ref_of(crtc)], change)

    async def disable(self) -> None:
        """Take it off the screen, with the legacy call. Raises as `show`."""
        await self._changes.apply([self._ref], partial(legacy.set_plane, self._file, self.id))

    def _details(self) -> str:
        crtc = self.crtc
        return f"{self.type} on {crtc}" if crtc else self.type
