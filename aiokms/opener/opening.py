"""`open_device`."""

from __future__ import annotations

from collections.abc import Generator
from contextlib import suppress
from typing import Any

from ..errors import ClosedError
from ..events.tasks import Thread, enter
from ..kms.file import DrmFile
from ..kms.master import Role
from ..session.device import Device, parts_of
from ..session.parts import DeviceParts
from ..uapi.ioctls import Ioctl
from .cards import Where, open_card, open_node
from .ending import Ending, is_switch_off


class Opening:
    """What `open_device` returns: use it with `async with`, or await it."""

    def __init__(self, where: Where, atomic: bool, master: bool) -> None:
        self._where, self._atomic, self._master = where, atomic, master
        self._file: DrmFile | None = None
        self._device: Device | None = None
        self._ending: Ending | None = None

    async def _open(self) -> None:
        found, borrowed = await Thread(lambda: open_card(self._where)).join()
        card = open_node(found) if isinstance(found, str) else found
        if not self._master and not borrowed:
            with suppress(OSError):  # The kernel makes the first to open a card its master.
                card.ioctl(Ioctl.DROP_MASTER, 0)
        role = Role.WATCHER if not self._master else Role.BORROWER if borrowed else Role.OWNER
        try:
            self._file = DrmFile(card)
        except BaseException:
            card.close()
            raise
        parts = await DeviceParts.set_up(self._file, atomic=self._atomic, role=role)
        self._device = Device(parts)

    async def _close(self) -> None:
        file, self._file, self._device = self._file, None, None
        if file is not None:
            await file.aclose()

    async def _enter(self) -> Device:
        if self._file is not None:
            raise ClosedError("this is already open: call open_device() again")
        await enter(self._open, self._close)
        assert self._device is not None
        return self._device

    async def __aenter__(self) -> Device:
        device = await self._enter()
        if device.path == "window":
            self._ending = Ending(parts_of(device).dispatcher.waits)
        return device

    async def __aexit__(self, _: object, error: BaseException | None, __: object) -> bool | None:
        ending, self._ending = self._ending, None
        try:
            ended = ending is not None and ending.leave(error)
        finally:
            await self._close()
        return ended or is_switch_off(error)

    def __await__(self) -> Generator[Any, None, Device]:
        return self._enter().__await__()

    def __repr__(self) -> str:
        return f"<open_device({self._where!r}): use it with `await` or `async with`>"


def open_device(where: Where = None, *, atomic: bool = True, master: bool = True) -> Opening:
    """Open a card, and put it on the running event loop: `async with open_device() as device`.

    In a REPL, write `device = await open_device()`, and later `await device.aclose()`.

    Args:
        where: A path or a `DeviceInfo`; the name of a driver ("vkms") or a connector ("HDMI-A-1");
            an open fd or a `Lease`, which stays yours; "virtual", "virtual:1280x720@60" or
            "virtual:DUMP.json"; "window" or "window:800x480@60"; or a `VirtualCard`. `None` means
            `$AIOKMS_DEVICE`, or else the best real card. It never falls back to a virtual one.
        atomic: `False` uses the legacy API even where the driver has atomic modesetting.
        master: `False` only watches, and keeps the display from no other program.

    Raises:
        NoDeviceError: There is no such card, this user may not open it, or it has no outputs.
        InvalidArgumentError: `where` is none of these.
    """
    return Opening(where, atomic, master)
