"""Running the app's `render` function in a worker thread."""

from __future__ import annotations

import contextvars
import inspect
from collections.abc import Callable

import anyio

from ..events.tasks import uninterrupted
from ..uapi.card import Clock
from .frame import Frame


async def render_in_thread(clock: Clock, render: Callable[[Frame], object], frame: Frame) -> None:
    """A cancellation waits for `render` to return, since it is drawing into a buffer."""
    context = contextvars.copy_context()

    def call() -> tuple[object, BaseException | None]:
        try:
            return context.run(render, frame), None
        except BaseException as error:  # Such as SystemExit, which is for our caller's task.
            return None, error

    with clock.hold():
        result, error = await uninterrupted(lambda: anyio.to_thread.run_sync(call))
    if error is not None:
        raise error
    if inspect.isawaitable(result):
        await result
