"""Making up a card for a list of displays."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

from ...errors import InvalidArgumentError, not_found
from ...pixels import Format
from ...pixels.catalog import SPECS
from ...pixels.format import spec_of
from ...uapi import constants as c
from ..model.edid import make_edid
from ..model.hardware import Hardware
from ..model.modes import parse_mode
from ..model.objects import (
    CURSOR,
    DESTINATION,
    DISCONNECTED,
    OVERLAY,
    PRIMARY,
    SOURCE,
    UNKNOWN,
    WRITEBACK,
    Connector,
    Crtc,
    Encoder,
    Monitor,
    Plane,
)
from ..options import ORIENTATIONS, STATUSES, Options, VirtualDisplay, check_range
from .console import light, remember_console
from .properties import attach, pack_fourccs, pack_in_formats

_MOST_DISPLAYS = 31
_GAMMA_SIZE = 256
_MM_PER_PIXEL = 25.4 / 96
_VIRTUAL_ENCODER = c.ENCODER_TYPES.index("Virtual")
_WRITEBACK_FORMATS = ("XRGB8888", "ARGB8888", "XBGR8888", "ABGR8888", "RGB565")


def capabilities(options: Options) -> dict[str, int]:
    always = ("DUMB_BUFFER", "VBLANK_HIGH_CRTC", "TIMESTAMP_MONOTONIC", "CRTC_IN_VBLANK_EVENT")
    return {
        **dict.fromkeys(c.CAPABILITIES, 0),
        **dict.fromkeys((*always, "ADDFB2_MODIFIERS"), 1),
        **dict.fromkeys(("CURSOR_WIDTH", "CURSOR_HEIGHT"), 64),
        "DUMB_PREFERRED_DEPTH": 24,
        "DUMB_PREFER_SHADOW": int(options.prefer_shadow),
        "PRIME": 3,
        "ASYNC_PAGE_FLIP": int(bool(options.async_flips)),
        "ATOMIC_ASYNC_PAGE_FLIP": int(bool(options.async_flips and options.atomic)),
        "PAGE_FLIP_TARGET": int(options.flip_targets),
    }


def build(displays: Sequence[VirtualDisplay], options: Options) -> Hardware:
    """Raises `InvalidArgumentError`."""
    if len(displays) > _MOST_DISPLAYS:
        raise InvalidArgumentError(f"a card has room for {_MOST_DISPLAYS} displays")
    hardware = Hardware(options)
    hardware.capabilities = {c.CAPABILITIES[name]: n for name, n in capabilities(options).items()}
    lacking = {"CURSOR_PLANE_HOTSPOT"} if options.atomic else {"CURSOR_PLANE_HOTSPOT", "ATOMIC"}
    offered = c.CLIENT_CAPABILITIES.keys() - lacking
    hardware.client_capabilities = {c.CLIENT_CAPABILITIES[name] for name in offered}

    crtc_count = options.crtcs or len(displays)
    for index in range(crtc_count):
        _add_crtc(hardware, index)
    hardware.assign_planes()
    encoder_count = max(crtc_count, len(displays))
    _add_encoders(hardware, encoder_count)
    for index, display in enumerate(displays):
        add_connector(hardware, display, [hardware.encoders[index]])
    if options.writeback:
        _add_writeback(hardware, hardware.encoders[-1])

    pairs = zip(displays, hardware.connectors, strict=False)
    lit = [each for display, each in pairs if display.lit and each.status != DISCONNECTED]
    for connector, crtc in zip(lit, hardware.crtcs, strict=False):
        if connector.probed.modes:
            light(hardware, connector, crtc, connector.probed.modes[0])
    remember_console(hardware)
    return hardware


def _formats(options: Options) -> list[int]:
    if options.formats is None:
        return [spec.fourcc for spec in SPECS.values() if spec.fields or spec.yuv]
    names = [options.formats] if isinstance(options.formats, str) else options.formats
    if not (isinstance(names, Collection) and names):
        raise InvalidArgumentError("formats is a list of names, with at least one format")
    return list(dict.fromkeys(spec_of(Format.parse(name)).fourcc for name in names))


def _add_crtc(hardware: Hardware, index: int) -> None:
    options, formats = hardware.options, _formats(hardware.options)
    kinds = [PRIMARY, *[OVERLAY] * options.overlays, *[CURSOR] * options.cursor]
    for depth, kind in enumerate(kinds):
        offered = [Format("ARGB8888").fourcc] if kind == CURSOR else formats
        plane = hardware.add(Plane(hardware.free_id(), 1 << index, offered))
        values: dict[str, int | bytes] = {
            "type": kind,
            **dict.fromkeys(("FB_ID", "CRTC_ID", *DESTINATION, *SOURCE, "FB_DAMAGE_CLIPS"), 0),
            "IN_FENCE_FD": -1,
            "IN_FORMATS": pack_in_formats(offered, [(c.FORMAT_MOD_LINEAR, offered)]),
            "zpos": depth,
            "alpha": 0xFFFF,
            "pixel blend mode": 0,
        }
        attach(hardware, plane, {**values, "rotation": 1} if options.rotation else values)
    crtc = hardware.add(Crtc(hardware.free_id(), index, _GAMMA_SIZE))
    names = ("ACTIVE", "MODE_ID", "OUT_FENCE_PTR", "VRR_ENABLED", "GAMMA_LUT")
    attach(hardware, crtc, {**dict.fromkeys(names, 0), "GAMMA_LUT_SIZE": _GAMMA_SIZE})


def _add_encoders(hardware: Hardware, count: int) -> None:
    """Add `count` for displays, and one more for writeback, which can be cloned with any."""
    options = hardware.options
    every_crtc = (1 << len(hardware.crtcs)) - 1
    every_encoder = (1 << count + options.writeback) - 1
    for index in range(count + options.writeback):
        alone = 1 << index | options.writeback << count
        clones = every_encoder if options.clones or index == count else alone
        hardware.add(Encoder(hardware.free_id(), _VIRTUAL_ENCODER, every_crtc, clones))


def _add_writeback(hardware: Hardware, encoder: Encoder) -> None:
    connector = hardware.add(Connector(hardware.free_id(), WRITEBACK, 1, [encoder]))
    connector.status = UNKNOWN
    names = ("DPMS", "link-status", "CRTC_ID", "WRITEBACK_OUT_FENCE_PTR", "WRITEBACK_FB_ID")
    formats = pack_fourccs([Format(name).fourcc for name in _WRITEBACK_FORMATS])
    attach(hardware, connector, {**dict.fromkeys(names, 0), "WRITEBACK_PIXEL_FORMATS": formats})


def make_monitor(modes: str | Sequence[str], edid: bytes | None, serial: int) -> Monitor:
    """Raises `InvalidArgumentError`."""
    texts = modes if isinstance(modes, Sequence) and not isinstance(modes, str) else [modes]
    timings = list(dict.fromkeys(map(parse_mode, texts)))
    if not isinstance(edid, (bytes, type(None))):
        raise InvalidArgumentError(f"an EDID is bytes, not {type(edid).__name__}")
    if not timings:
        return Monitor(edid=edid or b"")
    first = timings[0] = timings[0]._replace(type=c.MODE_TYPE_DRIVER | c.MODE_TYPE_PREFERRED)
    size_mm = round(first.hdisplay * _MM_PER_PIXEL), round(first.vdisplay * _MM_PER_PIXEL)
    return Monitor(timings, make_edid(first, size_mm, serial) if edid is None else edid, size_mm)


def _parse_name(hardware: Hardware, name: str | None) -> tuple[int, int]:
    """Return a connector's type and number."""
    taken = {(each.type, each.number) for each in hardware.connectors if not each.removed}
    types = {
        label.casefold(): code for code, label in enumerate(c.CONNECTOR_TYPES) if code != WRITEBACK
    }
    match = re.fullmatch(r"(.*?)(?:-([1-9]\d{0,3}))?", str(name or "Virtual").strip(), re.DOTALL)
    assert match
    if match[1].casefold() not in types:
        raise not_found(
            "type of connector", match[1], (c.CONNECTOR_TYPES[n] for n in types.values())
        )
    kind = types[match[1].casefold()]
    free = next(number for number in range(1, len(taken) + 2) if (kind, number) not in taken)
    number = int(match[2] or free)
    if (kind, number) in taken:
        raise InvalidArgumentError(f"two connectors are named {name}")
    return kind, number


