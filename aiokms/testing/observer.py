"""Noticing another program's flips.

The kernel tells of a flip only to the program that made it. So a thread looks at which
framebuffers the planes have, several times in each refresh. That changes as soon as a flip is
asked for, and so a change belongs to the refresh that follows it.
"""

from __future__ import annotations

import errno
import threading
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from ..errors import DeviceLostError, IoctlError
from ..events.counters import SequenceCounter
from ..events.types import CrtcId, FlipEvent
from ..kms.mode import decode_mode, pace_ns
from ..kms.objects import Crtc
from ..kms.queries import read_crtc, read_plane
from ..kms.resource import file_of
from ..kms.table import table_of

T = TypeVar("T")

_LOOKS_PER_REFRESH = 4
_LAST_LOOK_NS = 700_000  # Before a refresh, so that a late flip is not put down to the next one.
_SURVEY_NS = 50_000_000  # How often to look at the mode, and at the planes that are not in use.


class Look(NamedTuple):
    """What a CRTC was found to show, and its latest refresh."""

    framebuffers: frozenset[tuple[int, int]]
    """Pairs of a plane's id and a framebuffer's."""
    sequence: int
    timestamp_ns: int
    period_ns: int
    estimated: bool = False


class FlipTracker(Generic[T]):
    """Turns looks into flips. What `capture` gives on seeing a change goes with its flip."""

    def __init__(
        self, crtc_id: CrtcId, capture: Callable[[], T], on_flip: Callable[[FlipEvent, T], None]
    ) -> None:
        self.refreshes = 0
        self.unseen = 0
        """How many of the refreshes passed with no look."""
        self._crtc_id, self._capture, self._on_flip = crtc_id, capture, on_flip
        self._look: Look | None = None
        self._shown: frozenset[tuple[int, int]] | None = None
        self._pending: tuple[int, T] | None = None
        self._last_flip: int | None = None
        self._in_doubt = False

    def note(self, look: Look | None) -> None:
        """`None` means that the CRTC is off."""
        if look is None or (self._look and self._look.estimated != look.estimated):
            self.finish()
            self._look = self._last_flip = None  # The count of refreshes starts anew.
        if look is None:
            self._shown = frozenset()
            return
        passed = look.sequence - self._look.sequence if self._look else 0
        self._look = look
        changed = self._shown is not None and bool(look.framebuffers - self._shown)
        self._shown = look.framebuffers
        # A second change within a refresh means that the first was just in time for this one.
        if self._pending and (changed or self._pending[0] <= look.sequence):
            self._report(min(self._pending[0], look.sequence))
        self.refreshes += max(passed, 0)
        if passed > 1:
            self.unseen += passed - 1
            self._in_doubt = True
        if changed:
            self._pending = look.sequence + 1, self._capture()

    def finish(self) -> None:
        """Count a flip that is under way as done."""
        if self._pending:
            self._report(self._pending[0])

    def _report(self, sequence: int) -> None:
        assert self._look is not None
        assert self._pending is not None
        look, (_, captured), self._pending = self._look, self._pending, None
        # There may have been flips while we did not look, so the program gets no blame.
        blameless = self._last_flip is None or self._in_doubt
        missed = 0 if blameless else max(sequence - (self._last_flip or 0) - 1, 0)
        time_ns = look.timestamp_ns + (sequence - look.sequence) * look.period_ns
        estimated = look.estimated or self._in_doubt or sequence != look.sequence
        self._last_flip, self._in_doubt = sequence, False
        self._on_flip(FlipEvent(self._crtc_id, sequence, time_ns, missed, estimated), captured)


class FlipObserver:
    """Feeds a tracker from a thread, inside `with`. Its callbacks run in that thread."""

    def __init__(self, crtc: Crtc, tracker: FlipTracker[T]) -> None:
        self.was_on = False
        self._crtc_id, self._tracker = crtc.id, tracker
        self._file = file_of(crtc)
        self._counter = SequenceCounter(self._file.dispatcher, crtc.id)
        usable = [plane for plane in table_of(crtc).planes if crtc in plane.possible_crtcs]
        self._planes: list[int] = [plane.id for plane in usable if plane.type != "cursor"]
        self._in_use: list[int] = []
        self._period_ns = self._survey_at_ns = 0
        self._error: Exception | None = None
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, name="aiokms flips", daemon=True)

    def __enter__(self) -> FlipObserver:
        self._look()
        self._thread.start()
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        self._stop.set()
        self._thread.join()
        if kind is None:
            self.check()

    def check(self) -> None:
        """Raise whatever has made it stop looking."""
        if self._error is not None:
            raise self._error

    def _run(self) -> None:
        try:
            while not self._stop.wait(self._look() / 1e9):
                pass
            self._survey_at_ns = 0
            self._look()
            self._tracker.finish()
        except Exception as error:
            self._error = error

    def _look(self) -> int:
        """Return how long to wait before the next look."""
        now_ns = self._file.dispatcher.now_ns
        planes = self._in_use
        if not planes or now_ns() >= self._survey_at_ns:
            self._survey_at_ns = now_ns() + _SURVEY_NS
            state = read_crtc(self._file, self._crtc_id)
            if not state.mode_valid:
                self._in_use = []
                self._tracker.note(None)
                return _SURVEY_NS
            planes, self._period_ns = self._planes, round(pace_ns(decode_mode(state.mode)))
        replies = [read_plane(self._file, id) for id in planes]
        shown = {each.plane_id: each.fb_id for each in replies if each.crtc_id == self._crtc_id}
        self._in_use, self.was_on = list(shown), True
        look = self._at_latest_refresh(frozenset(shown.items()))
        self._tracker.note(look)
        until_last_look = look.timestamp_ns + look.period_ns - _LAST_LOOK_NS - now_ns()
        usual = look.period_ns // _LOOKS_PER_REFRESH
        return until_last_look if 0 < until_last_look < usual else usual

    def _at_latest_refresh(self, framebuffers: frozenset[tuple[int, int]]) -> Look:
        period_ns = self._period_ns
        try:
            sequence, time_ns = self._counter.read()
            if time_ns > 0:
                return Look(framebuffers, sequence, time_ns, period_ns)
        except DeviceLostError:
            raise
        except IoctlError as error:
            if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):
                raise
        sequence = self._file.dispatcher.now_ns() // period_ns
        return Look(framebuffers, sequence, sequence * period_ns, period_ns, estimated=True)
