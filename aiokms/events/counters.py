"""Three ways to read a CRTC's refresh counter, and to be called when it reaches a value."""

from __future__ import annotations

import errno
import math
from collections import deque
from collections.abc import Callable
from fractions import Fraction
from functools import partial
from itertools import pairwise

from ..errors import IoctlError
from ..uapi import constants as drm
from ..uapi.ioctls import Ioctl
from ..uapi.structs import drm_crtc_get_sequence, drm_crtc_queue_sequence, drm_wait_vblank
from .dispatcher import Dispatcher, next_token
from .parse import widen

Reached = Callable[[int, int], None]
"""Takes the sequence and the time. A sequence short of the target means: the CRTC went off."""

_MODE_CHECK_NS = 500_000_000
# The kernel rounds the time of a flip down to microseconds.
_ROUNDING_NS = 999


class SequenceCounter:
    """The 64-bit ioctls of Linux 4.15 and later."""

    def __init__(self, dispatcher: Dispatcher, crtc_id: int) -> None:
        self._dispatcher = dispatcher
        self._crtc_id = crtc_id
        self._name = f"CRTC {crtc_id}"

    def read(self) -> tuple[int, int]:
        query = drm_crtc_get_sequence(self._crtc_id)
        self._dispatcher.call(Ioctl.CRTC_GET_SEQUENCE, query, self._name)
        return query.sequence, query.sequence_ns

    def queue(self, target: int, reached: Reached) -> None:
        token = next_token()
        request = drm_crtc_queue_sequence(self._crtc_id, 0, target, token)
        self._dispatcher.call(Ioctl.CRTC_QUEUE_SEQUENCE, request, self._name)
        self._dispatcher.on_vblank[token] = reached


class WaitVblankCounter:
    """The older ioctl, which counts in 32 bits and knows a CRTC by its index."""

    def __init__(self, dispatcher: Dispatcher, crtc_id: int, index: int) -> None:
        self._dispatcher = dispatcher
        self._name = f"CRTC {crtc_id}"
        self._crtc_bits = index << drm.VBLANK_HIGH_CRTC_SHIFT & drm.VBLANK_HIGH_CRTC_MASK
        self._known = 0

    def _call(self, flags: int, sequence: int, token: int = 0) -> drm_wait_vblank:
        wait = drm_wait_vblank((flags | self._crtc_bits, sequence & 0xFFFF_FFFF, token))
        self._dispatcher.call(Ioctl.WAIT_VBLANK, wait, self._name)
        return wait

    def read(self, near: int | None = None) -> tuple[int, int]:
        reply = self._call(drm.VBLANK_RELATIVE, 0).reply
        self._known = widen(reply.sequence, self._known if near is None else near)
        return self._known, reply.tval_sec * 1_000_000_000 + reply.tval_usec * 1000

    def queue(self, target: int, reached: Reached) -> None:
        token = next_token()
        self._call(drm.VBLANK_EVENT, target, token)
        self._dispatcher.on_vblank[token] = lambda low, ns: reached(widen(low, target), ns)

    def sleep_until_next(self) -> None:
        """This sleeps in the kernel, so call it from a thread."""
        self._call(drm.VBLANK_RELATIVE, 1)


class FlipRhythm:
    """Tells whether flips wait for the display's refreshes, on a driver that reports no vblanks.

    NVIDIA's flips do. Those of virtual, USB and SPI displays end whenever the copy is done.
    The events look the same, so only their timing can tell.
    """

    def __init__(self) -> None:
        self._flips: deque[tuple[int, int]] = deque(maxlen=3)
        self._follows_refreshes = False

    def note(self, sent_ns: int, done_ns: int, period_ns: float, missed_a_tick: bool) -> bool:
        self._flips.append((done_ns, done_ns - sent_ns))
        gaps = [(b - a) / period_ns for (a, _), (b, _) in pairwise(self._flips)]
        errors = [abs(gap - max(round(gap), 1)) for gap in gaps]
        if self._follows_refreshes:
            # After a long gap the phase has drifted, so that proves nothing.
            self._follows_refreshes = errors[-1] < 0.125 or gaps[-1] > 100
        elif len(errors) == 2 and max(errors) < 0.01:
            # Flips that are sent at a steady pace and take a fixed time also end in rhythm.
            waits = [wait / period_ns for _, wait in self._flips]
            varied = max(waits) - min(waits) > 0.05
            self._follows_refreshes = max(waits) < 1.25 and (varied or missed_a_tick)
        return self._follows_refreshes


class TimerCounter:
    """For a driver without vblanks: ticks at the mode's rate, counted from one origin.

    `read_period` gives nanoseconds per refresh, or `None` while the CRTC is off.
    """

    def __init__(self, dispatcher: Dispatcher, read_period: Callable[[], Fraction | None]) -> None:
        self._dispatcher = dispatcher
        self._read_period = read_period
        self._period: Fraction | None = None
        self._origin, self._origin_ns = 0, dispatcher.now_ns()
        self._recheck_ns = 0
        self._flips = FlipRhythm()

    def forget_mode(self) -> None:
        self._recheck_ns = 0

    def align(self, sent_ns: int, done_ns: int, least_sequence: int) -> int | None:
        """If this flip waited for a real refresh, tick in step with it and return its sequence."""
        if self._period is None:
            return None
        missed_a_tick = self.tick_after(done_ns) > self.count_at(sent_ns) + 1
        if not self._flips.note(sent_ns, done_ns, float(self._period), missed_a_tick):
            return None
        nearest = self._origin + round((done_ns - self._origin_ns) / self._period)
        self._origin, self._origin_ns = max(nearest, least_sequence), done_ns + _ROUNDING_NS
        return self._origin

    def count_at(self, time_ns: int) -> int:
        since = max(time_ns - self._origin_ns, 0)
        return self._origin + (since // self._period if self._period else 0)

    def tick_after(self, event_ns: int) -> int:
        return self.count_at(event_ns + _ROUNDING_NS) + 1

    def time_of(self, sequence: int) -> int:
        if self._period is None:
            raise IoctlError(errno.EINVAL, "the CRTC is off")
        return self._origin_ns + math.ceil((sequence - self._origin) * self._period)

    def read(self) -> tuple[int, int]:
        now = self._dispatcher.now_ns()
        if now >= self._recheck_ns:  # Another process may set the mode.
            period = self._read_period()
            if period != self._period:
                self._origin, self._origin_ns, self._period = self.count_at(now), now, period
            self._recheck_ns = now + _MODE_CHECK_NS if period else 0
        sequence = self.count_at(now)
        return sequence, self.time_of(sequence)

    def queue(self, target: int, reached: Reached) -> None:
        self._dispatcher.timers.start_at(self.time_of(target), partial(self._ring, target, reached))

    def _ring(self, target: int, reached: Reached) -> None:
        if self._period is None:
            reached(min(self._origin, target - 1), 0)
        elif self.time_of(target) > self._dispatcher.now_ns():  # The mode became a slower one.
            self.queue(target, reached)
        else:
            reached(target, self.time_of(target))
