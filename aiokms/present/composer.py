"""Composing a frame and the layers that have no plane, into buffers of our own.

Display memory can be very slow to read. So a frame's pixels are read at most twice, blending is
done in ordinary memory, and our own buffers are only written.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

from ..kms.file import DrmFile
from ..kms.framebuffer import Framebuffer, create_framebuffer, surface_of
from ..pixels import Format, Layer, Rect, Surface, draw, rotate_rect
from ..pixels.sheets import Sheet, can_draw_over, draw_over
from .config import OutputConfig
from .demands import Sprite
from .regions import merged, overlap, without


class Background(NamedTuple):
    """A frame's pixels, and by how much they must still be turned."""

    surface: Surface
    rotation: int = 0

    def copy_to(self, target: Surface, rect: Rect) -> None:
        surface, whole = self.surface, (0, 0, target.width, target.height)
        size = whole[:1:-1] if self.rotation % 180 else whole[2:]
        if surface.format == target.format and (surface.width, surface.height) == size:
            upright = rotate_rect(rect, *whole[2:], -self.rotation % 360)
            target.copy_from(surface, upright, rotation=self.rotation)
        else:
            source = 0, 0, size[0], size[1]
            draw(target, Layer(surface, source, whole, blend="none", rotation=self.rotation), rect)


class Composition(NamedTuple):
    framebuffer: Framebuffer
    damage: list[Rect] | None
    """Where it differs from what is on screen. `None`: anywhere."""
    paint: Callable[[], None]
    """Call it before the framebuffer is shown."""


class _Mark(NamedTuple):
    """All that decides which pixels a layer adds."""

    destination: Rect
    serial: int
    source: Rect
    alpha: float
    order: tuple[int, int]


