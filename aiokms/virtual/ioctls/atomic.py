"""The ioctls that set properties."""

from __future__ import annotations

import errno
import os
import stat

from ...uapi import constants as c
from ...uapi import structs as s
from ..abi import U32_MAX, U32S, U64S, invalid, memory_at, refusal, signed
from ..driver.checks import check
from ..driver.commit import Commit
from ..driver.file import File
from ..model.fences import store_fd
from ..model.memory import Blob
from ..model.modes import MODEINFO
from ..model.objects import (
    DPMS_OFF,
    DPMS_ON,
    LINK_GOOD,
    PRIMARY,
    ROTATIONS,
    Connector,
    Plane,
    Property,
    Stateful,
)
from .queries import find_stateful

_FLAGS = (
    c.MODE_PAGE_FLIP_EVENT
    | c.MODE_PAGE_FLIP_ASYNC
    | c.MODE_ATOMIC_TEST_ONLY
    | c.MODE_ATOMIC_NONBLOCK
    | c.MODE_ATOMIC_ALLOW_MODESET
)
_ASYNC_PROPERTIES = ("FB_ID", "IN_FENCE_FD", "FB_DAMAGE_CLIPS")
_BLOB_ITEM_SIZES = {"FB_DAMAGE_CLIPS": 16, "GAMMA_LUT": 8, "DEGAMMA_LUT": 8, "CTM": 72}


def _validated(file: File, prop: Property, value: int) -> int:
    """Return the value as the state keeps it, if the property can have it at all."""
    if prop.flags & c.MODE_PROP_IMMUTABLE:
        valid = False
    elif prop.type in (c.MODE_PROP_OBJECT, c.MODE_PROP_BLOB):
        kind = prop.values[0] if prop.type == c.MODE_PROP_OBJECT else c.MODE_OBJECT_BLOB
        thing = file.hardware.objects.get(value)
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


def _is_fence(fd: int) -> bool:
    """Accept any fd that can be polled in place of a sync file."""
    try:
        mode = os.fstat(fd).st_mode
    except OSError:
        return False
    # Sync files and eventfds are anonymous inodes, which the mode alone does not reveal.
    anonymous = os.readlink(f"/proc/self/fd/{fd}").startswith("anon_inode:")
    return anonymous or stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode)


def _set(commit: Commit, file: File, thing: Stateful, name: str, value: int) -> None:
    state, objects = commit.touch(thing), file.hardware.objects
    if name == "FB_ID":
        state[name] = value
    elif name == "CRTC_ID" and isinstance(thing, (Plane, Connector)):
        if value and not file.holds(value):
            raise refusal(errno.EACCES, f"CRTC {value} is not in the lease")
        commit.route(thing, objects.get(value))
    elif name == "IN_FENCE_FD" and isinstance(thing, Plane):
        if thing in commit.in_fences or not (value == -1 or _is_fence(value)):
            raise invalid(f"fd {value} is no fence, or the plane has one already")
        if value != -1:
            commit.in_fences[thing] = value
    elif name in ("OUT_FENCE_PTR", "WRITEBACK_OUT_FENCE_PTR"):
        if value:
            store_fd(value, -1)
            commit.out_fences[thing] = value
    elif name == "WRITEBACK_FB_ID" and isinstance(thing, Connector):
        commit.captures.pop(thing, None)
        if value:
            commit.captures[thing] = objects[value]
    elif name == "DPMS":
        raise invalid("DPMS is for the legacy API: set the CRTC's ACTIVE")
    elif name == "rotation" and (value & ROTATIONS).bit_count() != 1:
        raise invalid("a rotation has exactly one angle")
    elif name != "link-status" or state[name] != LINK_GOOD:  # Only the driver can call a link bad.
        if value and name in thing.counted and isinstance(objects[value], Blob):
            _check_blob(name, objects[value])
        state[name] = value


