"""What was on screen when a dump was made, which becomes the card's console.

Older dumps tell it only in properties, and those of drivers without atomic only in the legacy
fields. A dump is not taken in one instant, so under a compositor its parts can disagree.
"""

from __future__ import annotations

from dataclasses import replace

from ...pixels import Format
from ...uapi import constants as c
from ..driver.commit import Commit
from ..driver.console import draw_prompt, remember_console
from ..ioctls.framebuffers import LEGACY_FORMATS
from ..model.edid import make_edid
from ..model.hardware import Hardware
from ..model.memory import Blob, Extent, Framebuffer, plane_sizes
from ..model.objects import (
    DESTINATION,
    DISCONNECTED,
    SOURCE,
    Connector,
    Crtc,
    Encoder,
    Plane,
    Stateful,
)
from .document import Node
from .values import LARGEST_SIDE, read_64_bits, read_blob, read_mode

_MOST_MEMORY = 1 << 30
_XRGB8888 = Format("XRGB8888").fourcc


def restore_state(hardware: Hardware, card: Node, sources: dict[Stateful, Node]) -> None:
    for thing, node in sources.items():
        for prop in thing.properties.values():
            is_shown = prop.name == "FB_ID" and isinstance(thing, Plane)
            if prop.is_counted and not is_shown and thing.state[prop.name]:
                source = node["properties"][prop.name]
                is_blob = prop.type == c.MODE_PROP_BLOB
                thing.state[prop.name] = _blob(hardware, thing, prop.name, source) if is_blob else 0
    for plane in hardware.planes:
        plane.state["CRTC_ID"] = _crtc_id(hardware, _value(sources[plane], "CRTC_ID"))
    hardware.assign_planes()
    for plane in hardware.planes:
        _restore_plane(hardware, plane, sources[plane])
    routes = {each["id"].number(): each.get("crtc_id") for each in card["encoders"].items()}
    for connector in hardware.connectors:
        _restore_route(hardware, connector, sources[connector], routes)
    for crtc in hardware.crtcs:
        _restore_crtc(hardware, crtc, sources[crtc])

    for thing in hardware.stateful():
        hardware.hold_references(thing, thing.state)
    commit = Commit(hardware)
    for crtc in hardware.crtcs:
        if commit.touch(crtc)["ACTIVE"]:
            commit.modesets.add(crtc)
    commit.force()
    remember_console(hardware)


def _value(node: Node, name: str) -> Node:
    """A property's value, or else the legacy field of that name."""
    prop = node.get("properties").get(name)
    return prop["raw_value"] if prop.present else node.get(name.lower())


def _crtc_id(hardware: Hardware, node: Node) -> int:
    return node.number(default=0) and node.reference(hardware.objects, Crtc).id


def _unless_taken(hardware: Hardware, id: int) -> int:
    """A blob or framebuffer may have gone during the dump, and left its id to another."""
    return 0 if id in hardware.objects else id


def _blob(hardware: Hardware, thing: Stateful, name: str, node: Node) -> int:
    id, data = node["raw_value"].number(), read_blob(thing, name, node)
    if name == "EDID" and isinstance(thing, Connector):
        monitor = thing.monitor
        mode = monitor.modes[0] if monitor.modes else None
        data = data or make_edid(mode, monitor.size_mm, thing.id)
        thing.monitor = thing.probed = replace(monitor, edid=data)
        if thing.status == DISCONNECTED:
            thing.vacant = thing.probed
    data = data or bytes(1)  # The kernel allows no empty blob.
    known = hardware.objects.get(id)
    if isinstance(known, Blob) and known.data == data:
        return id
    blob = hardware.new_blob(data, _unless_taken(hardware, id))
    if name == "MODE_ID":
        blob.mode = read_mode(node["data"])  # Older kernels kept `vrefresh` as they were given it.
    return blob.id


def _restore_plane(hardware: Hardware, plane: Plane, node: Node) -> None:
    state, id = plane.state, _value(node, "FB_ID").number(default=0)
    if not (id and state["CRTC_ID"]):
        state.update(FB_ID=0, CRTC_ID=0)
        return
    data = node.get("properties").get("FB_ID").get("data")
    size = (state[start] + state[length] >> 16 for start, length in (SOURCE[::2], SOURCE[1::2]))
    shown = _framebuffer(hardware, plane, id, data if data.present else node.get("fb"), *size)
    state["FB_ID"] = shown.id
    if not plane.find_property("SRC_W"):
        _place(plane, 0, 0, shown.width, shown.height)


