"""Putting the value of one property into a commit, with the kernel's checks on it."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import ExitStack

from ...errors import InvalidArgumentError, not_found
from ...uapi import constants as c
from ..abi import U64_MAX, invalid, signed
from ..model.hardware import Hardware
from ..model.memory import Blob, held
from ..model.modes import MODEINFO
from ..model.objects import LINK_GOOD, ROTATIONS, Property, State, Stateful
from .checks import check
from .commit import Commit

_BLOB_ITEM_SIZES = {"FB_DAMAGE_CLIPS": 16, "GAMMA_LUT": 8, "DEGAMMA_LUT": 8}
_BLOB_SIZES = {"CTM": 72, "HDR_OUTPUT_METADATA": 32}


def validated(hardware: Hardware, prop: Property, value: int) -> int:
    """Return the value as the state keeps it, if the property can have it at all."""
    if prop.flags & c.MODE_PROP_IMMUTABLE:
        valid = False
    elif prop.type in (c.MODE_PROP_OBJECT, c.MODE_PROP_BLOB):
        kind = prop.values[0] if prop.type == c.MODE_PROP_OBJECT else c.MODE_OBJECT_BLOB
        thing = hardware.objects.get(value)
        valid = not value or (thing is not None and thing.kind == kind)
    elif prop.type in (c.MODE_PROP_RANGE, c.MODE_PROP_SIGNED_RANGE):
        value = signed(value) if prop.type == c.MODE_PROP_SIGNED_RANGE else value
        valid = prop.values[0] <= value <= prop.values[1]
    elif prop.type == c.MODE_PROP_BITMASK:
        valid = not value & ~sum({1 << bit for bit in prop.values})
    else:
        valid = value in prop.values
    if not valid:
        raise invalid(f"{prop.name} cannot be set to {value}")
    return value


def store(hardware: Hardware, thing: Stateful, state: State, name: str, value: int) -> None:
    """Put a validated value into an object's new state."""
    if name == "DPMS":
        raise invalid("DPMS is for the legacy API: set the CRTC's ACTIVE")
    if name == "rotation" and (value & ROTATIONS).bit_count() != 1:
        raise invalid("a rotation has exactly one angle")
    if name == "link-status" and state[name] == LINK_GOOD:
        return  # Only the driver can call a link bad.
    if value and name in thing.counted and isinstance(hardware.objects[value], Blob):
        _check_blob(name, hardware.objects[value])
        # Older kernels refuse a long table too, but only when they check the whole commit.
        if hardware.options.linux != "6.12" and (entries := state.get(f"{name}_SIZE")):
            _check_table_length(name, hardware.objects[value], entries)
    state[name] = value


def _check_blob(name: str, blob: Blob) -> None:
    size = len(blob.data)
    if size % _BLOB_ITEM_SIZES.get(name, 1) or size != _BLOB_SIZES.get(name, size):
        raise invalid(f"blob {blob.id} has the wrong size for {name}")
    if name == "MODE_ID":
        try:
            valid = size == MODEINFO.size and blob.mode
        except OSError:
            valid = False
        if not valid:
            raise invalid(f"blob {blob.id} is no mode")


def _check_table_length(name: str, blob: Blob, entries: int) -> None:
    if len(blob.data) > entries * _BLOB_ITEM_SIZES.get(name, 1):
        raise invalid(f"the table for {name} is too long")


def set_everywhere(hardware: Hardware, values: Mapping[str, object]) -> None:
    """Set properties on every object that has them, at once. Raises `InvalidArgumentError`."""
    if not isinstance(values, Mapping):
        raise InvalidArgumentError(f"properties is a dict of names and values, not {values!r}")
    # Those that only atomic clients see name objects and addresses, which a test does not have.
    settable = [
        (thing, prop)
        for thing in hardware.stateful()
        for prop in thing.properties.values()
        if not prop.flags & (c.MODE_PROP_ATOMIC | c.MODE_PROP_IMMUTABLE)
    ]
    names = dict.fromkeys(prop.name for _, prop in settable)
    commit = Commit(hardware)
    with ExitStack() as blobs:
        for name, value in values.items():
            if name not in names:
                raise not_found("property to set", name, names, "the virtual card")
            try:
                for thing, prop in settable:
                    if prop.name == name:
                        number = validated(hardware, prop, _as_number(hardware, prop, value, blobs))
                        store(hardware, thing, commit.touch(thing), name, number)
                check(commit)
            except OSError as error:
                message = f"the virtual card refuses that value of {name}: {error.strerror}"
                raise InvalidArgumentError(message) from None
        commit.force()


def _as_number(hardware: Hardware, prop: Property, value: object, blobs: ExitStack) -> int:
    if prop.type == c.MODE_PROP_BLOB:
        if not isinstance(value, bytes):
            raise InvalidArgumentError(f"{prop.name} takes bytes, not {type(value).__name__}")
        return blobs.enter_context(held(hardware.new_blob(value))).id if value else 0
    if isinstance(value, str) and prop.labels:
        if value not in prop.labels:
            raise not_found(f"value of {prop.name}", value, prop.labels)
        number = prop.values[prop.labels.index(value)]
        return 1 << number if prop.type == c.MODE_PROP_BITMASK else number
    if not isinstance(value, int):
        raise InvalidArgumentError(f"{prop.name} takes a whole number, not {value!r}")
    return value & U64_MAX
