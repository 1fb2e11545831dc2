"""The rows for layers, formats and scaling."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AsyncExitStack
from typing import Any

from aiokms.kms.plane import Plane

from .bench import Bench
from .limits import Limits, Prober, planes_of
from .table import Row

_MOST_IDS_NAMED = 4
_LONGEST_REPEAT = 50


async def try_planes(bench: Bench) -> AsyncIterator[Row]:
    planes = planes_of(bench)
    if not bench.device.atomic:
        for row in _untried(planes):
            yield row
        return
    async with AsyncExitStack() as framebuffers:
        prober = Prober(bench, framebuffers)
        found = await prober.find_limits(planes)
        layers = [each for each in found if each.plane.type != "primary" and each.formats]
        at_once = await prober.count_at_once(layers)
    bench.found["planes"] = list(map(_finding, found))
    bench.found["untried_formats"] = sorted({each.name for each in prober.untried_formats})
    bench.found["needs_primary"] = any(each.fills_screen for each in found)
    if at_once < len(layers):
        bench.found["most_planes"] = at_once + 1
    yield _layers(bench, found, len(layers), at_once)
    refuses = any(each.refused_formats for each in found)
    yield Row("formats", "note" if refuses else "ok", _by_plane(found, _formats))
    if any(each.scaling != (1, 1) for each in found):
        yield Row("scaling", "ok", _by_plane(found, _scaling))
    else:
        yield Row("scaling", "note", "No plane scales.")


def _untried(planes: Sequence[Plane]) -> list[Row]:
    why = "not tried, as a legacy driver has no test commits"
    layers = [each for each in planes if each.type != "primary"]
    listed = [Limits(each, list(each.formats)) for each in planes]
    return [
        Row("layers", "note", f"Planes listed besides the primary: {len(layers)}; {why}."),
        Row("formats", "note", f"As listed; {why}.\n{_by_plane(listed, _formats)}"),
        Row("scaling", "note", f"Unknown; {why}."),
    ]


def _finding(limits: Limits) -> dict[str, Any]:
    return {
        "id": limits.plane.id,
        "refused_formats": [each.name for each in limits.refused_formats],
        "scaling": dict(zip(("lowest", "highest"), limits.scaling, strict=True)),
        "min_size": dict(zip(("width", "height"), limits.min_size, strict=True)),
        "resize_needs_modeset": limits.resize_needs_modeset,
    }


def _layers(bench: Bench, found: Sequence[Limits], usable: int, at_once: int) -> Row:
    smallest = bench.device.size_limits.min_width, bench.device.size_limits.min_height

    def describe(limits: Limits) -> str:
        if not limits.formats:
            return "takes no plain buffer"
        if limits.plane.type == "primary":
            return "must fill the screen" if limits.fills_screen else "need not fill the screen"
        width, height = map(max, limits.min_size, smallest)
        resizing = ", resized only in a modeset" * limits.resize_needs_modeset
        return f"as small as {width}x{height}{resizing}"

    if not usable:
        summary = "No plane can show a layer."
    elif usable == 1:
        summary = "1 plane can show a layer."
    else:
        summary = f"{usable} planes can show a layer, "
        summary += "all at once." if at_once == usable else f"but only {at_once} at once."
    return Row("layers", "ok" if usable else "note", f"{summary}\n{_by_plane(found, describe)}")


def _formats(limits: Limits) -> str:
    taken, refused = (" ".join(map(str, e)) for e in (limits.formats, limits.refused_formats))
    return (taken or "none") + f"; listed, but refused: {refused}" * bool(refused)


def _scaling(limits: Limits) -> str:
    lowest, highest = limits.scaling
    return "none" if lowest == highest else f"from x{lowest:.3g} to x{highest:.3g}"


def _by_plane(found: Sequence[Limits], describe: Callable[[Limits], str]) -> str:
    """A line for each group of planes that are alike."""
    groups: dict[tuple[str, str], list[int]] = defaultdict(list)
    for limits in found:
        groups[limits.plane.type, describe(limits)].append(limits.plane.id)
    lines: list[str] = []
    first_with: dict[str, str] = {}
    for (kind, text), ids in groups.items():
        name = _name(kind, ids)
        is_repeated = text in first_with and len(text) > _LONGEST_REPEAT
        lines.append(f"{name}: as {first_with[text]}" if is_repeated else f"{name}: {text}")
        first_with.setdefault(text, name)
    return "\n".join(lines)


def _name(kind: str, ids: Sequence[int]) -> str:
    if len(ids) > _MOST_IDS_NAMED:
        return f"{len(ids)} {kind}s, from {ids[0]}"
    return f"{kind}{'s' * (len(ids) > 1)} {', '.join(map(str, ids))}"
