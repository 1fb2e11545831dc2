"""The lasting part of a dump: the driver, and its objects with their properties."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

from ...errors import InvalidArgumentError
from ...uapi import constants as c
from ..abi import INT_MAX, signed
from ..driver.build import capabilities
from ..driver.properties import attach
from ..model.hardware import Hardware
from ..model.objects import (
    CONNECTED,
    DISCONNECTED,
    UNKNOWN,
    Connector,
    Crtc,
    Encoder,
    Monitor,
    Plane,
    Property,
    Stateful,
    is_scaled,
)
from ..options import Options, VirtualDisplay
from . import findings
from .document import Node
from .state import restore_state
from .values import (
    MOST_LUT_ENTRIES,
    read_64_bits,
    read_formats,
    read_mode,
    read_modifiers,
    read_property,
)

T = TypeVar("T", Crtc, Encoder, Connector, Plane, Property)

_MOST_CRTCS = 32
_MOST_MODES = 1024


def rebuild(card: Node, keywords: Mapping[str, Any]) -> Hardware:
    """Raises `InvalidArgumentError`."""
    for name in keywords.keys() & {"primary", "min_size", "hdr"}:
        raise InvalidArgumentError(f"the option {name} is not for a dump: the dump sets it")
    known = {**_evident_options(card), **findings.options_in(card)}
    hardware = Hardware(Options.from_keywords({**known, **keywords}))
    _describe_driver(hardware, card)
    sources: dict[Stateful, Node] = {}
    for index, node in enumerate(card["crtcs"].items(_MOST_CRTCS)):
        table = node.get("properties").get("GAMMA_LUT_SIZE").get("raw_value")
        size = node.get("gamma_size").number(MOST_LUT_ENTRIES, default=256 * table.present)
        sources[_add(hardware, Crtc(_id_of(node), index, size), node)] = node
    if not hardware.crtcs:
        raise card["crtcs"].error("the card has no CRTC, so it cannot show anything")
    for node in card["encoders"].items():
        fields = (node[key].number() for key in ("type", "possible_crtcs", "possible_clones"))
        _add(hardware, Encoder(_id_of(node), *fields), node)
    # JSON lacks the numbers in the connectors' names. The kernel counts each type from 1.
    numbers: Counter[int] = Counter()
    for node in card["connectors"].items():
        kind = node["type"].number()
        numbers[kind] = node.get("type_id").number(default=numbers[kind] + 1)
        sources[_add(hardware, _connector(hardware, node, kind, numbers[kind]), node)] = node
    for node in card["planes"].items():
        sources[_add(hardware, _plane(node), node)] = node
    defined: dict[str, Property] = {}
    for thing, node in sources.items():
        for name, source in node.get("properties").members():
            # Objects share most properties, and each repeats the definition.
            key = repr((name, source["id"].value, source["flags"].value, source.value.get("spec")))
            defined[key] = defined.get(key) or _define(hardware, name, source)
            _attach(thing, defined[key], source)
    if hardware.driver[0] == "vkms":
        # It has no zpos, and stacks its planes by their ids, whatever their types.
        for plane in hardware.planes:
            plane.state.setdefault("zpos", 0)
    restore_state(hardware, card, sources)
    findings.apply(card, hardware, keywords)
    if hardware.options.vrr:
        _add_vrr(hardware)
    if "scaling" not in keywords and any(is_scaled(plane.state) for plane in hardware.planes):
        hardware.options = replace(hardware.options, scaling=True)
    return hardware


def _add_vrr(hardware: Hardware) -> None:
    """Give every display the range of variable refresh, which no dump tells."""
    for connector in hardware.connectors:
        connector.description = VirtualDisplay(vrr=hardware.options.vrr)
        attach(hardware, connector, {"vrr_capable": 1})
    for crtc in hardware.crtcs:
        attach(hardware, crtc, {"VRR_ENABLED": crtc.state.get("VRR_ENABLED", 0)})


def _evident_options(card: Node) -> dict[str, bool | str]:
    # The drivers of SPI and USB panels have no vblank, and give their modes a clock of 1 kHz.
    modes = [each.get("modes").items(_MOST_MODES)[:1] for each in card["connectors"].items()]
    clocks = [mode["clock"].value for first in modes for mode in first]
    atomic = card["driver"].get("client_caps").get("ATOMIC")
    pipeline = card["driver"].get("client_caps").get("PLANE_COLOR_PIPELINE")
    kernel = card["driver"].get("kernel").value
    release = str(kernel.get("release")) if isinstance(kernel, dict) else ""
    is_new = bool(re.match(r"([7-9]|\d\d)\.", release))
    return {
        "linux": "7.3" if is_new else "6.12",
        "vblank": 1 not in clocks,
        "atomic": atomic.present and atomic.flag(),
        "color_pipeline": (pipeline.present and pipeline.flag()) or (is_new and "refused"),
    }


def _describe_driver(hardware: Hardware, card: Node) -> None:
    driver = card["driver"]
    version = driver.get("version")
    major, minor, patch = (
        version.get(part).number(INT_MAX, default=0) for part in ("major", "minor", "patch")
    )
    date, description = version.get("date").text() or "0", driver.get("desc").text()
    hardware.driver = driver["name"].text(), (major, minor, patch), date, description

    # What an older drm_info did not ask about is taken to be as on any virtual card.
    values = capabilities(Options())
    for name, node in driver.get("caps").members():
        if name in values:
            del values[name]
            if node.present:
                values[name] = read_64_bits(node)
    hardware.capabilities = {c.CAPABILITIES[name]: value for name, value in values.items()}
    offered = {name: name != "CURSOR_PLANE_HOTSPOT" for name in c.CLIENT_CAPABILITIES}
    for name, node in driver.get("client_caps").members():
        if name in offered:
            offered[name] = node.flag()
    offered["ATOMIC"] &= hardware.options.atomic
    hardware.client_capabilities = {c.CLIENT_CAPABILITIES[key] for key in offered if offered[key]}

    keys = ("min_width", "max_width", "min_height", "max_height")
    narrowest, widest, lowest, highest = (
        card.get("fb_size").get(key).number(default=usual)
        for key, usual in zip(keys, (0, 16384, 0, 16384), strict=True)
    )
    hardware.size_limits = narrowest, widest, lowest, highest


def _id_of(node: Node) -> int:
    return node["id"].number(least=1)


def _add(hardware: Hardware, thing: T, node: Node) -> T:
    if thing.id in hardware.objects:
        raise node["id"].error(f"another object has the id {thing.id}")
    return hardware.add(thing)


def _connector(hardware: Hardware, node: Node, kind: int, number: int) -> Connector:
    encoders = [each.reference(hardware.objects, Encoder) for each in node["encoders"].items()]
    connector = Connector(_id_of(node), kind, number, encoders)
    connector.status = node["status"].number(UNKNOWN, least=CONNECTED)
    # libdrm counts the orders from 1, and the kernel from 0.
    connector.subpixel = max(node.get("subpixel").number(default=1) - 1, 0)
    width, height = (node.get(key).number(default=0) for key in ("phy_width", "phy_height"))
    modes = [read_mode(each) for each in node["modes"].items(_MOST_MODES)]
    connector.monitor = connector.probed = Monitor(modes, b"", (width, height))
    if connector.status == DISCONNECTED:
        connector.vacant = connector.probed
    return connector


def _plane(node: Node) -> Plane:
    plane = Plane(_id_of(node), node["possible_crtcs"].number(), read_formats(node["formats"]))
    modifiers = read_modifiers(node.get("properties").get("IN_FORMATS").get("data"))
    if modifiers:
        plane.layouts = {(fourcc, modifier) for modifier, each in modifiers for fourcc in each}
    return plane


def _define(hardware: Hardware, name: str, node: Node) -> Property:
    prop = read_property(name, node)
    known = hardware.objects.get(prop.id)
    if isinstance(known, Property) and (known.name, known.flags) == (name, prop.flags):
        return known
    return _add(hardware, prop, node)


def _attach(thing: Stateful, prop: Property, node: Node) -> None:
    raw = node["raw_value"]
    value = raw.number(INT_MAX) if prop.name in ("CRTC_W", "CRTC_H") else read_64_bits(raw)
    thing.attach(prop, signed(value) if prop.type == c.MODE_PROP_SIGNED_RANGE else value)
