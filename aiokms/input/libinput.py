"""libinput's functions, and its events as reports."""

from __future__ import annotations

import ctypes
import errno
import os
import re
import select
import stat
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from ctypes import CFUNCTYPE, c_char_p, c_double, c_int, c_size_t, c_uint32, c_uint64, c_void_p
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from ..errors import UnsupportedError
from ..events.tasks import log
from ..session.input_devices import InputDevices
from ..uapi.input import BUTTONS, Button, Motion, Position, Report, Scroll, Touch, TouchPhase
from .keyboard import Keyboard
from .library import load

_DEVICE_ADDED, _DEVICE_REMOVED, _KEY = 1, 2, 300
_MOTION, _MOTION_ABSOLUTE, _BUTTON = 400, 401, 402
_SCROLL_WHEEL, _SCROLL_FINGER, _SCROLL_CONTINUOUS = 404, 405, 406
_TOUCH_PHASES: dict[int, TouchPhase] = {500: "down", 501: "up", 502: "move", 503: "cancel"}
_PEN_AXIS, _PEN_PROXIMITY, _PEN_TIP = 600, 601, 602
_HORIZONTAL, _VERTICAL = 1, 0
_BUTTONS = dict(enumerate(BUTTONS, 0x110))
# A wheel counts 120 to a notch. Fingers count pixels, of which desktops take 15 for one.
_WHEEL_NOTCH, _FINGER_NOTCH = 120, 15

_Open = CFUNCTYPE(c_int, c_char_p, c_int, c_void_p)
_Close = CFUNCTYPE(None, c_int, c_void_p)


class _Interface(ctypes.Structure):
    _fields_ = (("open_restricted", _Open), ("close_restricted", _Close))


@cache
def _libinput() -> SimpleNamespace:
    signatures: dict[str, tuple[Any, ...]] = {
        "udev_create_context": (c_void_p, c_void_p, c_void_p, c_void_p),
        "udev_assign_seat": (c_int, c_void_p, c_char_p),
        "log_set_handler": (None, c_void_p, c_void_p),
        "device_config_tap_set_enabled": (c_int, c_void_p, c_int),
        "event_pointer_has_axis": (c_int, c_void_p, c_int),
        "event_pointer_get_scroll_value": (c_double, c_void_p, c_int),
        "event_pointer_get_scroll_value_v120": (c_double, c_void_p, c_int),
    }
    for name in "pointer_get_absolute", "touch_get", "tablet_tool_get":
        for axis in "xy":
            signatures[f"event_{name}_{axis}_transformed"] = c_double, c_void_p, c_uint32
    # The rest take one pointer. Each kind of event begins with the plain one, so needs no cast.
    for result, names in {
        None: "suspend event_destroy",
        c_void_p: "unref get_event event_get_device",
        c_char_p: "device_get_name device_get_output_name",
        c_double: "event_pointer_get_dx event_pointer_get_dy",
        c_uint64: """event_keyboard_get_time_usec event_pointer_get_time_usec
            event_touch_get_time_usec event_tablet_tool_get_time_usec""",
        c_int: """get_fd dispatch resume event_get_type event_touch_get_seat_slot
            event_keyboard_get_key event_keyboard_get_key_state event_keyboard_get_seat_key_count
            event_pointer_get_button event_pointer_get_button_state
            event_pointer_get_seat_button_count event_tablet_tool_get_tip_state""",
    }.items():
        signatures |= dict.fromkeys(names.split(), (result, c_void_p))
    slow = "udev_assign_seat", "dispatch", "suspend", "resume", "unref"
    return load("libinput.so.10", "libinput10", "libinput_", signatures, slow)


@cache
def _udev() -> SimpleNamespace:
    return load("libudev.so.1", "udev", "udev_", {"new": (c_void_p,), "unref": (None, c_void_p)})


@CFUNCTYPE(None, c_void_p, c_int, c_void_p, c_void_p)  # type: ignore[untyped-decorator]
def _log(_context: int, _priority: int, format: int, arguments: int) -> None:
    """Left to itself, libinput writes to stderr."""
    line = ctypes.create_string_buffer(512)
    ctypes.CDLL(None).vsnprintf(line, c_size_t(len(line)), c_void_p(format), c_void_p(arguments))
    log.info("libinput: %s", line.value.decode(errors="replace").strip())


