"""Choosing a plane for each layer. This module does no I/O.

Layers are numbered from the top. Those that get no plane are composed into the picture of the
primary plane, which lies beneath all others. So whatever such a layer covers is composed too.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from ..pixels import Format
from .content import is_yuv
from .demands import Demand, PlaneInfo, formats_for

_TRIES_PER_PASS = 64
_REQUIRED, _CURSOR = 1 << 100, 1 << 80


class Placement(NamedTuple):
    layer: int
    plane: PlaneInfo
    format: Format


Assignment = tuple[Placement, ...]
"""Top first."""


class Problem(NamedTuple):
    demands: tuple[Demand, ...]
    covered_by: tuple[frozenset[int], ...]
    """For each layer, those above it that it overlaps."""
    required: frozenset[int]
    """The layers that cannot be composed."""
    planes: tuple[PlaneInfo, ...]
    floor: int
    """The primary plane's place in the stack."""
    overlays_are_slow: bool = False
    """Whether moving one takes a refresh, as with the legacy calls. Then no cursor should."""


def stack(assignment: Assignment, floor: int) -> list[int] | None:
    """A `zpos` for each placement, or `None` if the planes cannot be in this order.

    No two are equal, since drivers differ in how they break a tie.
    """
    places = []
    for each in reversed(assignment):
        lowest, highest = each.plane.zpos
        floor = max(floor + 1, lowest)
        if floor > highest:
            return None
        places.append(floor)
    return places[::-1]


def assign(problem: Problem, accepts: Callable[[Assignment], bool]) -> Assignment:
    """The assignment that spares the CPU most, of those that a bounded search finds."""
    return _Search(problem, accepts).run()


def why_composed(
    problem: Problem, accepts: Callable[[Assignment], bool], assignment: Assignment, layer: int
) -> str:
    """Why a layer has no plane, in words."""
    if layer >= len(problem.demands):
        return f"only the top {len(problem.demands)} layers can have planes"
    demand = problem.demands[layer]
    if problem.covered_by[layer] - {each.layer for each in assignment}:
        return "it lies beneath a layer that has no plane"
    planes = _planes_for(problem, layer)
    if not planes:
        return "the card has no plane to spare above the frames"
    options = _options_for(problem, layer)
    if not options:
        return "; ".join(f"{each.plane} {formats_for(demand, each)}" for each in planes)
    if any(accepts((option,)) for option in options):
        return "other layers have the planes that would suit it"
    if demand.scale != (0, 0):
        return "the card's planes cannot scale it to this size"
    return "the driver refuses a plane of its size, or at its place"


def _options_for(problem: Problem, layer: int) -> list[Placement]:
    options = []
    for plane in _planes_for(problem, layer):
        formats = formats_for(problem.demands[layer], plane)
        if not isinstance(formats, str):
            options += [Placement(layer, plane, format) for format in formats]
    return options


def _planes_for(problem: Problem, layer: int) -> list[PlaneInfo]:
    """The highest first, which leaves the most room beneath."""
    is_cursor = problem.demands[layer].is_cursor
    types = {"cursor"} if is_cursor and layer == 0 else set()
    if not (is_cursor and problem.overlays_are_slow) or layer in problem.required:
        types.add("overlay")
    planes = [
        each for each in problem.planes if each.zpos[1] > problem.floor and each.type in types
    ]
    return sorted(planes, key=lambda each: (each.type != "cursor", -each.zpos[1], -each.plane.id))


class _Search:
    def __init__(self, problem: Problem, accepts: Callable[[Assignment], bool]) -> None:
        self._problem, self._accepts = problem, accepts
        self._options: list[list[Placement]] = []
        for layer in range(len(problem.demands)):
            self._options.append(self._find_options(layer))
        self._best: Assignment = ()
        self._best_worth = self._tries = 0

    def _find_options(self, layer: int) -> list[Placement]:
        """Best first. The first is known to work by itself."""
        if not all(self._options[above] for above in self._problem.covered_by[layer]):
            return []
        options = sorted(_options_for(self._problem, layer), key=self._worth, reverse=True)
        while options and not self._accepts((options[0],)):
            del options[0]
        return options

    def _worth(self, placement: Placement) -> int:
        demand = self._problem.demands[placement.layer]
        pixels = 1 << sum(demand.size_bits) + is_yuv(placement.format)
        is_required = placement.layer in self._problem.required
        return pixels + _CURSOR * demand.is_cursor + _REQUIRED * is_required

    def run(self) -> Assignment:
        # Planes are mostly alike, so first ask only which layers should have one.
        for is_thorough in False, True:
            self._tries = _TRIES_PER_PASS
            self._visit(0, (), 0, is_thorough)
        return self._best

    def _visit(self, layer: int, chosen: Assignment, worth: int, is_thorough: bool) -> None:
        if worth > self._best_worth:
            self._best, self._best_worth = chosen, worth
        hopes = sorted((self._worth(e[0]) for e in self._options[layer:] if e), reverse=True)
        most = worth + sum(hopes[: len(self._problem.planes) - len(chosen)])
        if most <= self._best_worth or not self._tries:
            return
        if self._problem.covered_by[layer] <= {each.layer for each in chosen}:
            taken = {each.plane for each in chosen}
            for option in self._options[layer]:
                if option.plane not in taken and self._try(larger := (*chosen, option)):
                    self._visit(layer + 1, larger, worth + self._worth(option), is_thorough)
                    if not is_thorough or most <= self._best_worth:
                        break
        self._visit(layer + 1, chosen, worth, is_thorough)

    def _try(self, assignment: Assignment) -> bool:
        if not self._tries or stack(assignment, self._problem.floor) is None:
            return False
        self._tries -= 1
        return self._accepts(assignment)
