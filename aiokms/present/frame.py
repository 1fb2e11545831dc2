"""A frame: a back buffer that is the user's until it is presented."""

from __future__ import annotations

from collections.abc import Awaitable, Generator, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from anyio.lowlevel import checkpoint
from numpy.typing import NDArray

from ..errors import ClosedError, InvalidArgumentError, UnsupportedError
from ..events.types import FlipEvent
from ..events.waits import copy_error
from ..kms.checks import HasFileno, descriptor, integer
from ..kms.framebuffer import (
    Framebuffer,
    clip_rects,
)
from ..kms.resource import own
from ..pixels import Format, Image, Rect, Surface

if TYPE_CHECKING:
    from .pipeline import Pipeline
    from .scanout import Placement
    from .swapchain import Slot

_MOST = (1 << 63) - 1


@dataclass(slots=True)
class Options:
    """The arguments of `Frame.present`, checked."""

    damage: Sequence[Rect] | None = None
    due: int | None = None
    hold: int | None = None
    external: Framebuffer | None = None
    fence: int | None = None


PLAIN = Options()


class Frame:
    """Draw into it, then present it. One that is not presented is dropped.

    After that, drawing or presenting raises `ClosedError`. A wrong argument raises
    `InvalidArgumentError`, and the frame can still be used.
    """

    index: int
    """Counts the frames handed out, from 0."""
    time_ns: int
    """When it is predicted to reach the screen, as `time.monotonic_ns()`. Animate by this."""
    sequence: int
    """The refresh that `time_ns` is the time of."""
    age: int
    """How many presented frames old the pixels in it are. 0: they are undefined."""

    def __init__(self, pipeline: Pipeline, slot: Slot, surface: Surface, start_ns: int) -> None:
        self._pipeline = pipeline
        self._slot: Slot | None = slot
        self._surface: Surface | None = surface
        self._shape = slot.chain.frame_shape
        self._start_ns = start_ns
        self._submit_ns = 0
        self._drawn = False
        self._after_a_rest = False
        """Whether the refreshes before its own were skipped on purpose."""
        self._gap = 1
        """How many refreshes after the frame before it it is due."""
        self._options = PLAIN
        self._layers: Sequence[Placement] = ()
        self._flip: FlipEvent | None = None
        self._error: Exception | None = None

    def _open_surface(self) -> Surface:
        if self._surface is None:
            fate = "dropped, or its presenter closed" if self._submit_ns == 0 else "presented"
            raise ClosedError(
                f"frame {self.index} was already {fate}: take the next one from the presenter"
            )
        return self._surface

    def _canvas(self) -> Surface:
        self._drawn = True
        return self._open_surface()

    @property
    def width(self) -> int:
        return self._shape[0]

    @property
    def height(self) -> int:
        return self._shape[1]

    @property
    def format(self) -> Format:
        return self._shape[2]

    @property
    def pixels(self) -> NDArray[Any]:
        """A view of the buffer itself: (height, width, 4) `uint8` as B, G, R, X for XRGB8888.

        Do not write to it once the frame is presented.
        """
        return self._canvas().pixels

    @property
    def memory(self) -> memoryview:
        """The same as flat bytes, `pitch` to a row, for cairo or pygame to draw into."""
        return self._canvas().memory

    @property
    def pitch(self) -> int:
        """Bytes from one row to the next."""
        return self._open_surface().pitch

    def fill(self, color: Sequence[int], rect: Sequence[int] | None = None) -> None:
        """Set all pixels, or those in (x, y, width, height), to (r, g, b) or (r, g, b, a)."""
        self._canvas().fill(color, rect)

    def blit(self, image: Image, at: Sequence[int] = (0, 0), *, order: str | None = None) -> None:
        """Copy a `uint8` array or a Pillow image to (x, y). It clips and converts; no blending.

        An array is RGB, RGBA or grey by its shape, unless `order` says "BGR" or "BGRA".
        """
        self._canvas().blit(image, at, order=order)

    async def present(
        self,
        *,
        damage: Iterable[Sequence[int]] | None = None,
        sequence: int | None = None,
        time_ns: int | None = None,
        hold: int | None = None,
        framebuffer: Framebuffer | None = None,
        fence: int | HasFileno | None = None,
    ) -> FlipEvent:
        """Show the frame, and return once it is on screen. While paused, that waits.

        Cancelling the wait does not take the frame back.

        Args:
            damage: The (x, y, width, height) rectangles in which it differs from the last frame.
            sequence: The refresh to appear at. If that has passed, the event's `missed` says so.
            time_ns: The same, as a time.
            hold: For how many refreshes it stays before the next frame.
            framebuffer: To show in place of the frame's own pixels, such as a GPU's. `rotation`
                does not turn it. Leave it alone until a later frame is on screen.
            fence: A sync file for the display to wait for. Keep it open until the flip.

        Raises:
            FlipTimeoutError: The flip never completed. The presenter resets the display.
            IoctlError: The driver refused, and the screen is as it was.
            DeviceLostError: The card is gone.
        """
        pipeline = self._pipeline
        timed = sequence is not None or time_ns is not None or hold is not None
        if timed or damage is not None or framebuffer is not None or fence is not None:
            pipeline.submit(self, self._check(damage, sequence, time_ns, hold, framebuffer, fence))
        else:
            pipeline.submit(self, PLAIN)
        if self._flip is None and self._error is None and not pipeline.waits.error:
            waker = pipeline.progress.enlist()
            try:
                await waker
            finally:
                pipeline.progress.leave(waker)
        flip = self._flip or await self._landing()
        pipeline.has_just_slept = True
        return flip

    async def _landing(self) -> FlipEvent:
        if self._flip is not None or self._error is not None:
            await checkpoint()
        while self._flip is None:
            if self._error is not None:
                if self._pipeline.failed is self:
                    self._pipeline.failed = None
                raise copy_error(self._error)
            await self._pipeline.progress
        return self._flip

    def submit(
        self,
        *,
        damage: Iterable[Sequence[int]] | None = None,
        sequence: int | None = None,
        time_ns: int | None = None,
        hold: int | None = None,
        framebuffer: Framebuffer | None = None,
        fence: int | HasFileno | None = None,
    ) -> Awaitable[FlipEvent]:
        """`present` without the wait. If nobody awaits an error, the presenter raises it."""
        options = self._check(damage, sequence, time_ns, hold, framebuffer, fence)
        self._pipeline.submit(self, options)
        return _Landing(self)

    def _check(
        self,
        damage: Iterable[Sequence[int]] | None,
        sequence: int | None,
        time_ns: int | None,
        hold: int | None,
        framebuffer: Framebuffer | None,
        fence: int | HasFileno | None,
    ) -> Options:
        due = None if sequence is None else integer(sequence, "sequence", most=_MOST)
        if time_ns is not None:
            if sequence is not None:
                raise InvalidArgumentError("give a sequence or a time, not both")
            due = self._pipeline.pacer.sequence_at(integer(time_ns, "time_ns", most=_MOST))
        if fence is not None and not self._pipeline.parts.file.atomic:
            raise UnsupportedError("fences need atomic modesetting")
        return Options(
            None if damage is None else clip_rects(damage, self.width, self.height),
            due,
            None if hold is None else integer(hold, "hold", 1),
            None if framebuffer is None else self._check_external(framebuffer),
            None if fence is None else descriptor(fence, "fence"),
        )

    def _check_external(self, framebuffer: Framebuffer) -> Framebuffer:
        own(self._pipeline.parts.file, framebuffer, Framebuffer, "framebuffer")
        mode = self._pipeline.scanout.output.mode
        if framebuffer.width < mode.width or framebuffer.height < mode.height:
            raise InvalidArgumentError(
                f"{framebuffer!r} is smaller than {mode}: show it on a layer"
            )
        return framebuffer

    def __repr__(self) -> str:
        return f"<Frame {self.index} {self.width}x{self.height} {self.format}>"


class _Landing:
    """Unlike a coroutine, it can be awaited many times, or never."""

    def __init__(self, frame: Frame) -> None:
        self._frame = frame

    def __await__(self) -> Generator[Any, None, FlipEvent]:
        return self._frame._landing().__await__()
