"""The ioctls for sync objects. A card has them if its capabilities say so."""

from __future__ import annotations

import errno
import itertools
import os
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from ctypes import c_uint32, c_uint64
from functools import wraps
from typing import Any

from ...uapi import structs as s
from ...uapi import sync_flags as flags
from ...uapi.clock import TimerFd
from ..abi import invalid, read_items, refusal, write_all
from ..clock.timeline import AT_ONCE
from ..driver.file import File
from ..model.fences import is_ready
from ..model.memory import identity_of
from ..model.sync import Fence, SyncFile, SyncObject, Waiter, lock, unsignalled

Handler = Callable[[File, Any], None]
_WAIT_FLAGS = flags.WAIT_FLAGS_WAIT_ALL | flags.WAIT_FLAGS_WAIT_FOR_SUBMIT
_MAY_BE_EMPTY = flags.WAIT_FLAGS_WAIT_FOR_SUBMIT | flags.WAIT_FLAGS_WAIT_AVAILABLE


class _Table:
    """What one file holds."""

    def __init__(self) -> None:
        self.handles: dict[int, SyncObject] = {}
        self.waiters: dict[Waiter, Callable[[], None]] = {}
        """Each with what closes the fd that it is to signal."""

    def add(self, sync: SyncObject) -> int:
        handle = next(number for number in itertools.count(1) if number not in self.handles)
        self.handles[handle] = sync
        return handle

    def find(self, handle: int, code: int = errno.ENOENT) -> SyncObject:
        if handle not in self.handles:
            raise refusal(code, f"there is no sync object {handle}")
        return self.handles[handle]

    def find_all(self, arg: Any) -> list[SyncObject]:
        if not arg.count_handles:
            raise invalid("no sync object is named")
        return [self.find(each) for each in read_items(arg.handles, c_uint32, arg.count_handles)]

    def keep(self, waiter: Waiter, signal: Callable[[], None], close: Callable[[], None]) -> None:
        def on_reached() -> None:
            signal()
            self.drop(waiter)

        self.waiters[waiter], waiter.on_reached = close, on_reached
        if waiter.reached:
            on_reached()

    def drop(self, waiter: Waiter) -> None:
        waiter.close()
        self.waiters.pop(waiter)()


_tables: weakref.WeakKeyDictionary[File, _Table] = weakref.WeakKeyDictionary()
# The fd of a sync object is an empty memfd, whose inode identifies it.
_exported: dict[tuple[int, int], SyncObject] = {}


def poll(file: File) -> None:
    """Signal what waited for fences that have signalled since the last call."""
    if file.waker.fences and file in _tables:
        with lock:
            for waiter in list(_tables[file].waiters):
                waiter.poll()


def release(file: File) -> None:
    with lock:
        table = _tables.pop(file, _Table())
        for waiter in list(table.waiters):
            table.drop(waiter)


def _table(file: File, capability: str) -> _Table:
    if not file.hardware.capability(capability):
        raise refusal(errno.EOPNOTSUPP, f"the card lacks the capability {capability}")
    return _tables.setdefault(file, _Table())


def _needs(capability: str) -> Callable[[Callable[[File, _Table, Any], None]], Handler]:
    def decorate(handler: Callable[[File, _Table, Any], None]) -> Handler:
        @wraps(handler)
        def locked(file: File, arg: Any) -> None:
            with lock:
                handler(file, _table(file, capability), arg)

        return locked

    return decorate


def _check_flags(given: int, known: int) -> None:
    if given & ~known:
        raise invalid("unknown flags")


def _fence_of(sync: SyncObject, point: int) -> Fence:
    fence = sync.fence_at(point)
    if fence is None:
        raise invalid(f"point {point} has no fence yet")
    return fence


@_needs("SYNCOBJ")
def create(file: File, table: _Table, arg: s.drm_syncobj_create) -> None:
    _check_flags(arg.flags, flags.CREATE_SIGNALED)
    sync = SyncObject()
    sync.put(() if arg.flags else None)
    arg.handle = table.add(sync)


@_needs("SYNCOBJ")
def destroy(file: File, table: _Table, arg: s.drm_syncobj_destroy) -> None:
    sync = table.find(arg.handle, errno.EINVAL)
    del table.handles[arg.handle]
    if not any(sync in each.handles.values() for each in _tables.values()):
        _forget_closed_fds()
        if sync not in _exported.values():
            for waiter in [each for each in table.waiters if each.waits_for_fence_in(sync)]:
                table.drop(waiter)


def _forget_closed_fds() -> None:
    closed = set(_exported)
    for name in os.listdir("/proc/self/fd") if closed else ():
        with suppress(OSError):
            closed.discard(identity_of(int(name)))
    for identity in closed:
        del _exported[identity]