def add_connector(
    hardware: Hardware, display: VirtualDisplay, encoders: Sequence[Encoder]
) -> Connector:
    """Raises `InvalidArgumentError`."""
    kind, number = _parse_name(hardware, display.name)
    monitor = make_monitor(display.modes, display.edid, len(hardware.connectors) + 1)
    if display.status not in STATUSES:
        raise not_found("status", display.status, STATUSES)
    values = dict.fromkeys(("EDID", "DPMS", "link-status", "non-desktop", "CRTC_ID"), 0)
    values["vrr_capable"] = int(display.vrr is not False)
    if display.vrr not in (None, False):
        check_range("vrr", display.vrr, 1, 1000)
    if display.orientation is not None:
        labels = [label.casefold() for label in ORIENTATIONS]
        if str(display.orientation).casefold() not in labels:
            raise not_found("panel orientation", display.orientation, ORIENTATIONS)
        values["panel orientation"] = labels.index(display.orientation.casefold())
    connector = hardware.add(Connector(hardware.free_id(), kind, number, encoders))
    connector.monitor, connector.status = monitor, STATUSES[display.status]
    if display.vrr is not False:
        connector.vrr = display.vrr or hardware.options.vrr
    attach(hardware, connector, values)
    hardware.probe(connector)
    return connector
