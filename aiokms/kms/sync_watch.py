"""Waiting for a sync object without blocking the loop."""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress

from ..errors import ClosedError, DeviceLostError, FlipTimeoutError
from ..uapi.clock import TimerFd
from .syncobj import Progress, Syncobj

# Nothing can wake a thread that sleeps on a lost card, so it comes up this often by itself.
_LONGEST_SLEEP_NS = 1_000_000_000


class SyncWatch:
    """Calls back once, on the loop: with `None` when a point gets to its goal, or with an error.

    `group` holds the watch for as long as it lasts.
    """

    def __init__(
        self,
        syncobj: Syncobj,
        point: int,
        goal: Progress,
        timeout_ns: int | None,
        on_end: Callable[[Exception | None], None],
        group: set[SyncWatch],
    ) -> None:
        self._syncobj, self._point, self._goal = syncobj, point, goal
        self._file = file = syncobj.file
        self._on_end = on_end
        self._ended = threading.Event()
        with ExitStack() as stack:
            stack.callback(self._ended.set)
            file.exit_stack.push(self._end_with_device)
            stack.callback(file.exit_stack.discard, self._end_with_device)
            group.add(self)
            stack.callback(group.discard, self)
            if timeout_ns is not None:
                self._start_timer(stack, timeout_ns)
            if not self._start_eventfd(stack):
                self._start_thread(stack)
            self._cleanup = stack.pop_all()

    def cancel(self) -> None:
        """End it with no callback."""
        self._cleanup.close()

    def end(self, error: Exception | None = None) -> None:
        if not self._ended.is_set():
            self.cancel()
            self._on_end(error)

    async def _end_with_device(self) -> None:
        self.end(ClosedError(f"{self._file.path} is closed"))

    def _start_timer(self, stack: ExitStack, timeout_ns: int) -> None:
        # Whoever signals lives in real time, so a virtual card's clock must not cut this short.
        timer = stack.enter_context(closing(TimerFd()))
        timer.set(time.monotonic_ns() + timeout_ns)
        what = f"point {self._point} of {self._syncobj}" if self._point else self._syncobj
        message = f"{what} was not {self._goal.name.lower()} within {timeout_ns / 1e9:g} s"
        watch = self._file.dispatcher.loop.watch
        stack.callback(watch(timer.fileno(), lambda: self.end(FlipTimeoutError(message))))

    def _start_eventfd(self, stack: ExitStack) -> bool:
        fd = os.eventfd(0)
        stack.callback(os.close, fd)
        if not self._syncobj.notify(self._point, self._goal, fd):
            return False
        stack.callback(self._file.dispatcher.loop.watch(fd, self.end))
        return True

    def _start_thread(self, stack: ExitStack) -> None:
        dispatcher = self._file.dispatcher
        interrupt = Syncobj.create(self._file)

        def block() -> None:
            while not self._ended.is_set():
                deadline_ns = dispatcher.now_ns() + _LONGEST_SLEEP_NS
                if self._syncobj.block(self._point, self._goal, interrupt, deadline_ns):
                    return

        def wake_thread() -> None:
            if not thread.done:
                with suppress(DeviceLostError, ClosedError):
                    interrupt.signal()

        thread = dispatcher.start_thread(block)
        thread.on_done += [interrupt.close, lambda: self.end(thread.error)]
        stack.callback(wake_thread)