def _place(plane: Plane, x: int, y: int, width: int, height: int) -> None:
    geometry = (x << 16, y << 16, width << 16, height << 16, 0, 0, width, height)
    plane.state.update(zip(SOURCE + DESTINATION, geometry, strict=True))


def _framebuffer(
    hardware: Hardware, plane: Plane, id: int, node: Node, width: int, height: int
) -> Framebuffer:
    """Where the dump does not describe it, it has the given size."""
    known = hardware.objects.get(id)
    if isinstance(known, Framebuffer):
        return known
    width, height = (
        node.get(key).number(LARGEST_SIDE, least=1, default=min(max(usual, 1), LARGEST_SIDE))
        for key, usual in (("width", width), ("height", height))
    )
    fourcc = _format(plane, node)
    sizes = plane_sizes(fourcc, width, height) or [(0, height)]
    parts = [(each["offset"].number(), each["pitch"]) for each in node.get("planes").items(4)]
    extents = []
    for index in range(max(len(sizes), len(parts))):
        # A plane beyond the format's holds the data of a compression.
        row, rows = sizes[index] if index < len(sizes) else (0, 1)
        offset, given = parts[index] if index < len(parts) else (0, node.get("pitch"))
        pitch = given.number(least=row, default=row or width)
        extents.append((offset, pitch, offset + pitch * rows))
    size = max(1, *(end for _, _, end in extents))
    if size + sum(each.size for each in hardware.buffers.values()) > _MOST_MEMORY:
        raise node.error(f"the framebuffers take more than {_MOST_MEMORY >> 30} GiB")
    modifier = read_64_bits(node["modifier"]) if node.get("modifier").present else 0
    plane.layouts.add((fourcc, modifier))
    buffer = hardware.new_buffer(size)
    placed = [Extent(buffer, *extent) for extent in extents]
    id = _unless_taken(hardware, id)
    framebuffer = hardware.new_framebuffer((width, height), fourcc, modifier, placed, id)
    draw_prompt(framebuffer)
    return framebuffer


def _format(plane: Plane, node: Node) -> int:
    if node.get("format").present:
        return node["format"].number()
    bits, depth = (node.get(key).number(default=0) for key in ("bpp", "depth"))
    if name := LEGACY_FORMATS.get((bits, depth)):
        return Format(name).fourcc
    return _XRGB8888 if _XRGB8888 in plane.formats or not plane.formats else plane.formats[0]


def _restore_route(
    hardware: Hardware, connector: Connector, node: Node, routes: dict[int, Node]
) -> None:
    state, named = connector.state, node.get("encoder_id")
    encoder_id = named.number(default=0) and named.reference(hardware.objects, Encoder).id
    is_atomic = connector.find_property("CRTC_ID") or not encoder_id
    crtc_id = _crtc_id(hardware, _value(node, "CRTC_ID") if is_atomic else routes[encoder_id])
    if crtc_id and not encoder_id:
        busy = {each.state["encoder"] for each in hardware.connectors}
        mask = hardware.objects[crtc_id].mask
        free = [each for each in connector.encoders if each.id not in busy]
        encoder_id = next((each.id for each in free if each.possible_crtcs & mask), 0)
        if not encoder_id:
            raise node["encoders"].error(f"none of them leads to the connector's CRTC {crtc_id}")
    state.update(CRTC_ID=crtc_id, encoder=encoder_id)


def _restore_crtc(hardware: Hardware, crtc: Crtc, node: Node) -> None:
    if crtc.find_property("MODE_ID"):
        if crtc.state["ACTIVE"] and not crtc.state["MODE_ID"]:
            raise node["properties"].error("the CRTC is active and has no mode")
    elif node.get("mode").present:
        mode, plane = read_mode(node["mode"]), crtc.primary
        if plane and (id := node.get("fb_id").number(default=0)):
            x, y = (node.get(key).number(0xFFFF, default=0) for key in "xy")
            if not plane.state["FB_ID"]:
                size = x + mode.hdisplay, y + mode.vdisplay
                shown = _framebuffer(hardware, plane, id, node.get("fb"), *size)
                plane.state.update(FB_ID=shown.id, CRTC_ID=crtc.id)
            _place(plane, x, y, mode.hdisplay, mode.vdisplay)
        crtc.state.update(ACTIVE=1, MODE_ID=hardware.new_blob(mode.pack()).id)
    else:
        crtc.state["ACTIVE"] = 0
