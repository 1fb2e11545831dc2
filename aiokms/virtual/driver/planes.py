"""Making up the planes of a CRTC from their descriptions."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

from ...errors import InvalidArgumentError
from ...pixels import Format
from ...pixels.catalog import SPECS
from ...pixels.format import spec_of
from ...uapi import constants as c
from ..model.hardware import Hardware
from ..model.objects import CURSOR, DESTINATION, FULL_RANGE, OVERLAY, PRIMARY, SOURCE, Plane
from ..options import MOST_ZPOS, Options, VirtualPlane
from .properties import attach, attach_range, pack_in_formats

# What a plane is like when no `VirtualPlane` describes it.
_PLAIN = VirtualPlane(color_properties=False)


def add_planes(hardware: Hardware, crtc_index: int) -> None:
    """Add one CRTC's planes. Their ids rise from bottom to top, which settles a tie in zpos."""
    stack = _stack(hardware.options)
    has_zpos = all(each.zpos is not None for _, each in stack)
    if not has_zpos and any(each.zpos not in (None, "any") for _, each in stack):
        raise InvalidArgumentError("either every plane of a card has a zpos, or none has")
    primary_at = [kind for kind, _ in stack].index(PRIMARY)
    for place, (kind, description) in enumerate(stack):
        if not has_zpos:
            description = replace(description, zpos=None)
        _add_plane(hardware, crtc_index, kind, description, max(place - primary_at, 0))


def _stack(options: Options) -> list[tuple[int, VirtualPlane]]:
    """Return the type and the description of each plane, bottom first."""
    overlays = options.overlays
    overlays = [_PLAIN] * overlays if isinstance(overlays, int) else overlays
    cursor = options.cursor if isinstance(options.cursor, VirtualPlane) else _PLAIN
    return [
        *((OVERLAY, each) for each in overlays if each.beneath),
        (PRIMARY, options.primary or _PLAIN),
        *((OVERLAY, each) for each in overlays if not each.beneath),
        *([(CURSOR, cursor)] if options.cursor else []),
    ]


def _fourccs(names: Sequence[str] | None) -> list[int]:
    if names is None:
        return [spec.fourcc for spec in SPECS.values() if spec.fields or spec.yuv]
    names = [names] if isinstance(names, str) else names
    if not (isinstance(names, Collection) and names):
        raise InvalidArgumentError("formats is a list of names, with at least one format")
    return list(dict.fromkeys(spec_of(Format.parse(name)).fourcc for name in names))


def _add_plane(
    hardware: Hardware, crtc_index: int, kind: int, description: VirtualPlane, depth: int
) -> None:
    options = hardware.options
    usual = ["ARGB8888"] if kind == CURSOR else options.formats
    formats = _fourccs(usual if description.formats is None else description.formats)
    modifiers = description.modifiers
    if kind == PRIMARY and c.FORMAT_MOD_LINEAR not in modifiers:
        raise InvalidArgumentError(
            "the primary plane needs the linear modifier, 0, for the console"
        )
    plane = hardware.add(Plane(hardware.free_id(), 1 << crtc_index, formats))
    plane.layouts = {(fourcc, modifier) for fourcc in formats for modifier in modifiers}
    plane.scaling = description.scaling
    plane.min_size = description.min_size
    plane.resize_needs_modeset = description.resize_needs_modeset

    basics: dict[str, int | bytes] = {
        "type": kind,
        **dict.fromkeys(("FB_ID", "CRTC_ID", *DESTINATION, *SOURCE, "FB_DAMAGE_CLIPS"), 0),
        "IN_FENCE_FD": -1,
        "IN_FORMATS": pack_in_formats(formats, [(modifier, formats) for modifier in modifiers]),
    }
    attach(hardware, plane, basics)
    _attach_zpos(hardware, plane, description, depth)
    if description.alpha:
        attach(hardware, plane, {"alpha": 0xFFFF})
    if description.blend_modes:
        attach(hardware, plane, {"pixel blend mode": 0})
    if options.rotation if description.rotation is None else description.rotation:
        attach(hardware, plane, {"rotation": 1})
    if description.color_properties and any(spec_of(Format(each)).yuv for each in formats):
        attach(hardware, plane, {"COLOR_ENCODING": 0, "COLOR_RANGE": FULL_RANGE})


def _attach_zpos(hardware: Hardware, plane: Plane, description: VirtualPlane, depth: int) -> None:
    zpos = description.zpos
    if zpos is None:
        plane.state["zpos"] = 0  # With all planes alike, their ids decide the order.
    elif zpos == "any":
        attach_range(hardware, plane, "zpos", (0, MOST_ZPOS), depth)
    elif isinstance(zpos, int):
        attach_range(hardware, plane, "zpos", (zpos, zpos), zpos, c.MODE_PROP_IMMUTABLE)
    else:
        attach_range(hardware, plane, "zpos", zpos, min(max(depth, zpos[0]), zpos[1]))
