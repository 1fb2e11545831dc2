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

_Read = Callable[[Surface, Rect], None]
"""Copies a part of the frame to a surface."""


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


class _Cut(NamedTuple):
    """All that decides a layer's pixels, wherever it lies and however faint it is."""

    serial: int
    source: Rect
    size: tuple[int, int]


class Composer:
    """For one mode, and for as long as every commit has something to compose."""

    def __init__(self, file: DrmFile, config: OutputConfig) -> None:
        self._file, self._rotation = file, config.rotation
        self._format = config.format if config.format.is_rgb else Format("XRGB8888")
        self._screen: Rect = 0, 0, config.mode.width, config.mode.height
        self._stale: dict[Framebuffer, list[Rect]] = {}
        """For each of our buffers, where it differs from the latest composition."""
        self._latest: Framebuffer | None = None
        self._sheets: dict[_Cut, Sheet] = {}
        self._shown: set[tuple[Sheet, int, int]] = set()
        """The layers of the latest composition, each with its `z` and its id."""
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
        return Sheet.of(Layer(self._workspace, self._screen, self._screen))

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
        sheets, before = self._sheets_of(sprites), self._shown
        pairs = zip(sheets, sprites, strict=True)
        self._shown = {(sheet, sprite.layer.z, sprite.layer.id) for sheet, sprite in pairs}
        moved = (overlap(each[0].destination, self._screen) for each in before ^ self._shown)
        changed = merged([*self._changed, *filter(None, moved)])
        self._stale = {each: merged([*stale, *changed]) for each, stale in self._stale.items()}
        damage = changed if busy and busy[-1] is self._latest else None
        if self._latest is None or self._stale[self._latest]:
            self._latest = self._spare(busy)
        # A frame that is all new may never be needed again, so it is not worth a copy.
        is_all_new = self._screen in self._changed
        read = background.copy_to if is_all_new else partial(self._read_copy, background)
        return Composition(self._latest, damage, partial(self._paint, self._latest, read, sheets))

    def _sheets_of(self, sprites: Sequence[Sprite]) -> list[Sheet]:
        """A layer that only moves or fades keeps its reader."""
        before, self._sheets, sheets = self._sheets, {}, []
        for sprite in sprites:
            layer, content, source, destination = sprite
            cut = _Cut(content.serial, source, destination[2:])
            self._sheets[cut] = sheet = before.get(cut) or Sheet.of(self._layer(sprite))
            sheets.append(Sheet(sheet.reader, sheet.has_alpha, destination, layer.alpha))
        return sheets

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

    def _paint(self, framebuffer: Framebuffer, read: _Read, layers: Sequence[Sheet]) -> None:
        target = surface_of(framebuffer)
        for rect in self._stale[framebuffer]:
            for part, stack in _pieces(rect, layers):
                self._paint_piece(target, read, stack, part)
        self._stale[framebuffer] = []

    def _paint_piece(
        self, target: Surface, read: _Read, layers: Sequence[Sheet], rect: Rect
    ) -> None:
        if not layers or layers[-1].is_opaque:
            _draw_all(target, read, layers, rect)
        elif len(layers) == 2 and _begins_with_pair(target, layers, rect):
            draw_over(target, layers[0], layers[1], rect)
        elif can_draw_over(target):
            _draw_all(self._workspace, read, layers[:-1], rect)
            draw_over(target, self._workspace_as_layer, layers[-1], rect)
        else:
            _draw_all(self._workspace, read, layers, rect)
            target.copy_from(self._workspace, rect)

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


def _pieces(rect: Rect, layers: Sequence[Sheet]) -> Iterator[tuple[Rect, list[Sheet]]]:
    """Cut `rect` into pieces, each with the layers seen in it. The last covers its piece whole."""
    pending = [(rect, layers)]
    while pending:
        rect, layers = pending.pop()
        seen = _seen_in(rect, layers)
        part = overlap(seen[-1].destination, rect) if seen else rect
        assert part is not None
        if part == rect:
            yield rect, seen
        else:
            yield part, _seen_in(part, seen)
            pending += [(each, seen[:-1]) for each in without(rect, [part])]


def _seen_in(rect: Rect, layers: Sequence[Sheet]) -> list[Sheet]:
    """Those that reach into `rect`, but for what one layer hides whole."""
    seen = []
    for layer in reversed(layers):
        if part := overlap(layer.destination, rect):
            seen.append(layer)
            if part == rect and layer.is_opaque:
                break
    return seen[::-1]


def _draw_all(target: Surface, read: _Read, layers: Sequence[Sheet], rect: Rect) -> None:
    """Draw the frame, unless it is hidden, and the layers that are seen in `rect`."""
    if _begins_with_pair(target, layers, rect):
        draw_over(target, layers[0], layers[1], rect)
        layers = layers[2:]
    elif not (layers and _hides(layers[0], rect)):
        read(target, rect)
    for layer in layers:
        if part := overlap(layer.destination, rect):
            layer.draw(target, part)


def _begins_with_pair(target: Surface, layers: Sequence[Sheet], rect: Rect) -> bool:
    """Whether `draw_over` can do the first two."""
    is_pair = len(layers) > 1 and _hides(layers[0], rect) and _covers(layers[1], rect)
    return is_pair and can_draw_over(target)


def _hides(layer: Sheet, rect: Rect) -> bool:
    return layer.is_opaque and _covers(layer, rect)


def _covers(layer: Sheet, rect: Rect) -> bool:
    return overlap(layer.destination, rect) == rect
