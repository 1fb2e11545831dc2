"""The presenter: the way to put frames on a display."""

from __future__ import annotations

import inspect
import itertools
import math
import numbers
from collections.abc import AsyncIterator, Awaitable, Callable, Generator, Iterable
from functools import partial
from typing import Any, Literal

import anyio
import numpy as np
from anyio.lowlevel import checkpoint
from numpy.typing import NDArray

from ..errors import ClosedError, InvalidArgumentError, not_found
from ..events.interrupts import interruptible
from ..events.subscription import Subscription
from ..events.tasks import Once, enter
from ..events.types import FlipEvent
from ..input.events import InputEvent
from ..input.hub import InputHub
from ..input.tracker import View
from ..kms.checks import instance, integer
from ..kms.hdr import HdrMetadata
from ..kms.mode import Mode, find_mode
from ..kms.objects import Connector, Crtc
from ..kms.resource import own
from ..pixels import Fit, Format, Image
from ..pixels.rect import quarter_turns
from ..session.device import Device, parts_of
from .config import OutputConfig, OutputRequest
from .frame import Frame, flip_of
from .iterator import FrameIterator
from .layer import Layer
from .mirrors import Mirrors, names_in
from .output import Output
from .pacing import Pacing
from .pauses import PauseEvent
from .rendering import render_in_thread
from .screenshot import screenshot
from .stats import Stats
from .still import Still
from .update import Options

