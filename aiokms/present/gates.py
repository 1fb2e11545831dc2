"""Holding frames back until their sync objects have a fence, which a commit can then wait for."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from ..kms.fence import Fence
from ..kms.sync import SyncPoint, when_submitted
from .update import Update


class Gates:
    """`on_change` is called when a frame's fence has come, or never will."""

    def __init__(self, on_change: Callable[[], None]) -> None:
        self._on_change = on_change
        self._results: dict[Update, Fence | Exception] = {}
        self._withdrawals: dict[Update, Callable[[], None]] = {}

    def add(self, update: Update, point: SyncPoint) -> None:
        # Take the fence at once where there is one, as the app may reuse a binary object.
        if point.submitted:
            self._results[update] = point.export_fence()
        else:
            self._withdrawals[update] = when_submitted(point, partial(self._arrived, update))

    def _arrived(self, update: Update, result: Fence | Exception) -> None:
        del self._withdrawals[update]
        self._results[update] = result
        self._on_change()

    def is_waiting(self, update: Update) -> bool:
        return update in self._withdrawals

    def result(self, update: Update) -> Fence | Exception | None:
        return self._results.get(update)

    def sweep(self) -> None:
        """Free what belongs to frames that have reached the screen, failed or been dropped."""
        for update in [each for each in (*self._results, *self._withdrawals) if each.is_settled]:
            if update in self._withdrawals:
                self._withdrawals.pop(update)()
            elif isinstance(fence := self._results.pop(update), Fence):
                fence.close()
