"""Handing out frames: when a buffer is free, and no sooner than the pacing wants."""

from __future__ import annotations

from anyio.lowlevel import checkpoint

from ..errors import CrtcOffError, FlipTimeoutError
from ..kms.objects import vblank_source
from .frame import Frame
from .pacing import RenderBudget
from .pipeline import Pipeline


class FrameSource:
    def __init__(self, pipeline: Pipeline, buffers: int, low_latency: bool) -> None:
        self.depth = 1 if low_latency else buffers - 1
        """How many frames can be on their way at once."""
        self._pipeline = pipeline
        self._dispatcher = pipeline.parts.dispatcher
        self._now_ns = self._dispatcher.now_ns
        self._budget = RenderBudget() if low_latency else None
        self._index = 0
        self._current: Frame | None = None
        self._skipped: int | None = None
        """The refresh that a dropped or failed frame was for."""
        self._rested = False

    def __aiter__(self) -> FrameSource:
        return self

    async def __anext__(self) -> Frame:
        pipeline = self._pipeline
        # In a steady loop `present` has just slept, and a second trip through the event loop
        # would add a sixth to the cost of a frame.
        slept, pipeline.has_just_slept = pipeline.has_just_slept, False
        unusual = pipeline.halted or pipeline.failed or pipeline.waits.error or self._budget
        if slept and not unusual and self._current is pipeline.shown:
            now = self._now_ns()
            sequence, time_ns = pipeline.pacer.plan(now, ())
            return self._hand_out(sequence, time_ns, now)
        await checkpoint()
        while True:
            self.drop_current()
            pipeline.check()
            await self.raise_failure()
            if pipeline.halted or len(pipeline.queue) >= self.depth:
                await pipeline.progress
            elif self._skipped is not None:
                await self._rest(self._skipped)
            elif frame := await self._start_in_time():
                return frame

    def drop_current(self) -> None:
        frame, self._current = self._current, None
        if frame is not None and frame._surface is not None and frame._slot is not None:
            frame._surface = None
            self._pipeline.swapchain.give_back(frame._slot, frame._drawn)
            self._skipped = frame.sequence
        elif frame is not None and frame._error is not None:
            self._skipped = frame.sequence  # Or a loop that ignores errors would spin.

    async def raise_failure(self) -> None:
        if self._pipeline.failed is not None:
            await self._pipeline.failed._landing()

    async def _rest(self, sequence: int) -> None:
        pipeline = self._pipeline
        soonest, _ = pipeline.pacer.plan(self._now_ns(), pipeline.queue)
        try:
            await vblank_source(pipeline.scanout.output.crtc).wait(1, min(sequence, soonest), True)
        except (CrtcOffError, FlipTimeoutError) as error:
            pipeline.report(error)
        self._skipped, self._rested = None, True

    async def _start_in_time(self) -> Frame | None:
        """Hand out a frame, as late as is safe if pacing says so. `None`: things have changed."""
        pipeline, now = self._pipeline, self._now_ns()
        sequence, time_ns = pipeline.pacer.plan(now, pipeline.queue)
        if self._budget is None:
            return self._hand_out(sequence, time_ns, now)
        start_ns = max(now, self._budget.start_for(time_ns, pipeline.pacer.period_ns))
        if start_ns > now:
            index, wake = self._index, pipeline.progress.notify
            self._dispatcher.timers.start_at(start_ns, wake)
            try:
                await pipeline.progress
            finally:
                self._dispatcher.timers.stop(wake)
            now = self._now_ns()
            if now < start_ns or pipeline.halted or index != self._index:
                return None
            if now >= time_ns:  # The loop was held up for so long that the refresh has passed.
                sequence, time_ns = pipeline.pacer.plan(now, pipeline.queue)
                start_ns = max(start_ns, now - pipeline.pacer.period_ns)
        frame = self._hand_out(sequence, time_ns, now)
        self._budget.follow(frame, start_ns)
        return frame

    def _hand_out(self, sequence: int, time_ns: int, now: int) -> Frame:
        pipeline = self._pipeline
        chain = pipeline.swapchain
        slot = chain.free.popleft()
        canvas = chain.shadow or slot
        self._current = frame = Frame(pipeline, slot, canvas.surface, now)
        frame.index, frame.sequence = self._index, sequence
        frame.time_ns = now if pipeline.tearing and pipeline.pacer.gap == 1 else time_ns
        frame.age = chain.serial - canvas.serial if canvas.serial else 0
        self._index += 1
        if self._rested:
            frame._after_a_rest, self._rested = True, False
        return frame
