"""Drawing a mirror's picture in software, in a worker thread."""

from __future__ import annotations

from collections.abc import Mapping, Sequence, Set
from functools import cached_property
from typing import NamedTuple

from ..errors import UnsupportedError
from ..kms.framebuffer import Framebuffer
from ..pixels import Layer, Surface, draw, rotate_rect
from .content import Content, surface_to_read
from .fitting import Fitting, rect_of
from .layer import LayerState


class Original(NamedTuple):
    """What the first display shows."""

    key: object
    """It is the same for as long as the frame is, whatever the layers do."""
    frame: Framebuffer
    layers: Sequence[LayerState]

    def framebuffers(self) -> set[Framebuffer]:
        contents = (each.picture for each in self.layers if each.picture and each.visible)
        return {self.frame, *(each.framebuffer for each in contents if each.framebuffer)}


class Job:
    """One picture to draw. Raises `UnsupportedError` if the CPU cannot read the frame.

    The user's framebuffers are the user's again once the first display has left them, and nothing
    may delay that. So they are copied before all else, and a copy that ends too late is dropped.
    """

    def __init__(self, original: Original, fitting: Fitting, borrowed: Set[Framebuffer]) -> None:
        self.key, self.frame = original.key, original.frame
        self.pixels = surface_to_read(original.frame)
        self.layers: list[LayerState] = []
        self.contents: dict[Content, Surface] = {}
        self.obstacle: Exception | None = None
        """Why a layer is left out."""
        for layer in fitting.place(original.layers):
            assert layer.picture is not None
            try:
                self.contents[layer.picture] = layer.picture.read()
                self.layers.append(layer)
            except UnsupportedError as error:
                self.obstacle = error
        self._users = original.framebuffers() - borrowed
        self._taken_back: frozenset[Framebuffer] = frozenset()

    def note_on_screen(self, framebuffers: Set[Framebuffer]) -> None:
        """Call on the loop after each flip of the first display, before the user learns of it."""
        self._taken_back |= self._users - framebuffers

    def may_read(self, framebuffer: Framebuffer) -> bool:
        return framebuffer not in self._taken_back


class Replica:
    """It runs one job at a time, and keeps what the next may need again."""

    def __init__(self, fitting: Fitting) -> None:
        self._fitting, self._turn = fitting, fitting.mirror.rotation
        self._area = rotate_rect(fitting.area, *fitting.mirror.size, self._turn)
        self._frame: Surface | None = None
        self._copies: Mapping[Content, Surface] = {}
        self._copied_key: object = None
        self._scaled_key: object = None

    @cached_property
    def _background(self) -> Surface:
        """The frame alone, scaled, so that a layer which moves does not need that again."""
        return self._allocate()

    @cached_property
    def _workspace(self) -> Surface:
        """Blending reads, and display memory can be very slow to read."""
        return self._allocate()

    def _allocate(self) -> Surface:
        mirror = self._fitting.mirror
        return Surface.allocate(mirror.format, mirror.mode.width, mirror.mode.height)

    def paint(self, job: Job, target: Surface, clear: bool) -> bool:
        """Return false, with `target` as it was, if the user has taken a framebuffer back."""
        if not (self._copy_frame(job) and self._copy_layers(job)):
            return False
        if clear:
            target.fill((0, 0, 0))
        if not job.layers:
            self._scale_frame(target)
            return True
        if self._scaled_key != job.key:
            self._scale_frame(self._background)
            self._scaled_key = job.key
        self._workspace.copy_from(self._background, self._area)
        for layer in job.layers:
            draw(self._workspace, self._layer(layer, job), self._area)
        target.copy_from(self._workspace, self._area)
        return True

    def _copy_frame(self, job: Job) -> bool:
        if self._copied_key != job.key:
            self._copied_key, self._frame = None, _copy(job, job.frame, job.pixels, self._frame)
            if self._frame is None:
                return False
            self._copied_key = job.key
        return True

    def _copy_layers(self, job: Job) -> bool:
        copies = {}
        for content, pixels in job.contents.items():
            if content.framebuffer is not None:
                copy = self._copies.get(content) or _copy(job, content.framebuffer, pixels, None)
                if copy is None:
                    return False
                copies[content] = copy
        self._copies = copies
        return True

    def _scale_frame(self, target: Surface) -> None:
        assert self._frame is not None
        first = self._fitting.first
        whole, turn = (0, 0, first.mode.width, first.mode.height), self._turn - first.rotation
        if self._frame.format.has_alpha:  # A display shows it over black.
            target.fill((0, 0, 0), self._area)
        draw(target, Layer(self._frame, whole, self._area, rotation=turn % 360))

    def _layer(self, layer: LayerState, job: Job) -> Layer:
        content = layer.picture
        assert content is not None
        return Layer(
            self._copies.get(content) or job.contents[content],
            layer.source_rect(),
            rotate_rect(rect_of(layer), *self._fitting.mirror.size, self._turn),
            layer.alpha,
            rotation=self._turn,
            encoding=content.encoding,
            full_range=content.full_range,
        )


def _copy(job: Job, source: Framebuffer, pixels: Surface, spare: Surface | None) -> Surface | None:
    if not job.may_read(source):
        return None
    shape = pixels.format, pixels.width, pixels.height
    if spare is None or (spare.format, spare.width, spare.height) != shape:
        spare = Surface.allocate(*shape)
    spare.copy_from(pixels)
    return spare if job.may_read(source) else None
