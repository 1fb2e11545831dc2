"""A card as a tree, for people."""

from __future__ import annotations

import os
import shutil
import stat
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from aiokms.errors import IoctlError
from aiokms.kms.objects import Connector, Crtc, Encoder
from aiokms.kms.plane import Plane
from aiokms.kms.properties import KmsObject, Property
from aiokms.opener.discovery import DeviceInfo, list_devices
from aiokms.session.device import Device


class Node(NamedTuple):
    label: str
    items: Sequence[str] = ()
    """They follow the label, and wrap at the terminal's edge."""
    children: Sequence[Node] = ()


def draw(node: Node, first: str = "", indent: str = "") -> Iterator[str]:
    width = min(max(shutil.get_terminal_size((100, 0)).columns, 60), 120)
    line = first + node.label + ":" * bool(node.items)
    for index, item in enumerate(node.items):
        line += "," * bool(index)
        if index and len(line) + len(item) + 2 > width:
            yield line
            line = indent + ("│ " if node.children else "  ")
        line += f" {item}"
    yield line
    for index, child in enumerate(node.children, 1):
        branch, trunk = ("└─ ", "   ") if index == len(node.children) else ("├─ ", "│  ")
        yield from draw(child, indent + branch, indent + trunk)


def of_renderer(path: str, info: object) -> Node:
    """`info` is a `DeviceInfo`, or else an entry of a dump."""
    if isinstance(info, DeviceInfo):
        return Node(path, [info.driver or "unknown driver", "no modesetting"], list(_bus(info)))
    return Node(path, ["no modesetting"])


def of_card(device: Device, *, properties: bool, monitors: bool) -> Node:
    def of(thing: KmsObject, summary: Iterable[object], details: Iterable[Node] = ()) -> Node:
        children = list(details)
        if properties and thing.properties:
            children.append(Node("properties", (), list(map(_property, thing.properties.values()))))
        label = f"connector {thing.id}" if isinstance(thing, Connector) else str(thing)
        return Node(label, [str(each) for each in summary if each], children)

    version, limits = device.version, device.size_limits
    sizes = f"{limits.min_width}x{limits.min_height} to {limits.max_width}x{limits.max_height}"
    api = "atomic" if device.atomic else "legacy"
    is_real = stat.S_ISCHR(os.fstat(device.fileno()).st_mode)
    infos = (
        [each for each in list_devices() if os.path.samefile(each.path, device.path)]
        if is_real
        else []
    )
    children = [
        *(node for info in infos for node in _bus(info)),
        Node("modesetting", [api, f"framebuffers of {sizes}"]),
        Node("capabilities", [f"{name}={n}" for name, n in device.capabilities.items()]),
        *(
            of(each, _connector(each), _connector_details(each, monitors))
            for each in device.connectors + device.writeback_connectors
        ),
        *(of(each, _encoder(each)) for each in device.encoders),
        *(of(each, _crtc(each)) for each in device.crtcs),
        *(of(each, _plane(device, each), _formats(each, properties)) for each in device.planes),
    ]
    driver = f"{version.name} {'.'.join(map(str, version.number))}"
    return Node(device.path, list(filter(None, [driver, version.description])), children)


def _bus(info: DeviceInfo) -> Iterator[Node]:
    if info.bus:
        ids = [f"{info.vendor_id:04x}:{info.device_id:04x}"] if info.vendor_id else []
        yield Node("bus", [f"{info.bus} {info.bus_id}", *ids])
    if info.render_path:
        yield Node("render node", [info.render_path])


def _ids(things: Iterable[KmsObject]) -> str:
    return "/".join(str(each.id) for each in things) or "none"


def _connector(connector: Connector) -> Iterator[object]:
    yield connector.name
    if connector.type != "Writeback":
        yield "status unknown" if connector.status == "unknown" else connector.status
    yield (size := connector.size_mm) and f"{size[0]}x{size[1]} mm"
    yield connector.subpixel != "unknown" and f"subpixels {connector.subpixel}"
    yield (crtc := connector.crtc) and f"on {crtc}"
    yield f"by encoder {_ids(connector.encoders)}"


def _connector_details(connector: Connector, monitors: bool) -> Iterator[Node]:
    if monitors and (edid := connector.edid):
        model = f"{edid.manufacturer} {edid.product_code:04X}"
        serial = edid.serial and f"serial {edid.serial}"
        yield Node("monitor", list(filter(None, [edid.name, model, serial])))
    if modes := [f"{mode}{' (preferred)' * mode.preferred}" for mode in connector.modes]:
        yield Node("modes", list(dict.fromkeys(modes)))


def _encoder(encoder: Encoder) -> list[object]:
    return [f"type {encoder.type}", f"for CRTC {_ids(encoder.possible_crtcs)}"]


def _crtc(crtc: Crtc) -> Iterator[object]:
    yield (mode := crtc.mode) or "off"
    yield mode and not crtc.active and "asleep"
    yield (connectors := crtc.connectors) and f"drives {' and '.join(map(str, connectors))}"
    yield (size := crtc.gamma_size) and f"gamma table of {size}"


def _plane(device: Device, plane: Plane) -> Iterator[object]:
    yield plane.type
    yield f"for CRTC {_ids(plane.possible_crtcs)}"
    if id := plane.framebuffer_id:
        shown = f"shows framebuffer {id}"
        with suppress(IoctlError):  # A compositor may have freed it by now.
            info = device.describe_framebuffer(id)
            shown += f" ({info.width}x{info.height} {info.format})"
        yield f"{shown} on {plane.crtc}"


def _formats(plane: Plane, with_modifiers: bool) -> Iterator[Node]:
    yield Node("formats", plane.formats)
    modifiers = plane.modifiers if with_modifiers else {}
    for modifier in dict.fromkeys(each for found in modifiers.values() for each in found):
        label = f"with modifier {modifier:#018x}" if modifier else "linear"
        yield Node(label, [format for format, found in modifiers.items() if modifier in found])


def _property(prop: Property) -> Node:
    value = prop.value
    if isinstance(value, bytes):
        value = f"{len(value)} bytes"
    elif isinstance(value, frozenset):
        value = " | ".join(each for each in prop.choices if each in value) or None
    elif isinstance(value, float):
        value = f"{value:.10g}"
    allowed = " to ".join(str(int(each)) for each in prop.range or ())
    kind = f"{'immutable ' * prop.immutable}{prop.kind} {allowed}".rstrip()
    return Node(f"{prop.name} = {'none' if value is None else value}; {kind}", prop.choices)
