"""A card in the format of `drm_info -j`, version 2.4: the kernel's own numbers, uninterpreted."""

from __future__ import annotations

import ctypes
import errno
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from functools import wraps
from typing import Any

from aiokms.errors import IoctlError
from aiokms.kms.definitions import Definition
from aiokms.kms.ids import BlobId, FramebufferId
from aiokms.kms.objects import Connector, Crtc, Encoder
from aiokms.kms.plane import Plane
from aiokms.kms.properties import KmsObject, raw_values_of
from aiokms.kms.queries import read_connector, read_crtc, read_encoder, read_plane
from aiokms.kms.resource import file_of
from aiokms.session.device import Device, parts_of
from aiokms.uapi import constants as drm
from aiokms.uapi.structs import drm_format_modifier, drm_format_modifier_blob, drm_mode_modeinfo

from .bus import read_bus

Json = dict[str, Any]

# That version does not ask for the ones left out here.
_CAPABILITIES = [each for each in drm.CAPABILITIES if each != "ATOMIC_ASYNC_PAGE_FLIP"]
_CLIENT_CAPABILITIES = [
    each
    for each in drm.CLIENT_CAPABILITIES
    if each not in ("CURSOR_PLANE_HOTSPOT", "PLANE_COLOR_PIPELINE")
]
_NOT_TYPE = drm.MODE_PROP_IMMUTABLE | drm.MODE_PROP_ATOMIC | 1  # 1 is the obsolete PENDING.
_NOT_FROM_THE_CARD = ("kernel", "device")


def read_card(device: Device) -> Json:
    driver = _driver(device)  # First, as client capabilities decide what the kernel lists.
    listed = parts_of(device).file.list_planes()
    return {
        "driver": driver,
        "device": read_bus(device.fileno()),
        "fb_size": asdict(device.size_limits),
        "connectors": [
            found
            for each in parts_of(device).objects.all_connectors()
            if (found := _connector(device, each))
        ],
        "encoders": [_encoder(each) for each in device.encoders],
        "crtcs": [_crtc(device, each) for each in device.crtcs],
        "planes": [_plane(device, each) for each in device.planes if each.id in listed],
    }


def in_the_shape_of(dumped: Any, read: Any) -> Any:
    """What was read from a dump's card, as the version of drm_info that made the dump puts it.

    The dump decides which keys there are, and supplies what no ioctl tells.
    """
    if isinstance(dumped, dict) and isinstance(read, dict):
        return {
            key: value if key in _NOT_FROM_THE_CARD else in_the_shape_of(value, read.get(key))
            for key, value in dumped.items()
        }
    if isinstance(dumped, list) and isinstance(read, list) and len(dumped) == len(read):
        return list(map(in_the_shape_of, dumped, read))
    if type(dumped) is not type(read):
        return dumped
    # Some versions print as signed what is unsigned.
    return dumped if isinstance(read, int) and read - dumped == 1 << 64 else read


def _unless_gone(read: Callable[..., Any]) -> Callable[..., Any]:
    """Under a running compositor, things vanish between being listed and being read."""

    @wraps(read)
    def try_to_read(*arguments: Any) -> Any:
        try:
            return read(*arguments)
        except IoctlError as error:
            if error.errno != errno.ENOENT:
                raise
            return None

    return try_to_read


def _driver(device: Device) -> Json:
    with suppress(IoctlError):
        device.set_client_capability("CURSOR_PLANE_HOTSPOT", 0)
    accepted = dict.fromkeys(_CLIENT_CAPABILITIES, False)
    for name in accepted:
        with suppress(IoctlError):
            device.set_client_capability(name)
            accepted[name] = True
    version, kernel, capabilities = device.version, os.uname(), device.capabilities
    major, minor, patch = version.number
    return {
        "name": version.name,
        "desc": version.description,
        "version": {"major": major, "minor": minor, "patch": patch, "date": version.date},
        "kernel": {"sysname": kernel.sysname, "release": kernel.release, "version": kernel.version},
        "client_caps": accepted,
        "caps": {name: capabilities.get(name) for name in _CAPABILITIES},
    }


def _fields(struct: object, names: str) -> Json:
    return {name: getattr(struct, name) for name in names.split()}


def _mode(info: drm_mode_modeinfo) -> Json:
    mode = {field[0]: getattr(info, field[0]) for field in info._fields_}
    return mode | {"name": info.name.decode(errors="replace")}


