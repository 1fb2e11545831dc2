"""Waiting for a card, a display and master."""

from __future__ import annotations

import errno
import logging
from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from functools import partial

import anyio

from ..errors import (
    DeviceLostError,
    KmsError,
    NoDeviceError,
    NoPermissionError,
    NotMasterError,
)
from ..events.loop import current_loop
from ..events.tasks import log
from ..events.waits import Pending
from ..kms.master import Role
from ..session.parts import DeviceParts
from .sockets import survey

# udev sets a new node's group and links a moment after the kernel has announced it.
_RETRY_SECONDS = (0.1, 0.2, 0.5, 1.0, 2.0)
_POLL_SECONDS = 0.5
_HOPELESS = (errno.ENOTTY, errno.EOPNOTSUPP)  # No DRM device at all, or one that only renders.


def may_pass(error: KmsError) -> bool:
    """Whether it is worth waiting for this obstacle to go."""
    if isinstance(error, NoDeviceError):
        return error.errno not in _HOPELESS
    return isinstance(error, NotMasterError | DeviceLostError)


def is_announced(error: KmsError) -> bool:
    """Whether a uevent tells when this obstacle has gone."""
    return not isinstance(error, PermissionError)


class _Notices(ExitStack):
    """The uevents of all cards, those to come included."""

    def __init__(self) -> None:
        from ..uapi.uevent import open_uevents  # `socket` is slow to import

        super().__init__()
        self._came = anyio.Event()
        source = open_uevents(None)
        self.arrive = source is not None
        if source is not None:

            def read() -> None:
                if source.drain():
                    self._came.set()

            self.callback(source.close)
            self.callback(current_loop().watch(source.fileno(), read))

    async def wait(self, seconds: float | None) -> bool:
        """Return whether one has come since the last call."""
        with anyio.move_on_after(seconds):
            await self._came.wait()
            self._came = anyio.Event()
            return True
        return False


async def keep_trying(attempt: Callable[[], Awaitable[None]]) -> None:
    """Try to open a card until it works.

    No card stays open in between: without root, only a file that was opened while master was free
    can ever have it.
    """
    with _Notices() as notices:
        retries, told = iter(_RETRY_SECONDS), None
        while True:
            try:
                return await attempt()
            except KmsError as error:
                if not may_pass(error):
                    raise
                obstacle = error
            if (reason := getattr(obstacle, "strerror", None)) != told:
                # A missing right may well be for good.
                level = logging.WARNING if isinstance(obstacle, NoPermissionError) else logging.INFO
                log.log(level, "waiting: %s", told := reason)
            pause = next(retries, None)
            if not (notices.arrive and is_announced(obstacle)):
                pause = min(pause or _POLL_SECONDS, _POLL_SECONDS)
            if await notices.wait(pause):
                retries = iter(_RETRY_SECONDS)


async def until_ready(parts: DeviceParts) -> None:
    """Wait on a card that is open already, and cannot be opened anew."""
    # Master comes first, since the kernel probes a display for nobody else.
    while parts.master.role is not Role.WATCHER and not parts.master.claim():
        pause: Pending[None] = Pending(parts.dispatcher.waits)
        parts.dispatcher.timers.start_in(int(_POLL_SECONDS * 1e9), partial(pause.settle, None))
        await pause
    sockets = await parts.dispatcher.in_thread(partial(survey, parts, probe=False))
    any_kind = not any(each.for_desktop for each in sockets)
    await parts.hotplug.wait_for(lambda _: True, any_kind=any_kind)
