"""The ioctls that decide what a file may see and do: client capabilities, master and leases."""

from __future__ import annotations

import errno
import itertools
import os
import weakref
from ctypes import c_uint32

from ...uapi import constants as c
from ...uapi import structs as s
from ..abi import invalid, read_items, refusal
from ..driver.file import File
from ..model.memory import identity_of
from ..model.objects import Connector, Crtc, Plane

_CLIENT_CAPABILITY_NAMES = {code: name for name, code in c.CLIENT_CAPABILITIES.items()}
_lessees: weakref.WeakValueDictionary[tuple[int, int], File] = weakref.WeakValueDictionary()


def _set_color_pipeline(file: File, value: int) -> None:
    support = file.hardware.options.color_pipeline
    if not support or not file.client_capabilities["ATOMIC"] or value > 1:
        raise invalid("PLANE_COLOR_PIPELINE needs a newer kernel, ATOMIC, and the value 0 or 1")
    if support == "refused":
        raise refusal(errno.EOPNOTSUPP, "no plane has a colour pipeline")


def set_client_cap(file: File, arg: s.drm_set_client_cap) -> None:
    name = _CLIENT_CAPABILITY_NAMES.get(arg.capability, "")
    if name == "PLANE_COLOR_PIPELINE":
        _set_color_pipeline(file, arg.value)
        return
    if arg.capability not in file.hardware.client_capabilities:
        by_driver = name in ("ATOMIC", "CURSOR_PLANE_HOTSPOT")
        raise refusal(errno.EOPNOTSUPP if by_driver else errno.EINVAL, "no such capability")
    granted = file.client_capabilities
    if name in ("WRITEBACK_CONNECTORS", "CURSOR_PLANE_HOTSPOT") and not granted["ATOMIC"]:
        raise invalid(f"{name} needs ATOMIC")
    if arg.value > (2 if name == "ATOMIC" else 1):
        raise invalid("a client capability is 0 or 1")
    granted[name] = arg.value
    if name == "ATOMIC":
        granted["UNIVERSAL_PLANES"] = granted["ASPECT_RATIO"] = arg.value


def auth_magic(file: File, arg: s.drm_auth) -> None:
    raise invalid("no client has that magic number")


def set_master(file: File, arg: object) -> None:
    if file.is_master:
        return
    if file.hardware.master:
        raise refusal(errno.EBUSY, "another file is master")
    if file.lessor:
        raise invalid("a lessee is master only through its lessor")
    file.hardware.master = file


def drop_master(file: File, arg: object) -> None:
    if file.hardware.master is not file:
        raise invalid("the file is not master, or only by a lease")
    file.hardware.master = None


def _leased_ids(file: File, ids: list[int]) -> set[int]:
    things = []
    for id in ids:
        things.append(file.find(object, id))
        if not isinstance(things[-1], (Crtc, Connector, Plane)):
            raise invalid(f"object {id} cannot be leased")
    sees_planes = file.client_capabilities["UNIVERSAL_PLANES"]
    needed = {Crtc, Connector, Plane} if sees_planes else {Crtc, Connector}
    if things and not needed <= set(map(type, things)):
        raise invalid("a lease needs a CRTC, a connector and a plane")
    if not sees_planes:
        crtcs = [thing for thing in things if isinstance(thing, Crtc)]
        ids = ids + [plane.id for crtc in crtcs for plane in (crtc.primary, crtc.cursor) if plane]
    if len(set(ids)) < len(ids):
        raise refusal(errno.ENOSPC, "an object is in the lease twice")
    return set(ids)


def create_lease(file: File, arg: s.drm_mode_create_lease) -> None:
    if arg.flags & ~(os.O_CLOEXEC | os.O_NONBLOCK):
        raise invalid("unknown flags")
    if file.lessor:
        raise invalid("a lessee cannot lease")
    ids = _leased_ids(file, read_items(arg.object_ids, c_uint32, arg.object_count))
    others = file.lessees.copy()
    if any(ids & other.leased for other in others):
        raise refusal(errno.EBUSY, "an object is leased already")
    # The lease's fd is a pipe: its inode identifies the lease, and we see its last copy close.
    theirs, ours = os.pipe()
    os.set_inheritable(theirs, not arg.flags & os.O_CLOEXEC)
    lessee = _lessees[identity_of(theirs)] = File(file.hardware, file)
    taken = {other.lessee_id for other in others}
    lessee.lessee_id = next(id for id in itertools.count(1) if id not in taken)
    lessee.leased, lessee.lease_pipe = ids, ours
    file.hardware.lingering.append(lessee)
    arg.fd, arg.lessee_id = theirs, lessee.lessee_id


def revoke_lease(file: File, arg: s.drm_mode_revoke_lease) -> None:
    for lessee in (file.lessor or file).lessees:
        if lessee.lessee_id == arg.lessee_id:
            if file.lessor:
                raise refusal(errno.EACCES, "only the lessor can revoke")
            lessee.leased = set()
            return
    raise refusal(errno.ENOENT, f"there is no lessee {arg.lessee_id}")


def find_lessee(fd: int) -> File | None:
    try:
        return _lessees.get(identity_of(fd))
    except (OSError, OverflowError):
        return None
