"""The buffers that frames are drawn into, and the shadow that may stand in for them."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence

from ..kms.framebuffer import (
    Framebuffer,
    create_framebuffer,
    surface_of,
)
from ..kms.resource import close_resource
from ..pixels import Format, Rect, Surface, rotate_rect
from ..session.parts import DeviceParts
from .output import Output

_MOST_STALE_RECTS = 64


class Canvas:
    """Pixels, and the number of the frame that they last held (0: none, or spoilt)."""

    def __init__(self, surface: Surface) -> None:
        self.surface = surface
        self.serial = 0


class Slot(Canvas):
    """A buffer that the display can show."""

    def __init__(self, chain: Swapchain, framebuffer: Framebuffer) -> None:
        super().__init__(surface_of(framebuffer))
        self.chain = chain
        self.framebuffer = framebuffer
        self.stale: list[Rect] | None = None
        """Where it differs from the shadow. `None`: anywhere."""


class Swapchain:
    """Making and closing one can sleep in the kernel."""

    def __init__(self, parts: DeviceParts, output: Output, count: int, shadow: bool) -> None:
        self._shape = _shape(output)
        self._size, self._rotation = output.size, output.rotation
        self.frame_shape = (*output.size, output.format)
        self._slots: list[Slot] = []
        self.serial = 1
        """The number of the next frame to be presented."""
        self.shadow: Canvas | None = None
        if shadow or output.rotation:
            self.shadow = Canvas(Surface.allocate(output.format, *output.size))
        try:
            for _ in range(count):
                self._slots.append(Slot(self, create_framebuffer(parts.file, *self._shape[:3])))
        except BaseException:
            self.close()
            raise
        self.free = deque(self._slots)

    def suits(self, output: Output) -> bool:
        return _shape(output) == self._shape

    def finish(self, slot: Slot, damage: Sequence[Rect] | None) -> Sequence[Rect] | None:
        """Make a slot hold the frame that was drawn. Return the damage as the display sees it."""
        (self.shadow or slot).serial = self.serial
        self.serial += 1
        if self.shadow is None:
            return damage
        for each in self._slots:
            if damage is None or each.stale is None or len(each.stale) > _MOST_STALE_RECTS:
                each.stale = None
            else:
                each.stale += damage
        for rect in [None] if slot.stale is None else set(slot.stale):
            slot.surface.copy_from(self.shadow.surface, rect, rotation=self._rotation)
        slot.stale = []
        return damage and [rotate_rect(rect, *self._size, self._rotation) for rect in damage]

    def skip(self) -> None:
        """Count a frame that was shown from elsewhere, after which damage tells nothing."""
        self.serial += 1
        for each in self._slots:
            each.stale = None

    def give_back(self, slot: Slot, spoilt: bool) -> None:
        """Take back the slot of a frame that will not be shown."""
        if slot.chain is self:
            self.free.appendleft(slot)
            if spoilt:
                (self.shadow or slot).serial = 0

    def adopt(self, old: Slot | None) -> Slot:
        """Take a slot, with as much as fits of a picture from an earlier swapchain."""
        slot = self.free.popleft()
        slot.serial, slot.stale = 0, None
        slot.surface.fill((0, 0, 0))
        if old is not None:
            slot.surface.blit(old.surface.to_rgb())
        return slot

    def adopt_frame(self, drawn: Surface) -> Slot:
        """As `adopt` and `finish`, for a frame that was drawn for an earlier swapchain."""
        slot = self.adopt(None)
        (self.shadow or slot).surface.blit(drawn.to_rgb())
        self.finish(slot, None)
        return slot

    def close(self) -> None:
        while self._slots:
            slot = self._slots.pop()
            del slot.surface  # Its views would keep the mapping.
            close_resource(slot.framebuffer)


def _shape(output: Output) -> tuple[int, int, Format, int]:
    return output.mode.width, output.mode.height, output.format, output.rotation
