"""Finding out which keyboard layout the system is set to."""

from __future__ import annotations

import os
import shlex
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

_FILES = ("/etc/default/keyboard", "/etc/vconsole.conf")
# The console's own keymaps mostly begin with the name of the layout. These do not.
_CONSOLE_LAYOUTS = {"uk": "gb", "sg": "ch", "sv": "se", "jp106": "jp", "la": "latam", "cf": "ca"}


class Layout(NamedTuple):
    """XKB's names, in the order of its `struct xkb_rule_names`. An empty one is the default."""

    rules: str = ""
    model: str = ""
    layout: str = ""
    variant: str = ""
    options: str = ""


def system_layouts(files: Iterable[str] = _FILES) -> list[Layout]:
    """The layout that is set. If that is only a guess, the default follows it."""
    asked = {name: os.environ.get(f"XKB_DEFAULT_{name.upper()}") for name in Layout._fields}
    overrides = {name: value for name, value in asked.items() if value}
    found = [Layout()] if "layout" in overrides else _from_files(files)
    return [each._replace(**overrides) for each in found]


def _from_files(files: Iterable[str]) -> list[Layout]:
    every = [_read_settings(path) for path in files]
    for settings in every:
        if settings.get("XKBLAYOUT"):
            return [Layout(*(settings.get(f"XKB{name.upper()}", "") for name in Layout._fields))]
    for settings in every:
        if keymap := settings.get("KEYMAP", "").partition("-")[0]:
            return [Layout(layout=_CONSOLE_LAYOUTS.get(keymap, keymap)), Layout()]
    return [Layout()]


def _read_settings(path: str) -> dict[str, str]:
    settings = {}
    with suppress(OSError), open(path, errors="replace") as file:
        for line in file:
            with suppress(ValueError):
                for word in shlex.split(line, comments=True):
                    name, _, value = word.partition("=")
                    settings[name] = value
    return settings
