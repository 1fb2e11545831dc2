"""The ioctls that read a KMS object. Each waits while a commit or a probe holds its lock."""

from __future__ import annotations

import ctypes
from typing import NamedTuple

from ..errors import IoctlError
from ..pixels import Format
from ..uapi import constants as drm
from ..uapi.ioctls import Ioctl
from ..uapi.structs import (
    drm_crtc_get_sequence,
    drm_format_modifier,
    drm_format_modifier_blob,
    drm_mode_crtc,
    drm_mode_get_connector,
    drm_mode_get_encoder,
    drm_mode_get_plane,
    drm_mode_modeinfo,
    drm_mode_obj_get_properties,
)
from .blob import read_blob
from .file import DrmFile
from .ids import ObjectRef


class ConnectorReply(NamedTuple):
    info: drm_mode_get_connector
    modes: list[drm_mode_modeinfo]
    encoder_ids: list[int]


def read_connector(file: DrmFile, id: int, name: str | None = None) -> ConnectorReply:
    info = drm_mode_get_connector(connector_id=id)
    modes, encoder_ids, _, _ = file.call_with_arrays(
        Ioctl.MODE_GETCONNECTOR,
        info,
        name or f"connector {id}",
        modes_ptr=("count_modes", drm_mode_modeinfo),
        encoders_ptr=("count_encoders", ctypes.c_uint32),
        props_ptr=("count_props", ctypes.c_uint32),
        prop_values_ptr=("count_props", ctypes.c_uint64),
    )
    return ConnectorReply(info, modes, encoder_ids)


def probe_connector(file: DrmFile, id: int, name: str) -> None:
    # Asking for no modes is what forces the probe.
    file.call(Ioctl.MODE_GETCONNECTOR, drm_mode_get_connector(connector_id=id), name)


def read_encoder(file: DrmFile, id: int) -> drm_mode_get_encoder:
    query = drm_mode_get_encoder(id)
    file.call(Ioctl.MODE_GETENCODER, query, f"encoder {id}")
    return query


def read_crtc(file: DrmFile, id: int) -> drm_mode_crtc:
    query = drm_mode_crtc(crtc_id=id)
    file.call(Ioctl.MODE_GETCRTC, query, f"CRTC {id}")
    return query


def has_running_vblank(file: DrmFile, crtc_id: int) -> bool:
    """False if the CRTC is off, and also if the driver or the kernel cannot tell."""
    try:
        file.call(Ioctl.CRTC_GET_SEQUENCE, drm_crtc_get_sequence(crtc_id), f"CRTC {crtc_id}")
    except IoctlError:
        return False
    return True


def read_plane(file: DrmFile, id: int) -> drm_mode_get_plane:
    query = drm_mode_get_plane(id)
    file.call(Ioctl.MODE_GETPLANE, query, f"plane {id}")
    return query


def read_plane_formats(file: DrmFile, id: int) -> tuple[Format, ...]:
    (codes,) = file.call_with_arrays(
        Ioctl.MODE_GETPLANE,
        drm_mode_get_plane(id),
        f"plane {id}",
        format_type_ptr=("count_format_types", ctypes.c_uint32),
    )
    return tuple(map(Format.parse, codes))


def read_plane_modifiers(file: DrmFile, id: int) -> dict[Format, tuple[int, ...]]:
    blob_id = _read_raw(file, ObjectRef(drm.MODE_OBJECT_PLANE, id, f"plane {id}"), "IN_FORMATS")
    return parse_in_formats(read_blob(file, blob_id)) if blob_id else {}


def parse_in_formats(blob: bytes) -> dict[Format, tuple[int, ...]]:
    header = drm_format_modifier_blob.from_buffer_copy(blob)
    codes = (ctypes.c_uint32 * header.count_formats).from_buffer_copy(blob, header.formats_offset)
    entries = (drm_format_modifier * header.count_modifiers).from_buffer_copy(
        blob, header.modifiers_offset
    )
    # Each entry has a bit for each of 64 formats, starting at its offset.
    return {
        Format.parse(code): tuple(
            entry.modifier for entry in entries if entry.formats << entry.offset >> index & 1
        )
        for index, code in enumerate(codes)
    }


def read_raw_values(file: DrmFile, obj: ObjectRef) -> dict[int, int]:
    """The 64 bits of each property, by its id."""
    if obj.type == drm.MODE_OBJECT_ENCODER:
        return {}  # The kernel answers EINVAL, as encoders never have properties.
    ids, raws = file.call_with_arrays(
        Ioctl.MODE_OBJ_GETPROPERTIES,
        drm_mode_obj_get_properties(obj_id=obj.id, obj_type=obj.type),
        obj.name,
        props_ptr=("count_props", ctypes.c_uint32),
        prop_values_ptr=("count_props", ctypes.c_uint64),
    )
    return dict(zip(ids, raws, strict=True))


def _read_raw(file: DrmFile, obj: ObjectRef, name: str) -> int | None:
    raws = read_raw_values(file, obj)
    return next((raw for id, raw in raws.items() if file.definition(id).name == name), None)


def current_crtc_id(file: DrmFile, obj: ObjectRef) -> int:
    """The CRTC that a change to this object touches, or 0."""
    if obj.type == drm.MODE_OBJECT_CRTC:
        return obj.id
    if obj.type == drm.MODE_OBJECT_PLANE:
        return int(read_plane(file, obj.id).crtc_id)
    if file.atomic and (crtc_id := _read_raw(file, obj, "CRTC_ID")) is not None:
        return crtc_id
    encoder_id = read_connector(file, obj.id, obj.name).info.encoder_id
    return int(read_encoder(file, encoder_id).crtc_id) if encoder_id else 0
