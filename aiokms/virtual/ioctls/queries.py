"""The ioctls that describe the card."""

from __future__ import annotations

import errno
import struct
from ctypes import c_uint32, c_uint64
from typing import Any

from ...uapi import constants as c
from ...uapi import structs as s
from ..abi import U64_MAX, invalid, refusal, write_all, write_bytes, write_some
from ..driver.file import File
from ..model.modes import Timing
from ..model.objects import OVERLAY, WRITEBACK, Connector, Crtc, Encoder, Plane, Property, Stateful

_ENUM_ENTRY = struct.Struct("=Q32s")


def version(file: File, arg: s.drm_version) -> None:
    name, numbers, date, description = file.hardware.driver
    arg.version_major, arg.version_minor, arg.version_patchlevel = numbers
    for field, text in ("name", name), ("date", date), ("desc", description):
        data = text.encode(errors="replace")
        if getattr(arg, field):
            write_bytes(getattr(arg, field), data[: getattr(arg, f"{field}_len")])
        setattr(arg, f"{field}_len", len(data))


def get_cap(file: File, arg: s.drm_get_cap) -> None:
    arg.value = file.hardware.capabilities.get(arg.capability, 0)
    if arg.capability not in file.hardware.capabilities:
        raise invalid(f"there is no capability {arg.capability}")


def get_resources(file: File, arg: s.drm_mode_card_res) -> None:
    hardware = file.hardware
    sees_writeback = file.client_capabilities["WRITEBACK_CONNECTORS"]
    connectors = [
        each.id
        for each in hardware.connectors
        if file.holds(each.id) and not each.removed and (sees_writeback or each.type != WRITEBACK)
    ]
    for kind, ids in (
        ("fb", list(reversed(file.framebuffers))),
        ("crtc", [crtc.id for crtc in file.crtcs()]),
        ("encoder", [encoder.id for encoder in hardware.encoders]),
        ("connector", connectors),
    ):
        address, room = getattr(arg, f"{kind}_id_ptr"), getattr(arg, f"count_{kind}s")
        setattr(arg, f"count_{kind}s", write_some(address, room, c_uint32, ids))
    arg.min_width, arg.max_width, arg.min_height, arg.max_height = hardware.size_limits


def get_plane_resources(file: File, arg: s.drm_mode_get_plane_res) -> None:
    sees_all = file.client_capabilities["UNIVERSAL_PLANES"]
    planes = (each for each in file.hardware.planes if sees_all or each.state["type"] == OVERLAY)
    ids = [plane.id for plane in planes if file.holds(plane.id)]
    arg.count_planes = write_some(arg.plane_id_ptr, arg.count_planes, c_uint32, ids)


def _write_properties(file: File, thing: Stateful, arg: Any) -> None:
    hidden = 0 if file.client_capabilities["ATOMIC"] else c.MODE_PROP_ATOMIC
    shown = [prop for prop in thing.properties.values() if not prop.flags & hidden]
    values = [thing.state[prop.name] & U64_MAX for prop in shown]
    write_some(arg.props_ptr, arg.count_props, c_uint32, [prop.id for prop in shown])
    arg.count_props = write_some(arg.prop_values_ptr, arg.count_props, c_uint64, values)


def _visible_modes(file: File, connector: Connector) -> list[Timing]:
    modes = list(connector.probed.modes)
    if not file.client_capabilities["STEREO_3D"]:
        modes = [mode for mode in modes if not mode.flags & c.MODE_FLAG_3D_MASK]
    if file.client_capabilities["ASPECT_RATIO"]:
        return modes
    plain: dict[tuple[int, ...], Timing] = {}
    for mode in map(Timing.without_aspect_ratio, modes):
        plain.setdefault(mode.signal, mode)
    return list(plain.values())


