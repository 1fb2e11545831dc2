"""What the driver has said of assignments, so that it is asked only once. No I/O is done here."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import TypeVar

from ..kms.plane import Plane
from ..pixels import Format
from .demands import Demand

K = TypeVar("K")
V = TypeVar("V")

Use = tuple[Plane, Format, Demand]

_MOST = 1024


class Verdicts:
    """The oldest make room for new ones."""

    def __init__(self) -> None:
        self._tested: dict[Hashable, bool] = {}
        self._refused: dict[Demand, set[tuple[Plane, Format] | None]] = {}

    def allow(self, primary: Hashable, uses: tuple[Use, ...], test: Callable[[], bool]) -> bool:
        """Whether planes work together in these uses. `test` is called if that is not known."""
        for plane, format, demand in uses:
            if not self._refused.get(demand, set()).isdisjoint([None, (plane, format)]):
                return False
        verdict = self._tested.get((primary, uses))
        if verdict is None:
            verdict = test()
            _remember(self._tested, (primary, uses), verdict)
        return verdict

    def refuse(self, demand: Demand, way: tuple[Plane, Format] | None) -> None:
        """It has failed in earnest, whatever a test says. With no `way`, no plane is to have it."""
        _remember(self._refused, demand, self._refused.get(demand, set()) | {way})

    def forget_tests(self) -> None:
        self._tested.clear()

    def forget_refusals(self) -> None:
        self._refused.clear()


def _remember(memory: dict[K, V], key: K, verdict: V) -> None:
    memory[key] = verdict
    if len(memory) > _MOST:
        del memory[next(iter(memory))]
