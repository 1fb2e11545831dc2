"""A record of flips, on any card."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import astuple, dataclass, field
from functools import partial

from ..errors import KmsError, UnsupportedError
from ..events.types import FlipEvent
from ..events.waits import copy_error
from ..pixels.source import Array
from ..session.device import Device, parts_of
from .screen import freeze


def _refuse(error: Exception) -> Array:
    raise copy_error(error)


_no_picture = partial(_refuse, UnsupportedError("call record_flips with pictures=True"))


@dataclass(frozen=True)
class RecordedFlip(FlipEvent):
    """A `FlipEvent`, with what it put on screen."""

    _compose: Callable[[], Array] = field(default=_no_picture, repr=False, compare=False)

    @property
    def picture(self) -> Array:
        """What `read_screen` would have given for the CRTC then, or raised."""
        return self._compose()


@contextmanager
def record_flips(device: Device, *, pictures: bool = False) -> Iterator[list[RecordedFlip]]:
    """Give a list, to which each flip of the device is added as it completes, during the block.

    With `pictures`, it copies all that is on screen at every flip. That takes memory and time, and
    makes ioctls, which count for `VirtualCard.fail_ioctl`.
    """
    dispatcher = parts_of(device).dispatcher
    dispatcher.waits.check()
    flips: list[RecordedFlip] = []

    # This runs before the flip's waiter and the next flip do, so the screen cannot have moved on.
    def note(event: object) -> None:
        if not isinstance(event, FlipEvent):
            return
        try:
            compose = freeze(device.crtc(event.crtc_id)) if pictures else _no_picture
        except KmsError as error:
            compose = partial(_refuse, copy_error(error))
        flips.append(RecordedFlip(*astuple(event), _compose=compose))  # type: ignore[misc]

    events = dispatcher.events
    events.listeners[note] = None
    try:
        yield flips
    finally:
        events.remove(note)
