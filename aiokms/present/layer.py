"""A layer: a picture above the frames."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any, NamedTuple

from ..errors import ClosedError, InvalidArgumentError
from ..kms.checks import integer, pair
from ..kms.file import DrmFile
from ..kms.framebuffer import Framebuffer
from ..kms.plane import Plane
from ..kms.resource import own
from ..pixels import Encoding, Image, Rect, parse_image
from ..pixels.encoding import check_encoding
from ..pixels.rect import check_rect
from ..pixels.source import check_fraction
from .content import Content, Copies

_ORDER = attrgetter("is_cursor", "z", "id")


class LayerState(NamedTuple):
    """What a layer is to look like. It says nothing of planes."""

    id: int
    is_cursor: bool
    picture: Content | None = None
    position: tuple[int, int] = (0, 0)
    size: tuple[int, int] | None = None
    source: Rect | None = None
    z: int = 0
    alpha: float = 1.0
    visible: bool = True

    def source_rect(self) -> Rect:
        assert self.picture is not None
        width, height = self.picture.width, self.picture.height
        x, y, w, h = source = self.source or (0, 0, width, height)
        if min(x, y) < 0 or min(w, h) < 1 or x + w > width or y + h > height:
            raise InvalidArgumentError(
                f"a layer's source {source} is not within its picture of {width}x{height}"
            )
        return source

    def moved_to(self, position: tuple[int, int]) -> LayerState:
        """As `_replace`, which is too slow for a mouse."""
        return tuple.__new__(LayerState, (*self[:3], position, *self[4:]))

    def __str__(self) -> str:
        return f"{'cursor' if self.is_cursor else 'overlay'} layer {self.id} at {self.position}"


class LayerStack:
    """The layers of one presenter, as the user has set them."""

    def __init__(self, on_change: Callable[[], None]) -> None:
        self._on_change = on_change
        self._states: dict[int, LayerState] = {}
        self._next_id = 0
        self._snapshot: tuple[LayerState, ...] | None = ()

    def __contains__(self, id: int) -> bool:
        return id in self._states

    def states(self) -> list[LayerState]:
        """Bottom first."""
        return sorted(self._states.values(), key=_ORDER)

    def snapshot(self) -> tuple[LayerState, ...]:
        """`states`, checked. It is the same object until something changes."""
        if self._snapshot is None:
            states = self.states()
            for state in states:
                if state.source and state.visible and state.picture is not None:
                    state.source_rect()
            self._snapshot = tuple(states)
        return self._snapshot

    def is_unchanged_since(self, snapshot: tuple[LayerState, ...]) -> bool:
        return snapshot is self._snapshot

    def new_state(self, is_cursor: bool) -> LayerState:
        self._next_id += 1
        return LayerState(self._next_id, is_cursor)

    def put(self, state: LayerState) -> None:
        self._states[state.id], self._snapshot = state, None
        self._on_change()

    def remove(self, id: int) -> None:
        if self._states.pop(id, None) is not None:
            self._snapshot = None
            self._on_change()

    def clear(self) -> None:
        self._states, self._snapshot = {}, ()


class Layer:
    """A picture above the frames, such as a logo or a video. See `Presenter.add_layer`.

    Changes appear with the next frame, or with `Presenter.update`. A hardware plane shows the layer
    where one can, and otherwise it is composed in software. A wrong value raises
    `InvalidArgumentError`.
    """

    __slots__ = ("__weakref__", "_copies", "_file", "_plane_of", "_stack", "_state")

    def __init__(
        self,
        file: DrmFile,
        stack: LayerStack,
        state: LayerState,
        plane_of: Callable[[int], Plane | None],
    ) -> None:
        self._file, self._stack, self._state, self._plane_of = file, stack, state, plane_of
        self._copies = Copies()

    def _put(self, state: LayerState) -> None:
        if state.id not in self._stack:
            raise ClosedError("this layer was removed, or its presenter has closed")
        self._state = state
        self._stack.put(state)

    def _change(self, **values: Any) -> None:
        self._put(self._state._replace(**values))

    def show(
        self,
        picture: Image | Framebuffer,
        *,
        order: str | None = None,
        encoding: Encoding = "bt601",
        full_range: bool = False,
    ) -> None:
        """Set the picture: any image that `Frame.blit` takes, or a framebuffer.

        An image is copied, so you may reuse it at once. Its alpha is straight, as in a PNG.

        A framebuffer, such as an imported dma-buf, is not copied: leave it alone until a later
        frame without it is on screen. Its alpha is premultiplied. If it is in a YUV format,
        `encoding` and `full_range` say how to read it.
        """
        check_encoding(encoding, full_range)
        if isinstance(picture, Framebuffer):
            own(self._file, picture, Framebuffer, "the picture")
            content = Content(picture, (picture.width, picture.height), encoding, bool(full_range))
        elif encoding != "bt601" or full_range:
            raise InvalidArgumentError(
                "encoding and full_range are for framebuffers: a YuvImage carries its own"
            )
        else:
            content = self._copies.copy(parse_image(picture, order))
        self._change(picture=content)

    def remove(self) -> None:
        """Take it off the screen with the next frame, and then free its plane and buffers."""
        self._stack.remove(self._state.id)
        self._copies = Copies()

    @property
    def plane(self) -> Plane | None:
        """The plane that shows it, or `None` if it is composed in software or not on screen."""
        return self._plane_of(self._state.id)

    @property
    def position(self) -> tuple[int, int]:
        """Where its top left corner is. It may be off screen."""
        return self._state.position

    @position.setter
    def position(self, value: Sequence[int]) -> None:
        self._put(self._state.moved_to(pair(value, "position")))

    @property
    def size(self) -> tuple[int, int] | None:
        """The (width, height) that it is scaled to, or `None` for no scaling."""
        return self._state.size

    @size.setter
    def size(self, value: Sequence[int] | None) -> None:
        self._change(size=None if value is None else pair(value, "size", 1))

    @property
    def source(self) -> Rect | None:
        """The (x, y, width, height) of the part that is shown, or `None` for all of it."""
        return self._state.source

    @source.setter
    def source(self, value: Sequence[int] | None) -> None:
        self._change(source=None if value is None else check_rect(value))

    @property
    def z(self) -> int:
        """Its place in the stack. A higher one is in front, and so is the later of two equals.

        A cursor is in front of all other layers.
        """
        return self._state.z

    @z.setter
    def z(self, value: int) -> None:
        self._change(z=integer(value, "z", -(1 << 31)))

    @property
    def alpha(self) -> float:
        """Its opacity, from 0 (invisible) to 1."""
        return self._state.alpha

    @alpha.setter
    def alpha(self, value: float) -> None:
        self._change(alpha=check_fraction(value, "alpha"))

    @property
    def visible(self) -> bool:
        return self._state.visible

    @visible.setter
    def visible(self, value: bool) -> None:
        self._change(visible=bool(value))

    def __repr__(self) -> str:
        return f"<Layer {'cursor' if self._state.is_cursor else 'overlay'} at {self.position}>"
