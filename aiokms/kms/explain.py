"""Finding what is wrong with a request of which the kernel says only EINVAL."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations, islice

from ..errors import IoctlError
from ..events.failures import DEBUG_LOG
from .atomic import Settings, passes
from .layout import FramebufferInfo, describe_framebuffer
from .objects import Connector, Crtc
from .plane import Plane
from .properties import (
    KmsObject,
    Property,
    encode_value,
    owner_of,
)
from .resource import file_of
from .table import ObjectTable, table_of
from .values import Raw

# Takes properties to another value or, with None, out of the request.
_Repair = dict[Property, int | None]

_MOST_TESTS = 2000


@dataclass(frozen=True)
class Explanation:
    """Why a request is refused. `str()` gives it in words."""

    culprits: tuple[tuple[KmsObject, str], ...]
    """The objects and property names at fault: as few as could be found."""
    reason: str

    def __str__(self) -> str:
        blamed = ", ".join(f"{name} of {obj}" for obj, name in self.culprits)
        return f"{blamed}: {self.reason}"


def _blame(properties: Sequence[Property], reason: str) -> Explanation:
    return Explanation(tuple((owner_of(prop), prop.name) for prop in properties), reason)


def _after(settings: Settings, obj: KmsObject, name: str) -> int:
    prop = obj.properties[name]
    raw = settings.get(prop)
    return raw if isinstance(raw, int) else prop.raw


def _framebuffer(settings: Settings, plane: Plane) -> FramebufferInfo | None:
    with suppress(IoctlError):
        return describe_framebuffer(file_of(plane), _after(settings, plane, "FB_ID"))
    return None


def _check_plane(settings: Settings, plane: Plane) -> Explanation | None:
    """Check the rules of every driver. Leaving values out would not reveal these faults."""
    fb, crtc = plane.properties["FB_ID"], plane.properties["CRTC_ID"]
    fb_id, crtc_id = _after(settings, plane, "FB_ID"), _after(settings, plane, "CRTC_ID")
    if bool(fb_id) != bool(crtc_id):
        return _blame([crtc, fb] if fb_id else [fb, crtc], "they must be both set, or both None")
    if crtc_id and crtc_id not in [each.id for each in plane.possible_crtcs]:
        return _blame(
            [crtc], f"the plane works only on {', '.join(map(str, plane.possible_crtcs))}"
        )
    info = _framebuffer(settings, plane)
    if fb_id and info is None:
        return _blame([fb], f"there is no framebuffer {fb_id}")
    if info is not None and info.format not in plane.formats:
        return _blame([fb], f"the plane cannot show {info.format}, only {', '.join(plane.formats)}")
    if info and info.modifier and info.modifier not in plane.modifiers.get(info.format, ()):
        return _blame([fb], f"the plane cannot show {info.format} with modifier {info.modifier:#x}")
    return None


def _check_connector(settings: Settings, connector: Connector) -> Explanation | None:
    crtc_id, possible = _after(settings, connector, "CRTC_ID"), connector.possible_crtcs
    if crtc_id and crtc_id not in [each.id for each in possible]:
        reason = f"the connector works only on {', '.join(map(str, possible))}"
        return _blame([connector.properties["CRTC_ID"]], reason)
    return None


def _check_crtc(settings: Settings, crtc: Crtc) -> Explanation | None:
    active, mode = crtc.properties["ACTIVE"], crtc.properties["MODE_ID"]
    has_mode = bool(settings.get(mode, mode.raw))
    if _after(settings, crtc, "ACTIVE") and not has_mode:
        return _blame([active, mode], "a CRTC cannot be active without a mode")
    every = table_of(crtc).connectors + table_of(crtc).writeback_connectors
    lit = [each.properties["CRTC_ID"] for each in every]
    lit = [prop for prop in lit if settings.get(prop, prop.raw) == crtc.id]
    if has_mode and not lit:
        return _blame([mode], "a CRTC with a mode needs a connector whose CRTC_ID names it")
    if lit and not has_mode:
        return _blame([mode, *lit], "a CRTC with a connector needs a mode")
    return None


def _check_rules(table: ObjectTable, settings: Settings) -> Iterator[Explanation | None]:
    for owner in dict.fromkeys(owner_of(prop) for prop in settings):
        if isinstance(owner, Plane):
            yield _check_plane(settings, owner)
        elif isinstance(owner, Connector):
            yield _check_connector(settings, owner)
    for crtc in table.crtcs:
        yield _check_crtc(settings, crtc)


def _changes(prop: Property, raw: Raw) -> bool:
    return raw != (encode_value(prop, prop.value) if isinstance(raw, bytes) else prop.raw)


def _geometry_repairs(settings: Settings, plane: Plane) -> Iterator[_Repair]:
    """Towards the plainest placement: at the corner, unscaled, within the framebuffer."""
    info = _framebuffer(settings, plane)
    if info is None:
        return
    for axis, side, extent in (("X", "W", info.width), ("Y", "H", info.height)):
        source, shown = plane.properties[f"SRC_{side}"], plane.properties[f"CRTC_{side}"]
        yield {plane.properties[f"SRC_{axis}"]: 0}
        yield {plane.properties[f"CRTC_{axis}"]: 0}
        if width := _after(settings, plane, source.name) >> 16:
            yield {shown: width}
        yield {source: extent << 16}
        if 0 < (width := _after(settings, plane, shown.name)) < extent:
            yield {source: width << 16}
        yield {shown: extent}


def _find_cure(
    table: ObjectTable, settings: Settings, allow_modeset: bool, repairs: Sequence[_Repair]
) -> list[Property] | None:
    """Return the properties of the fewest repairs with which the request passes."""
    choices = (each for size in range(1, 5) for each in combinations(repairs, size))
    for choice in islice(choices, _MOST_TESTS):
        changes = {prop: raw for repair in choice for prop, raw in repair.items()}
        repaired = {prop: raw for prop, raw in {**settings, **changes}.items() if raw is not None}
        if passes(table.file, repaired, allow_modeset):
            return list(changes)
    return None


def explain(table: ObjectTable, settings: Settings, allow_modeset: bool) -> Explanation | None:
    if passes(table.file, settings, allow_modeset):
        return None
    owners = list(dict.fromkeys(owner_of(prop) for prop in settings))
    planes = [owner for owner in owners if isinstance(owner, Plane)]
    if not allow_modeset and passes(table.file, settings, True):
        changed = [
            p for p, raw in settings.items() if owner_of(p) not in planes and _changes(p, raw)
        ]
        return _blame(changed or list(settings), "this is a modeset: pass allow_modeset=True")
    if found := next(filter(None, _check_rules(table, settings)), None):
        return found

    geometry = [
        repair
        for plane in planes
        for repair in _geometry_repairs(settings, plane)
        if any(raw != _after(settings, plane, prop.name) for prop, raw in repair.items())
    ]
    # Setting what is already set cannot be at fault, and switching a plane off proves nothing.
    singles: list[_Repair] = [
        {prop: None}
        for prop, raw in reversed(list(settings.items()))
        if _changes(prop, raw) and not (prop.name == "CRTC_ID" and owner_of(prop) in planes)
    ]
    wholes: list[_Repair] = [{p: None for p in settings if owner_of(p) is each} for each in owners]
    for repairs, reason in (
        (geometry, "the driver refuses this size or position"),
        (geometry + singles, "the request passes without this"),
        (wholes, "the request passes without these"),
    ):
        # Allowing a modeset here keeps a second fault of that kind from hiding the first.
        if cure := _find_cure(table, settings, True, repairs):
            return _blame(cure, f"{reason}. {DEBUG_LOG}")
    return _blame(list(settings), f"no part of the request is at fault alone. {DEBUG_LOG}")
