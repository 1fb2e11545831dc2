"""Work that goes on whatever happens to the task that asked for it."""

from __future__ import annotations

import logging
import threading
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Generic, TypeVar

import anyio
from anyio.lowlevel import checkpoint_if_cancelled

from ..errors import ClosedError
from .interrupts import defer_ctrl_c
from .loop import Waker, current_loop
from .waits import wake

T = TypeVar("T")

log = logging.getLogger("aiokms")


class Work(Generic[T]):
    """Something in the background that ends by itself. With `shield`, Ctrl-C cannot stop it."""

    def __init__(self, shield: bool = True) -> None:
        self._loop = current_loop()
        self._allow_ctrl_c = defer_ctrl_c(self._loop) if shield else lambda: None
        self.done = False
        self.error: Exception | None = None
        self.on_done: list[Callable[[], object]] = []
        self._joiners: list[Waker] = []
        self._results: list[T] = []

    def _ended(self) -> None:
        self.done = True
        for callback in self.on_done:
            callback()
        wake(self._joiners)
        self._allow_ctrl_c()

    async def join(self) -> T:
        """Wait for the result. A cancellation or Ctrl-C takes effect only afterwards."""
        # A shield does not stop asyncio's own `task.cancel()`, nor trio's KeyboardInterrupt.
        interruption: BaseException | None = None
        with anyio.CancelScope(shield=True):
            while not self.done:
                self._joiners.append(self._loop.make_waker())
                try:
                    await self._joiners[-1]
                except (anyio.get_cancelled_exc_class(), KeyboardInterrupt) as error:
                    interruption = error
        if interruption is not None:
            raise interruption
        return self.result()

    def result(self) -> T:
        """Once it is done, return what it returned or raise what it raised."""
        if not self._results:
            raise self.error or ClosedError("the event loop is shutting down")
        return self._results[0]


class Task(Work[T]):
    """A task outside every task group. With `shield`, the end of the loop waits for it."""

    def __init__(self, run: Callable[[], Awaitable[T]], *, shield: bool = True) -> None:
        super().__init__(shield)

        async def main() -> None:
            try:
                with anyio.CancelScope(shield=shield):
                    self._results.append(await run())
            except Exception as error:
                self.error = error

        self._loop.spawn(main, self._ended, shield)


class Thread(Work[T]):
    """A call that may sleep in the kernel.

    It has a thread of its own, so an app that fills the shared pool holds up no modeset; and it
    needs no task, so the end of `asyncio.run` cannot cancel it half-way.
    """

    def __init__(self, run: Callable[[], T]) -> None:
        super().__init__()

        def main() -> None:
            try:
                self._results.append(run())
            except Exception as error:
                self.error = error
            finally:
                self._loop.call_from_thread(self._ended)

        try:
            threading.Thread(target=main, name="aiokms").start()
        except RuntimeError as error:  # Out of threads. It must end like any other failure.
            self.error = error
            self._loop.call_from_thread(self._ended)


async def uninterrupted(run: Callable[[], Awaitable[T]]) -> T:
    """Run to the end. A cancellation loses the result, so `run` must record what it acquires."""
    return await Task(run).join()


async def enter(start: Callable[[], Awaitable[None]], close: Callable[[], Awaitable[None]]) -> None:
    """The body of an `__aenter__`: start completely, or close again and raise."""
    await checkpoint_if_cancelled()
    try:
        await uninterrupted(start)
        await checkpoint_if_cancelled()
    except BaseException:
        await close()
        raise


class Once:
    """A cleanup that runs once and to its end, for every caller and whatever befalls them."""

    def __init__(self, run: Callable[[], Awaitable[None]]) -> None:
        self._run = run
        self._task: Task[None] | None = None

    async def __call__(self) -> None:
        if self._task is None:
            self._task = Task(self._run)
        await self._task.join()


class CoalescingTask:
    """Runs in the background on request. Requests that come meanwhile make it run once more."""

    def __init__(self, run: Callable[[], Awaitable[None]]) -> None:
        self._run = run
        self._task: Task[None] | None = None
        self._requested = False
        self._stopped = False

    def request(self) -> None:
        self._requested = not self._stopped
        if self._requested and self._task is None:
            self._task = Task(self._work, shield=False)
            # The end of the loop may cancel it where it waits, but Ctrl-C must not cut a step.
            self._task.on_done.append(defer_ctrl_c(current_loop()))

    async def _work(self) -> None:
        try:
            while self._requested:
                self._requested = False
                await self._run()
        except Exception:
            log.exception("background work failed")
        finally:
            self._task = None

    async def stop(self) -> None:
        """Refuse further requests, and wait for the run that is under way."""
        self._stopped, self._requested = True, False
        if self._task is not None:
            with suppress(ClosedError):
                await self._task.join()
