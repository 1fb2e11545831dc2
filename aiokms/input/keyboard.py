"""From key codes to names and text, by libxkbcommon."""

from __future__ import annotations

import ctypes
import os
from collections.abc import Callable
from contextlib import ExitStack
from ctypes import POINTER, c_char_p, c_int, c_size_t, c_uint32, c_void_p
from functools import cache
from types import SimpleNamespace

from ..errors import UnsupportedError
from ..uapi.input import Key
from ..uapi.keys import KEYSYMS, typed
from .layout import Layout, system_layouts
from .library import load

_NAMES = {keysym: name for name, keysyms in KEYSYMS.items() for keysym in keysyms}
_MODIFIERS = {"shift": b"Shift", "ctrl": b"Control", "alt": b"Mod1", "super": b"Mod4"}
_EVDEV_OFFSET = 8
_KEY_NUMLOCK = 69
_NO_ENVIRONMENT_NAMES = 2
_LOG_CRITICAL = 10
_MODS_EFFECTIVE = 8
_COMPOSE_NOTHING, _COMPOSED = 0, 2
_SWITCH_VT_0 = 0x1008FE00
_TEXT = c_char_p, c_size_t


@cache
def _xkb() -> SimpleNamespace:
    signatures = {
        "context_new": (c_void_p, c_int),
        "context_set_log_level": (None, c_void_p, c_int),
        "context_unref": (None, c_void_p),
        "keymap_new_from_names": (c_void_p, c_void_p, c_void_p, c_int),
        "keymap_key_repeats": (c_int, c_void_p, c_uint32),
        "keymap_key_get_syms_by_level": (c_int, c_void_p, c_uint32, c_uint32, c_uint32, c_void_p),
        "keymap_unref": (None, c_void_p),
        "keysym_get_name": (c_int, c_uint32, *_TEXT),
        "keysym_to_utf32": (c_uint32, c_uint32),
        "state_new": (c_void_p, c_void_p),
        "state_update_key": (c_int, c_void_p, c_uint32, c_int),
        "state_key_get_layout": (c_uint32, c_void_p, c_uint32),
        "state_key_get_one_sym": (c_uint32, c_void_p, c_uint32),
        "state_key_get_utf8": (c_int, c_void_p, c_uint32, *_TEXT),
        "state_mod_name_is_active": (c_int, c_void_p, c_char_p, c_int),
        "state_unref": (None, c_void_p),
        "compose_table_new_from_locale": (c_void_p, c_void_p, c_char_p, c_int),
        "compose_table_unref": (None, c_void_p),
        "compose_state_new": (c_void_p, c_void_p, c_int),
        "compose_state_feed": (c_int, c_void_p, c_uint32),
        "compose_state_get_status": (c_int, c_void_p),
        "compose_state_get_utf8": (c_int, c_void_p, *_TEXT),
        "compose_state_unref": (None, c_void_p),
    }
    slow = "keymap_new_from_names", "compose_table_new_from_locale"
    return load("libxkbcommon.so.0", "libxkbcommon0", "xkb_", signatures, slow)


def _string(function: Callable[..., int], *arguments: object) -> str:
    buffer = ctypes.create_string_buffer(256)
    function(*arguments, buffer, len(buffer))
    return buffer.value.decode(errors="replace")


def _compose_locales() -> list[str]:
    asked = os.environ.get("LC_ALL") or os.environ.get("LC_CTYPE") or os.environ.get("LANG") or ""
    # The tables of other locales, such as a service's "C", are not in UTF-8.
    return [asked, "en_US.UTF-8"] if asked.endswith("UTF-8") else ["en_US.UTF-8"]


