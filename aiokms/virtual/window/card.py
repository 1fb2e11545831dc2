"""A virtual card whose display is a window on the desktop.

SDL has one video driver and one event queue to a process, and an app that draws with pygame wants
both for itself. So the window belongs to a child process, `viewer.py`.
"""

from __future__ import annotations

import errno
import importlib.util
import os
import pickle
import socket
import struct
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from typing import Any

from ...errors import NoDeviceError, missing_extra
from ...uapi.card import Card
from ..card import VirtualCard
from ..descriptor import Descriptor
from ..driver.file import File
from ..input import Peripherals

SIZE = struct.Struct("II")
"""Tells the viewer that an RGB picture of this width and height is in the shared memory."""
READY = b"\0"
INPUT = b"\1"
"""Begins a message from the viewer that goes on with a pickled report of input."""

_DESKTOPS = {"x11": "DISPLAY", "wayland": "WAYLAND_DISPLAY"}
_LONGEST_ANSWER = 4096
_START_SECONDS = 30


class WindowCard(VirtualCard):
    """Its window is open for as long as its file is. Closing the window switches it off."""

    def open(self) -> Card:
        window = _Window(self, self._peripherals)
        self._set_viewer(window.refresh)
        with self._locked() as hardware:
            return _Descriptor(File(hardware), self._peripherals, window)

    def freeze(self) -> Callable[[], Any]:
        """Copy the pixels now, and return a function that does the slow rest of `screen`."""
        with self._locked():
            _, scanout = self._lit(None)
            return scanout.scene.freeze() if scanout else self.screen


class _Descriptor(Descriptor):
    def __init__(self, file: File, peripherals: Peripherals, window: _Window) -> None:
        super().__init__(file, peripherals)
        self.path, self._window = "window", window

    def close(self) -> None:
        super().close()
        self._window.close()


class _Window:
    """The app's end. The viewer gets one picture at a time: if it is slow it skips some."""

    def __init__(self, card: WindowCard, peripherals: Peripherals) -> None:
        self._card, self._peripherals = card, peripherals
        self._ready, self._stale = True, False
        environment = _viewer_environment()
        with ExitStack() as stack:
            self._memory = os.memfd_create("aiokms window")
            stack.callback(os.close, self._memory)
            self._link, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
            stack.enter_context(self._link)
            with theirs:
                fds = theirs.fileno(), self._memory
                viewer = subprocess.Popen(
                    [sys.executable, "-m", f"{__package__}.viewer", *map(str, fds)],
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    pass_fds=fds,
                    cwd="/",
                    env=environment,
                    start_new_session=True,  # Ctrl-C is for the app to handle.
                )
            stack.enter_context(viewer)
            stack.callback(viewer.kill)
            self._show_first_picture()
            self._sender = stack.enter_context(ThreadPoolExecutor(1, "aiokms window"))
            self.close = stack.pop_all().close

    def _show_first_picture(self) -> None:
        self._link.settimeout(_START_SECONDS)
        self._send(self._card.screen)
        try:
            answer = self._link.recv(_LONGEST_ANSWER)
        except ConnectionError:
            # The viewer ended with our message unread. Its last answer can still be read.
            answer = self._link.recv(_LONGEST_ANSWER)
        except TimeoutError:
            answer = b"the desktop does not answer"
        if answer != READY:
            reason = answer.decode(errors="replace") or "pygame-ce did not start"
            names = [name for name in _DESKTOPS.values() if os.environ.get(name)]
            where = " or ".join(f"{name}={os.environ[name]}" for name in names)
            raise NoDeviceError(errno.ENODEV, f"cannot open a window on {where}: {reason}")
        self._link.setblocking(False)

    def refresh(self, changed: bool) -> None:
        """Called on the app's event loop, so it only copies: composing is left to a thread."""
        self._stale |= changed
        if not self._receive():
            self._card.switch_off()
        elif self._ready and self._stale:
            self._ready = self._stale = False
            self._sender.submit(self._send, self._card.freeze())

    def _receive(self) -> bool:
        """Take the viewer's messages. Return whether the window is still open."""
        while True:
            try:
                message = self._link.recv(_LONGEST_ANSWER)
            except BlockingIOError:
                return True
            except ConnectionError:
                return False
            if message.startswith(INPUT):
                self._peripherals.post(pickle.loads(message.removeprefix(INPUT)))
            elif message == READY:
                self._ready = True
            else:
                return False

    def _send(self, compose: Callable[[], Any]) -> None:
        picture = compose()
        os.pwrite(self._memory, picture.tobytes(), 0)
        with suppress(ConnectionError):  # The next `recv` notices that the viewer is gone.
            self._link.send(SIZE.pack(picture.shape[1], picture.shape[0]))


def _viewer_environment() -> dict[str, str]:
    if importlib.util.find_spec("pygame") is None:
        raise missing_extra("window", "pygame-ce", "a window")
    drivers = [driver for driver, name in _DESKTOPS.items() if os.environ.get(name)]
    if not drivers:
        raise NoDeviceError(
            errno.ENODEV,
            "a window needs a desktop, and neither DISPLAY nor WAYLAND_DISPLAY is set. "
            "The device 'virtual' needs none",
        )
    # Left to itself SDL falls back on an unseen window, or takes the real screen.
    chosen = os.environ.get("SDL_VIDEODRIVER")
    return os.environ | {
        "SDL_VIDEODRIVER": chosen if chosen in drivers else ",".join(drivers),
        "SDL_VIDEO_X11_WMCLASS": "aiokms",
        "SDL_VIDEO_WAYLAND_WMCLASS": "aiokms",
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
    }
