"""The states of an output, and what each event does to them. This module does no I/O.

`Output` tells the machine what happened, and runs the commands that it gets back. At most one of
PROBE, MODESET and SWITCH_OFF runs at a time, and each ends by sending an event.
"""

from __future__ import annotations

import errno
from enum import Enum, auto
from typing import Literal

from ..errors import CrtcOffError, FlipTimeoutError, IoctlError, NotMasterError

Reason = Literal["unplugged", "not master", "asleep", "fault"]

_FIRST_RETRY_NS = 250_000_000
_LONGEST_RETRY_NS = 4_000_000_000
# These can mean that the display has changed beneath us, rather than that the frame is wrong.
_AMBIGUOUS = (errno.EBUSY, errno.EINVAL, errno.ENOENT, errno.ENOSPC, errno.ERANGE)


class State(Enum):
    NEW = auto()
    ACTIVE = auto()
    """The only state in which frames are handed out and sent."""
    DRAINING = auto()
    PROBING = auto()
    MODESET = auto()
    SWITCHING_OFF = auto()
    PAUSED = auto()
    LOST = auto()
    CLOSING = auto()
    CLOSED = auto()


class Event(Enum):
    ENTER = auto()
    NOTICE = auto()
    """The display may have changed: a hotplug, a new master, a refused flip or a retry timer."""
    DRAINED = auto()
    UNCHANGED = auto()
    CHANGED = auto()
    UNPLUGGED = auto()
    ASLEEP = auto()
    NOT_MASTER = auto()
    DONE = auto()
    FAILED = auto()
    REFUSED = auto()
    """A mode that the app wanted to try cannot be set. The one before it stays."""
    DEVICE_LOST = auto()
    CLOSE = auto()
    RESTORED = auto()


class Command(Enum):
    DRAIN = auto()
    """Send no more flips, and report when none is pending."""
    PROBE = auto()
    MODESET = auto()
    SWITCH_OFF = auto()
    RESUME = auto()
    RETRY_LATER = auto()


S, E, C = State, Event, Command

TRANSITIONS: dict[tuple[State, Event], tuple[State, Command | None]] = {
    (S.NEW, E.ENTER): (S.PROBING, C.PROBE),
    (S.ACTIVE, E.NOTICE): (S.DRAINING, C.DRAIN),
    (S.ACTIVE, E.NOT_MASTER): (S.PAUSED, C.RETRY_LATER),
    (S.DRAINING, E.NOT_MASTER): (S.PAUSED, C.RETRY_LATER),
    (S.DRAINING, E.NOTICE): (S.DRAINING, None),
    (S.DRAINING, E.DRAINED): (S.PROBING, C.PROBE),
    (S.PROBING, E.UNCHANGED): (S.ACTIVE, C.RESUME),
    (S.PROBING, E.CHANGED): (S.MODESET, C.MODESET),
    (S.PROBING, E.UNPLUGGED): (S.SWITCHING_OFF, C.SWITCH_OFF),
    (S.PROBING, E.ASLEEP): (S.SWITCHING_OFF, C.SWITCH_OFF),
    (S.MODESET, E.DONE): (S.ACTIVE, C.RESUME),
    (S.MODESET, E.REFUSED): (S.PROBING, C.PROBE),
    (S.SWITCHING_OFF, E.DONE): (S.PAUSED, None),
    (S.PAUSED, E.NOTICE): (S.PROBING, C.PROBE),
    (S.CLOSING, E.RESTORED): (S.CLOSED, None),
}
BUSY = frozenset({S.PROBING, S.MODESET, S.SWITCHING_OFF})
"""The states in which a command runs."""
ENDED = frozenset({S.LOST, S.CLOSING, S.CLOSED})
for _state in BUSY:
    TRANSITIONS[_state, E.NOTICE] = _state, None
    TRANSITIONS[_state, E.NOT_MASTER] = S.PAUSED, C.RETRY_LATER
    TRANSITIONS[_state, E.FAILED] = S.PAUSED, C.RETRY_LATER
for _state in set(State) - ENDED:
    TRANSITIONS[_state, E.DEVICE_LOST] = S.LOST, None
    TRANSITIONS[_state, E.CLOSE] = S.CLOSING, None
TRANSITIONS[S.LOST, E.CLOSE] = S.CLOSING, None
# A command that was running at the end still reports, and nothing comes of it.
for _state in ENDED:
    for _event in set(Event) - {E.ENTER, E.CLOSE, E.RESTORED}:
        TRANSITIONS[_state, _event] = _state, None

_REASONS: dict[Event, Reason] = {
    E.UNPLUGGED: "unplugged",
    E.ASLEEP: "asleep",
    E.NOT_MASTER: "not master",
    E.FAILED: "fault",
}


class Machine:
    def __init__(self) -> None:
        self.state = State.NEW
        self.reason: Reason | None = None
        """Why the presenter is paused. It stays set until frames flow again."""
        self.needs_modeset = True
        """Whether the display may show something else than we left on it."""
        self.retry_ns = _FIRST_RETRY_NS
        self._failures = 0
        self._reprobe = False

    def handle(self, event: Event) -> Command | None:
        """Change state, and return what to do. An event that cannot happen here is a bug."""
        before = self.state
        if (before, event) not in TRANSITIONS:
            raise RuntimeError(f"an output that is {before.name} cannot handle {event.name}")
        self.state, command = TRANSITIONS[before, event]
        if self.state in ENDED:
            return command
        if event is Event.NOTICE and before in BUSY:
            self._reprobe = True
        elif event in _REASONS:
            self._pause(_REASONS[event])
        elif event is Event.REFUSED:
            self.needs_modeset |= self.reason is not None
        elif command is Command.MODESET:
            # Clear it first, so that losing master during this modeset forces another.
            self.needs_modeset = False
        if self._reprobe and self.state not in BUSY:
            self._reprobe, self.state = False, State.PROBING
            return Command.PROBE
        if command is Command.RESUME:
            self.reason, self._failures = None, 0
        return command

    def _pause(self, reason: Reason) -> None:
        self.reason, self.needs_modeset = reason, True
        self._failures = self._failures + 1 if reason == "fault" else 0
        doublings = min(max(self._failures - 1, 0), 8)
        self.retry_ns = min(_FIRST_RETRY_NS << doublings, _LONGEST_RETRY_NS)

    def master_changed(self, is_master: bool) -> None:
        """Call before a NOTICE. A loss shows at once, since a VT switch is waiting for us."""
        self.needs_modeset = True
        if not is_master and self.state not in ENDED:
            self.reason = "not master"


class Blame(Enum):
    """Who is at fault when a commit fails."""

    FRAME = auto()
    DISPLAY = auto()
    UNSURE = auto()
    """The frame, unless a probe finds the display changed."""
    MASTER = auto()
    UNKNOWN_SCREEN = auto()
    """The frame fails, but may be on screen. Only a modeset settles that."""


class HalfAppliedError(IoctlError):
    """One of a frame's legacy calls failed, and those before it could not be undone."""


def blame(error: Exception, after_modeset: bool) -> Blame:
    """`after_modeset` says that this frame has failed before, and the mode was set again for it."""
    if isinstance(error, FlipTimeoutError | HalfAppliedError):
        return Blame.UNKNOWN_SCREEN
    if isinstance(error, NotMasterError):
        return Blame.MASTER
    if after_modeset or not isinstance(error, IoctlError):
        return Blame.FRAME
    if isinstance(error, CrtcOffError):
        return Blame.DISPLAY
    return Blame.UNSURE if error.errno in _AMBIGUOUS else Blame.FRAME
