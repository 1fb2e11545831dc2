"""`open_device`."""

from __future__ import annotations

from collections.abc import Generator, Iterable
from contextlib import closing
from functools import partial
from typing import Any

from ..errors import ClosedError, DeviceLostError, InvalidArgumentError
from ..events.tasks import Thread, enter
from ..session.device import Device, parts_of
from ..session.parts import DeviceParts
from .cards import Nodes, Where, open_card
from .choosing import Options, open_best, set_up
from .ending import Ending, check_signals, is_switch_off
from .waiting import keep_trying, until_ready


class Opening:
    """What `open_device` returns: use it with `async with`, or await it."""

    def __init__(self, where: Where, options: Options, stop_on: tuple[int, ...]) -> None:
        self._where, self._options, self._stop_on = where, options, stop_on
        self._in_use = self._is_node = False
        self._parts: DeviceParts | None = None
        self._ending: Ending | None = None

    async def _open(self) -> None:
        found, borrowed = await Thread(partial(open_card, self._where)).join()
        self._is_node = isinstance(found, Nodes)
        if isinstance(found, Nodes):
            self._parts = await open_best(found, self._options)
        else:
            self._parts = await set_up(found, self._options, borrowed)

    async def _close(self) -> None:
        parts, self._parts = self._parts, None
        if parts is not None:
            await parts.file.aclose()

    async def _enter(self) -> Device:
        if self._in_use:
            raise ClosedError("this is already open: call open_device() again")
        self._in_use = True
        attempt = partial(enter, self._open, self._close)
        try:
            await (keep_trying(attempt) if self._options.wait else attempt())
            assert self._parts is not None
            if self._options.wait and not self._is_node:
                await until_ready(self._parts)
        except BaseException:
            self._in_use = False
            await self._close()
            raise
        return Device(self._parts)

    async def __aenter__(self) -> Device:
        ending = Ending(self._stop_on) if self._stop_on else None
        try:
            device = await self._enter()
        except BaseException as error:
            if ending is not None:
                with closing(ending):
                    if ending.leave(error):  # Python has no way to skip the block.
                        raise SystemExit(0) from None
            raise
        if device.path == "window":
            ending = ending or Ending(())
            ending.watch_window(parts_of(device).dispatcher.waits)
        self._ending = ending
        return device

    async def __aexit__(self, _: object, error: BaseException | None, __: object) -> bool | None:
        ending, self._ending, self._in_use = self._ending, None, False
        if ending is None:
            await self._close()
            return is_switch_off(error)
        with closing(ending):
            try:
                ended = ending.leave(error)
            finally:
                await self._close()
        # An app that opens a lost card anew would otherwise miss the request to stop.
        return (
            ended
            or is_switch_off(error)
            or (ending.signalled and isinstance(error, DeviceLostError))
        )

    def __await__(self) -> Generator[Any, None, Device]:
        if self._stop_on:
            raise InvalidArgumentError("stop_on ends a block, so use `async with open_device()`")
        return self._enter().__await__()

    def __repr__(self) -> str:
        return f"<open_device({self._where!r}): use it with `await` or `async with`>"


def open_device(
    where: Where = None,
    *,
    atomic: bool = True,
    wait: bool = False,
    seat: bool | None = None,
    stop_on: int | Iterable[int] = (),
    master: bool = True,
) -> Opening:
    """Open a card, and put it on the running event loop: `async with open_device() as device`.

    In a REPL, write `device = await open_device()`, and later `await device.aclose()`.

    Args:
        where: A path or a `DeviceInfo`; the name of a driver ("vkms") or a connector ("HDMI-A-1");
            an open fd or a `Lease`, which stays yours; "virtual", "virtual:1280x720@60" or
            "virtual:DUMP.json"; "window" or "window:800x480@60"; or a `VirtualCard`. `None` means
            `$AIOKMS_DEVICE`, or else the best real card. It never falls back to a virtual one.
        atomic: `False` uses the legacy API even where the driver has atomic modesetting.
        wait: Wait until such a card exists, has a display, and no other program has it. It
            watches all cards, those that appear later too.
        seat: `True` gets a real card, and the input devices, from logind or seatd. `None` does so
            only if this user may not open the card. `False` never does.
        stop_on: A signal, or several, on which the block is cancelled and ends quietly. One that
            comes before the block has begun raises `SystemExit(0)`.
        master: With `False` it only watches, and another program can have the display.

    Raises:
        NoDeviceError: There is no such card, this user may not open it, or it has no outputs.
        InvalidArgumentError: `where` is none of these.
        NotMasterError: The seat's session is not the one on screen.
        UnsupportedError: `seat=True` lacks libseat, or `stop_on` is used off the main thread.
    """
    if seat not in (True, False, None):
        raise InvalidArgumentError(f"seat must be True, False or None, not {seat!r}")
    if seat and not master:
        raise InvalidArgumentError("a card from a seat is master, so master=False needs seat=False")
    return Opening(where, Options(atomic, master, seat, wait), check_signals(stop_on))
