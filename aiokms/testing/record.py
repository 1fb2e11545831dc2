"""A record of flips, on any card."""

from __future__ import annotations

import errno
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import astuple, dataclass, field
from functools import partial

import numpy as np

from ..errors import CrtcOffError, KmsError, UnsupportedError
from ..events.types import FlipEvent
from ..events.waits import copy_error
from ..kms.master import Role
from ..kms.objects import Crtc
from ..pixels.source import Array
from ..session.device import Device, parts_of
from .observer import FlipObserver, FlipTracker
from .screen import freeze

Picture = Callable[[], Array]
Add = Callable[[FlipEvent, Picture], None]


def _refuse(error: Exception) -> Array:
    raise copy_error(error)


_no_picture = partial(_refuse, UnsupportedError("call record_flips with pictures=True"))


@dataclass(frozen=True)
class RecordedFlip(FlipEvent):
    """A `FlipEvent`, with what it put on screen."""

    _compose: Picture = field(default=_no_picture, repr=False, compare=False)

    @property
    def picture(self) -> Array:
        """What `read_screen` would have given for the CRTC then, or raised."""
        return self._compose()


@contextmanager
def record_flips(device: Device, *, pictures: bool = False) -> Iterator[list[RecordedFlip]]:
    """Record the device's flips during a `with` block, in a list that grows as they complete.

    If the device was opened with `master=False`, these are the flips of whichever program has the
    display. They are found by looking often, so some can be missed: see docs/testing.md.

    With `pictures`, it copies all that is on screen at every flip. That takes memory and time, and
    makes ioctls, which count for `VirtualCard.fail_ioctl`.

    Where it could not have seen the flips, the end of the block raises `UnsupportedError`, or
    `CrtcOffError` if no display was on, rather than leave the list empty.
    """
    parts = parts_of(device)
    parts.dispatcher.waits.check()
    flips: list[RecordedFlip] = []

    def add(event: FlipEvent, compose: Picture) -> None:
        flips.append(RecordedFlip(*astuple(event), _compose=compose))  # type: ignore[misc]

    record = _observe if parts.master.role is Role.WATCHER else _listen
    with record(device, _freeze if pictures else lambda _: _no_picture, add, flips):
        yield flips


def _freeze(crtc: Crtc) -> Picture:
    try:
        return freeze(crtc)
    except KmsError as error:
        return partial(_refuse, copy_error(error))


@contextmanager
def _listen(
    device: Device, capture: Callable[[Crtc], Picture], add: Add, flips: list[RecordedFlip]
) -> Iterator[None]:
    # This runs before the flip's waiter and the next flip do, so the screen cannot have moved on.
    def note(event: object) -> None:
        if isinstance(event, FlipEvent):
            add(event, capture(device.crtc(event.crtc_id)))

    dispatcher = parts_of(device).dispatcher
    dispatcher.events.listeners[note] = None
    try:
        yield
    finally:
        dispatcher.events.remove(note)
    if not flips and dispatcher.waits.error is None and _has_another_master(device):
        raise UnsupportedError(
            f"record_flips saw nothing, as another program has the display of {device.path}. "
            "To record that program's flips, use open_device(master=False)"
        )


def _has_another_master(device: Device) -> bool:
    master = parts_of(device).master
    return master.role is Role.OWNER and not (master.suspended or master.held())


@contextmanager
def _observe(
    device: Device, capture: Callable[[Crtc], Picture], add: Add, flips: list[RecordedFlip]
) -> Iterator[None]:
    before = {crtc: _freeze(crtc) for crtc in device.crtcs}
    trackers = {crtc: FlipTracker(crtc.id, partial(capture, crtc), add) for crtc in device.crtcs}
    with ExitStack() as stack:
        observers = [stack.enter_context(FlipObserver(*each)) for each in trackers.items()]
        yield
    if flips:
        return
    if not any(observer.was_on for observer in observers):
        raise CrtcOffError(errno.EINVAL, f"no display of {device.path} was on, so nothing flipped")
    for crtc, tracker in trackers.items():
        if tracker.unseen > tracker.refreshes / 2:
            raise UnsupportedError(
                f"record_flips saw no flip, but was too slow to look at {tracker.unseen} of "
                f"{tracker.refreshes} refreshes"
            )
        if _differ(before[crtc], _freeze(crtc)):
            raise UnsupportedError(
                f"record_flips saw no flip, and yet the picture of {crtc} changed. The program "
                "probably draws into the buffer that is on screen: test that with read_screen"
            )


def _differ(first: Picture, second: Picture) -> bool:
    try:
        return not np.array_equal(first(), second())
    except KmsError:
        return False
