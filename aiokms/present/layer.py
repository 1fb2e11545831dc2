"""A layer: a picture above the frames, which the display hardware blends in."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

from ..errors import ClosedError, InvalidArgumentError
from ..kms.checks import integer, pair
from ..kms.framebuffer import Framebuffer
from ..kms.resource import own
from ..pixels import Image, Rect
from ..pixels.rect import check_rect
from ..pixels.source import Array, check_fraction, check_image
from ..session.parts import DeviceParts

T = TypeVar("T")


class _Setting(Generic[T]):
    """An attribute that is checked when set, and takes effect with the next frame."""

    def __init__(self, default: T, check: Callable[[Any], T]) -> None:
        self._default, self._check = default, check

    def __set_name__(self, _: type, name: str) -> None:
        self._name = name

    def __get__(self, layer: Layer | None, _: type | None = None) -> T:
        return vars(layer).get(self._name, self._default) if layer else self._default

    def __set__(self, layer: Layer, value: T) -> None:
        layer._touch()
        vars(layer)[self._name] = self._check(value)


class Layer:
    """Get one from `Presenter.add_layer`. Every change appears together with the next frame.

    A wrong value raises `InvalidArgumentError`. What only the driver can judge, such as scaling,
    makes that frame's `present` raise `IoctlError`, and the screen stays as it was.
    """

    position = _Setting((0, 0), lambda value: pair(value, "position"))
    """Where its top left corner is. It may be off screen."""
    size: _Setting[tuple[int, int] | None] = _Setting(
        None, lambda value: None if value is None else pair(value, "size", 1)
    )
    """(width, height) on screen, where the hardware can scale. `None`: that of `source`."""
    source: _Setting[Rect | None] = _Setting(
        None, lambda value: None if value is None else check_rect(value)
    )
    """The (x, y, width, height) of the picture that is shown. `None`: all of it."""
    z = _Setting(0, lambda value: integer(value, "z", -(1 << 31)))
    """Higher is in front; among equals, the later added. A cursor is in front of all."""
    alpha = _Setting(1.0, lambda value: check_fraction(value, "alpha"))
    """From 0, unseen, to 1."""
    visible = _Setting(True, bool)

    def __init__(self, parts: DeviceParts, changed: Callable[[], None], cursor: bool) -> None:
        self._parts = parts
        self._changed = changed
        self._cursor = cursor
        self._removed = False
        self._picture: Framebuffer | tuple[Array, str] | None = None

    def _touch(self) -> None:
        if self._removed:
            raise ClosedError("this layer was removed, or its presenter has closed")
        self._changed()

    def show(self, picture: Image | Framebuffer, *, order: str | None = None) -> None:
        """Set the picture: an image as for `Frame.blit`, which is copied, or a framebuffer.

        An image's alpha is straight, and is blended. A framebuffer, such as an imported dma-buf,
        is shown with no copy: leave it alone until a later frame without it is on screen.
        """
        self._touch()
        if isinstance(picture, Framebuffer):
            self._picture = own(self._parts.file, picture, Framebuffer, "the picture")
            return
        array, order = check_image(picture, order)
        if not array.size:
            raise InvalidArgumentError("a layer's picture cannot be empty; set visible = False")
        self._picture = np.array(array), order

    def remove(self) -> None:
        """Take it off the screen with the next frame, and then free its plane and buffers."""
        self._removed = True
        self._changed()

    def _source_within(self, width: int, height: int) -> Rect:
        x, y, w, h = source = self.source or (0, 0, width, height)
        if min(x, y) < 0 or min(w, h) < 1 or x + w > width or y + h > height:
            raise InvalidArgumentError(
                f"a layer's source {source} is not within its picture of {width}x{height}"
            )
        return source

    def __repr__(self) -> str:
        return f"<Layer {'cursor' if self._cursor else 'overlay'} at {self.position}>"
