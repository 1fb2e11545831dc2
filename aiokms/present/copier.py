"""Filling a mirror's own buffers, one at a time, off the loop."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial

from ..events.tasks import Thread
from ..kms.framebuffer import Framebuffer, surface_of
from ..pixels import Rect
from .output import Output
from .replica import Job, Replica
from .swapchain import framebuffer_of


class Copier:
    """`done` gets the finished buffer, or the error, or `None` if the picture came to nothing."""

    def __init__(
        self, output: Output, done: Callable[[Framebuffer | Exception | None], None]
    ) -> None:
        self.job: Job | None = None
        self._output, self._done = output, done
        self._thread: Thread[bool] | None = None
        self._painted: dict[Framebuffer, Rect] = {}
        """Of each buffer that was drawn into, the part that is not black."""

    def backdrop(self, area: Rect) -> Framebuffer | None:
        """A buffer that is black outside `area`."""
        own = (each.framebuffer for each in self._output.scanout.swapchain)
        return next((each for each in own if self._painted.get(each, area) == area), None)

    def start(self, replica: Replica, job: Job, area: Rect) -> None:
        """The output must be idle."""
        output, queue = self._output, self._output.queue
        busy = {framebuffer_of(each.picture) for each in queue.in_use()}
        own = {each.framebuffer: each for each in output.scanout.swapchain}
        target = next(each for each in own if each not in busy)
        self._painted = {each: its for each, its in self._painted.items() if each in own}
        clear = self._painted.get(target, area) != area
        paint = partial(replica.paint, job, surface_of(target), clear)
        self.job, self._thread = job, output.parts.dispatcher.start_thread(paint)
        self._thread.on_done.append(partial(self._ended, self._thread, target, area))
        queue.start(queue.next_ticket(own[target], 0, 0))  # Or a modeset could free it.

    def _ended(self, thread: Thread[bool], target: Framebuffer, area: Rect) -> None:
        self.job = self._thread = None
        self._output.queue.drop()
        if thread.error is not None:
            self._painted[target] = 0, 0, 0, 0  # So that it is cleared before its next use.
            self._done(thread.error)
        elif thread.result():
            self._painted[target] = area
            self._done(target)
        else:
            self._done(None)

    async def finish(self) -> None:
        if self._thread is not None:
            with suppress(Exception):  # `done` has been told.
                await self._thread.join()