_PACINGS = ("vsync", "low-latency", "immediate")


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
        fps: Present at this rate. With 24 on 60 Hz, frames stay for 3 and 2 refreshes by turns.
        rotation: Turn frames counter-clockwise by 0, 90, 180 or 270 degrees. By default, as the
            panel is mounted.
        shadow: Draw into ordinary memory, which is fast to read, and copy on presenting. By
            default, where the driver prefers that.
        vrr: Use variable refresh: the display refreshes when a frame comes, up to the mode's rate.
        hdr: Signal HDR with this metadata, in BT.2020 and a 10-bit format. Pixels go out as they
            are, so draw them in that transfer function.
        mirror: Show the same, fitted, on these connectors too; with `True`, on every other display
            of the card. They may come and go, and never hold the frames up.

    Raises:
        NotMasterError: On entering, if another program controls the display.
        NoDisplayError: On entering, if no display is plugged in.
        NotFoundError: For an unknown connector, mode or format. It lists those that exist.
        UnsupportedError: On entering, for `vrr` or `hdr` if the card or the display lacks it.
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
        vrr: bool = False,
        hdr: HdrMetadata | None = None,
        mirror: bool | Connector | str | Iterable[Connector | str] = False,
    ) -> None:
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
        request = OutputRequest(
            connector,
            mode,
            None if format is None else Format.parse(format),
            None if rotation is None else 90 * quarter_turns(rotation),
            instance(vrr, bool, "vrr"),
            None if hdr is None else instance(hdr, HdrMetadata, "hdr"),
            buffers,
            shadow,
            names_in(self._parts, mirror),
        )
        timing = Pacing(pacing, every, None if fps is None else float(fps))
        self._output = Output(self._parts, request, timing)
        self._mirrors = Mirrors(self._output, buffers, request.last_resorts, mirror is True)
        self._frames = FrameIterator(self._output, timing, buffers)
        self.stats = Stats(self._output.queue.log)
        self._input = InputHub(self._parts, self._view)
        self._entered = self._device_is_closing = False
        self._starting_or_stopping, self._changing_mode = anyio.Lock(), anyio.Lock()
        self._close = Once(self._stop)

    async def __aenter__(self) -> Presenter:
        if self._entered:
            raise ClosedError("a Presenter can be entered only once: make a new one")
        self._parts.dispatcher.waits.check_loop()
        self._entered = True
        await enter(self._start, self._close)
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        await (self.aclose() if kind is None else self._close())

    def __await__(self) -> Generator[Any, None, Presenter]:
        """`await Presenter(device)` enters it, for where `async with` does not fit."""
        return self.__aenter__().__await__()

    async def aclose(self) -> None:
        """Show the frames that were submitted, and then put the display back as it was found."""
        if self._output.error is None:
            self._parts.dispatcher.waits.check_loop()
        self._entered = True
        try:
            if self._output.config is not None and self._output.error is None:
                await self._frames.finish()
        finally:
            await self._close()

    async def _start(self) -> None:
        async with self._starting_or_stopping:
            self._output.check()
            self._parts.exit_stack.push(self._close_with_device)
            await self._output.pauses.add(self._pause_input)
            await self._output.start()
            await self._mirrors.start()

    async def _close_with_device(self) -> None:
        self._device_is_closing = True
        await self._close()

    async def _stop(self) -> None:
        async with self._starting_or_stopping:
            self._frames.close()
            try:
                try:
                    await self._mirrors.close(self._device_is_closing)
                finally:
                    await self._output.close(self._device_is_closing)
            finally:
                await self._input.close(self._output.pauses.error)
                self._parts.exit_stack.discard(self._close_with_device)

    @property
    def _config(self) -> OutputConfig:
        if self._output.config is None:
            raise ClosedError("a Presenter has a display only inside `async with`")
        return self._output.config

    def _check_open(self) -> None:
        self._frames.check_open()
        if self._output.config is None:
            raise ClosedError("a Presenter works only inside `async with`")

    @property
    def connector(self) -> Connector:
        """The socket or panel whose display shows the frames."""
        return self._config.connector

    @property
    def crtc(self) -> Crtc:
        """The CRTC that drives the display. Use it to wait for vblanks."""
        return self._config.crtc

    @property
    def mode(self) -> Mode:
        """The resolution and refresh rate. They can change when another display is plugged in."""
        return self._config.mode

    @property
    def format(self) -> Format:
        """The pixel format of frames."""
        return self._config.format

    @property
    def size(self) -> tuple[int, int]:
        """The width and height of frames: the mode's, unless they are rotated."""
        return self._config.size

    @property
    def rotation(self) -> int:
        """By how many degrees frames are turned counter-clockwise on their way to the panel."""
        return self._config.rotation

    @property
    def paused(self) -> bool:
        """Whether frames wait because the display is unplugged, asleep, taken or failing."""
        return self._output.pauses.reason is not None

    def pauses(self) -> Subscription[PauseEvent]:
        """Subscribe to its pausing and resuming. The events end when the presenter closes."""
        return Subscription(self._parts.dispatcher.waits, self._output.pauses)

    def input(self) -> Subscription[InputEvent]:
        """Subscribe to keys, pointers and touches. The events end when the presenter closes.

        A slow reader loses motion, and never a press or a release. Entering raises
        `UnsupportedError` without libinput or udev, and `PermissionError` if no device may be read.
        """
        self._check_open()
        return self._input.subscribe()

    def _view(self) -> View:
        return View(self.connector.name, self.size, self.rotation)

    def _pause_input(self, event: PauseEvent) -> None:
        # A screen that sleeps is woken by a touch or a key.
        self._input.set_paused(event.paused and event.reason != "asleep")

    def __aiter__(self) -> AsyncIterator[Frame]:
        """Iterate over frames to draw into. Each step waits until a buffer is free.

        If the last frame was not presented, the step also waits for a refresh.
        """
        if self._output.config is None:
            raise ClosedError("a Presenter gives frames only inside `async with`")
        return self._frames

    async def __anext__(self) -> Frame:
        return await anext(aiter(self))

    @interruptible
    async def run(
        self,
        render: Callable[[Frame], Awaitable[object] | object],
        *,
        frames: int | None = None,
        thread: bool = False,
    ) -> None:
        """Call `render(frame)` and present the frame, `frames` times or for ever.

        `render` may be a plain or an async function, and may present the frame itself. While it
        runs, other tasks that ask for a frame wait.

        With `thread=True`, a plain `render` runs in a worker thread, and must only draw. A
        cancellation then waits for it to return.
        """
        if not callable(render) or (thread and inspect.iscoroutinefunction(render)):
            kind = "a plain function, to run in a thread" if thread else "a function"
            raise InvalidArgumentError(f"render must be {kind}, not {render!r}")
        source, output, frame = aiter(self), self._output, None
        clock = self._parts.dispatcher.card.clock
        for _ in itertools.count() if frames is None else range(integer(frames, "frames")):
            frame = await anext(source)
            result = render_in_thread(clock, render, frame) if thread else render(frame)
            if result is not None and inspect.isawaitable(result):
                with self._frames.rendering():
                    await result
            if not output.is_drawing(frame.index):  # It has presented the frame itself.
                continue
            if self._frames.depth == 1:
                await frame.present()
            else:
                frame.submit()
        output.check()
        if frame is not None and (last := output.queue.unfinished(frame.index)):
            await flip_of(output, last)

    async def show(
        self, image: Image, *, fit: Fit = "contain", hold: int | None = None
    ) -> FlipEvent:
        """Show one still picture, centred on black, and return once it is on screen.

        The image is copied, and is fitted again whenever the display or its mode changes.

        Args:
            image: Anything that `Frame.blit` takes.
            fit: "contain" shows all of it, as large as fits. "cover" fills the screen and crops.
                "stretch" fills the screen and distorts. "none" does not scale.
            hold: For how many refreshes it stays before the next frame.
        """
        self._check_open()
        hold, still = None if hold is None else integer(hold, "hold", 1), Still(image, fit)
        output, update = self._output, await self._frames.start_in_turn()
        with self._frames.rendering():
            surface = update.ticket[0].canvas.open_for_drawing()
            await self._parts.dispatcher.in_thread(partial(still, surface))
        if output.queue.drawing is not update:
            raise ClosedError("the presenter is closed")
        return await flip_of(output, output.submit(Options(hold=hold, paint=still)))

    async def set_mode(self, mode: Mode | str) -> None:
        """Change the resolution or the refresh rate. The picture and the layers carry over.

        The choice also holds after the display is unplugged and comes back. This wakes a display
        that sleeps, and waits while the presenter is paused for another reason.

        Raises:
            NotFoundError: The display lists no such mode. `Mode.cvt` makes one that is not listed.
            IoctlError: The driver refuses it, or lacks the memory. Nothing has changed then.
        """
        self._check_open()
        if not isinstance(mode, Mode):
            wanted = find_mode(self._config.display.modes, str(mode), self.connector.name)
        else:
            wanted = mode
        async with self._changing_mode:
            await self.wake()
            await self._output.set_mode(wanted, mode)

    async def sleep(self) -> None:
        """Turn the screen off. The presenter is then paused, and frames wait until `wake`."""
        self._check_open()
        await checkpoint()
        self._output.set_asleep(True)
        await self._output.settle()
        await self._mirrors.settle()

    async def wake(self) -> None:
        """Turn the screen on again, with the picture and the layers that it had."""
        self._check_open()
        await checkpoint()
        self._output.set_asleep(False)
        await self._output.settle()
        await self._mirrors.settle()

    def add_layer(self, kind: Literal["overlay", "cursor"] = "overlay") -> Layer:
        """Add a picture above the frames. There can be any number, on any card.

        A cursor is in front of all other layers, and takes the cursor plane if it fits.
        """
        if kind not in ("overlay", "cursor"):
            raise not_found("kind of layer", kind, ("overlay", "cursor"))
        self._check_open()
        stack = self._output.layers
        state = stack.new_state(kind == "cursor")
        stack.put(state)
        return Layer(self._parts.file, stack, state, self._output.planner.plane_of)

    async def update(self) -> FlipEvent:
        """Show the layers' changes with no new frame, and return once they are on screen.

        Calls within one refresh appear together, also with a frame that another task presents.
        Raises the same errors as `Frame.present`.
        """
        output = self._output
        if (waker := output.moves.send()) is not None:
            result = await waker
            return result if type(result) is FlipEvent else await flip_of(output, result)
        self._check_open()
        return await flip_of(output, output.submit_layers())

    async def screenshot(self) -> NDArray[np.uint8]:
        """Return what is on screen, layers included, as a (height, width, 3) RGB array.

        Usually it is built from the buffers on screen. On a card that can write its output back to
        memory, it is the hardware's own picture: see `Crtc.capture`.
        """
        self._check_open()
        return await screenshot(self._parts, self._output)

    def __repr__(self) -> str:
        config = self._output.config
        return f"<Presenter {config.connector} {config.mode}>" if config else "<Presenter>"
