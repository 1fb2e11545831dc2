"""An open fd of a virtual card: the `Card` interface that the rest of aiokms calls."""

from __future__ import annotations

import ctypes
import errno
import mmap
import os
import time
from collections.abc import Callable
from typing import Any

from ..uapi import structs as s
from ..uapi.card import Clock, HotplugSource
from ..uapi.input import InputSource
from ..uapi.ioctls import Ioctl
from .abi import invalid, refusal
from .driver.file import File
from .input import Peripherals
from .ioctls import access, atomic, buffers, framebuffers, legacy, queries, sync, vblank
from .model.hotplug import Notices

VIEWER_INTERVAL_NS = 20_000_000

_HANDLERS: dict[int, tuple[Callable[[File, Any], None], Any]] = {
    Ioctl.VERSION: (queries.version, s.drm_version),
    Ioctl.GET_CAP: (queries.get_cap, s.drm_get_cap),
    Ioctl.MODE_GETRESOURCES: (queries.get_resources, s.drm_mode_card_res),
    Ioctl.MODE_GETPLANERESOURCES: (queries.get_plane_resources, s.drm_mode_get_plane_res),
    Ioctl.MODE_GETCONNECTOR: (queries.get_connector, s.drm_mode_get_connector),
    Ioctl.MODE_GETENCODER: (queries.get_encoder, s.drm_mode_get_encoder),
    Ioctl.MODE_GETCRTC: (queries.get_crtc, s.drm_mode_crtc),
    Ioctl.MODE_GETPLANE: (queries.get_plane, s.drm_mode_get_plane),
    Ioctl.MODE_GETPROPERTY: (queries.get_property, s.drm_mode_get_property),
    Ioctl.MODE_OBJ_GETPROPERTIES: (queries.get_properties, s.drm_mode_obj_get_properties),
    Ioctl.SET_CLIENT_CAP: (access.set_client_cap, s.drm_set_client_cap),
    Ioctl.AUTH_MAGIC: (access.auth_magic, s.drm_auth),
    Ioctl.SET_MASTER: (access.set_master, None),
    Ioctl.DROP_MASTER: (access.drop_master, None),
    Ioctl.MODE_CREATE_LEASE: (access.create_lease, s.drm_mode_create_lease),
    Ioctl.MODE_REVOKE_LEASE: (access.revoke_lease, s.drm_mode_revoke_lease),
    Ioctl.MODE_CREATE_DUMB: (buffers.create_dumb, s.drm_mode_create_dumb),
    Ioctl.MODE_MAP_DUMB: (buffers.map_dumb, s.drm_mode_map_dumb),
    Ioctl.GEM_CLOSE: (buffers.gem_close, s.drm_gem_close),
    Ioctl.PRIME_HANDLE_TO_FD: (buffers.export, s.drm_prime_handle),
    Ioctl.PRIME_FD_TO_HANDLE: (buffers.import_, s.drm_prime_handle),
    Ioctl.MODE_CREATEPROPBLOB: (buffers.create_blob, s.drm_mode_create_blob),
    Ioctl.MODE_GETPROPBLOB: (buffers.get_blob, s.drm_mode_get_blob),
    Ioctl.MODE_DESTROYPROPBLOB: (buffers.destroy_blob, s.drm_mode_destroy_blob),
    Ioctl.MODE_ADDFB: (framebuffers.add, s.drm_mode_fb_cmd),
    Ioctl.MODE_ADDFB2: (framebuffers.add2, s.drm_mode_fb_cmd2),
    Ioctl.MODE_GETFB: (framebuffers.get, s.drm_mode_fb_cmd),
    Ioctl.MODE_GETFB2: (framebuffers.get2, s.drm_mode_fb_cmd2),
    Ioctl.MODE_RMFB: (framebuffers.remove, ctypes.c_uint),
    Ioctl.MODE_CLOSEFB: (framebuffers.close, s.drm_mode_closefb),
    Ioctl.MODE_DIRTYFB: (framebuffers.dirty, s.drm_mode_fb_dirty_cmd),
    Ioctl.MODE_ATOMIC: (atomic.atomic, s.drm_mode_atomic),
    Ioctl.MODE_OBJ_SETPROPERTY: (atomic.set_one_property, s.drm_mode_obj_set_property),
    Ioctl.MODE_SETCRTC: (legacy.set_crtc, s.drm_mode_crtc),
    Ioctl.MODE_SETPLANE: (legacy.set_plane, s.drm_mode_set_plane),
    Ioctl.MODE_PAGE_FLIP: (legacy.page_flip, s.drm_mode_crtc_page_flip_target),
    Ioctl.MODE_CURSOR2: (legacy.cursor, s.drm_mode_cursor2),
    Ioctl.MODE_GETGAMMA: (legacy.get_gamma, s.drm_mode_crtc_lut),
    Ioctl.MODE_SETGAMMA: (legacy.set_gamma, s.drm_mode_crtc_lut),
    Ioctl.WAIT_VBLANK: (vblank.wait_vblank, s.drm_wait_vblank),
    Ioctl.CRTC_GET_SEQUENCE: (vblank.get_sequence, s.drm_crtc_get_sequence),
    Ioctl.CRTC_QUEUE_SEQUENCE: (vblank.queue_sequence, s.drm_crtc_queue_sequence),
    Ioctl.SYNCOBJ_CREATE: (sync.create, s.drm_syncobj_create),
    Ioctl.SYNCOBJ_DESTROY: (sync.destroy, s.drm_syncobj_destroy),
    Ioctl.SYNCOBJ_HANDLE_TO_FD: (sync.handle_to_fd, s.drm_syncobj_handle),
    Ioctl.SYNCOBJ_FD_TO_HANDLE: (sync.fd_to_handle, s.drm_syncobj_handle),
    Ioctl.SYNCOBJ_WAIT: (sync.wait, s.drm_syncobj_wait),
    Ioctl.SYNCOBJ_RESET: (sync.reset, s.drm_syncobj_array),
    Ioctl.SYNCOBJ_SIGNAL: (sync.signal, s.drm_syncobj_array),
    Ioctl.SYNCOBJ_TIMELINE_WAIT: (sync.timeline_wait, s.drm_syncobj_timeline_wait),
    Ioctl.SYNCOBJ_QUERY: (sync.query, s.drm_syncobj_timeline_array),
    Ioctl.SYNCOBJ_TRANSFER: (sync.transfer, s.drm_syncobj_transfer),
    Ioctl.SYNCOBJ_TIMELINE_SIGNAL: (sync.timeline_signal, s.drm_syncobj_timeline_array),
    Ioctl.SYNCOBJ_EVENTFD: (sync.eventfd, s.drm_syncobj_eventfd),
}
_MASTER_ONLY = {
    *(Ioctl.AUTH_MAGIC, Ioctl.MODE_CREATE_LEASE, Ioctl.MODE_REVOKE_LEASE, Ioctl.MODE_DIRTYFB),
    *(Ioctl.MODE_ATOMIC, Ioctl.MODE_OBJ_SETPROPERTY, Ioctl.MODE_SETCRTC, Ioctl.MODE_SETPLANE),
    *(Ioctl.MODE_PAGE_FLIP, Ioctl.MODE_CURSOR2, Ioctl.MODE_SETGAMMA),
}
_TIMED = {Ioctl.MODE_ATOMIC, Ioctl.MODE_PAGE_FLIP, Ioctl.WAIT_VBLANK, Ioctl.CRTC_QUEUE_SEQUENCE}
_LIVENESS_PROBE = Ioctl.GET_CAP
_NO_EVENT = (errno.EAGAIN, os.strerror(errno.EAGAIN))


