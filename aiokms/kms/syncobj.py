"""The ioctls on one handle of a sync object. Point 0 stands for the object as a whole."""

from __future__ import annotations

import errno
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from ctypes import addressof, c_uint32, c_uint64
from enum import IntEnum

from ..errors import IoctlError, UnsupportedError
from ..uapi import structs as s
from ..uapi import sync_flags as flags
from ..uapi.ioctls import Ioctl
from .checks import because
from .file import DrmFile

_LACKING = "the driver of {} has no {}. A sync file works as a fence on every atomic driver"
_NO_FENCE = "it has no fence there yet. `await wait(submitted=True)` waits for one"


class Progress(IntEnum):
    EMPTY = 0
    SUBMITTED = 1
    SIGNALLED = 2


class Syncobj:
    """Owns the handle. Only `block` sleeps in the kernel."""

    def __init__(self, file: DrmFile, handle: int) -> None:
        self.file, self.handle = file, handle
        self._handles = c_uint32(handle)

    @classmethod
    def create(cls, file: DrmFile, *, signalled: bool = False) -> Syncobj:
        _require_sync_objects(file)
        request = s.drm_syncobj_create(flags=flags.CREATE_SIGNALED * signalled)
        file.call(Ioctl.SYNCOBJ_CREATE, request, file.path)
        return cls(file, request.handle)

    @classmethod
    def from_fd(cls, file: DrmFile, fd: int) -> Syncobj:
        _require_sync_objects(file)
        request = s.drm_syncobj_handle(fd=fd)
        with _einval_means("that fd is no sync object. A sync file goes to `attach`"):
            file.call(Ioctl.SYNCOBJ_FD_TO_HANDLE, request, f"fd {fd}")
        return cls(file, request.handle)

    def close(self) -> None:
        self.file.release(Ioctl.SYNCOBJ_DESTROY, s.drm_syncobj_destroy(self.handle), self)

    @property
    def has_timeline(self) -> bool:
        return bool(self.file.capability("SYNCOBJ_TIMELINE"))

    def require_timeline(self) -> None:
        if not self.has_timeline:
            raise UnsupportedError(_LACKING.format(self.file.path, "timelines in sync objects"))

    def export(self) -> int:
        request = s.drm_syncobj_handle(self.handle)
        self.file.call(Ioctl.SYNCOBJ_HANDLE_TO_FD, request, self)
        return int(request.fd)

    def reset(self) -> None:
        self.file.call(Ioctl.SYNCOBJ_RESET, s.drm_syncobj_array(addressof(self._handles), 1), self)

    def signal(self, point: int = 0) -> None:
        if point:
            self._call_at(Ioctl.SYNCOBJ_TIMELINE_SIGNAL, point)
        else:
            request = s.drm_syncobj_array(addressof(self._handles), 1)
            self.file.call(Ioctl.SYNCOBJ_SIGNAL, request, self)

    def last_point(self, progress: Progress) -> int:
        submitted = flags.QUERY_FLAGS_LAST_SUBMITTED * (progress is Progress.SUBMITTED)
        return self._call_at(Ioctl.SYNCOBJ_QUERY, 0, submitted)

    def _call_at(self, ioctl: Ioctl, point: int, bits: int = 0) -> int:
        points = c_uint64(point)
        request = s.drm_syncobj_timeline_array(addressof(self._handles), addressof(points), 1, bits)
        self.file.call(ioctl, request, self)
        return points.value

    def transfer(self, point: int, target: Syncobj, target_point: int) -> None:
        request = s.drm_syncobj_transfer(self.handle, target.handle, point, target_point)
        with _einval_means(_NO_FENCE):
            self.file.call(Ioctl.SYNCOBJ_TRANSFER, request, self)

    # The ioctls for sync files know no points, so those go by way of another sync object.

    def export_sync_file(self, point: int) -> int:
        if point:
            with closing(Syncobj.create(self.file)) as spare:
                self.transfer(point, spare, 0)
                return spare.export_sync_file(0)
        request = s.drm_syncobj_handle(self.handle, flags.HANDLE_TO_FD_FLAGS_EXPORT_SYNC_FILE)
        with _einval_means(_NO_FENCE):
            self.file.call(Ioctl.SYNCOBJ_HANDLE_TO_FD, request, self)
        return int(request.fd)

    def import_sync_file(self, fd: int, point: int) -> None:
        if point:
            with closing(Syncobj.create(self.file)) as spare:
                spare.import_sync_file(fd, 0)
                spare.transfer(0, self, point)
            return
        request = s.drm_syncobj_handle(self.handle, flags.FD_TO_HANDLE_FLAGS_IMPORT_SYNC_FILE, fd)
        with _einval_means("that fd is no sync file"):
            self.file.call(Ioctl.SYNCOBJ_FD_TO_HANDLE, request, f"fd {fd}")

    def progress(self, point: int) -> Progress:
        try:
            reached = self._wait([self.handle], [point], 0, 0)
        except IoctlError as error:
            if error.errno != errno.EINVAL:
                raise
            return Progress.EMPTY
        return Progress.SIGNALLED if reached else Progress.SUBMITTED

    def notify(self, point: int, goal: Progress, eventfd: int) -> bool:
        """Have the kernel write to an eventfd. That takes Linux 6.6 and a driver with timelines."""
        bits = flags.WAIT_FLAGS_WAIT_AVAILABLE * (goal is Progress.SUBMITTED)
        request = s.drm_syncobj_eventfd(self.handle, bits, point, eventfd)
        try:
            self.file.call(Ioctl.SYNCOBJ_EVENTFD, request, self)
        except IoctlError as error:
            if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):
                raise
            return False
        return True

    def block(self, point: int, goal: Progress, unless: Syncobj, deadline_ns: int) -> bool:
        """Sleep until the goal is reached or `unless` signals. Return false at the deadline."""
        bits = flags.WAIT_FLAGS_WAIT_FOR_SUBMIT
        # Without timelines the kernel tells only of the signal, which implies the submission.
        if goal is Progress.SUBMITTED and self.has_timeline:
            bits |= flags.WAIT_FLAGS_WAIT_AVAILABLE
        return self._wait([self.handle, unless.handle], [point, 0], bits, deadline_ns)

    def _wait(self, handles: Sequence[int], points: Sequence[int], bits: int, until: int) -> bool:
        count = len(handles)
        ids, values = (c_uint32 * count)(*handles), (c_uint64 * count)(*points)
        try:
            if any(points) or bits & flags.WAIT_FLAGS_WAIT_AVAILABLE:
                at = s.drm_syncobj_timeline_wait(addressof(ids), addressof(values), until, count)
                at.flags = bits
                self.file.call(Ioctl.SYNCOBJ_TIMELINE_WAIT, at, self)
            else:
                whole = s.drm_syncobj_wait(addressof(ids), until, count, bits)
                self.file.call(Ioctl.SYNCOBJ_WAIT, whole, self)
        except IoctlError as error:
            if error.errno != errno.ETIME:
                raise
            return False
        return True

    def __str__(self) -> str:
        return f"sync object {self.handle}"


def _require_sync_objects(file: DrmFile) -> None:
    if not file.capability("SYNCOBJ"):
        raise UnsupportedError(_LACKING.format(file.path, "sync objects"))


@contextmanager
def _einval_means(cause: str) -> Iterator[None]:
    try:
        yield
    except IoctlError as error:
        if error.errno != errno.EINVAL:
            raise
        raise because(error, cause) from None
