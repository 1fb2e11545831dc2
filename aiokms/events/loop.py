"""The one module that knows asyncio from trio.

anyio has no lasting reader, no bare wake-up and no task without a task group. Imitating the first
two with it doubles the cost of a frame, so they are taken from each library directly.
"""

from __future__ import annotations

import sys
from collections.abc import Awaitable, Callable, Generator
from contextlib import suppress
from functools import cache, partial
from types import MethodType
from typing import TYPE_CHECKING, Any, ParamSpec, Protocol, TypeVar, cast

from .interrupts import ctrl_c_raises, defer_ctrl_c, interruptible

if TYPE_CHECKING:
    import asyncio

P = ParamSpec("P")
T = TypeVar("T")

Run = Callable[[], Awaitable[None]]


class Waker(Protocol):
    """Awaited by one task, once. `done` is true after a wake-up or a cancellation."""

    def done(self) -> bool: ...

    def set_result(self, result: Any, /) -> None: ...

    def __await__(self) -> Generator[Any, None, Any]: ...


class Block(Protocol):
    """What a task runs until `leave`. Unlike a cancel scope, another asyncio task may leave it."""

    def cancel(self) -> None: ...

    def leave(self, error: BaseException | None) -> bool:
        """Return whether `error` comes from `cancel` alone."""


class Loop(Protocol):
    def enter_block(self) -> Block: ...

    def make_waker(self) -> Waker: ...

    def make_prompt_waker(self) -> Waker:
        """One for `resume_now`."""

    def resume_now(self, waker: Any, result: Any, /) -> None:
        """As `set_result`, but the task may run before this returns.

        It must be the last thing that a callback of `watch` does.
        """

    def running(self) -> object:
        """What identifies the loop of this kind that the caller runs on, or `None`."""

    def is_running(self) -> bool: ...

    def is_elsewhere(self) -> bool:
        """Whether the caller runs on another event loop. A plain thread does not."""

    def protect(self, function: Callable[P, T]) -> Callable[P, T]:
        """Return a bound method in such a form that Ctrl-C cannot stop it half-way."""

    def watch(self, fd: int, callback: Callable[[], None]) -> Callable[[], object]:
        """Call back whenever `fd` is readable. Call the result before closing `fd`."""

    def spawn(self, run: Run, on_exit: Callable[[], None], shield: bool) -> None:
        """Start a task outside every task group. `run` must not raise.

        With `shield`, asyncio's "cancel all tasks" passes it by. On trio a cancel scope does that.
        """

    def call_from_thread(self, callback: Callable[[], None]) -> None:
        """Call back soon, on the loop. Does nothing once the loop has ended."""


# asyncio holds its tasks weakly.
_asyncio_tasks: set[asyncio.Future[None]] = set()


@cache
def _shielded_task_type() -> type[asyncio.Task[None]]:
    import asyncio

    class ShieldedTask(asyncio.Task[None]):
        def cancel(self, msg: Any = None) -> bool:
            # Obey only its own cancel scopes, which anyio names in the message.
            return "cancel scope" in str(msg) and super().cancel(msg)

    return ShieldedTask


@cache
def _prompt_future_type() -> Any:
    import asyncio

    class PromptFuture(asyncio.Future[Any]):
        """Can wake its task from a reader's callback, which spares asyncio a whole iteration."""

        _wakeup: Any = None, None

        def add_done_callback(self, fn: Any, /, *, context: Any = None) -> None:
            self._wakeup = fn, context
            super().add_done_callback(fn, context=context)

        @interruptible
        def resume_now(self, result: Any) -> None:
            wakeup, context = self._wakeup
            if not self.remove_done_callback(wakeup):  # Nobody waits yet, or any more.
                return self.set_result(result)
            try:
                return self.set_result(result)
            finally:  # Even if Ctrl-C has just cancelled it: nothing else would wake the task now.
                context.run(wakeup, self)

    return PromptFuture


class _AsyncioBlock:
    def __init__(self) -> None:
        import asyncio

        self._task: Any = asyncio.current_task()
        self._kind, self._cancelled = asyncio.CancelledError, False

    def cancel(self) -> None:
        self._cancelled = self._task.cancel()

    def leave(self, error: BaseException | None) -> bool:
        if not self._cancelled:
            return False
        others = self._task.uncancel() if sys.version_info >= (3, 11) else 0
        return isinstance(error, self._kind) and not others