@_needs("SYNCOBJ")
def handle_to_fd(file: File, table: _Table, arg: s.drm_syncobj_handle) -> None:
    _check_flags(arg.flags, flags.HANDLE_TO_FD_FLAGS_EXPORT_SYNC_FILE)
    if not arg.flags:
        sync = table.find(arg.handle, errno.EINVAL)
        arg.fd = os.memfd_create("aiokms-virtual-sync-object")
        _exported[identity_of(arg.fd)] = sync
        return
    sync = table.find(arg.handle)
    parts = unsignalled(_fence_of(sync, 0))
    if len(parts) == 1:
        arg.fd = os.dup(parts[0].fd)
        return
    timer = TimerFd()
    arg.fd = os.dup(timer.fileno())
    table.keep(Waiter(sync, 0, file.waker), lambda: timer.set(AT_ONCE), timer.close)


@_needs("SYNCOBJ")
def fd_to_handle(file: File, table: _Table, arg: s.drm_syncobj_handle) -> None:
    _check_flags(arg.flags, flags.FD_TO_HANDLE_FLAGS_IMPORT_SYNC_FILE)
    try:
        identity, kind = identity_of(arg.fd), os.readlink(f"/proc/self/fd/{arg.fd}")
    except OSError:
        raise invalid(f"fd {arg.fd} is not open") from None
    if not arg.flags:
        if identity not in _exported:
            raise invalid(f"fd {arg.fd} is no sync object")
        arg.handle = table.add(_exported[identity])
    elif kind.startswith(("anon_inode:", "pipe:", "socket:")):
        table.find(arg.handle).put(() if is_ready(arg.fd) else [SyncFile(arg.fd)])
    else:
        raise invalid(f"fd {arg.fd} cannot stand for a sync file")


@_needs("SYNCOBJ")
def reset(file: File, table: _Table, arg: s.drm_syncobj_array) -> None:
    for sync in table.find_all(arg):
        sync.put(None)


@_needs("SYNCOBJ")
def signal(file: File, table: _Table, arg: s.drm_syncobj_array) -> None:
    for sync in table.find_all(arg):
        sync.put(())


@_needs("SYNCOBJ_TIMELINE")
def timeline_signal(file: File, table: _Table, arg: s.drm_syncobj_timeline_array) -> None:
    _check_flags(arg.flags, 0)
    points = read_items(arg.points, c_uint64, arg.count_handles)
    for sync, point in zip(table.find_all(arg), points, strict=True):
        sync.put((), point)


@_needs("SYNCOBJ_TIMELINE")
def query(file: File, table: _Table, arg: s.drm_syncobj_timeline_array) -> None:
    _check_flags(arg.flags, flags.QUERY_FLAGS_LAST_SUBMITTED)
    found = table.find_all(arg)
    points = [sync.last_submitted if arg.flags else sync.last_signalled for sync in found]
    write_all(arg.points, len(points), c_uint64, points)


@_needs("SYNCOBJ_TIMELINE")
def transfer(file: File, table: _Table, arg: s.drm_syncobj_transfer) -> None:
    _check_flags(arg.flags, 0)
    target = table.find(arg.dst_handle)
    target.put(_fence_of(table.find(arg.src_handle), arg.src_point), arg.dst_point)


@_needs("SYNCOBJ_TIMELINE")
def eventfd(file: File, table: _Table, arg: s.drm_syncobj_eventfd) -> None:
    _check_flags(arg.flags, flags.WAIT_FLAGS_WAIT_AVAILABLE)
    sync, fd = table.find(arg.handle), os.dup(arg.fd)
    waiter = Waiter(sync, arg.point, file.waker, only_submitted=bool(arg.flags))
    table.keep(waiter, lambda: os.eventfd_write(fd, 1), lambda: os.close(fd))


def wait(file: File, arg: s.drm_syncobj_wait) -> None:
    table = _table(file, "SYNCOBJ")
    _check_flags(arg.flags, _WAIT_FLAGS)
    _wait(file, table, arg, [0] * arg.count_handles)


def timeline_wait(file: File, arg: s.drm_syncobj_timeline_wait) -> None:
    table = _table(file, "SYNCOBJ_TIMELINE")
    _check_flags(arg.flags, _WAIT_FLAGS | flags.WAIT_FLAGS_WAIT_AVAILABLE)
    _wait(file, table, arg, read_items(arg.points, c_uint64, arg.count_handles))


def _wait(file: File, table: _Table, arg: Any, points: Sequence[int]) -> None:
    hardware = file.hardware
    enough = all if arg.flags & flags.WAIT_FLAGS_WAIT_ALL else any
    submitted = bool(arg.flags & flags.WAIT_FLAGS_WAIT_AVAILABLE)
    with lock:
        wanted = list(zip(table.find_all(arg), points, strict=True))
        for sync, point in () if arg.flags & _MAY_BE_EMPTY else wanted:
            _fence_of(sync, point)
        waiters = [Waiter(*each, file.waker, only_submitted=submitted) for each in wanted]

    def is_over() -> bool:
        with lock:
            reached = enough(waiter.poll() for waiter in waiters)
        late = hardware.timeline.now_ns() >= arg.timeout_nsec
        return reached or late or bool(hardware.faults.fatal)

    if not is_over():
        hardware.timeline.wait(is_over)
    with lock:
        for waiter in waiters:
            waiter.close()
    reached = [waiter.reached for waiter in waiters]
    if not enough(reached):
        raise refusal(errno.ETIME, "the sync objects have not signalled in time")
    arg.first_signaled = reached.index(True)