class Keyboard:
    """The state of all keyboards together. Making one reads files; it raises `UnsupportedError`."""

    def __init__(self) -> None:
        xkb = self._xkb = _xkb()
        with ExitStack() as stack:
            context = xkb.context_new(_NO_ENVIRONMENT_NAMES)
            if not context:
                raise UnsupportedError("input needs the keyboard layouts: apt install xkb-data")
            stack.callback(xkb.context_unref, context)
            xkb.context_set_log_level(context, _LOG_CRITICAL)
            self._keymap = self._compile(context, system_layouts())
            stack.callback(xkb.keymap_unref, self._keymap)
            self._state = xkb.state_new(self._keymap)
            stack.callback(xkb.state_unref, self._state)
            self._compose = self._start_composing(context)
            stack.callback(xkb.compose_state_unref, self._compose)
            self.close = stack.pop_all().close
        for down in True, False:  # A keypad should type digits.
            xkb.state_update_key(self._state, _KEY_NUMLOCK + _EVDEV_OFFSET, down)

    def _compile(self, context: int, layouts: list[Layout]) -> int:
        for layout in layouts:
            names = (c_char_p * len(layout))(*map(os.fsencode, layout))
            if keymap := self._xkb.keymap_new_from_names(context, names, 0):
                return int(keymap)
        wanted = ", ".join(f"{k} {v!r}" for k, v in layouts[0]._asdict().items() if v)
        raise UnsupportedError(
            f"cannot load the keyboard's {wanted or 'layout'}: check XKB_DEFAULT_LAYOUT and "
            "/etc/default/keyboard, and apt install xkb-data"
        )

    def _start_composing(self, context: int) -> int | None:
        for locale in _compose_locales():
            if table := self._xkb.compose_table_new_from_locale(context, os.fsencode(locale), 0):
                state = self._xkb.compose_state_new(table, 0)
                self._xkb.compose_table_unref(table)
                return int(state)
        return None

    def terminal_asked_for(self, code: int) -> int | None:
        """The n of Ctrl+Alt+Fn, if pressing this key would now be that."""
        keysym: int = self._xkb.state_key_get_one_sym(self._state, code + _EVDEV_OFFSET)
        return keysym - _SWITCH_VT_0 if 1 <= keysym - _SWITCH_VT_0 <= 12 else None

    def feed(self, time_ns: int, code: int, down: bool) -> Key:
        """Take the press or release of the key with this evdev code."""
        xkb, state, keycode = self._xkb, self._state, code + _EVDEV_OFFSET
        name, text = self._name(keycode) or f"code_{code}", self._type(keycode) if down else ""
        xkb.state_update_key(state, keycode, down)
        modifiers = frozenset(
            ours
            for ours, theirs in _MODIFIERS.items()
            if xkb.state_mod_name_is_active(state, theirs, _MODS_EFFECTIVE) > 0
        )
        repeats = bool(xkb.keymap_key_repeats(self._keymap, keycode))
        return Key(time_ns, code, down, name, typed(text, modifiers), modifiers, repeats)

    def _name(self, keycode: int) -> str | None:
        xkb, keysyms = self._xkb, POINTER(c_uint32)()
        layout = xkb.state_key_get_layout(self._state, keycode)
        out = ctypes.byref(keysyms)
        if not xkb.keymap_key_get_syms_by_level(self._keymap, keycode, layout, 0, out):
            return None
        if name := _NAMES.get(keysyms[0]):
            return name
        character = chr(xkb.keysym_to_utf32(keysyms[0]))
        if character.isprintable():
            return character
        return _string(xkb.keysym_get_name, keysyms[0]).removeprefix("XF86").lower()

    def _type(self, keycode: int) -> str:
        xkb, compose = self._xkb, self._compose
        keysym = xkb.state_key_get_one_sym(self._state, keycode)
        if compose and xkb.compose_state_feed(compose, keysym):
            status = xkb.compose_state_get_status(compose)
            if status != _COMPOSE_NOTHING:
                return _string(xkb.compose_state_get_utf8, compose) if status == _COMPOSED else ""
        return _string(xkb.state_key_get_utf8, self._state, keycode)
