"""One open file of a virtual card: what it owns, and its queue of events."""

from __future__ import annotations

import errno
import itertools
import mmap
import os
import select
import struct
import weakref
from collections import deque
from typing import TYPE_CHECKING, TypeVar

from ..uapi import constants as c
from ..uapi.clock import TimerFd
from .abi import U32_MAX, U64_MAX, refusal
from .clock.timeline import AT_ONCE
from .console import restore_console
from .fences import is_ready
from .framebuffers import take_off_screen
from .memory import Blob, Buffer, Framebuffer
from .objects import Connector, Crtc, Plane
from .records import Allocations

if TYPE_CHECKING:
    from .hardware import Hardware

T = TypeVar("T")

EVENT_SIZE = 32
_EVENT_SLOTS = 4096 // EVENT_SIZE
_VBLANK_EVENT = struct.Struct("=IIQIIII")
_SEQUENCE_EVENT = struct.Struct("=IIQqQ")


class File:
    """As in the kernel, it lasts until its last descriptor and its last mapping are gone."""

    def __init__(self, hardware: Hardware, lessor: File | None = None) -> None:
        self.hardware = hardware
        self.client_capabilities: dict[str, int] = dict.fromkeys(c.CLIENT_CAPABILITIES, 0)
        self.handles: dict[int, Buffer] = {}
        self.prime_handles: dict[Buffer, int] = {}
        self.framebuffers: dict[int, Framebuffer] = {}
        self.blobs: dict[int, Blob] = {}
        self.mappings: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()

        self.lessor = lessor
        self.lessee_id = 0
        self.leased: set[int] = set()
        # Our end of a pipe. The other end is the lease's fd.
        self.lease_pipe: int | None = None

        self.events: deque[bytes] = deque()
        self.reserved = 0
        self.fences: set[int] = set()
        self._descriptors = 0
        self._waker: tuple[select.epoll, TimerFd] | None = None
        self._wake_ns: int | None = None
        self._released = False

        hardware.files.append(self)
        if hardware.master is None and lessor is None:
            hardware.master = self

    @property
    def is_master(self) -> bool:
        return self.hardware.master is (self.lessor or self)

    def holds(self, id: int) -> bool:
        """Whether the file may use this CRTC, connector or plane."""
        return self.lessor is None or id in self.leased

    def find(self, kind: type[T], id: int) -> T:
        thing = self.hardware.find(kind, id)
        if self.lessor and isinstance(thing, (Crtc, Connector, Plane)) and id not in self.leased:
            raise refusal(errno.ENOENT, f"object {id} is not in the lease")
        if isinstance(thing, Connector) and thing.removed and not thing.state["CRTC_ID"]:
            raise refusal(errno.ENOENT, f"connector {id} is gone")
        return thing

    def crtcs(self) -> list[Crtc]:
        return [crtc for crtc in self.hardware.crtcs if self.holds(crtc.id)]

    def new_handle(self, buffer: Buffer) -> int:
        handle = next(number for number in itertools.count(1) if number not in self.handles)
        self.handles[handle] = buffer
        buffer.hold()
        return handle

    def allocations(self) -> Allocations:
        return Allocations(
            tuple(map(str, self.framebuffers.values())),
            tuple(f"buffer {handle} ({each.size} bytes)" for handle, each in self.handles.items()),
            tuple(f"blob {id} ({len(blob.data)} bytes)" for id, blob in self.blobs.items()),
        )

    def check_space(self, count: int = 1) -> None:
        if self.reserved + count > _EVENT_SLOTS:
            raise refusal(errno.ENOMEM, "too many events are queued or unread")

    def reserve_event(self) -> None:
        self.check_space()
        self.reserved += 1

    def send_vblank(
        self, kind: int, user_data: int, crtc_id: int, sequence: int, when_ns: int
    ) -> None:
        seconds, microseconds = divmod(self.stamp(when_ns) // 1000, 1_000_000)
        fields = (user_data, seconds & U32_MAX, microseconds, sequence & U32_MAX, crtc_id)
        self._send(_VBLANK_EVENT.pack(kind, EVENT_SIZE, *fields))

    def send_sequence(self, user_data: int, sequence: int, when_ns: int) -> None:
        fields = (user_data, self.stamp(when_ns), sequence & U64_MAX)
        self._send(_SEQUENCE_EVENT.pack(c.EVENT_CRTC_SEQUENCE, EVENT_SIZE, *fields))

    def stamp(self, when_ns: int) -> int:
        return 0 if self.hardware.options.zero_timestamps else when_ns

    def _send(self, event: bytes) -> None:
        faults, timeline = self.hardware.faults, self.hardware.timeline
        if self._released or faults.fatal:
            return
        delay_ns = faults.event_delays.popleft() if faults.event_delays else 0
        if delay_ns is None:
            self.reserved -= 1
        elif delay_ns:
            timeline.schedule(timeline.now_ns() + delay_ns, "late", lambda _: self._post(event))
        else:
            self.events.append(event)

    def _post(self, event: bytes) -> None:
        if not self.hardware.faults.fatal:
            self.events.append(event)

    def open_descriptor(self) -> int:
        """Return a new fd to poll, which the caller closes along with `close_descriptor`."""
        if self._waker is None:
            self._waker = select.epoll(), TimerFd()
            self._wake_ns = None
            for fd in (self._waker[1].fileno(), *self.fences):
                self._waker[0].register(
                    fd, select.EPOLLIN | select.EPOLLONESHOT * (fd in self.fences)
                )
        self._descriptors += 1
        return os.dup(self._waker[0].fileno())

    def close_descriptor(self) -> None:
        self._descriptors -= 1
        if not self._descriptors and self._waker:
            for part in self._waker:
                part.close()
            self._waker = None
            if self not in self.hardware.lingering:
                self.hardware.lingering.append(self)

    def watch_fence(self, fd: int) -> None:
        self.fences.add(fd)
        if self._waker:
            # Once only, or one fence of several would keep the event loop spinning.
            self._waker[0].register(fd, select.EPOLLIN | select.EPOLLONESHOT)

    def forget_fence(self, fd: int) -> None:
        self.fences.remove(fd)
        if self._waker:
            self._waker[0].unregister(fd)

    def acknowledge_fences(self) -> None:
        if self._waker:
            self._waker[0].poll(0)

    def rearm(self, wake_ns: int | None) -> None:
        if self._waker is None:
            return
        hardware = self.hardware
        if self.events or hardware.faults.fatal == errno.ESHUTDOWN:
            wake_ns = AT_ONCE
        elif not (hardware.timeline.simulated or self.reserved or self.is_master):
            wake_ns = None  # The work is another file's.
        if hardware.viewer and wake_ns != AT_ONCE:
            due_ns = AT_ONCE if hardware.picture_changed else hardware.viewer_due_ns
            wake_ns = due_ns if wake_ns is None else min(wake_ns, due_ns)
        if wake_ns != self._wake_ns:
            self._wake_ns = wake_ns
            self._waker[1].set(wake_ns)

    def is_unused(self) -> bool:
        if self._descriptors or any(not mapping.closed for mapping in self.mappings):
            return False
        return self.lease_pipe is None or is_ready(self.lease_pipe, select.POLLERR)

    def end_lease(self) -> None:
        self.leased = set()
        if self.lease_pipe is not None:
            os.close(self.lease_pipe)
            self.lease_pipe = None

    def release(self) -> None:
        """Free all that the file owns. After the last file, the console is back."""
        hardware = self.hardware
        self._released = True
        if not hardware.faults.fatal:  # On a dead card, nothing can be freed.
            hardware.leaked += self.allocations()
        hardware.files.remove(self)
        if hardware.master is self:
            hardware.master = None
        for file in (self, *hardware.files):
            if self in (file, file.lessor):
                file.end_lease()
        for scanout in hardware.scanouts.values():
            scanout.counter.cancel(self)
            if self.fences:
                scanout.hurry(skip_fences=True)
        for framebuffer in self.framebuffers.values():
            take_off_screen(hardware, framebuffer, block=False)
        for owned in (*self.framebuffers.values(), *self.blobs.values(), *self.handles.values()):
            owned.drop()
        if not hardware.files:
            restore_console(hardware)
