"""Reading what planes can do. This can sleep in the kernel."""

from __future__ import annotations

from ..kms.plane import Plane
from ..pixels import Encoding
from ..session.parts import DeviceParts
from .config import OutputConfig
from .demands import PlaneInfo
from .scene import ENCODINGS, RANGES

_PLACE_WITHOUT_ZPOS = {"primary": -1, "overlay": 0, "cursor": 1 << 32}


def read_planes(parts: DeviceParts, config: OutputConfig) -> list[PlaneInfo]:
    """The primary plane, and those that could show a layer, now or once a presenter is done."""
    planes = [config.plane]
    for plane in parts.objects.planes:
        is_ours = plane.crtc in (config.crtc, None) or plane in parts.claims
        if plane.type != "primary" and config.crtc in plane.possible_crtcs and is_ours:
            planes.append(plane)
    has_zpos = any("zpos" in plane.properties for plane in planes)
    # With no `zpos`, planes are stacked in the order in which the driver made them.
    return [_read(each, _zpos(each) if has_zpos else (each.id, each.id)) for each in planes]


def _zpos(plane: Plane) -> tuple[int, int]:
    prop = plane.properties.get("zpos")
    if prop is None:
        return (_PLACE_WITHOUT_ZPOS[plane.type],) * 2
    if prop.immutable or prop.range is None or plane.type == "primary":
        return (int(prop.value),) * 2
    return int(prop.range[0]), int(prop.range[1])


def _choices(plane: Plane, name: str, default: str) -> tuple[str, ...]:
    prop = plane.properties.get(name)
    return (default,) if prop is None else prop.choices


def _read(plane: Plane, zpos: tuple[int, int]) -> PlaneInfo:
    modifiers, turns = plane.modifiers, _choices(plane, "rotation", "rotate-0")
    encodings = _choices(plane, "COLOR_ENCODING", ENCODINGS["bt601"])
    ranges = _choices(plane, "COLOR_RANGE", RANGES[False])
    colors: set[tuple[Encoding, bool]] = {
        (encoding, is_full)
        for encoding, name in ENCODINGS.items()
        for is_full, levels in RANGES.items()
        if name in encodings and levels in ranges
    }
    return PlaneInfo(
        plane,
        plane.type,
        {format: modifiers.get(format, ()) for format in plane.formats},
        zpos,
        can_fade="alpha" in plane.properties,
        can_blend="Pre-multiplied" in _choices(plane, "pixel blend mode", "Pre-multiplied"),
        rotations=frozenset(turn for turn in (0, 90, 180, 270) if f"rotate-{turn}" in turns),
        colors=frozenset(colors),
    )
