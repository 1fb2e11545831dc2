"""The events that wait for one file to read them."""

from __future__ import annotations

import errno
import struct
from collections import deque

from ...uapi import constants as c
from ..abi import U32_MAX, U64_MAX, refusal
from ..clock.timeline import Timeline
from .faults import Faults

_EVENT_SIZE = 32
_EVENT_SLOTS = 4096 // _EVENT_SIZE
_VBLANK_EVENT = struct.Struct("=IIQIIII")
_SEQUENCE_EVENT = struct.Struct("=IIQqQ")


class EventQueue:
    """As in the kernel, an event takes up room from when it is asked for until it is read."""

    def __init__(self, timeline: Timeline, faults: Faults, *, zero_timestamps: bool) -> None:
        self._timeline = timeline
        self._faults = faults
        self._zero_timestamps = zero_timestamps
        self._closed = False
        self.unread: deque[bytes] = deque()
        self.reserved = 0

    def check_space(self, count: int = 1) -> None:
        if self.reserved + count > _EVENT_SLOTS:
            raise refusal(errno.ENOMEM, "too many events are queued or unread")

    def reserve(self) -> None:
        self.check_space()
        self.reserved += 1

    def read(self, size: int) -> bytes:
        """Remove and return as many whole events as fit."""
        count = min(size // _EVENT_SIZE, len(self.unread))
        self.reserved -= count
        return b"".join([self.unread.popleft() for _ in range(count)])

    def close(self) -> None:
        self._closed = True

    def stamp(self, when_ns: int) -> int:
        """Return a time as the driver reports it."""
        return 0 if self._zero_timestamps else when_ns

    def send_vblank(
        self, kind: int, user_data: int, crtc_id: int, sequence: int, when_ns: int
    ) -> None:
        seconds, microseconds = divmod(self.stamp(when_ns) // 1000, 1_000_000)
        fields = (user_data, seconds & U32_MAX, microseconds, sequence & U32_MAX, crtc_id)
        self._send(_VBLANK_EVENT.pack(kind, _EVENT_SIZE, *fields))

    def send_sequence(self, user_data: int, sequence: int, when_ns: int) -> None:
        fields = (user_data, self.stamp(when_ns), sequence & U64_MAX)
        self._send(_SEQUENCE_EVENT.pack(c.EVENT_CRTC_SEQUENCE, _EVENT_SIZE, *fields))

    def _send(self, event: bytes) -> None:
        faults, timeline = self._faults, self._timeline
        if self._closed or faults.fatal:
            return
        delay_ns = faults.event_delays.popleft() if faults.event_delays else 0
        if delay_ns != 0:
            timeline.note_silent_change()
        if delay_ns is None:
            self.reserved -= 1
        elif delay_ns:
            timeline.schedule(timeline.now_ns() + delay_ns, "late", lambda _: self._post(event))
        else:
            self.unread.append(event)

    def _post(self, event: bytes) -> None:
        if not self._faults.fatal:
            self.unread.append(event)