def _check_blob(name: str, blob: Blob) -> None:
    if len(blob.data) % _BLOB_ITEM_SIZES.get(name, 1):
        raise invalid(f"blob {blob.id} has the wrong size for {name}")
    if name == "MODE_ID":
        try:
            valid = len(blob.data) == MODEINFO.size and blob.mode
        except OSError:
            valid = False
        if not valid:
            raise invalid(f"blob {blob.id} is no mode")


def _gather(commit: Commit, file: File, arg: s.drm_mode_atomic) -> None:
    ids, counts = memory_at(arg.objs_ptr, U32S), memory_at(arg.count_props_ptr, U32S)
    end = 0
    for index in range(arg.count_objs):
        thing = file.find(Stateful, ids[index])
        start, end = end, end + counts[index]
        if start == end:
            continue
        props, values = memory_at(arg.props_ptr, U32S), memory_at(arg.prop_values_ptr, U64S)
        for at in range(start, end):
            prop = thing.properties.get(props[at])
            if prop is None:
                raise refusal(errno.ENOENT, f"object {thing.id} has no property {props[at]}")
            value = _validated(file, prop, values[at])
            if commit.async_flip and not _may_change_async(thing, prop):
                if commit.touch(thing)[prop.name] != value:
                    raise invalid(f"an async flip cannot change {prop.name}")
            else:
                _set(commit, file, thing, prop.name, value)


def _may_change_async(thing: Stateful, prop: Property) -> bool:
    is_primary = isinstance(thing, Plane) and thing.state["type"] == PRIMARY
    return is_primary and prop.name in _ASYNC_PROPERTIES


def atomic(file: File, arg: s.drm_mode_atomic) -> None:
    hardware, flags = file.hardware, arg.flags
    if not hardware.options.atomic:
        raise refusal(errno.EOPNOTSUPP, "the driver is not atomic")
    if not file.client_capabilities["ATOMIC"]:
        raise invalid("the file has not set the ATOMIC client capability")
    if flags & ~_FLAGS or arg.reserved:
        raise invalid("unknown flags")
    commit = Commit(hardware, file.waker)
    commit.allow_modeset = bool(flags & c.MODE_ATOMIC_ALLOW_MODESET)
    if flags & c.MODE_PAGE_FLIP_ASYNC:
        refused = hardware.options.async_flips == "refused"
        if refused or not hardware.capability("ATOMIC_ASYNC_PAGE_FLIP"):
            raise invalid("the driver does no async flips")
        commit.async_flip = True
        commit.at_once = hardware.options.async_flips != "legacy only"
    if flags & c.MODE_PAGE_FLIP_EVENT:
        if flags & c.MODE_ATOMIC_TEST_ONLY:
            raise invalid("a test gives no event")
        commit.event = file.events, arg.user_data
    if arg.count_objs:
        _gather(commit, file, arg)
    if flags & c.MODE_ATOMIC_TEST_ONLY:
        commit.out_fences.clear()
        check(commit)
    else:
        commit.check_event_space()
        commit.run(block=not flags & c.MODE_ATOMIC_NONBLOCK)


def _set_dpms(commit: Commit, connector: Connector, value: int) -> None:
    value = DPMS_OFF if value & U32_MAX else DPMS_ON
    if connector.state["DPMS"] != value:
        commit.touch(connector)["DPMS"] = value
        for crtc in commit.crtcs:
            states = map(commit.state_of, commit.connectors_on(crtc))
            commit.new[crtc]["ACTIVE"] = int(any(state["DPMS"] == DPMS_ON for state in states))


def set_one_property(file: File, arg: s.drm_mode_obj_set_property) -> None:
    thing = find_stateful(file, arg.obj_id, arg.obj_type)
    prop = thing.properties.get(arg.prop_id)
    if prop is None:
        raise invalid(f"object {thing.id} has no property {arg.prop_id}")
    commit = Commit(file.hardware, file.waker)
    if prop.name == "DPMS" and isinstance(thing, Connector):
        _set_dpms(commit, thing, arg.value)
    else:
        _set(commit, file, thing, prop.name, _validated(file, prop, arg.value))
    commit.out_fences.clear()
    commit.run(block=True)
