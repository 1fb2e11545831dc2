"""Getting devices from logind or seatd, and following their switches of terminal."""

from __future__ import annotations

import errno
import os
import threading
from contextlib import ExitStack

from ..errors import DeviceLostError, KmsError, NoPermissionError, NotMasterError
from ..events.dispatcher import Dispatcher
from ..events.tasks import CoalescingTask, log
from ..kms.master import Master
from ..uapi.kernel import KernelCard
from ..uapi.libseat import SeatConnection

_ENABLE_SECONDS = 5
_MASTER_RETRY_NS = 250_000_000
_NO_SEAT = (
    "logind gives one to a login on a text console, if polkitd is installed. seatd gives one to "
    "the group that owns /run/seatd.sock. Neither does while a compositor has it"
)


class _SharedConnection:
    """A seat takes one connection at a time, so all devices of a process share it."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._lock = threading.Lock()
        self._users: dict[SeatConnection, int] = {}

    def acquire(self) -> SeatConnection:
        with self._lock:
            working = (each for each in self._users if not each.broken)
            connection = next(working, None) or SeatConnection()
            self._users[connection] = self._users.get(connection, 0) + 1
            return connection

    def release(self, connection: SeatConnection) -> None:
        with self._lock:
            self._users[connection] -= 1
            if not self._users[connection]:
                del self._users[connection]
                connection.close()


_shared = _SharedConnection()
os.register_at_fork(after_in_child=_shared.reset)


class SeatCard(KernelCard):
    """A card from the seat, which it holds until `close`. Making and closing it can block.

    Raises `NoPermissionError`, `NotMasterError` while the session is not on screen, and
    `UnsupportedError` without libseat.
    """

    def __init__(self, path: str) -> None:
        with ExitStack() as stack:
            try:
                self.seat = _shared.acquire()
            except OSError:  # libseat's errno tells nothing.
                message = f"there is no seat to get {path} from: {_NO_SEAT}"
                raise NoPermissionError(errno.EACCES, message) from None
            stack.callback(_shared.release, self.seat)
            if not self.seat.wait_until_enabled(_ENABLE_SECONDS):
                message = f"cannot get {path} from the seat: this session is not the one on screen"
                raise NotMasterError(errno.EACCES, message)
            try:
                fd = self.seat.open_device(path)
            except OSError as error:
                message = f"the seat does not hand out {path}: {error.strerror}"
                raise NoPermissionError(errno.EACCES, message) from None
            stack.callback(self.seat.close_device, fd)
            super().__init__(os.dup(fd), path)
            self._held = stack.pop_all()

    def close(self) -> None:
        with self._held:
            super().close()


class Seat:
    """Pauses and resumes one device with its session, and is its `InputDevices`."""

    def __init__(self, connection: SeatConnection, master: Master, dispatcher: Dispatcher) -> None:
        self._connection, self._master, self._dispatcher = connection, master, dispatcher
        self._pauses = connection.pauses
        self._away = False
        self._following = CoalescingTask(self._follow)
        connection.listeners.add(self._notice)
        self._following.request()  # There may have been a switch while the device was set up.

    @property
    def active(self) -> bool:
        return self._connection.enabled

    def open(self, path: str, flags: int) -> int:
        return self._connection.open_device(path)

    def close(self, fd: int) -> None:
        self._connection.close_device(fd)

    def switch_terminal(self, number: int) -> None:
        self._connection.switch_session(number)

    async def stop(self) -> None:
        self._connection.listeners.discard(self._notice)
        await self._following.stop()

    def _notice(self) -> None:
        self._dispatcher.loop.call_from_thread(self._following.request)

    async def _follow(self) -> None:
        connection, dispatcher = self._connection, self._dispatcher
        if connection.broken:
            message = f"the seat that lent {dispatcher.card.path} has ended. Open it again"
            dispatcher.end(DeviceLostError(errno.ENOTCONN, message))
            return
        seen, self._pauses = self._pauses, connection.pauses
        if not self._away and (seen != self._pauses or not connection.enabled):
            log.info("leaving the screen to another terminal")
            self._away = True
            await self._master.suspend()
        if self._away and connection.enabled:
            try:
                self._master.resume()
            except KmsError:  # A program that ignores the seat has it.
                dispatcher.polls.start_in(_MASTER_RETRY_NS, self._following.request)
            else:
                self._away = False
                log.info("back on screen")
