"""Making up a card for a list of displays."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

from ...errors import InvalidArgumentError, not_found
from ...pixels import Format
from ...uapi import constants as c
from ...uapi.names import kernel_spelling
from ..model.hardware import Hardware
from ..model.modes import LARGEST_SIDE, Timing
from ..model.objects import (
    DISCONNECTED,
    UNKNOWN,
    WRITEBACK,
    Connector,
    Crtc,
    Encoder,
)
from ..options import ORIENTATIONS, STATUSES, Options, VirtualDisplay, check_flags, check_range
from .console import light, remember_console
from .monitors import make_monitor
from .planes import add_planes
from .properties import MARGINS, attach, pack_fourccs

_MOST_DISPLAYS = 31
_GAMMA_SIZE = 256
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
    hardware.size_limits = options.min_size[0], LARGEST_SIDE, options.min_size[1], LARGEST_SIDE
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
    wanted = [each for display, each in pairs if display.lit and not display.non_desktop]
    lit = [each for each in wanted if each.status != DISCONNECTED]
    for connector, crtc in zip(lit, hardware.crtcs, strict=False):
        modes = connector.probed.modes
        if modes:
            pinned = (mode for mode in modes if mode.type & c.MODE_TYPE_USERDEF)
            _light(hardware, connector, crtc, next(pinned, modes[0]))
    remember_console(hardware)
    return hardware


def _light(hardware: Hardware, connector: Connector, crtc: Crtc, mode: Timing) -> None:
    try:
        light(hardware, connector, crtc, mode)
    except OSError:
        size = f"{mode.hdisplay}x{mode.vdisplay}"
        raise InvalidArgumentError(f"the primary plane cannot show a console of {size}") from None


def _add_crtc(hardware: Hardware, index: int) -> None:
    add_planes(hardware, index)
    crtc = hardware.add(Crtc(hardware.free_id(), index, _GAMMA_SIZE))
    names = ("ACTIVE", "MODE_ID", "OUT_FENCE_PTR", "VRR_ENABLED", "GAMMA_LUT")
    attach(hardware, crtc, {**dict.fromkeys(names, 0), "GAMMA_LUT_SIZE": _GAMMA_SIZE})
    if hardware.options.hdr:
        attach(hardware, crtc, {"DEGAMMA_LUT": 0, "DEGAMMA_LUT_SIZE": _GAMMA_SIZE, "CTM": 0})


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


def _parse_name(hardware: Hardware, name: str | None) -> tuple[int, int]:
    """Return a connector's type and number."""
    taken = {(each.type, each.number) for each in hardware.connectors if not each.removed}
    types = {
        label.casefold(): code for code, label in enumerate(c.CONNECTOR_TYPES) if code != WRITEBACK
    }
    match = re.fullmatch(
        r"(.*?)(?:-([1-9]\d{0,3}))?", kernel_spelling(name or "Virtual"), re.DOTALL
    )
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
    options = hardware.options
    check_flags(display)
    if display.vrr not in (None, False):
        check_range("vrr", display.vrr, 1, 1000)
    display = replace(
        display,
        vrr=options.vrr if display.vrr is None else display.vrr,
        hdr=options.hdr if display.hdr is None else display.hdr,
    )
    monitor = make_monitor(display, len(hardware.connectors) + 1)
    if display.status not in STATUSES:
        raise not_found("status", display.status, STATUSES)
    values = dict.fromkeys(("EDID", "DPMS", "link-status", "non-desktop", "CRTC_ID"), 0)
    values["vrr_capable"] = int(display.vrr is not False)
    values["non-desktop"] = int(display.non_desktop)
    if options.hdr:
        values |= dict.fromkeys(("Colorspace", "HDR_OUTPUT_METADATA", "Broadcast RGB", *MARGINS), 0)
        values["max bpc"] = 8
    if display.orientation is not None:
        labels = [label.casefold() for label in ORIENTATIONS]
        if str(display.orientation).casefold() not in labels:
            raise not_found("panel orientation", display.orientation, ORIENTATIONS)
        values["panel orientation"] = labels.index(display.orientation.casefold())
    connector = hardware.add(Connector(hardware.free_id(), kind, number, encoders))
    connector.monitor, connector.status = monitor, STATUSES[display.status]
    connector.description = display
    attach(hardware, connector, values)
    hardware.probe(connector)
    return connector
