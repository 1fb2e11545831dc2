"""The buffers that frames are drawn into, and the shadow that may stand in for them."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack

import numpy as np

from ..kms.file import DrmFile
from ..kms.framebuffer import Framebuffer, create_framebuffer, surface_of
from ..kms.resource import close_resource
from ..pixels import Rect, Surface, rotate_rect
from .config import OutputConfig

_MOST_STALE_RECTS = 64

Painter = Callable[[Surface], None]


class Canvas:
    """What a frame is drawn into: a buffer's own pixels, or the shadow."""

    def __init__(self, surface: Surface) -> None:
        self.surface = surface
        self.width, self.height, self.format = surface.width, surface.height, surface.format
        self.serial = 0
        """The number of the presented frame that it holds, or 0 for none."""

    def open_for_drawing(self) -> Surface:
        self.serial = 0  # If the frame is dropped, these pixels are no longer any frame's.
        return self.surface


class Buffer:
    """A framebuffer of a swapchain. It is free when no update refers to it, and it is not lent."""

    successor: Buffer
    """The next in the ring."""

    def __init__(self, chain: Swapchain, framebuffer: Framebuffer, shadow: Canvas | None) -> None:
        self.chain = chain
        self.framebuffer = framebuffer
        self.canvas = shadow or Canvas(surface_of(framebuffer))
        self.stale: list[Rect] | None = None
        """Where it differs from the shadow. `None`: anywhere."""
        self.paint: Painter | None = None
        """What drew its picture, if that can draw it again at another size."""
        self.borrowers: set[object] = set()
        """Whoever else shows it or reads it."""


Picture = Buffer | Framebuffer
"""What the primary plane shows: a buffer of ours, or a framebuffer of the user's."""


def framebuffer_of(picture: Picture) -> Framebuffer:
    return picture.framebuffer if isinstance(picture, Buffer) else picture


def close_all(framebuffers: Collection[Framebuffer]) -> None:
    """Close each, even if one fails. This can sleep in the kernel."""
    with ExitStack() as stack:
        for framebuffer in framebuffers:
            stack.callback(close_resource, framebuffer)


class Swapchain:
    """Making one can sleep in the kernel."""

    def __init__(self, file: DrmFile, config: OutputConfig, count: int, shadow: bool) -> None:
        self._file, self._config = file, config
        self.serial = 1
        """The number of the next frame to be presented."""
        self._shadow: Canvas | None = None
        if shadow or config.rotation:
            self._shadow = Canvas(Surface.allocate(config.format, *config.size))
        self._buffers: list[Buffer] = []
        self.extend(self.allocate(count))

    def allocate(self, count: int) -> list[Buffer]:
        """Make buffers for `extend`: all of them, or none. This can sleep in the kernel."""
        mode, buffers = self._config.mode, []
        with ExitStack() as undo:
            for _ in range(count):
                made = create_framebuffer(self._file, mode.width, mode.height, self._config.format)
                undo.callback(close_resource, made)
                buffers.append(Buffer(self, made, self._shadow))
            undo.pop_all()
        return buffers

    def extend(self, buffers: Sequence[Buffer]) -> None:
        """Add to the ring. The steady path must be closed."""
        self._buffers += buffers
        for index, buffer in enumerate(self._buffers):
            buffer.successor = self._buffers[(index + 1) % len(self._buffers)]

    def __len__(self) -> int:
        return len(self._buffers)

    def __iter__(self) -> Iterator[Buffer]:
        return iter(self._buffers)

    def is_lent(self) -> bool:
        return any(buffer.borrowers for buffer in self._buffers)

    def suits(self, config: OutputConfig) -> bool:
        ours = self._config
        is_same_size = config.size == ours.size and config.rotation == ours.rotation
        return is_same_size and config.format == ours.format

    def first_buffer(self) -> Buffer:
        return self._buffers[0]

    def free_buffer(self, in_use: Sequence[Picture | None]) -> Buffer | None:
        """The first free one in the ring after the last of `in_use`, which is the newest."""
        ours = [each for each in in_use if isinstance(each, Buffer) and each.chain is self]
        buffer = ours[-1].successor if ours else self._buffers[0]
        for _ in self._buffers:
            if buffer not in ours and not buffer.borrowers:
                return buffer
            buffer = buffer.successor
        return None

    def finish(
        self, buffer: Buffer, damage: Sequence[Rect] | None, paint: Painter | None = None
    ) -> Sequence[Rect] | None:
        """Make a buffer hold the frame that was drawn. Return the damage as the display sees it."""
        buffer.canvas.serial, buffer.paint = self.serial, paint
        self.serial += 1
        if self._shadow is None:
            return damage
        for each in self._buffers:
            if damage is None or each.stale is None or len(each.stale) > _MOST_STALE_RECTS:
                each.stale = None
            else:
                each.stale += damage
        surface, rotation = surface_of(buffer.framebuffer), self._config.rotation
        for rect in [None] if buffer.stale is None else set(buffer.stale):
            surface.copy_from(self._shadow.surface, rect, rotation=rotation)
        buffer.stale = []
        return damage and [rotate_rect(rect, *self._config.size, rotation) for rect in damage]

    def skip(self) -> None:
        """Count a frame that was shown from elsewhere. The next frame's damage is from that."""
        self.serial += 1
        for each in self._buffers:
            each.stale = None

    def upright(self, buffer: Buffer) -> np.ndarray:
        """A copy of a buffer's picture as the user drew it, in RGB."""
        return np.rot90(surface_of(buffer.framebuffer).to_rgb(), -self._config.rotation // 90)

    def adopt(self, buffer: Buffer, old: Buffer) -> None:
        """Fill a free buffer from an earlier swapchain: drawn again, or as much as fits."""
        surface = surface_of(buffer.framebuffer)
        upright = Surface.allocate(self._config.format, *self._config.size)
        if old.paint is None:
            upright.blit(old.chain.upright(old))
        else:
            old.paint(upright)
        surface.copy_from(upright, rotation=self._config.rotation)
        buffer.stale, buffer.paint = None, old.paint
        if self._shadow is None:
            buffer.canvas.serial = 0

    def dismantle(self) -> list[Framebuffer]:
        """Let go of all pixels, and return the framebuffers for `close_all`."""
        buffers, self._buffers = self._buffers, []
        for buffer in buffers:
            vars(buffer.canvas).pop("surface", None)  # Its views would keep the mapping.
            buffer.paint = None
        return [buffer.framebuffer for buffer in buffers]
