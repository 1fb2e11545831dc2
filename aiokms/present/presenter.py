"""The presenter: the way to put frames on a display."""

from __future__ import annotations

import inspect
import itertools
import math
import numbers
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from typing import Literal

import anyio
import numpy as np
from numpy.typing import NDArray

from ..errors import ClosedError, CrtcOffError, InvalidArgumentError, not_found
from ..events.subscription import Subscription
from ..events.tasks import Once, enter, uninterrupted
from ..kms.checks import instance, integer
from ..kms.mode import Mode
from ..kms.objects import Connector, Crtc
from ..kms.resource import own
from ..pixels import Format
from ..pixels.rect import quarter_turns
from ..session.device import Device, parts_of
from .frame import Frame
from .layer import Layer
from .output import Output, Wishes
from .pacing import Pacer
from .pipeline import Pipeline
from .screenshot import screenshot
from .source import FrameSource
from .stats import Stats
from .supervisor import PauseEvent, Supervisor

_PACINGS = ("vsync", "low-latency", "immediate")
_FINISH_SLACK = 2.0


class Presenter:
    """An async context manager that takes a display, and an async iterator of its frames.

    Leaving the block puts back what the display showed before. While the display is unplugged or
    another program has it, the presenter pauses: iteration waits, and then goes on.

    Args:
        connector: Such as "HDMI-A-1". By default, the first with a display that is not in use.
        mode: Such as "1920x1080" or "1920x1080@59.94". By default, the display's preferred one.
        format: Such as "RGB565". By default, XRGB8888 if the card has it.
        buffers: 2, or more to draw ahead with `Frame.submit`.
        pacing: "vsync" starts a frame as soon as a buffer is free; "low-latency" as late as is
            safe; "immediate" also flips without waiting for a vblank, where the driver can.
        every: Present on every n-th refresh.
        fps: Present at this rate, in the most even cadence: 3:2 for 24 on 60 Hz.
        rotation: Turn frames counter-clockwise by 0, 90, 180 or 270 degrees. By default, as the
            panel is mounted.
        shadow: Draw into ordinary memory, which is fast to read, and copy on presenting. By
            default, where the driver prefers that.

    Raises:
        NotMasterError: On entering, if another program controls the display.
        NoDisplayError: On entering, if no display is plugged in.
        NotFoundError: For an unknown connector, mode or format. It lists those that exist.
    """

    def __init__(
        self,
        device: Device,
        *,
        connector: Connector | str | None = None,
        mode: Mode | str | None = None,
        format: str | int | None = None,
        buffers: int = 2,
        pacing: Literal["vsync", "low-latency", "immediate"] = "vsync",
        every: int = 1,
        fps: float | None = None,
        rotation: int | None = None,
        shadow: bool | None = None,
    ) -> None:
        self._device = instance(device, Device, "device")
        self._parts = parts_of(device)
        buffers, every = integer(buffers, "buffers", 2, 8), integer(every, "every", 1)
        if pacing not in _PACINGS:
            raise not_found("pacing", pacing, _PACINGS)
        if fps is not None and not (isinstance(fps, numbers.Real) and 0 < fps < math.inf):
            raise InvalidArgumentError(f"fps must be a number above 0, not {fps!r}")
        if fps is not None and every != 1:
            raise InvalidArgumentError("give every or fps, not both")
        if isinstance(connector, Connector):
            connector = own(self._parts.file, connector, Connector, "connector").name
        self._wishes = Wishes(
            connector,
            mode,
            None if format is None else Format.parse(format),
            None if rotation is None else 90 * quarter_turns(rotation),
        )
        self.stats = Stats()
        pacer = Pacer(fps and float(fps), every)
        self._pipeline = Pipeline(self._parts, pacer, pacing == "immediate", self.stats)
        self._supervisor = Supervisor(device, self._pipeline, buffers, shadow)
        self._frames = FrameSource(self._pipeline, buffers, pacing == "low-latency")
        self._entered = False
        self._close = Once(self._stop)

    async def __aenter__(self) -> Presenter:
        if self._entered:
            raise ClosedError("a Presenter can be entered only once: make a new one")
        self._entered = True
        await enter(self._start, self._close)
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            if kind is None and self._pipeline.error is None:
                await self._finish()
        finally:
            await self._close()

    async def _start(self) -> None:
        self._pipeline.check()
        self._parts.exit_stack.push(self._close)
        wishes = self._wishes
        if wishes.connector is not None:
            name = self._parts.objects.find_connector(wishes.connector).name
            wishes = wishes._replace(connector=name)
        await self._supervisor.start(wishes)

    async def _finish(self) -> None:
        """Let the frames that were submitted be seen, for as long as was asked."""
        pipeline, dispatcher = self._pipeline, self._parts.dispatcher
        self._frames.drop_current()
        if self.paused or dispatcher.waits.error is not None:
            return
        now = dispatcher.now_ns()
        # The limit is for a simulated clock that nobody moves any more.
        limit = (pipeline.pacer.plan(now, pipeline.queue)[1] - now) / 1e9 + _FINISH_SLACK
        with anyio.move_on_after(limit):
            while pipeline.queue and not self.paused:
                await pipeline.progress
            await self._frames.raise_failure()
            if (end := pipeline.held_until) is not None and not pipeline.halted:
                with suppress(CrtcOffError):
                    await self.crtc.wait_vblank(sequence=end - 1)

    async def _stop(self) -> None:
        self._frames.drop_current()
        self._pipeline.stop(ClosedError("the presenter is closed"))
        try:
            await self._supervisor.close()
        finally:
            self._parts.exit_stack.discard(self._close)

    @property
    def _output(self) -> Output:
        if self._supervisor.output is None:
            raise ClosedError("a Presenter has a display only inside `async with`")
        return self._supervisor.output

    @property
    def connector(self) -> Connector:
        return self._output.connector

    @property
    def crtc(self) -> Crtc:
        return self._output.crtc

    @property
    def mode(self) -> Mode:
        """It can change when a display is plugged in, and the size of frames with it."""
        return self._output.mode

    @property
    def format(self) -> Format:
        return self._output.format

    @property
    def size(self) -> tuple[int, int]:
        """The width and height of frames: the mode's, unless they are rotated."""
        return self._output.size

    @property
    def paused(self) -> bool:
        return self._supervisor.reason is not None

    def pauses(self) -> Subscription[PauseEvent]:
        """Subscribe to its pausing and resuming."""
        return Subscription(self._parts.dispatcher.waits, self._supervisor.pauses)

    def __aiter__(self) -> AsyncIterator[Frame]:
        """Each step waits for a free back buffer; after a dropped frame, for a vblank as well."""
        if self._supervisor.output is None:
            raise ClosedError("a Presenter gives frames only inside `async with`")
        return self._frames

    async def __anext__(self) -> Frame:
        return await anext(aiter(self))

    async def run(
        self,
        render: Callable[[Frame], Awaitable[object] | object],
        *,
        frames: int | None = None,
        thread: bool = False,
    ) -> None:
        """Call `render(frame)`, plain or async, and present the frame; `frames` times, or forever.

        On the loop, `render` may present the frame itself. With `thread`, a plain `render` runs in
        a worker thread and only draws; a cancellation waits for it to return.
        """
        if not callable(render) or (thread and inspect.iscoroutinefunction(render)):
            kind = "a plain function, to run in a thread" if thread else "a function"
            raise InvalidArgumentError(f"render must be {kind}, not {render!r}")
        source, frame = aiter(self), None
        for _ in itertools.count() if frames is None else range(integer(frames, "frames")):
            frame = await anext(source)
            result = await self._render_in_thread(render, frame) if thread else render(frame)
            if result is not None and inspect.isawaitable(result):
                await result
            if frame._surface is None:
                continue
            if self._frames.depth == 1:
                await frame.present()
            else:
                frame.submit()
        if frame is not None and frame._submit_ns:
            await frame._landing()

    async def _render_in_thread(self, render: Callable[[Frame], object], frame: Frame) -> object:
        with self._parts.dispatcher.card.clock.hold():
            return await uninterrupted(lambda: anyio.to_thread.run_sync(render, frame))

    def add_layer(self, kind: Literal["overlay", "cursor"] = "overlay") -> Layer:
        """Take a hardware plane above the frames. Raises `UnsupportedError` if none is free.

        A cursor is small, and takes an overlay plane where there is no cursor plane.
        """
        if kind not in ("overlay", "cursor"):
            raise not_found("kind of layer", kind, ("overlay", "cursor"))
        self._pipeline.check()
        return self._pipeline.stack.add(self._output, kind == "cursor")

    async def screenshot(self) -> NDArray[np.uint8]:
        """Return what is on screen, layers included, as a (height, width, 3) RGB array.

        It is the hardware's own output where the CRTC has writeback (see `Crtc.capture`), and is
        composed from the buffers on screen otherwise.
        """
        return await screenshot(self._pipeline, self._output.rotation)

    def __repr__(self) -> str:
        output = self._supervisor.output
        return f"<Presenter {output.connector} {output.mode}>" if output else "<Presenter>"
