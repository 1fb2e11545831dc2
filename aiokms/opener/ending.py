"""Ending the block of `open_device` quietly, when the user has closed its window."""

from __future__ import annotations

import anyio

from ..errors import SwitchedOffError
from ..events.loop import current_loop
from ..events.tasks import Task
from ..events.waits import Pending, Waits

_GRACE_SECONDS = 1.0


def is_switch_off(error: BaseException | None) -> bool:
    grouped = getattr(error, "exceptions", None)
    return all(map(is_switch_off, grouped)) if grouped else isinstance(error, SwitchedOffError)


class Ending:
    """Cancels a block that `SwitchedOffError` does not reach, as it waits for something else."""

    def __init__(self, waits: Waits) -> None:
        self._block = current_loop().enter_block()
        self._watching = anyio.CancelScope()

        async def watch() -> None:
            with self._watching:
                try:
                    await Pending(
                        waits
                    )  # This is never settled, so it raises when the device ends.
                except SwitchedOffError:
                    # If the error did reach the block, give it time to clean up uncancelled.
                    await anyio.sleep(_GRACE_SECONDS)
                    if not self._watching.cancel_called:
                        self._block.cancel()

        Task(watch, shield=False)

    def leave(self, error: BaseException | None) -> bool:
        """Return whether `error` is this cancellation."""
        self._watching.cancel()
        return self._block.leave(error)
