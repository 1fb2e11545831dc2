"""Handing out frames: to one task at a time, when a buffer is free and the pacing wants one."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import anyio
from anyio.lowlevel import checkpoint

from ..errors import ClosedError
from ..events.waits import copy_error
from .frame import Frame
from .output import Output
from .pacing import Pacing, RenderEstimate
from .swapchain import Buffer
from .update import Update

_FINISH_SLACK_NS = 2_000_000_000
# Tasks inherit it, so it tells whether a call comes from inside a `render` function.
_render_turn: ContextVar[object] = ContextVar("aiokms render turn", default=None)


class FrameIterator:
    def __init__(self, output: Output, pacing: Pacing, buffers: int) -> None:
        low_latency = pacing.kind == "low-latency"
        self.depth = 1 if low_latency else buffers - 1
        """How many frames can be on their way at once."""
        self._output, self._steady = output, output.steady
        self._now_ns = output.parts.dispatcher.now_ns
        self._turns: deque[object] = deque()
        """The tasks that wait for a frame, behind the `render` function that is running."""
        self._closed = False
        self._estimate = RenderEstimate() if low_latency else None
        self._last_start: tuple[Update, int, bool] | None = None

    def __aiter__(self) -> FrameIterator:
        return self

    async def __anext__(self) -> Frame:
        # The steady path is no checkpoint. It is open only after a flip, which took a sleep.
        if not self._turns and (ticket := self._steady.start()):
            return Frame(self._output, ticket)
        return Frame(self._output, (await self.start_in_turn()).ticket)

    async def start_in_turn(self) -> Update:
        turn = object()
        if self._turns and self._turns[0] is _render_turn.get():
            self._turns.appendleft(turn)
        else:
            self._turns.append(turn)
        try:
            await checkpoint()
            while (update := await self._try_to_start(turn)) is None:
                pass
        finally:
            self._end_turn(turn)
        return update

    @contextmanager
    def rendering(self) -> Iterator[None]:
        """Keep other tasks from taking a frame, which would drop the one being drawn."""
        turn = object()
        self._turns.appendleft(turn)
        token = _render_turn.set(turn)
        try:
            yield
        finally:
            _render_turn.reset(token)
            self._end_turn(turn)

    def _end_turn(self, turn: object) -> None:
        self._turns.remove(turn)
        if self._turns:
            self._output.notify()

    def close(self) -> None:
        """Hand out no more frames, and drop the one that is being drawn."""
        self._closed = True
        self._turns.append(self)  # A turn that never ends keeps the steady path shut.
        self._output.queue.drop()
        self._output.notify()

    async def finish(self) -> None:
        """Close, and let the frames that were submitted be seen for as long as was asked."""
        output, queue, dispatcher = self._output, self._output.queue, self._output.parts.dispatcher
        self.close()
        if output.pauses.reason is not None:
            return
        limit_ns = output.predict(dispatcher.now_ns()) + _FINISH_SLACK_NS
        while output.pauses.reason is None and output.error is None:
            now_ns = dispatcher.now_ns()
            is_busy = queue.in_flight() or queue.layer_update
            until_ns = limit_ns if is_busy else min(queue.held_until_ns(), limit_ns)
            if now_ns >= until_ns:
                break
            with anyio.move_on_after(_FINISH_SLACK_NS / 1e9) as real_time:
                await output.progress(until_ns)
            # A clock that is moved by hand never reaches the limit if nobody moves it.
            is_stopped = dispatcher.now_ns() == now_ns and not dispatcher.threads
            if real_time.cancelled_caught and is_stopped:
                break
        self.raise_failure()

    def check_open(self) -> None:
        self._output.check()
        if self._closed:
            raise ClosedError("the presenter is closed")

    def raise_failure(self) -> None:
        """Raise the oldest error of a frame that nobody waits for."""
        for update in self._output.queue.unwatched_failures():
            self._output.queue.mark_reported(update)
            assert update.error is not None
            raise copy_error(update.error)

    async def _try_to_start(self, turn: object) -> Update | None:
        """Start a frame, or wait for something and return `None`."""
        output, queue = self._output, self._output.queue
        self.check_open()
        if self._turns[0] is not turn:
            await output.progress()
            return None
        queue.drop()
        self.raise_failure()
        has_room = output.is_active and queue.frames_in_flight() < self.depth
        buffer = output.scanout.free_buffer(queue) if has_room else None
        if buffer is None:
            await output.progress()
            return None
        now_ns = self._now_ns()
        time_ns = output.predict(now_ns)
        if queue.unshown is not None:
            # Wait for its refresh, or a loop that has nothing to draw would spin.
            refresh = queue.clock.sequence_at(min(queue.unshown.time_ns, time_ns))
            queue.end_rest(await output.wait_for_refresh(refresh, lambda: self._closed))
            return None
        if self._estimate is None:
            return queue.start(queue.next_ticket(buffer, now_ns, time_ns))
        return await self._start_late(self._estimate, turn, buffer, now_ns, time_ns)

    async def _start_late(
        self, estimate: RenderEstimate, turn: object, buffer: Buffer, now_ns: int, time_ns: int
    ) -> Update | None:
        """Low-latency pacing: start as late as is safe."""
        output, queue = self._output, self._output.queue
        self._learn(estimate)
        start_ns = now_ns
        if estimate.ns is not None:
            start_ns = max(time_ns - round(estimate.ns + queue.schedule.margin.ns), now_ns)
        is_just_in_time = start_ns > now_ns
        if is_just_in_time:
            scanout = output.scanout
            await output.progress(until_ns=start_ns)
            now_ns = self._now_ns()
            is_same = output.is_active and output.scanout is scanout and self._turns[0] is turn
            if now_ns < start_ns or not is_same or self._closed:
                return None
            if now_ns >= time_ns:  # The loop was held up for so long that the refresh has passed.
                time_ns = output.predict(now_ns)
                start_ns, is_just_in_time = max(start_ns, now_ns - queue.clock.period_ns), False
        update = queue.start(queue.next_ticket(buffer, now_ns, time_ns))
        # A late wake-up counts as part of the frame's time, so `start_ns` is when it was due.
        self._last_start = update, start_ns, is_just_in_time
        return update

    def _learn(self, estimate: RenderEstimate) -> None:
        if self._last_start is None:
            return
        (update, start_ns, was_just_in_time), self._last_start = self._last_start, None
        if update.flip is not None and update.submit_ns is not None:
            was_on_time = estimate.observe(update.submit_ns - start_ns)
            if was_just_in_time and update.options.target is None:
                missed = was_on_time and update.late > 0
                self._output.queue.schedule.margin.observe_flip(
                    missed, self._output.queue.clock.period_ns
                )
