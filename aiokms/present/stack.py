"""A presenter's layers, turned into what planes show."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from ..errors import InvalidArgumentError, KmsError, UnsupportedError
from ..kms.framebuffer import (
    Framebuffer,
    create_framebuffer,
    surface_of,
)
from ..kms.plane import Plane
from ..kms.properties import value_of
from ..kms.resource import check_open, close_resource
from ..pixels import Format, Rect, rotate_rect
from ..pixels.rect import clip_rect, slices
from ..pixels.source import Array
from ..session.parts import DeviceParts
from .layer import Layer
from .output import Output
from .scanout import OPAQUE, Placement


def _free_zpos(plane: Plane, above: int) -> int | None:
    """The lowest z position over `above` that a plane can be given; `None` if it is fixed."""
    prop = plane.properties.get("zpos")
    if prop is None or prop.immutable or prop.range is None:
        return None
    least, most = prop.range
    return int(min(max(above + 1, least), most))


class LayerStack:
    def __init__(self, parts: DeviceParts) -> None:
        self.placements: Sequence[Placement] = ()
        self.changed = False
        """Whether `update` has anything to do."""
        self.planes: list[Plane] = []
        self._parts = parts
        self._layers: list[Layer] = []
        self._buffers: list[Framebuffer] = []
        self._uploads: dict[Layer, tuple[object, object, Framebuffer]] = {}
        self._found_zpos: dict[Plane, int] = {}

    def _zpos(self, plane: Plane) -> int:
        """It is read once, as that waits for every display's blocking commits and probes."""
        if plane not in self._found_zpos:
            self._found_zpos[plane] = int(value_of(plane, "zpos", 0))
        return self._found_zpos[plane]

    def _note_change(self) -> None:
        self.changed = True

    def add(self, output: Output, cursor: bool) -> Layer:
        layer = Layer(self._parts, self._note_change, cursor)
        self._assign([*(each for each in self._layers if not each._removed), layer], output)
        self._layers.append(layer)
        return layer

    def _assign(self, layers: list[Layer], output: Output) -> dict[Layer, Plane]:
        """Give each layer a plane, bottom first. Many drivers fix their order, so that is used."""
        assigned: dict[Layer, Plane] = {}
        cursors = [layer for layer in layers if layer._cursor]
        for layer, plane in zip(cursors, self._reserve("cursor", cursors, output), strict=False):
            assigned[layer] = plane
        rest = sorted(set(layers) - set(assigned), key=lambda e: (e._cursor, e.z, layers.index(e)))
        overlays = self._reserve("overlay", rest, output)
        if len(overlays) < len(rest):
            self._note_change()
            raise UnsupportedError(
                f"{output.crtc} has {len(overlays)} overlay planes to spare, and {len(rest)} are "
                "needed. Draw the picture into the frame instead"
            )
        return dict(zip(rest, overlays, strict=True)) | assigned

    def _reserve(self, kind: str, layers: list[Layer], output: Output) -> list[Plane]:
        parts, crtc, lowest = self._parts, output.crtc, self._zpos(output.plane)
        planes = [each for each in self.planes if each.type == kind][: len(layers)]
        for plane in parts.objects.planes if len(planes) < len(layers) else ():
            if (
                len(planes) < len(layers)
                and plane.type == kind
                and plane not in parts.claims
                and crtc in plane.possible_crtcs
                and plane.crtc in (crtc, None)
                and (_free_zpos(plane, 0) is not None or self._zpos(plane) >= lowest)
            ):
                planes.append(plane)
                self.planes.append(plane)
                parts.claims.reserve(self, [plane])
        return sorted(planes, key=lambda p: (_free_zpos(p, 0) or self._zpos(p), p.id))

    def update(self, output: Output, in_use: Iterable[Placement]) -> None:
        """Bring `placements` up to date. `in_use` is what the display has, or is about to get."""
        in_use = list(in_use)
        busy = {each.framebuffer for each in in_use}
        self._layers = [layer for layer in self._layers if not layer._removed]
        self._uploads = {each: up for each, up in self._uploads.items() if not each._removed}
        assigned = self._assign(self._layers, output)
        placements: list[Placement] = []
        below = self._zpos(output.plane)
        for layer, plane in assigned.items():
            if layer.visible and layer._picture is not None:
                zpos = _free_zpos(plane, below)
                below = self._zpos(plane) if zpos is None else zpos
                placement = self._place(layer, plane, output, busy)._replace(zpos=zpos)
                # amdgpu refuses a plane that is all off screen.
                if clip_rect(placement.destination, output.mode.width, output.mode.height):
                    placements.append(placement)
        if tuple(placements) != self.placements:
            self.placements = tuple(placements)
        self.changed = self._sweep(set(assigned.values()), in_use)

    def _place(
        self, layer: Layer, plane: Plane, output: Output, busy: set[Framebuffer]
    ) -> Placement:
        picture, turn = layer._picture, output.rotation
        assert picture is not None
        if isinstance(picture, Framebuffer):
            check_open(picture)
            width, height = picture.width, picture.height
        else:
            height, width = picture[0].shape[:2]
        source = layer._source_within(width, height)
        shown = rotate_rect((*layer.position, *(layer.size or source[2:])), *output.size, turn)
        alpha = round(layer.alpha * OPAQUE) if "alpha" in plane.properties else OPAQUE
        opacity = 1.0 if "alpha" in plane.properties else layer.alpha
        if isinstance(picture, Framebuffer):
            _check_framebuffer(picture, plane, opacity, turn)
            return Placement(plane, picture, source, shown, alpha, turn)
        if plane.type != "cursor":
            framebuffer = self._upload(layer, picture, plane, None, opacity, turn, busy)
            source = rotate_rect(source, width, height, turn)
            return Placement(plane, framebuffer, source, shown, alpha)
        if layer.size not in (None, source[2:]):
            raise UnsupportedError("a cursor cannot be scaled")
        # Cursor planes want a buffer of one size, shown whole.
        framebuffer = self._upload(layer, picture, plane, source, opacity, turn, busy)
        size = framebuffer.width, framebuffer.height
        return Placement(plane, framebuffer, (0, 0, *size), (*shown[:2], *size), alpha)

    def _upload(
        self,
        layer: Layer,
        picture: tuple[Array, str],
        plane: Plane,
        cursor_part: Rect | None,
        opacity: float,
        turn: int,
        busy: set[Framebuffer],
    ) -> Framebuffer:
        array, order = picture
        format = _choose_format(plane)
        recipe = format, cursor_part, opacity, turn
        if (last := self._uploads.get(layer)) and last[0] is picture and last[1] == recipe:
            return last[2]
        array = np.rot90(array[slices(cursor_part)] if cursor_part else array, turn // 90)
        height, width = array.shape[:2]
        if cursor_part:
            most = [self._parts.file.capability(f"CURSOR_{s}") or 64 for s in ("WIDTH", "HEIGHT")]
            if width > most[0] or height > most[1]:
                raise InvalidArgumentError(
                    f"a cursor is at most {most[0]}x{most[1]} here, not {width}x{height}"
                )
            width, height = most
        framebuffer = self._spare(width, height, format, busy)
        if cursor_part:
            framebuffer.fill((0, 0, 0, 0))
        surface_of(framebuffer).blit(array, order=order, premultiply=True, opacity=opacity)
        self._uploads[layer] = picture, recipe, framebuffer
        return framebuffer

    def _current(self) -> set[Framebuffer]:
        uploaded = {framebuffer for _, _, framebuffer in self._uploads.values()}
        return uploaded | {each.framebuffer for each in self.placements}

    def _spare(
        self, width: int, height: int, format: Format, busy: set[Framebuffer]
    ) -> Framebuffer:
        for each in set(self._buffers) - busy - self._current():
            if (each.width, each.height, each.format) == (width, height, format):
                return each
        self._buffers.append(create_framebuffer(self._parts.file, width, height, format))
        return self._buffers[-1]

    def _sweep(self, assigned: set[Plane], in_use: list[Placement]) -> bool:
        """Free what no layer needs any more. Return whether some of that is still on screen."""
        shapes = {(each.width, each.height, each.format) for each in self._current()}
        old = {
            each for each in self._buffers if (each.width, each.height, each.format) not in shapes
        }
        idle = set(self.planes) - assigned
        showing = {part for each in in_use for part in (each.plane, each.framebuffer)}
        for framebuffer in old - showing:
            self._buffers.remove(framebuffer)
            self._parts.dispatcher.start_thread(partial(close_resource, framebuffer))
        self._release([plane for plane in idle if plane not in showing])
        return bool(showing & {*old, *idle})

    def _release(self, planes: list[Plane]) -> None:
        self._parts.claims.release(self, planes)
        self.planes = [each for each in self.planes if each not in planes]

    def refit(self, output: Output, in_use: Iterable[Placement]) -> None:
        """Adapt to a new mode or CRTC. If that fails, the next frame raises the error."""
        self.placements, self.changed = (), True
        self._found_zpos.clear()
        with suppress(KmsError):
            self.update(output, in_use)

    def leave_crtc(self) -> None:
        self._release(self.planes)

    def close(self) -> None:
        """This can sleep in the kernel."""
        for layer in self._layers:
            layer._removed = True
        while self._buffers:
            close_resource(self._buffers.pop())


def _choose_format(plane: Plane) -> Format:
    drawable = [each for each in plane.formats if each.is_rgb]
    if not drawable:
        raise UnsupportedError(f"{plane} has no RGB format: show a framebuffer on this layer")
    return min(drawable, key=lambda f: (not f.has_alpha, f != "ARGB8888", f.bits_per_pixel != 32))


def _check_framebuffer(framebuffer: Framebuffer, plane: Plane, opacity: float, turn: int) -> None:
    if framebuffer.format not in plane.formats:
        formats = ", ".join(plane.formats)
        raise UnsupportedError(f"{plane} cannot show {framebuffer.format}, only {formats}")
    if opacity != 1:
        raise UnsupportedError(f"{plane} has no alpha of its own, so a framebuffer cannot be faded")
    rotation = plane.properties.get("rotation")
    if turn and (rotation is None or f"rotate-{turn}" not in rotation.choices):
        raise UnsupportedError(f"{plane} cannot turn a framebuffer by {turn} degrees")