class Composer:
    """For one mode, and for as long as every commit has something to compose."""

    def __init__(self, file: DrmFile, config: OutputConfig) -> None:
        self._file, self._rotation = file, config.rotation
        self._format = config.format if config.format.is_rgb else Format("XRGB8888")
        self._screen: Rect = 0, 0, config.mode.width, config.mode.height
        self._stale: dict[Framebuffer, list[Rect]] = {}
        """For each of our buffers, where it differs from the latest composition."""
        self._latest: Framebuffer | None = None
        self._layers: dict[_Mark, Sheet] = {}
        """Those of the latest composition, bottom first."""
        self._frame: Framebuffer | None = None
        self._changed: list[Rect] = []
        """Where the frame differs from the one before."""
        self._stale_in_copy: list[Rect] = [self._screen]

    @property
    def framebuffers(self) -> list[Framebuffer]:
        return list(self._stale)

    @cached_property
    def _copy(self) -> Surface:
        """The frame, in memory that is quick to read."""
        return Surface.allocate(self._format, *self._screen[2:])

    @cached_property
    def _workspace(self) -> Surface:
        return Surface.allocate(self._format, *self._screen[2:])

    @cached_property
    def _workspace_as_layer(self) -> Sheet:
        return Sheet(Layer(self._workspace, self._screen, self._screen))

    def note_frame(self, frame: Framebuffer, damage: Sequence[Rect] | None, is_new: bool) -> None:
        """Call before `compose`. `damage` is how a new frame differs from the one before."""
        if not is_new:
            damage = () if frame is self._frame else None
        self._frame = frame
        self._changed = [self._screen] if damage is None else list(damage)
        self._stale_in_copy = merged([*self._stale_in_copy, *self._changed])

    def compose(
        self, background: Background, sprites: Sequence[Sprite], busy: Sequence[Framebuffer]
    ) -> Composition:
        """`sprites` are bottom first. `busy` are left alone, and the last is on screen."""
        before, marks = self._layers, [(_mark(each), each) for each in sprites]
        self._layers = {mark: before.get(mark) or Sheet(self._layer(each)) for mark, each in marks}
        moved = (overlap(e.destination, self._screen) for e in before.keys() ^ self._layers.keys())
        changed = merged([*self._changed, *filter(None, moved)])
        self._stale = {each: merged([*stale, *changed]) for each, stale in self._stale.items()}
        damage = changed if busy and busy[-1] is self._latest else None
        if self._latest is None or self._stale[self._latest]:
            self._latest = self._spare(busy)
        # A frame that is all new may never be needed again, so it is not worth a copy.
        is_all_new = self._screen in self._changed
        read = background.copy_to if is_all_new else partial(self._read_copy, background)
        paint = partial(self._paint, self._latest, read, [*self._layers.values()])
        return Composition(self._latest, damage, paint)

    def _spare(self, busy: Sequence[Framebuffer]) -> Framebuffer:
        spare = next((each for each in self._stale if each not in busy), None)
        if spare is None:
            self._latest = None  # In case there is no memory.
            spare = create_framebuffer(self._file, *self._screen[2:], self._format)
            self._stale[spare] = [self._screen]
        return spare

    def _read_copy(self, background: Background, target: Surface, rect: Rect) -> None:
        for stale in self._stale_in_copy:
            background.copy_to(self._copy, stale)
        self._stale_in_copy = []
        target.copy_from(self._copy, rect)

    def _paint(
        self,
        framebuffer: Framebuffer,
        read: Callable[[Surface, Rect], None],
        layers: Sequence[Sheet],
    ) -> None:
        target = surface_of(framebuffer)
        for rect in self._stale[framebuffer]:
            for part, stack in _pieces(rect, layers):
                self._paint_piece(target, read, stack, part)
        self._stale[framebuffer] = []

    def _paint_piece(
        self,
        target: Surface,
        read: Callable[[Surface, Rect], None],
        layers: Sequence[Sheet],
        rect: Rect,
    ) -> None:
        if not layers or layers[-1].is_opaque:
            _draw_all(target, read, layers, rect)
        elif not can_draw_over(target):
            _draw_all(self._workspace, read, layers, rect)
            target.copy_from(self._workspace, rect)
        elif len(layers) > 1 and _hides(layers[-2], rect):
            draw_over(target, layers[-2], layers[-1], rect)
        else:
            _draw_all(self._workspace, read, layers[:-1], rect)
            draw_over(target, self._workspace_as_layer, layers[-1], rect)

    def _layer(self, sprite: Sprite) -> Layer:
        layer, content, source, destination = sprite
        return Layer(
            content.read(),
            source,
            destination,
            layer.alpha,
            rotation=self._rotation,
            encoding=content.encoding,
            full_range=content.full_range,
        )


def _mark(sprite: Sprite) -> _Mark:
    layer, content, source, destination = sprite
    return _Mark(destination, content.serial, source, layer.alpha, (layer.z, layer.id))


def _hides(layer: Sheet, rect: Rect) -> bool:
    return layer.is_opaque and overlap(layer.destination, rect) == rect


def _pieces(rect: Rect, layers: Sequence[Sheet]) -> Iterator[tuple[Rect, list[Sheet]]]:
    """Cut `rect` into pieces, each with the layers in it, of which the last covers it whole."""
    pending = [(rect, layers)]
    while pending:
        rect, layers = pending.pop()
        inside = [each for each in layers if overlap(each.destination, rect)]
        part = overlap(inside[-1].destination, rect) if inside else rect
        assert part is not None
        yield part, inside
        pending += [(each, inside[:-1]) for each in without(rect, [part])]


def _draw_all(
    target: Surface, read: Callable[[Surface, Rect], None], layers: Sequence[Sheet], rect: Rect
) -> None:
    """Draw the frame and the layers within `rect`, but nothing that one layer hides whole."""
    seen: list[Sheet] = []
    for layer in reversed(layers):
        if part := overlap(layer.destination, rect):
            seen.append(layer)
            if part == rect and layer.is_opaque:
                break
    else:
        read(target, rect)
    for each in reversed(seen):
        draw(target, each.layer, rect)