@_unless_gone
def _connector(device: Device, connector: Connector) -> Json:
    info, modes, encoder_ids = read_connector(file_of(connector), connector.id, connector.name)
    return {
        "id": connector.id,
        "type": info.connector_type,
        "status": info.connection,
        "phy_width": info.mm_width,
        "phy_height": info.mm_height,
        "subpixel": info.subpixel + 1,  # As libdrm counts.
        "encoder_id": info.encoder_id,
        "encoders": encoder_ids,
        "modes": list(map(_mode, modes)),
        "properties": _properties(device, connector),
    }


def _encoder(encoder: Encoder) -> Json:
    info = read_encoder(file_of(encoder), encoder.id)
    routes = _fields(info, "crtc_id possible_crtcs possible_clones")
    return {"id": encoder.id, "type": info.encoder_type, **routes}


def _crtc(device: Device, crtc: Crtc) -> Json:
    info = read_crtc(file_of(crtc), crtc.id)
    return {
        "id": crtc.id,
        **_fields(info, "fb_id x y"),
        "mode": _mode(info.mode) if info.mode_valid else None,
        "gamma_size": info.gamma_size,
        "properties": _properties(device, crtc),
    }


def _plane(device: Device, plane: Plane) -> Json:
    info = read_plane(file_of(plane), plane.id)
    return {
        "id": plane.id,
        **_fields(info, "possible_crtcs crtc_id fb_id"),
        **dict.fromkeys(("crtc_x", "crtc_y", "x", "y"), 0),  # libdrm never fills these in.
        "gamma_size": info.gamma_size,
        "fb": _framebuffer(device, info.fb_id) if info.fb_id else None,
        "formats": [each.fourcc for each in plane.formats],
        "properties": _properties(device, plane),
    }


def _framebuffer(device: Device, id: int) -> Json | None:
    try:
        info = device.describe_framebuffer(FramebufferId(id))
    except IoctlError:  # It is gone, or its driver does not tell.
        return None
    parts = zip(info.offsets, info.pitches, strict=True)
    return {
        "id": id,
        **_fields(info, "width height"),
        "format": info.format.fourcc,
        **({} if info.modifier is None else {"modifier": info.modifier}),
        "planes": [{"offset": offset, "pitch": pitch} for offset, pitch in parts],
    }


def _properties(device: Device, owner: KmsObject) -> Json:
    found = {}
    for id, raw in raw_values_of(owner).items():
        definition = parts_of(device).file.definition(id)
        values = {"signed range": ctypes.c_int64(raw).value, "blob": None}
        found[definition.name] = {
            "id": id,
            "flags": definition.flags,
            "type": definition.flags & ~_NOT_TYPE,
            "atomic": bool(definition.flags & drm.MODE_PROP_ATOMIC),
            "immutable": bool(definition.flags & drm.MODE_PROP_IMMUTABLE),
            "raw_value": raw,
            "spec": _spec(definition),
            "value": values.get(definition.kind, raw),
            "data": _data(device, definition, raw),
        }
    return found


def _spec(definition: Definition) -> Any:
    match definition.kind:
        case "enum" | "bitmask":
            return [{"name": name, "value": value} for name, value in definition.choices.items()]
        case "object":
            return definition.values[0]
        case "blob":
            return None
    return dict(zip(("min", "max"), definition.bounds, strict=True))


@_unless_gone
def _data(device: Device, definition: Definition, raw: int) -> Any:
    name, kind = definition.name, definition.kind
    if kind == "range" and name.startswith("SRC_"):
        return raw >> 16
    if kind == "object" and name == "FB_ID" and raw:
        return _framebuffer(device, raw)
    if kind == "blob" and name in _BLOBS and raw:
        with suppress(ValueError):  # Too short: the id has meanwhile gone to another blob.
            return _BLOBS[name](device.read_blob(BlobId(raw)))
    return None


def _in_formats(blob: bytes) -> list[Json]:
    header = drm_format_modifier_blob.from_buffer_copy(blob)
    codes = (ctypes.c_uint32 * header.count_formats).from_buffer_copy(blob, header.formats_offset)
    entries = drm_format_modifier * header.count_modifiers
    return [
        {
            "modifier": each.modifier,
            "formats": [
                code for i, code in enumerate(codes) if each.formats << each.offset >> i & 1
            ],
        }
        for each in entries.from_buffer_copy(blob, header.modifiers_offset)
    ]


_BLOBS: dict[str, Callable[[bytes], Any]] = {
    "IN_FORMATS": _in_formats,
    "MODE_ID": lambda blob: _mode(drm_mode_modeinfo.from_buffer_copy(blob)),
    "PATH": lambda blob: blob.decode(errors="replace"),
    "WRITEBACK_PIXEL_FORMATS": lambda blob: (ctypes.c_uint32 * (len(blob) // 4)).from_buffer_copy(
        blob
    )[:],
}
