"""Sharing the screen with the text console and with other virtual terminals."""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from functools import partial

import anyio

from ..errors import ClosedError, InvalidArgumentError, KmsError, NotMasterError, UnsupportedError
from ..events.tasks import CoalescingTask, Once, Task, enter, log
from ..events.waits import Pending
from ..kms.changes import Change
from ..kms.master import Role
from ..uapi.vt import VirtualTerminal
from .device import Device, parts_of
from .signals import before_being_killed

# Real-time signals, since apps have their own uses for SIGUSR1 and SIGUSR2.
_ACQUIRE, _RELEASE = signal.SIGRTMIN, signal.SIGRTMAX
_MASTER_RETRY_NS = 100_000_000
_SWITCH_RETRY_NS = 20_000_000
_SWITCH_TIMEOUT_NS = 5_000_000_000


class Console:
    """An async context manager that takes a virtual terminal, and makes VT switching work.

    Inside it, the kernel draws no text or cursor over the picture. On a switch away, presenters
    pause and DRM master is dropped; on return they resume. Enter it before them, on the main
    thread. It handles SIGRTMIN and SIGRTMAX, and gives the terminal back before a signal that the
    app does not handle kills the process. On a device from a seat, it leaves all this to the seat.

    `tty` is the controlling terminal by default. Another, like "/dev/tty7", is switched to.
    `mute_keyboard` keeps typing from reaching the shell. That also turns off Ctrl-C and
    Ctrl+Alt+F1, and SIGKILL or a crash leaves the keyboard dead.

    Entering raises `UnsupportedError` if `tty` is no virtual terminal or cannot be used, and
    `NotMasterError` if another program keeps the display.
    """

    def __init__(
        self,
        device: Device,
        tty: str | os.PathLike[str] | None = None,
        *,
        mute_keyboard: bool = False,
    ) -> None:
        parts = parts_of(device)
        self._device, self._exit_stack = device, parts.exit_stack
        self._master, self._dispatcher = parts.master, parts.dispatcher
        self._changes, self._seat = parts.changes, parts.seat
        if not isinstance(tty, str | os.PathLike | None):
            raise InvalidArgumentError(f"tty must be a path such as '/dev/tty7', not {tty!r}")
        self._path = "/dev/tty" if tty is None else os.fspath(tty)
        self._mute_keyboard = mute_keyboard
        self._entered = self._open = self._suspended = self._resuming = False
        self._keyboard: int | None = None
        """The mode that a muted keyboard is to get back."""
        self._came_from: int | None = None
        self._starting = anyio.Lock()
        self._undo = AsyncExitStack()
        self._close = Once(self._stop)

    @property
    def active(self) -> bool:
        """Whether its terminal is the one on screen. It is false outside `async with`."""
        if self._seat is not None:
            return self._open and self._seat.active
        return self._open and self._is_showing(self._terminal.number)

    def _is_showing(self, number: int) -> bool:
        try:
            return self._terminal.active_number() == number
        except OSError:  # After a hangup we may not reopen it, and no longer handle switches.
            return True

    async def __aenter__(self) -> Console:
        if self._entered:
            raise ClosedError("a Console can be entered only once: make a new one")
        self._entered = True
        await enter(self._start, self._close)
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._close()

    async def _start(self) -> None:
        async with self._starting:
            self._dispatcher.waits.check()
            self._exit_stack.push(self._close)
            if self._seat is None:
                await self._take_over()
            else:
                self._mark_open()
        self._exit_stack.check()

    async def _stop(self) -> None:
        # The device may close while we start. Wait, so that no later step is left undone.
        async with self._starting:
            try:
                await self._undo.aclose()
            finally:
                self._exit_stack.discard(self._close)

    def _mark_open(self) -> None:
        self._open = True
        self._undo.callback(setattr, self, "_open", False)

    async def _take_over(self) -> None:
        if self._master.role is Role.WATCHER:
            raise await self._master.refusal(f"take {self._path}")
        if threading.current_thread() is not threading.main_thread():
            raise UnsupportedError("a Console handles signals, so it works only on the main thread")
        if signal.getsignal(_RELEASE) not in (signal.SIG_DFL, signal.SIG_IGN):
            raise UnsupportedError("SIGRTMAX is already handled, perhaps by another Console")
        try:
            self._terminal = VirtualTerminal(self._path)
            self._undo.callback(self._terminal.close)
            await self._come_on_screen()
            await self._take_terminal()
        except KmsError:
            raise
        except OSError as error:
            raise UnsupportedError(
                f"cannot use {self._path} as a virtual terminal ({error.strerror}). Run on a text "
                "console, or as root with a tty such as '/dev/tty1'"
            ) from None

    async def _come_on_screen(self) -> None:
        terminal, previous = self._terminal, self._terminal.active_number()
        if previous == terminal.number:
            is_master = self._try_for_master()
        else:
            self._undo.push_async_callback(self._go_back, previous, self._device.is_master)
            self._came_from = previous
            terminal.activate(terminal.number)
            if not await self._comes_true(partial(self._is_showing, terminal.number)):
                raise UnsupportedError(f"the program on screen does not give way to {self._path}")
            if terminal.has_a_handler():
                raise UnsupportedError(f"another program has {self._path}: choose a free terminal")
            is_master = await self._comes_true(self._try_for_master)
        if not is_master:
            raise await self._master.refusal(f"take {self._path}")

    async def _go_back(self, previous: int, was_master: bool) -> None:
        with suppress(OSError, KmsError):
            if self._is_showing(self._terminal.number):
                if not was_master:  # The program on that terminal needs master when it returns.
                    await self._give_up_master()
                self._terminal.activate(previous)
                await self._comes_true(partial(self._is_showing, previous))

    async def _take_terminal(self) -> None:
        undo, terminal = self._undo, self._terminal
        await self._start_listening()
        undo.enter_context(before_being_killed(self._give_back_at_once))
        undo.callback(_restore, terminal.leave_switching)
        # Always restore text mode: if we found graphics mode, a killed program had left it.
        to_text = partial(_restore, terminal.set_mode, terminal.TEXT)
        undo.push_async_callback(self._dispatcher.in_thread, to_text)
        if self._mute_keyboard:
            found = terminal.keyboard()
            self._keyboard = terminal.KEYBOARD_UNICODE if found == terminal.KEYBOARD_OFF else found
            undo.callback(_restore, terminal.set_keyboard, self._keyboard)
        self._mark_open()
        await self._hold()
        holds = CoalescingTask(self._hold)

        def notice(change: Change) -> None:
            # The app has taken master back. A child that had it has reset the terminal on leaving.
            if change is Change.MASTER_REGAINED and not self._resuming:
                holds.request()

        undo.push_async_callback(holds.stop)
        await self._changes.add(notice)
        undo.callback(self._changes.remove, notice)

    async def _hold(self) -> None:
        terminal = self._terminal
        terminal.handle_switching(_RELEASE, _ACQUIRE)
        terminal.set_mode(terminal.GRAPHICS)
        if self._mute_keyboard:
            terminal.set_keyboard(terminal.KEYBOARD_OFF)
        if not self.active:  # The user switched while we were not told of switches.
            await self._give_up_master()

    def _give_back_at_once(self) -> None:
        """The process is about to die, and the kernel would leave the terminal as it is."""
        terminal = self._terminal
        with suppress(KmsError):
            self._master.drop()
        if self._keyboard is not None:
            _restore(terminal.set_keyboard, self._keyboard)
        _restore(terminal.set_mode, terminal.TEXT)
        _restore(terminal.leave_switching)
        if self._came_from is not None and self._is_showing(terminal.number):
            _restore(terminal.activate, self._came_from)

    async def _start_listening(self) -> None:
        scope, listening = anyio.CancelScope(), anyio.Event()

        async def listen() -> None:
            with scope, anyio.open_signal_receiver(_ACQUIRE, _RELEASE) as signals:
                listening.set()
                async for number in signals:
                    if number == _RELEASE and self.active:
                        await self._release()
                    # Signals can be merged, late or stray, so ask which terminal is on screen.
                    # Send no VT_ACKACQ: Linux needs none, and takes it as consent to a new switch.
                    self._take_master_back()

        async def stop() -> None:
            scope.cancel()
            with suppress(ClosedError):
                await listener.join()
            self._dispatcher.polls.stop(self._take_master_back)

        listener = Task(listen, shield=False)
        listener.on_done.append(listening.set)
        self._undo.push_async_callback(stop)
        await listening.wait()
        if listener.done:  # Without handlers, the first switch would kill the process.
            raise UnsupportedError(f"this event loop cannot handle signals: {listener.error}")

    async def _release(self) -> None:
        log.info("leaving the screen to another terminal")
        await self._give_up_master()
        with suppress(OSError):  # No switch was asked for, or it has been called off.
            await self._dispatcher.in_thread(self._terminal.allow_switch)

    async def _give_up_master(self) -> None:
        self._dispatcher.polls.stop(self._take_master_back)
        # If the app has dropped master itself, as for a child, it is the app's to take back.
        self._suspended |= not self._master.suspended
        await self._master.suspend()

    def _try_for_master(self) -> bool:
        try:
            self._master.resume()
        except NotMasterError:
            return False
        return True

    def _take_master_back(self) -> None:
        if not (self._suspended and self.active):
            return
        self._resuming = True
        try:
            self._master.resume()
        except KmsError:  # The program that we come from still has it, perhaps for good.
            self._dispatcher.polls.start_in(_MASTER_RETRY_NS, self._take_master_back)
        else:
            self._suspended = False
            log.info("back on screen")
        finally:
            self._resuming = False

    async def _comes_true(self, condition: Callable[[], bool]) -> bool:
        """Poll, because the kernel's own wait for a switch has no timeout."""
        dispatcher = self._dispatcher
        deadline_ns = dispatcher.now_ns() + _SWITCH_TIMEOUT_NS
        while not condition():
            if dispatcher.now_ns() >= deadline_ns:
                return False
            pause: Pending[None] = Pending(dispatcher.waits)
            dispatcher.timers.start_in(_SWITCH_RETRY_NS, partial(pause.settle, None))
            await pause
        return True


def _restore(step: Callable[..., None], *arguments: int) -> None:
    try:
        step(*arguments)
    except OSError as error:
        log.warning("cannot restore the terminal (%s): %s", step.__name__, error)
