"""A frame: a back buffer that is the user's until it is presented."""

from __future__ import annotations

from collections.abc import Awaitable, Generator, Iterable, Sequence
from typing import Any

from anyio.lowlevel import checkpoint
from numpy.typing import NDArray

from ..errors import ClosedError, InvalidArgumentError, UnsupportedError
from ..events.types import FlipEvent
from ..events.waits import copy_error
from ..kms.checks import HasFileno, descriptor, integer
from ..kms.framebuffer import Framebuffer, clip_rects
from ..kms.resource import own
from ..kms.sync import SyncPoint
from ..pixels import Format, Image, Surface
from .clock import Target
from .output import Output
from .swapchain import Buffer
from .update import PLAIN, Options, Ticket, Update

_MOST = (1 << 63) - 1


class Frame:
    """One picture for the screen. Get it from a `Presenter`, draw into it, and present it.

    If you take the next frame without presenting this one, it is dropped. Once it is presented or
    dropped, using it raises `ClosedError`. A wrong argument raises `InvalidArgumentError`, and the
    frame can still be used.
    """

    index: int
    """Counts the frames handed out, from 0."""
    time_ns: int
    """When it is predicted to reach the screen, as `time.monotonic_ns()`. Animate by this."""
    sequence: int
    """The number of the refresh at which it is predicted to appear."""
    age: int
    """How old its pixels are. With 2 it holds the frame before last; with 0 they are undefined."""

    def __init__(self, output: Output, ticket: Ticket) -> None:
        self._output, self._ticket, self._was_presented = output, ticket, False
        buffer, self.index, _, self.sequence, self.time_ns = ticket
        serial = buffer.canvas.serial
        self.age = serial and buffer.chain.serial - serial

    @property
    def _buffer(self) -> Buffer:
        return self._ticket[0]

    def _check_open(self) -> None:
        if not self._output.is_drawing(self._ticket[1]):
            fate = "presented" if self._was_presented else "dropped, or its presenter closed"
            raise ClosedError(
                f"frame {self.index} was already {fate}: take the next one from the presenter"
            )

    def _canvas(self) -> Surface:
        self._check_open()
        return self._buffer.canvas.open_for_drawing()

    @property
    def width(self) -> int:
        return self._buffer.canvas.width

    @property
    def height(self) -> int:
        return self._buffer.canvas.height

    @property
    def format(self) -> Format:
        return self._buffer.canvas.format

    @property
    def pixels(self) -> NDArray[Any]:
        """A view of the buffer itself: (height, width, 4) `uint8` as B, G, R, X for XRGB8888.

        Do not write to it once the frame is presented.
        """
        return self._canvas().pixels

    @property
    def memory(self) -> memoryview:
        """The frame's pixels as flat bytes, `pitch` to a row, for cairo or pygame to draw into."""
        return self._canvas().memory

    @property
    def pitch(self) -> int:
        """Bytes from one row to the next."""
        self._check_open()
        return self._buffer.canvas.surface.pitch

    def fill(self, color: Sequence[int], rect: Sequence[int] | None = None) -> None:
        """Set all pixels, or those in (x, y, width, height), to (r, g, b) or (r, g, b, a)."""
        self._canvas().fill(color, rect)

    def blit(
        self,
        image: Image,
        at: Sequence[int] = (0, 0),
        *,
        order: str | None = None,
        size: Sequence[int] | None = None,
        source: Sequence[int] | None = None,
        blend: bool = False,
        alpha: float = 1.0,
    ) -> None:
        """Draw an image with its top left corner at (x, y). What falls outside is clipped.

        Args:
            image: A `uint8` array, a Pillow image, a `YuvImage` or one of PyAV's video frames.
            order: An array is RGB, RGBA or grey by its shape, unless this says "BGR" or "BGRA".
            size: The (width, height) to scale it to.
            source: The (x, y, width, height) of the part of the image to draw.
            blend: Let the frame show through where the image is transparent, as a PNG would.
            alpha: Fade the image, from 0 (unseen) to 1.
        """
        self._canvas().blit(
            image, at, order=order, size=size, source=source, blend=blend, alpha=alpha
        )

    async def present(
        self,
        *,
        damage: Iterable[Sequence[int]] | None = None,
        sequence: int | None = None,
        time_ns: int | None = None,
        hold: int | None = None,
        framebuffer: Framebuffer | None = None,
        fence: int | HasFileno | SyncPoint | None = None,
    ) -> FlipEvent:
        """Show the frame, and return once it is on screen.

        While the presenter is paused, this waits. Cancelling the wait does not take the frame back.

        Args:
            damage: The (x, y, width, height) rectangles in which it differs from the last frame.
            sequence: The refresh to appear at. If that has passed, the event's `missed` says so.
            time_ns: The time to appear at, as `time.monotonic_ns()`. It appears at the first
                refresh from then on, or at one up to a quarter of a refresh earlier.
            hold: For how many refreshes it stays before the next frame.
            framebuffer: A picture to show in place of the frame's own pixels, such as a GPU's.
                `rotation` does not turn it. Leave it alone until a later frame is on screen.
            fence: What the display waits for: a sync file, a `SyncObject` or a point on one.
                Keep it open until the flip.

        Raises:
            FlipTimeoutError: The flip never completed. The presenter resets the display.
            IoctlError: The driver refused, and the screen is as it was.
            DeviceLostError: The card is gone.
        """
        output, ticket = self._output, self._ticket
        if (
            output.steady.drawing is ticket
            and damage is None
            and sequence is None
            and time_ns is None
            and hold is None
            and framebuffer is None
            and fence is None
        ):
            self._was_presented = True
            result = await output.steady.send(ticket)
            return result if type(result) is FlipEvent else await flip_of(output, result)
        update = self._submit(damage, sequence, time_ns, hold, framebuffer, fence)
        return await flip_of(output, update)

    def submit(
        self,
        *,
        damage: Iterable[Sequence[int]] | None = None,
        sequence: int | None = None,
        time_ns: int | None = None,
        hold: int | None = None,
        framebuffer: Framebuffer | None = None,
        fence: int | HasFileno | SyncPoint | None = None,
    ) -> Awaitable[FlipEvent]:
        """Like `present`, but return at once, so that you can draw the next frame meanwhile.

        Await the result for the flip. If the flip fails and nobody awaits it, the presenter raises
        the error when it is next used or closed.
        """
        update = self._submit(damage, sequence, time_ns, hold, framebuffer, fence)
        return PendingFlip(self._output, update)

    def _submit(
        self,
        damage: Iterable[Sequence[int]] | None,
        sequence: int | None,
        time_ns: int | None,
        hold: int | None,
        framebuffer: Framebuffer | None,
        fence: int | HasFileno | SyncPoint | None,
    ) -> Update:
        self._check_open()
        if sequence is not None and time_ns is not None:
            raise InvalidArgumentError("give a sequence or a time, not both")
        target = None
        if time_ns is not None:
            target = Target(integer(time_ns, "time_ns", most=_MOST))
        elif sequence is not None:
            target = self._output.queue.target_for(integer(sequence, "sequence", most=_MOST))
        if fence is not None and not self._output.parts.file.atomic:
            raise UnsupportedError(
                "fence= needs atomic modesetting, which this device is not using"
            )
        options = Options(
            None if damage is None else clip_rects(damage, self.width, self.height),
            target,
            None if hold is None else integer(hold, "hold", 1),
            None if framebuffer is None else self._check_external(framebuffer),
            None if fence is None or isinstance(fence, SyncPoint) else descriptor(fence, "fence"),
        )
        sync_point = fence if isinstance(fence, SyncPoint) else None
        update = self._output.submit(PLAIN if options == PLAIN else options, sync_point)
        self._was_presented = True
        return update

    def _check_external(self, framebuffer: Framebuffer) -> Framebuffer:
        own(self._output.parts.file, framebuffer, Framebuffer, "framebuffer")
        mode = self._output.scanout.config.mode
        if framebuffer.width < mode.width or framebuffer.height < mode.height:
            raise InvalidArgumentError(
                f"{framebuffer!r} is smaller than {mode}: show it on a layer"
            )
        return framebuffer

    def __repr__(self) -> str:
        return f"<Frame {self.index} {self.width}x{self.height} {self.format}>"


async def flip_of(output: Output, update: Update) -> FlipEvent:
    """Wait until an update is on screen, or raise its error."""
    if update.flip is None and update.error is None:
        waker = output.parts.dispatcher.loop.make_waker()
        update.add_waker(waker)
        try:
            await waker
        except BaseException:
            update.remove_waker(waker)
            raise
    else:
        await checkpoint()
    if update.error is not None:
        output.queue.mark_reported(update)
        raise copy_error(update.error)
    return update.flip  # type: ignore[return-value]


class PendingFlip:
    """Unlike a coroutine, it can be awaited many times, or never."""

    def __init__(self, output: Output, update: Update) -> None:
        self._arguments = output, update

    def __await__(self) -> Generator[Any, None, FlipEvent]:
        return flip_of(*self._arguments).__await__()
