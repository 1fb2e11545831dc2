"""One change to an output, from the moment a frame is handed out until it has left the screen."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ..events.commits import KernelCommit
from ..events.loop import Waker
from ..events.types import FlipEvent
from ..kms.framebuffer import Framebuffer
from ..pixels import Rect
from .clock import Target
from .layer import LayerState
from .scene import Scene
from .swapchain import Buffer, Painter, Picture


class Options(NamedTuple):
    """The arguments of `Frame.present`, checked."""

    damage: Sequence[Rect] | None = None
    target: Target | None = None
    hold: int | None = None
    framebuffer: Framebuffer | None = None
    fence: int | None = None
    paint: Painter | None = None
    """Draws the frame again, for another display."""


PLAIN = Options()

Ticket = tuple[Buffer, int, int, int, int]
"""A frame as it is handed out: its buffer, index, start time, and predicted sequence and time.

It is a plain tuple, since making an object would cost a steady frame a tenth more.
"""


class Update:
    """A frame or, with an `index` of `None`, a change that keeps the picture.

    `FrameQueue` writes it, and its place in that queue is its state.
    """

    ticket: Ticket
    """Frames only."""
    options = PLAIN
    layers: tuple[LayerState, ...] = ()
    swap_interval: float = 1
    """For how many refreshes it is to stay."""
    submit_ns: int | None = None
    sent_ns = 0
    due_ns: int | None = None
    """The time of the refresh that it was held back for, if any."""
    scene: Scene | None = None
    """What the kernel was told to show."""
    commit: KernelCommit | None = None
    merged: Update | None = None
    """A change of layers that goes to the screen with it."""
    retried = False
    """Whether it has failed once, and the mode was set again for it."""
    flip: FlipEvent | None = None
    late = 0
    error: Exception | None = None
    wakers: tuple[Waker, ...] = ()
    """The tasks that wait for its `flip` or `error`."""

    def __init__(
        self,
        picture: Picture,
        index: int | None = None,
        start_ns: int = 0,
        sequence: int = 0,
        time_ns: int = 0,
        epoch: int = 0,
    ) -> None:
        self.picture = picture
        self.index = index
        self.start_ns = start_ns
        self.sequence = sequence
        self.time_ns = time_ns
        """With `sequence` and `epoch`: the refresh that was predicted for it."""
        self.epoch = epoch

    @property
    def is_settled(self) -> bool:
        return self.flip is not None or self.error is not None

    def add_waker(self, waker: Waker) -> None:
        self.wakers += (waker,)

    def remove_waker(self, waker: Waker) -> None:
        self.wakers = tuple(each for each in self.wakers if each is not waker)