class Descriptor:
    """Implements `Card`. Create it with the timeline's lock held.

    A lessee has no `peripherals`, and gets no input.
    """

    def __init__(self, file: File, peripherals: Peripherals | None = None) -> None:
        self._peripherals = peripherals or Peripherals(file.hardware)
        self._file = file
        self._hardware = file.hardware
        self._timeline = file.hardware.timeline
        self._fd = file.waker.open()
        self.path = file.hardware.path
        self.clock: Clock = self._timeline.clock
        self._hardware.rearm()

    def fileno(self) -> int:
        return self._fd

    def is_present(self) -> bool:
        """Whether a real card in this state would still have its node in /dev/dri."""
        return self._hardware.is_present

    def _check_open(self) -> None:
        if self._fd < 0:
            raise refusal(errno.EBADF, "the file is closed")

    def ioctl(self, request: Ioctl, argument: Any, /) -> int:
        hardware, faults = self._hardware, self._hardware.faults
        with self._timeline.lock:
            self._check_open()
            if faults.fatal:
                raise refusal(faults.fatal, "the card is gone")
            if request not in _HANDLERS:
                raise invalid(f"there is no ioctl {request:#x}")
            handler, struct = _HANDLERS[request]
            if struct and type(argument) is not struct:
                if isinstance(argument, int):
                    raise refusal(errno.EFAULT, "the argument is missing")
                argument = struct.from_buffer(argument)
            faults.calls[request] += 1
            if request != _LIVENESS_PROBE:
                self._timeline.note_activity(timed=request if request in _TIMED else 0)
            try:
                hardware.catch_up()
                if faults.ioctls:
                    faults.strike(request)
                if request in _MASTER_ONLY and not self._file.is_master:
                    raise refusal(errno.EACCES, "the file is not master")
                handler(self._file, argument)
            finally:
                hardware.rearm()
        return 0

    def read(self, size: int, /) -> bytes:
        hardware, file = self._hardware, self._file
        if hardware.viewer:
            self._serve_viewer()
        with self._timeline.lock:
            self._check_open()
            if hardware.faults.fatal == errno.ESHUTDOWN:
                raise refusal(errno.ESHUTDOWN, "the card was switched off")
            file.waker.acknowledge_fences()
            sync.poll(file)
            hardware.catch_up()
            events = file.events.unread
            if not events:
                self._timeline.note_poll()
            if not events:
                hardware.rearm()
                raise BlockingIOError(*_NO_EVENT)
            data = file.events.read(size)
            # In automatic time a lone file is needed again at once, so leave its fd readable.
            if hardware.options.time != "auto" or len(hardware.files) > 1:
                hardware.rearm()
            return data

    def _serve_viewer(self) -> None:
        hardware = self._hardware
        with self._timeline.lock:
            hardware.catch_up()
            viewer, changed = hardware.viewer, hardware.recorder.picture_changed
            if not (viewer and (changed or time.monotonic_ns() >= hardware.viewer_due_ns)):
                return
            hardware.recorder.picture_changed = False
            hardware.viewer_due_ns = time.monotonic_ns() + VIEWER_INTERVAL_NS
        viewer(changed)

    def mmap(self, offset: int, size: int) -> mmap.mmap:
        with self._timeline.lock:
            self._check_open()
            return buffers.map_buffer(self._file, offset, size)

    def open_hotplug(self) -> HotplugSource | None:
        if not self._hardware.options.hotplug_notices:
            return None
        return Notices(self._timeline.lock, self._hardware.listeners)

    def open_input(self) -> InputSource:
        return self._peripherals.open(self._file)

    def close(self) -> None:
        with self._timeline.lock:
            self._check_open()
            os.close(self._fd)
            self._fd = -1
            self._file.close_descriptor()
            if not self._file.waker.descriptors:
                sync.release(self._file)
            self._hardware.catch_up()
            self._hardware.rearm()
