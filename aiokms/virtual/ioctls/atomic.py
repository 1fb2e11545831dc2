"""The ioctls that set properties."""

from __future__ import annotations

import errno
import os
import stat

from ...uapi import constants as c
from ...uapi import structs as s
from ..abi import U32_MAX, U32S, U64S, invalid, memory_at, refusal
from ..driver.checks import check
from ..driver.commit import Commit
from ..driver.file import File
from ..driver.setting import store, validated
from ..model.fences import store_fd
from ..model.objects import (
    DPMS_OFF,
    DPMS_ON,
    PRIMARY,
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
    else:
        store(file.hardware, thing, state, name, value)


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
            value = validated(file.hardware, prop, values[at])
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
        commit.make_async("atomic", "ATOMIC_ASYNC_PAGE_FLIP")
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
        _set(commit, file, thing, prop.name, validated(file.hardware, prop, arg.value))
    commit.out_fences.clear()
    commit.run(block=True)
