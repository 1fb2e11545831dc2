"""Turning layers into what planes show."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ..errors import InvalidArgumentError, UnsupportedError
from ..kms.framebuffer import Framebuffer, create_framebuffer, surface_of
from ..kms.plane import Plane
from ..kms.properties import value_of
from ..kms.resource import check_open
from ..pixels import Format, Rect, rotate_rect
from ..pixels.rect import clip_rect, slices
from ..session.parts import DeviceParts
from .config import OutputConfig
from .layer import LayerState, Pixels
from .scene import OPAQUE, PlaneState, Scene
from .swapchain import Picture, framebuffer_of


def read_planes(parts: DeviceParts, config: OutputConfig) -> dict[Plane, int]:
    """The planes that could show a layer, with their `zpos`. This can sleep in the kernel."""
    return {
        plane: int(value_of(plane, "zpos", 0))
        for plane in parts.objects.planes
        if config.crtc in plane.possible_crtcs and plane.crtc in (config.crtc, None)
    }


def _free_zpos(plane: Plane, above: int) -> int | None:
    """The lowest z position over `above` that a plane can be given; `None` if it is fixed."""
    prop = plane.properties.get("zpos")
    if prop is None or prop.immutable or prop.range is None:
        return None
    least, most = prop.range
    return int(min(max(above + 1, least), most))


class Planner:
    """Chooses planes for the layers of one output, and owns the buffers that hold their pixels."""

    _config: OutputConfig

    def __init__(self, parts: DeviceParts, owner: object) -> None:
        self._parts, self._owner = parts, owner
        self._zpos: Mapping[Plane, int] = {}
        self._buffers: list[Framebuffer] = []
        self._uploads: dict[int, tuple[object, Framebuffer]] = {}

    def configure(self, config: OutputConfig, planes: Mapping[Plane, int]) -> None:
        """Call after a modeset, with the result of `read_planes`."""
        self._config, self._zpos = config, planes

    def check(self, layers: Sequence[LayerState]) -> None:
        """Raise if these layers cannot be shown."""
        for layer, plane in self._assign(layers):
            if layer.visible and isinstance(layer.picture, Framebuffer):
                _check_framebuffer(layer.picture, plane, layer.alpha, self._config.rotation)
            elif layer.visible and layer.picture is not None and plane.type == "cursor":
                self._cursor_size(layer)

    def plan(
        self,
        picture: Picture,
        layers: Sequence[LayerState],
        damage: Sequence[Rect] | None,
        in_use: Sequence[Scene],
    ) -> tuple[Scene, Sequence[Rect] | None]:
        """Return what to commit, and its primary plane's damage. `in_use` is left alone."""
        config, busy = self._config, _framebuffers_of(in_use)
        self._uploads = {each.id: up for each in layers if (up := self._uploads.get(each.id))}
        states, below = [], self._zpos.get(config.plane, 0)
        for layer, plane in self._assign(layers):
            if layer.visible and layer.picture is not None:
                zpos = _free_zpos(plane, below)
                below = self._zpos[plane] if zpos is None else zpos
                state = self._place(layer, plane, busy)._replace(zpos=zpos)
                # amdgpu refuses a plane that is all off screen.
                if clip_rect(state.destination, config.mode.width, config.mode.height):
                    states.append(state)
        self._parts.claims.reserve(self._owner, [state.plane for state in states])
        return Scene(framebuffer_of(picture), tuple(states)), damage

    def _assign(self, layers: Sequence[LayerState]) -> list[tuple[LayerState, Plane]]:
        """Give each layer a plane, bottom first. Many drivers fix their order, so that is used."""
        cursors = [layer for layer in layers if layer.is_cursor]
        on_top = list(zip(cursors, self._free_planes("cursor"), strict=False))
        placed = {layer.id for layer, _ in on_top}
        rest, overlays = [e for e in layers if e.id not in placed], self._free_planes("overlay")
        if len(overlays) < len(rest):
            raise UnsupportedError(
                f"{self._config.crtc} has {len(overlays)} overlay planes to spare, and {len(rest)} "
                "are needed. Draw the picture into the frame instead"
            )
        return [*zip(rest, overlays, strict=False), *on_top]

    def _free_planes(self, kind: str) -> list[Plane]:
        taken = self._parts.claims.held_by_others(self._owner)
        lowest = self._zpos.get(self._config.plane, 0)
        planes = [
            plane
            for plane, zpos in self._zpos.items()
            if plane.type == kind
            and plane not in taken
            and (_free_zpos(plane, 0) is not None or zpos >= lowest)
        ]
        return sorted(planes, key=lambda p: (_free_zpos(p, 0) or self._zpos[p], p.id))

    def _place(self, layer: LayerState, plane: Plane, busy: set[Framebuffer]) -> PlaneState:
        picture, turn, source = layer.picture, self._config.rotation, layer.source_rect()
        assert picture is not None
        rect = (*layer.position, *(layer.size or source[2:]))
        shown = rotate_rect(rect, *self._config.size, turn)
        alpha = round(layer.alpha * OPAQUE) if "alpha" in plane.properties else OPAQUE
        if isinstance(picture, Framebuffer):
            check_open(picture)
            return PlaneState(plane, picture, source, shown, alpha, turn)
        framebuffer = self._upload(layer, picture, plane, busy)
        if plane.type != "cursor":
            source = rotate_rect(source, picture.width, picture.height, turn)
            return PlaneState(plane, framebuffer, source, shown, alpha)
        size = framebuffer.width, framebuffer.height
        return PlaneState(plane, framebuffer, (0, 0, *size), (*shown[:2], *size), alpha)

    def _cursor_size(self, layer: LayerState) -> tuple[int, int]:
        """Cursor planes want a buffer of one size, shown whole."""
        width, height = layer.source_rect()[2:]
        if layer.size not in (None, (width, height)):
            raise UnsupportedError("a cursor cannot be scaled")
        most = [self._parts.file.capability(f"CURSOR_{side}") or 64 for side in ("WIDTH", "HEIGHT")]
        if width > most[0] or height > most[1]:
            raise InvalidArgumentError(
                f"a cursor is at most {most[0]}x{most[1]} here, not {width}x{height}"
            )
        return most[0], most[1]

    def _upload(
        self, layer: LayerState, picture: Pixels, plane: Plane, busy: set[Framebuffer]
    ) -> Framebuffer:
        format, turn = _choose_format(plane), self._config.rotation
        opacity = 1.0 if "alpha" in plane.properties else layer.alpha
        part = layer.source_rect() if plane.type == "cursor" else None
        recipe = picture, format, part, opacity, turn
        if (last := self._uploads.get(layer.id)) and last[0] == recipe:
            return last[1]
        array = np.rot90(picture.array[slices(part)] if part else picture.array, turn // 90)
        width, height = self._cursor_size(layer) if part else (array.shape[1], array.shape[0])
        framebuffer = self._spare(width, height, format, busy)
        if part:
            framebuffer.fill((0, 0, 0, 0))
        surface_of(framebuffer).blit(array, order=picture.order, premultiply=True, opacity=opacity)
        self._uploads[layer.id] = recipe, framebuffer
        return framebuffer

    def _spare(
        self, width: int, height: int, format: Format, busy: set[Framebuffer]
    ) -> Framebuffer:
        for each in set(self._buffers) - busy - {up[1] for up in self._uploads.values()}:
            if (each.width, each.height, each.format) == (width, height, format):
                return each
        self._buffers.append(create_framebuffer(self._parts.file, width, height, format))
        return self._buffers[-1]

    def collect(self, in_use: Sequence[Scene]) -> list[Framebuffer]:
        """Give up the planes that are not needed. Return the framebuffers to close."""
        showing = {state.plane for scene in in_use for state in scene.planes}
        idle = [plane for plane in self._zpos if plane.type != "primary" and plane not in showing]
        self._parts.claims.release(self._owner, idle)
        shapes = {(each.width, each.height, each.format) for _, each in self._uploads.values()}
        busy = _framebuffers_of(in_use)
        garbage = [
            each
            for each in self._buffers
            if each not in busy and (each.width, each.height, each.format) not in shapes
        ]
        self._buffers = [each for each in self._buffers if each not in garbage]
        return garbage

    def dismantle(self) -> list[Framebuffer]:
        """Return all framebuffers, to be closed."""
        buffers, self._buffers, self._uploads = self._buffers, [], {}
        return buffers


def _framebuffers_of(scenes: Sequence[Scene]) -> set[Framebuffer]:
    return {state.framebuffer for scene in scenes for state in scene.planes}


def _choose_format(plane: Plane) -> Format:
    drawable = [each for each in plane.formats if each.is_rgb]
    if not drawable:
        raise UnsupportedError(f"{plane} has no RGB format: show a framebuffer on this layer")
    return min(drawable, key=lambda f: (not f.has_alpha, f != "ARGB8888", f.bits_per_pixel != 32))


def _check_framebuffer(framebuffer: Framebuffer, plane: Plane, alpha: float, turn: int) -> None:
    if framebuffer.format not in plane.formats:
        formats = ", ".join(plane.formats)
        raise UnsupportedError(f"{plane} cannot show {framebuffer.format}, only {formats}")
    if alpha != 1 and "alpha" not in plane.properties:
        raise UnsupportedError(f"{plane} has no alpha of its own, so a framebuffer cannot be faded")
    rotation = plane.properties.get("rotation")
    if turn and (rotation is None or f"rotate-{turn}" not in rotation.choices):
        raise UnsupportedError(f"{plane} cannot turn a framebuffer by {turn} degrees")
