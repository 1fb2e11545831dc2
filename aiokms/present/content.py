"""What a layer shows: our own copy of an image, or a framebuffer of the user's."""

from __future__ import annotations

import itertools
import weakref

from ..errors import InvalidArgumentError, UnsupportedError
from ..kms.framebuffer import Framebuffer, readable_surface
from ..pixels import Encoding, Format, RgbImage, Surface, YuvImage, write_yuv
from ..pixels.catalog import SPECS

_MOST_COPIES = 12
_serials = itertools.count()


def is_yuv(format: Format) -> bool:
    return format in SPECS and bool(SPECS[format].yuv)


def surface_to_read(framebuffer: Framebuffer) -> Surface:
    """Raises `UnsupportedError` if the CPU cannot read its pixels, or cannot tell their colours."""
    spec = SPECS.get(framebuffer.format)
    if spec is None or not (spec.fields or spec.yuv or spec.grey_bits):
        raise UnsupportedError(f"cannot read {framebuffer!r}: its colours are unknown")
    if framebuffer.modifier:
        raise UnsupportedError(f"cannot read {framebuffer!r}: it is tiled or compressed")
    try:
        return readable_surface(framebuffer)
    except InvalidArgumentError as error:
        raise UnsupportedError(f"cannot read {framebuffer!r}: {error}") from None


class Content:
    """The result of one call of `Layer.show`. Where it has alpha, that is premultiplied."""

    def __init__(
        self,
        memory: Surface | Framebuffer,
        size: tuple[int, int],
        encoding: Encoding = "bt601",
        full_range: bool = False,
    ) -> None:
        self.width, self.height = size
        """The memory of video is a pixel larger where these are odd."""
        self.format, self.encoding, self.full_range = memory.format, encoding, full_range
        self.framebuffer = memory if isinstance(memory, Framebuffer) else None
        self.serial = next(_serials)
        """Stands for it where a reference would keep its memory from being used again."""
        self._memory = memory

    def read(self) -> Surface:
        """Raises `UnsupportedError` if the CPU cannot."""
        if isinstance(self._memory, Framebuffer):
            self._memory = surface_to_read(self._memory)
        return self._memory


class Copies:
    """Copies one layer's images. A video goes round a few pieces of memory."""

    def __init__(self) -> None:
        self._users: dict[Surface, weakref.ref[Content]] = {}

    def copy(self, image: RgbImage | YuvImage) -> Content:
        size = width, height = image.width, image.height
        if not (width and height):
            raise InvalidArgumentError("a layer's picture cannot be empty; set visible = False")
        if isinstance(image, YuvImage):
            across, down = SPECS[image.format].block
            surface = self._spare(image.format, width + -width % across, height + -height % down)
            write_yuv(surface, image)
            content = Content(surface, size, image.encoding, image.full_range)
        else:
            surface = self._spare("ARGB8888" if image.has_alpha else "XRGB8888", width, height)
            surface.blit(image, premultiply=True)
            content = Content(surface, size)
        if len(self._users) < _MOST_COPIES:
            self._users[surface] = weakref.ref(content)
        return content

    def _spare(self, format: str, width: int, height: int) -> Surface:
        for surface, user in list(self._users.items()):
            if (surface.format, surface.width, surface.height) != (format, width, height):
                del self._users[surface]
            elif user() is None:  # No frame on its way to the screen shows it any more.
                del self._users[surface]
                return surface
        return Surface.allocate(format, width, height)
