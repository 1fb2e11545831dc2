"""Being DRM master: the right to change what a card shows, which one open file has at a time."""

from __future__ import annotations

import enum
import errno
from contextlib import suppress
from functools import partial

from ..errors import IoctlError, KmsError, NotMasterError
from ..events.failures import blame_master
from ..events.subscription import Broadcast
from ..uapi.ioctls import Ioctl
from ..uapi.structs import drm_auth
from .changes import Change
from .checks import because
from .file import DrmFile

_NOT_OURS = (
    "only root may do that, or the process that opened the card while nobody else was master. "
    "Open it anew once the other program has ended. For an fd from logind or seatd, ask them"
)
_LESSEE = "a lessee is master for just as long as its lessor is"
_WATCHING = "it was opened with master=False, which only watches"
_SUSPENDED = "master was dropped, by a VT switch or by drop_master()"


class Role(enum.Enum):
    """Who decides when an open file is master."""

    OWNER = enum.auto()
    """We opened it, and take master whenever it is free."""
    BORROWER = enum.auto()
    """Whoever opened it does: the app, a lessor or a seat."""
    WATCHER = enum.auto()
    """We never take master, nor use it."""


class Master:
    """Use it on the loop: without root, Linux 6.1 obeys only the thread that opened the file.

    Whatever follows the seat, such as a `Console`, calls only `suspend` and `resume`.
    """

    def __init__(self, file: DrmFile, changes: Broadcast[Change], role: Role) -> None:
        self._file = file
        self._path = file.path
        self._changes = changes
        self.role = role
        self.suspended = False
        """Whether it was given up on purpose, and so must not be taken back until `resume`."""

    def held(self) -> bool:
        # No ioctl reports this. AUTH_MAGIC needs master, and has no effect with a magic of 0.
        try:
            self._file.call(Ioctl.AUTH_MAGIC, drm_auth(), self._path)
        except NotMasterError:
            return False
        except IoctlError as error:
            if error.errno != errno.EINVAL:
                raise
        return True

    def claim(self) -> bool:
        """Return whether we are master, after taking it if it is free and ours to take."""
        if self.suspended or self.role is Role.WATCHER:
            return False
        if not self.held() and self.role is Role.OWNER:
            with suppress(NotMasterError):
                self._file.call(Ioctl.SET_MASTER, 0, self._path)
        return self.held()

    async def require(self, doing: str) -> None:
        """`claim`, or raise `NotMasterError` with the reason."""
        if self.suspended and self.role is not Role.WATCHER:
            raise NotMasterError(errno.EACCES, f"cannot {doing}: {_SUSPENDED}")
        if not self.claim():
            raise await self.refusal(doing)

    async def refusal(self, doing: str) -> NotMasterError:
        """Say why we cannot do something, such as "present on /dev/dri/card0", and who can."""
        why = _WATCHING
        if self.role is not Role.WATCHER:
            search = partial(blame_master, self._path, search=True)
            why = await self._file.dispatcher.in_thread(search)
        return NotMasterError(errno.EACCES, f"cannot {doing}: {why}")

    async def suspend(self) -> None:
        """Tell presenters to stop at once, and drop master when the pending commits are done.

        It does not fail: on a file from logind, or on a lost card, there is nothing to drop.
        """
        self._publish_loss()
        with suppress(KmsError):
            crtcs = list(self._file.vblank_sources.values())
            await self._file.commits.run_blocking(crtcs, lambda: None)
            if self.suspended:  # `resume` may have been called during the wait.
                self.drop()

    def suspend_now(self) -> None:
        """As `suspend`, without the wait. If the kernel refuses, it raises and nothing changes."""
        self.drop()
        self._publish_loss()

    def resume(self) -> None:
        """Become master, and tell presenters. Raises `NotMasterError` while another program is."""
        if self.role is Role.WATCHER:
            raise NotMasterError(errno.EACCES, f"cannot be master of {self._path}: {_WATCHING}")
        if not self.held():  # On a file from logind, SET_MASTER fails even if it is master.
            self._switch(Ioctl.SET_MASTER)
        self.suspended = False
        self._changes.publish(Change.MASTER_REGAINED)

    def _publish_loss(self) -> None:
        self.suspended = True
        self._changes.publish(Change.MASTER_LOST)

    def drop(self) -> None:
        if self.held():
            self._switch(Ioctl.DROP_MASTER)

    def _switch(self, request: Ioctl) -> None:
        try:
            self._file.call(request, 0, self._path)
        except IoctlError as error:
            if error.errno == errno.EACCES:
                raise because(error, _NOT_OURS) from None
            if error.errno == errno.EINVAL:
                raise because(error, _LESSEE) from None
            if error.errno == errno.EBUSY:
                raise because(error, blame_master(self._path)) from None
            raise
