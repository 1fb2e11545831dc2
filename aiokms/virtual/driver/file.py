"""One open file of a virtual card: what it owns, and its queue of events."""

from __future__ import annotations

import errno
import itertools
import mmap
import os
import select
import weakref
from typing import TypeVar

from ...uapi import constants as c
from ..abi import refusal
from ..clock.timeline import AT_ONCE
from ..model.events import EventQueue
from ..model.fences import is_ready
from ..model.hardware import Hardware
from ..model.memory import Blob, Buffer, Framebuffer
from ..model.objects import Connector, Crtc, Plane
from ..model.waker import Waker
from ..records import Allocations
from .commit import take_off_screen
from .console import restore_console

T = TypeVar("T")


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
        self.lessees: list[File] = []
        self.lessee_id = 0
        self.leased: set[int] = set()
        # Our end of a pipe. The other end is the lease's fd.
        self.lease_pipe: int | None = None

        zero = hardware.options.zero_timestamps
        self.events = EventQueue(hardware.timeline, hardware.faults, zero_timestamps=zero)
        self.waker = Waker()

        hardware.files.append(self)
        if lessor:
            lessor.lessees.append(self)
        elif hardware.master is None:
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

    def close_descriptor(self) -> None:
        self.waker.close()
        if not self.waker.descriptors and self not in self.hardware.lingering:
            self.hardware.lingering.append(self)

    def rearm(self, wake_ns: int | None) -> None:
        """Have the fd turn readable when the card's next work is due, or an event is there."""
        hardware = self.hardware
        if self.events.unread or hardware.faults.fatal == errno.ESHUTDOWN:
            wake_ns = AT_ONCE
        elif not (hardware.timeline.simulated or self.events.reserved or self.is_master):
            wake_ns = None  # Another file waits for this work, and will do it.
        if hardware.viewer and wake_ns != AT_ONCE:
            due_ns = AT_ONCE if hardware.recorder.picture_changed else hardware.viewer_due_ns
            wake_ns = due_ns if wake_ns is None else min(wake_ns, due_ns)
        self.waker.wake_at(wake_ns)

    def is_unused(self) -> bool:
        if self.waker.descriptors or any(not mapping.closed for mapping in self.mappings):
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
        self.events.close()
        if not hardware.faults.fatal:  # An app cannot free anything on a lost card.
            hardware.leaked += self.allocations()
        hardware.files.remove(self)
        if hardware.master is self:
            hardware.master = None
        if self.lessor:
            self.lessor.lessees.remove(self)
        for file in (self, *self.lessees):
            file.end_lease()
        for scanout in hardware.scanouts.values():
            scanout.counter.cancel(self)
            if self.waker.fences:
                scanout.hurry(skip_fences=True)
        for framebuffer in self.framebuffers.values():
            take_off_screen(hardware, framebuffer, block=False)
        for owned in (*self.framebuffers.values(), *self.blobs.values(), *self.handles.values()):
            owned.drop()
        if not hardware.files:
            restore_console(hardware)
