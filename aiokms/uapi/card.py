"""The seam: all that aiokms needs of an open card, real or virtual."""

from __future__ import annotations

import mmap
from contextlib import AbstractContextManager
from typing import Any, Protocol

from .input import InputSource
from .ioctls import Ioctl


class Alarm(Protocol):
    """An fd that turns readable at a time. It may ring early, so look at the clock."""

    def fileno(self) -> int: ...

    def ring_by(self, deadline_ns: int) -> None:
        """Ring no later than this. An earlier deadline that is already set stands."""

    def relax(self) -> None:
        """No deadline matters any more. The alarm may ring all the same."""

    def acknowledge(self) -> None:
        """Call when the fd is readable: silence the alarm, and forget its deadline."""

    def close(self) -> None: ...


class Clock(Protocol):
    """The time in which a card stamps its events."""

    def now_ns(self) -> int: ...

    def open_alarm(self, *, for_polls: bool = False) -> Alarm:
        """`for_polls` marks an alarm that would repeat for ever.

        A simulated clock does not skip ahead for such an alarm, unless a poll has something to
        find. Otherwise time would race on while the app is idle.
        """

    def hold(self) -> AbstractContextManager[object]:
        """Mark work that runs in another thread, which a simulated clock must wait for."""


class HotplugSource(Protocol):
    """An fd that turns readable when a card's connectors may have changed."""

    def fileno(self) -> int: ...

    def drain(self) -> bool:
        """Read all notices without blocking. Return whether any concerns this card."""

    def close(self) -> None: ...


class Card(Protocol):
    """One open file of a DRM device. Failures are plain `OSError`s with the kernel's errno."""

    @property
    def path(self) -> str: ...

    @property
    def clock(self) -> Clock: ...

    def fileno(self) -> int:
        """The fd to poll. It may be readable with nothing to read."""

    def ioctl(self, request: Ioctl, argument: Any, /) -> object:
        """Make one call, from any thread. `argument` is a ctypes object, or 0 for none."""

    def read(self, size: int, /) -> bytes:
        """Return whole events, or raise `BlockingIOError`."""

    def mmap(self, offset: int, size: int) -> mmap.mmap:
        """Map a dumb buffer, at the offset that `MODE_MAP_DUMB` gave."""

    def is_present(self) -> bool:
        """Whether the card still exists. Not every driver fails its ioctls once it is gone."""

    def open_hotplug(self) -> HotplugSource | None:
        """Return `None` where no notices can arrive, so that the caller must poll."""

    def open_input(self) -> InputSource | None:
        """Return `None` if the card brings no input of its own, so that the machine's is read."""

    def close(self) -> None: ...
