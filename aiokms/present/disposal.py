"""Freeing an output's framebuffers once they have left the screen. That can sleep in the kernel."""

from __future__ import annotations

from functools import partial

from ..errors import KmsError
from ..events.dispatcher import Dispatcher
from ..events.tasks import Thread, log
from ..kms.framebuffer import Framebuffer
from .planes import Planner
from .queue import FrameQueue
from .swapchain import Swapchain, close_all


class Disposal:
    def __init__(self, dispatcher: Dispatcher, planner: Planner) -> None:
        self._dispatcher, self._planner = dispatcher, planner
        self._swapchains: list[Swapchain] = []
        """The last is that of the present mode."""
        self._threads: set[Thread[None]] = set()

    def add(self, swapchain: Swapchain) -> None:
        if swapchain not in self._swapchains:
            self._swapchains.append(swapchain)

    def collect(self, queue: FrameQueue) -> None:
        """Begin to free what `queue` and the mirrors have no more use for."""
        garbage = self._planner.collect(queue.scenes_in_use())
        for chain in self._swapchains[:-1]:
            if not (queue.uses(chain) or chain.is_lent()):
                self._swapchains.remove(chain)
                garbage += chain.dismantle()
        if garbage:
            thread = self._dispatcher.start_thread(partial(_close_or_log, garbage))
            self._threads.add(thread)
            thread.on_done.append(partial(self._threads.discard, thread))

    async def finish(self) -> None:
        while self._threads:
            await self._threads.pop().join()

    async def free_all(self) -> None:
        garbage = self._planner.dismantle()
        for chain in self._swapchains:
            garbage += chain.dismantle()
        await self.finish()
        await self._dispatcher.in_thread(partial(close_all, garbage))


def _close_or_log(framebuffers: list[Framebuffer]) -> None:
    try:
        close_all(framebuffers)
    except KmsError as error:
        log.warning("cannot free a buffer: %s", error)