class _Asyncio:
    def __init__(self) -> None:
        import asyncio

        self._loop = asyncio.get_running_loop()
        self.make_waker: Callable[[], Waker] = self._loop.create_future
        self.make_prompt_waker = self.make_waker
        self.resume_now: Callable[[Any, Any], None] = asyncio.Future.set_result
        # uvloop's iterations are cheap, and the app's code must not run inside `protect`.
        if isinstance(self._loop, asyncio.BaseEventLoop) and not ctrl_c_raises():
            self.make_prompt_waker = partial(_prompt_future_type(), loop=self._loop)
            self.resume_now = _prompt_future_type().resume_now
        self.is_running = self._loop.is_running
        self.running = asyncio._get_running_loop  # Despite its name, asyncio exports it.

    def is_elsewhere(self) -> bool:
        return (self.running() or _trio_token()) not in (None, self._loop)

    def enter_block(self) -> Block:
        return _AsyncioBlock()

    def protect(self, function: Callable[P, T]) -> Callable[P, T]:
        if not ctrl_c_raises():  # From Python 3.11 on, `asyncio.run` makes it a cancellation.
            return function

        def protected(*args: P.args, **kwargs: P.kwargs) -> T:
            end = defer_ctrl_c(self)
            try:
                return function(*args, **kwargs)
            finally:
                end()

        return protected

    def watch(self, fd: int, callback: Callable[[], None]) -> Callable[[], object]:
        self._loop.add_reader(fd, self.protect(callback))
        return lambda: self._loop.remove_reader(fd)

    def spawn(self, run: Run, on_exit: Callable[[], None], shield: bool) -> None:
        async def main() -> None:
            await run()

        create = _shielded_task_type() if shield else self._loop.create_task
        task = create(main(), name="aiokms")
        _asyncio_tasks.add(task)
        task.add_done_callback(_asyncio_tasks.discard)
        task.add_done_callback(lambda _: on_exit())

    def call_from_thread(self, callback: Callable[[], None]) -> None:
        with suppress(RuntimeError):
            self._loop.call_soon_threadsafe(callback)


@cache
def _trio_waker_type(lowlevel: Any) -> Callable[[], Waker]:
    from outcome import Value  # It comes with trio.

    current_task, reschedule = lowlevel.current_task, lowlevel.reschedule
    sleep = lowlevel.wait_task_rescheduled

    async def give(result: Any) -> Any:
        return result

    class TrioWaker:
        _task: Any = None
        """Set only once the task sleeps, since trio must not be told to wake any other."""
        _done = False
        _result: Any = None

        def done(self) -> bool:
            return self._done

        @lowlevel.enable_ki_protection  # type: ignore[untyped-decorator]
        def set_result(self, result: Any, /) -> None:
            if self._done:
                return
            self._done = True
            if self._task is None:
                self._result = result
            else:
                reschedule(self._task, Value(result))

        def _abort(self, _: object) -> Any:
            self._done = True
            return lowlevel.Abort.SUCCEEDED

        @lowlevel.enable_ki_protection  # type: ignore[untyped-decorator]
        def __await__(self) -> Any:
            if self._done:
                return give(self._result).__await__()
            self._task = current_task()
            return sleep(self._abort).__await__()

    return TrioWaker


class _TrioBlock:
    def __init__(self, trio: Any) -> None:
        self._scope = trio.CancelScope().__enter__()

    def cancel(self) -> None:
        self._scope.cancel()

    def leave(self, error: BaseException | None) -> bool:
        return bool(self._scope.__exit__(error and type(error), error, None))


class _Trio:
    def __init__(self, trio: Any) -> None:
        self._trio = trio
        self._lowlevel = trio.lowlevel
        self._token = trio.lowlevel.current_trio_token()
        waker_type: Any = _trio_waker_type(trio.lowlevel)
        self.make_waker = self.make_prompt_waker = waker_type
        self.resume_now = waker_type.set_result
        self.running = _trio_token

    def enter_block(self) -> Block:
        return _TrioBlock(self._trio)

    def is_running(self) -> bool:
        return _trio_token() is self._token

    def is_elsewhere(self) -> bool:
        return (_trio_token() or _asyncio_loop()) not in (None, self._token)

    def protect(self, function: Callable[P, T]) -> Callable[P, T]:
        method: Any = function
        marked = self._lowlevel.enable_ki_protection(method.__func__)
        return cast("Callable[P, T]", MethodType(marked, method.__self__))

    def watch(self, fd: int, callback: Callable[[], None]) -> Callable[[], object]:
        scope = self._trio.CancelScope()
        watching = True

        async def pump() -> None:
            wait_readable = self._lowlevel.wait_readable
            with scope:
                while watching:
                    await wait_readable(fd)
                    if watching:
                        callback()

        def stop() -> None:
            nonlocal watching
            watching = False
            scope.cancel()

        self._lowlevel.spawn_system_task(pump, name="aiokms reader")
        return stop

    def spawn(self, run: Run, on_exit: Callable[[], None], shield: bool) -> None:
        async def main() -> None:
            try:
                await run()
            finally:
                on_exit()

        self._lowlevel.spawn_system_task(main, name="aiokms")

    def call_from_thread(self, callback: Callable[[], None]) -> None:
        with suppress(self._trio.RunFinishedError):
            self._token.run_sync_soon(callback)


def _trio_token() -> object:
    try:
        return sys.modules["trio"].lowlevel.current_trio_token()
    except (KeyError, AttributeError, RuntimeError):
        return None


def _asyncio_loop() -> object:
    asyncio = sys.modules.get("asyncio")
    return asyncio and asyncio._get_running_loop()


def current_loop() -> Loop:
    """Return the running loop. Raises `RuntimeError` outside asyncio and trio."""
    if trio := sys.modules.get("trio"):
        with suppress(RuntimeError):
            trio.lowlevel.current_task()
            return _Trio(trio)
    return _Asyncio()