def get_connector(file: File, arg: s.drm_mode_get_connector) -> None:
    connector = file.find(Connector, arg.connector_id)
    encoders = [encoder.id for encoder in connector.encoders]
    arg.count_encoders = write_all(arg.encoders_ptr, arg.count_encoders, c_uint32, encoders)
    arg.connector_type, arg.connector_type_id = connector.type, connector.number
    if not arg.count_modes and file.is_master:
        file.hardware.probe(connector)
    arg.mm_width, arg.mm_height = connector.probed.size_mm
    arg.subpixel, arg.connection = connector.subpixel, connector.status
    modes = _visible_modes(file, connector)
    if arg.count_modes >= len(modes):
        write_bytes(arg.modes_ptr, b"".join(mode.pack() for mode in modes))
    arg.count_modes = len(modes)
    arg.encoder_id = connector.state["encoder"]
    _write_properties(file, connector, arg)


def _visible_crtcs(file: File, mask: int) -> int:
    """A lessee counts only its own CRTCs."""
    if file.lessor is None:
        return mask
    return sum(1 << index for index, crtc in enumerate(file.crtcs()) if mask & crtc.mask)


def get_encoder(file: File, arg: s.drm_mode_get_encoder) -> None:
    encoder = file.find(Encoder, arg.encoder_id)
    states = (connector.state for connector in file.hardware.connectors)
    crtc_id = next((state["CRTC_ID"] for state in states if state["encoder"] == encoder.id), 0)
    arg.crtc_id = crtc_id if file.holds(crtc_id) else 0
    arg.encoder_type, arg.possible_clones = encoder.type, encoder.possible_clones
    arg.possible_crtcs = _visible_crtcs(file, encoder.possible_crtcs)


def get_crtc(file: File, arg: s.drm_mode_crtc) -> None:
    crtc = file.find(Crtc, arg.crtc_id)
    primary = crtc.primary.state if crtc.primary else Plane.defaults
    arg.fb_id, arg.x, arg.y = primary["FB_ID"], primary["SRC_X"] >> 16, primary["SRC_Y"] >> 16
    arg.gamma_size = crtc.gamma_size
    arg.mode_valid = bool(crtc.state["MODE_ID"])
    if arg.mode_valid:
        mode = file.hardware.objects[crtc.state["MODE_ID"]].mode
        if not file.client_capabilities["ASPECT_RATIO"]:
            mode = mode.without_aspect_ratio()
        arg.mode = s.drm_mode_modeinfo.from_buffer_copy(mode.pack())


def get_plane(file: File, arg: s.drm_mode_get_plane) -> None:
    plane = file.find(Plane, arg.plane_id)
    arg.crtc_id = plane.state["CRTC_ID"] if file.holds(plane.state["CRTC_ID"]) else 0
    arg.fb_id, arg.gamma_size = plane.state["FB_ID"], 0
    arg.possible_crtcs = _visible_crtcs(file, plane.possible_crtcs)
    room = arg.count_format_types
    arg.count_format_types = write_all(arg.format_type_ptr, room, c_uint32, plane.formats)


def get_property(file: File, arg: s.drm_mode_get_property) -> None:
    prop = file.find(Property, arg.prop_id)
    arg.name, arg.flags = prop.name.encode(errors="replace")[:31], prop.flags
    values = [value & U64_MAX for value in prop.values]
    arg.count_values = write_some(arg.values_ptr, arg.count_values, c_uint64, values)
    if prop.type in (c.MODE_PROP_ENUM, c.MODE_PROP_BITMASK, c.MODE_PROP_BLOB):
        labels = (label.encode(errors="replace")[:31] for label in prop.labels)
        entries = list(map(_ENUM_ENTRY.pack, values, labels))
        write_bytes(arg.enum_blob_ptr, b"".join(entries[: arg.count_enum_blobs]))
        arg.count_enum_blobs = len(entries)


def find_stateful(file: File, id: int, kind: int) -> Stateful:
    """`kind` is an object type, or 0 for any."""
    thing: Any = file.find(object, id)
    if kind not in (0, thing.kind):
        raise refusal(errno.ENOENT, f"object {id} is of another type")
    if not isinstance(thing, Stateful):
        raise invalid(f"object {id} has no properties")
    return thing


def get_properties(file: File, arg: s.drm_mode_obj_get_properties) -> None:
    _write_properties(file, find_stateful(file, arg.obj_id, arg.obj_type), arg)