class Libinput:
    """It begins with no device open. Any call may block, and only one thread may be in one."""

    def __init__(self, devices: InputDevices) -> None:
        self.device_count = 0
        self.denied: list[str] = []
        """The nodes that this user was not allowed to open."""
        self._devices = devices
        self._has_seat = False
        self._interface = _Interface(_Open(self._open_node), _Close(self._close_node))
        lib = self._lib = _libinput()
        with ExitStack() as stack:
            self._keyboard = Keyboard()
            stack.callback(self._keyboard.close)
            udev = _udev().new()
            stack.callback(_udev().unref, udev)
            self._context = lib.udev_create_context(ctypes.byref(self._interface), None, udev)
            if not self._context:
                raise UnsupportedError("libinput cannot start: the process may be out of files")
            stack.callback(lib.unref, self._context)
            lib.log_set_handler(self._context, _log)
            self.close = stack.pop_all().close

    def _open_node(self, path: bytes, flags: int, _: object) -> int:
        try:
            return self._devices.open(os.fsdecode(path), flags)
        except OSError as error:
            if isinstance(error, PermissionError):
                self.denied.append(os.fsdecode(path))
            return -(error.errno or errno.EIO)

    def _close_node(self, fd: int, _: object) -> None:
        with suppress(OSError):
            self._devices.close(fd)

    def fileno(self) -> int:
        return int(self._lib.get_fd(self._context))

    def resume(self) -> None:
        """Open the seat's devices, and from now on those that are plugged in."""
        if self._has_seat:
            failed = self._lib.resume(self._context)
        else:
            seat = os.fsencode(os.environ.get("XDG_SEAT") or "seat0")
            failed, self._has_seat = self._lib.udev_assign_seat(self._context, seat), True
        if failed:
            raise UnsupportedError(
                "input needs udev, and cannot listen to it. A service must be allowed AF_NETLINK"
            )

    def suspend(self) -> None:
        """Close the devices. The next `read` releases what was held."""
        self._unwatch_udev()
        self._lib.suspend(self._context)

    def _unwatch_udev(self) -> None:
        """libinput leaves it to `close` to take udev's socket out of its epoll set.

        While a forked child holds the socket, it would stay there, pointing at freed memory.
        """
        with suppress(OSError), select.epoll.fromfd(os.dup(self.fileno())) as epoll:
            watched = Path(f"/proc/self/fdinfo/{epoll.fileno()}").read_text()
            for fd in map(int, re.findall(r"^tfd: *(\d+)", watched, re.MULTILINE)):
                if stat.S_ISSOCK(os.fstat(fd).st_mode):
                    epoll.unregister(fd)

    def read(self) -> list[Report]:
        lib = self._lib
        reports: list[Report] = []
        lib.dispatch(self._context)
        while event := lib.get_event(self._context):
            try:
                reports += self._reports(lib.event_get_type(event), event)
            finally:
                lib.event_destroy(event)
        return reports

    def _reports(self, kind: int, event: int) -> Iterator[Report]:
        if kind == _KEY:
            yield from self._key(event)
        elif kind in _TOUCH_PHASES:
            yield self._touch(_TOUCH_PHASES[kind], event)
        elif _MOTION <= kind <= _SCROLL_CONTINUOUS:
            yield from self._pointer(kind, event)
        elif kind in (_PEN_AXIS, _PEN_PROXIMITY, _PEN_TIP):
            yield from self._pen(kind, event)
        elif kind in (_DEVICE_ADDED, _DEVICE_REMOVED):
            self._note_device(self._lib.event_get_device(event), kind == _DEVICE_ADDED)

    def _note_device(self, device: int, added: bool) -> None:
        self.device_count += 1 if added else -1
        name = self._lib.device_get_name(device).decode(errors="replace")
        log.debug("input device %s: %s", "opened" if added else "closed", name)
        if added:
            self._lib.device_config_tap_set_enabled(device, True)

    def _key(self, event: int) -> Iterator[Report]:
        lib = self._lib
        code, down = lib.event_keyboard_get_key(event), lib.event_keyboard_get_key_state(event)
        # With the same key held on two keyboards, only the first press and last release count.
        if lib.event_keyboard_get_seat_key_count(event) != down:
            return
        if down and (terminal := self._keyboard.terminal_asked_for(code)):
            with suppress(OSError):
                self._devices.switch_terminal(terminal)
        yield self._keyboard.feed(lib.event_keyboard_get_time_usec(event) * 1000, code, bool(down))

    def _touch(self, phase: TouchPhase, event: int) -> Touch:
        lib = self._lib
        time_ns = lib.event_touch_get_time_usec(event) * 1000
        id = lib.event_touch_get_seat_slot(event)
        if phase in ("up", "cancel"):
            return Touch(time_ns, id, phase)
        x = lib.event_touch_get_x_transformed(event, 1)
        y = lib.event_touch_get_y_transformed(event, 1)
        output = lib.device_get_output_name(lib.event_get_device(event))
        return Touch(time_ns, id, phase, x, y, os.fsdecode(output) if output else None)

    def _pointer(self, kind: int, event: int) -> Iterator[Report]:
        lib = self._lib
        time_ns = lib.event_pointer_get_time_usec(event) * 1000
        if kind == _MOTION:
            yield Motion(time_ns, lib.event_pointer_get_dx(event), lib.event_pointer_get_dy(event))
        elif kind == _MOTION_ABSOLUTE:
            x = lib.event_pointer_get_absolute_x_transformed(event, 1)
            yield Position(time_ns, x, lib.event_pointer_get_absolute_y_transformed(event, 1))
        elif kind == _BUTTON:
            code = lib.event_pointer_get_button(event)
            down = lib.event_pointer_get_button_state(event)
            if lib.event_pointer_get_seat_button_count(event) == down:
                yield Button(time_ns, _BUTTONS.get(code, f"code_{code}"), bool(down))
        elif kind in (_SCROLL_WHEEL, _SCROLL_FINGER, _SCROLL_CONTINUOUS):
            x, y = (self._notches(kind, event, axis) for axis in (_HORIZONTAL, _VERTICAL))
            yield Scroll(time_ns, x, y)

    def _notches(self, kind: int, event: int, axis: int) -> float:
        if not self._lib.event_pointer_has_axis(event, axis):
            return 0.0
        if kind == _SCROLL_WHEEL:
            return float(self._lib.event_pointer_get_scroll_value_v120(event, axis) / _WHEEL_NOTCH)
        return float(self._lib.event_pointer_get_scroll_value(event, axis) / _FINGER_NOTCH)

    def _pen(self, kind: int, event: int) -> Iterator[Report]:
        lib = self._lib
        time_ns = lib.event_tablet_tool_get_time_usec(event) * 1000
        x = lib.event_tablet_tool_get_x_transformed(event, 1)
        yield Position(time_ns, x, lib.event_tablet_tool_get_y_transformed(event, 1))
        if kind == _PEN_TIP:
            yield Button(time_ns, "left", bool(lib.event_tablet_tool_get_tip_state(event)))
