"""Conversion between the Python values of properties and the kernel's 64 bits."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable
from typing import Any

from ..errors import InvalidArgumentError, not_found
from ..uapi import constants as drm
from ..uapi.structs import drm_mode_modeinfo
from .blob import Blob, blob_bytes, read_blob
from .checks import descriptor, integer
from .definitions import ALL_BITS, Definition, signed
from .file import DrmFile
from .mode import decode_mode
from .resource import Handle, object_type_of, own

Raw = int | bytes
"""A value for the kernel. Bytes become a blob for as long as the ioctl takes."""


def decode(file: DrmFile, definition: Definition, raw: int) -> Any:
    match definition.kind:
        case "boolean":
            return bool(raw)
        case "signed range":
            return signed(raw)
        case "enum":
            return next((name for name, code in definition.choices.items() if code == raw), raw)
        case "bitmask":
            return frozenset(name for name, bit in definition.choices.items() if raw >> bit & 1)
        case "object":
            return raw or None
        case "blob":
            data = read_blob(file, raw) if raw else None
            if data and definition.name == "MODE_ID":
                return decode_mode(drm_mode_modeinfo.from_buffer_copy(data))
            return data
    return raw if definition.scale == 1 else raw / definition.scale


def encode(file: DrmFile, definition: Definition, value: Any, label: str) -> Raw:
    """Convert and check a value. `label` names the property and its object, for the error."""
    if definition.flags & drm.MODE_PROP_IMMUTABLE:
        raise InvalidArgumentError(f"{label} is immutable: only the driver sets it")
    match definition.kind:
        case "enum":
            return _encode_choice(definition, value, label)
        case "bitmask":
            return _encode_bits(definition, value, label)
        case "object":
            return _encode_object(file, definition, value, label)
        case "blob":
            if isinstance(value, Handle):
                return own(file, value, Blob, label).id
            if value is None or isinstance(value, numbers.Integral):
                return integer(value or 0, label)
            return blob_bytes(value)
    least, most = definition.bounds
    if definition.name == "IN_FENCE_FD" and not isinstance(value, numbers.Integral):
        value = -1 if value is None else descriptor(value, label)
    if definition.scale != 1:
        limit = most / definition.scale
        if not isinstance(value, numbers.Real) or not 0 <= float(value) <= limit:
            raise InvalidArgumentError(
                f"{label} must be from 0 to {math.floor(limit)} pixels, not {value!r} "
                "(aiokms converts to 16.16 fixed point itself)"
            )
        value = round(float(value) * definition.scale)
    return integer(value, label, least, most) & ALL_BITS


def _encode_choice(definition: Definition, value: Any, label: str) -> int:
    if isinstance(value, str):
        for name, code in definition.choices.items():
            if name.casefold() == value.strip().casefold():
                return code
    elif isinstance(value, numbers.Integral) and value in definition.choices.values():
        return int(value)
    raise not_found("value", value, definition.choices, label)


def _encode_bits(definition: Definition, value: Any, label: str) -> int:
    if not isinstance(value, Iterable):
        bits = integer(value, label, most=ALL_BITS)
        if bits & ~sum(1 << bit for bit in definition.choices.values()):
            raise not_found("value", value, definition.choices, label)
        return bits
    names = [value] if isinstance(value, str) else value
    return sum({1 << _encode_choice(definition, str(name), label) for name in names})


def _encode_object(file: DrmFile, definition: Definition, value: Any, label: str) -> int:
    if not isinstance(value, Handle):
        return 0 if value is None else integer(value, label)
    if object_type_of(value) != definition.values[0]:
        kinds = {drm.MODE_OBJECT_FB: "a Framebuffer", drm.MODE_OBJECT_CRTC: "a Crtc"}
        kind = kinds.get(definition.values[0], "an object of another kind")
        raise InvalidArgumentError(f"{label} takes {kind} or None, not {value!r}")
    own(file, value, Handle, label)
    return int(value.id)  # type: ignore[attr-defined]
