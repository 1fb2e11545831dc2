"""Rebuilding a card from what `drm_info`, `modetest` or `aiokms info --json` printed."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from ...errors import InvalidArgumentError
from ..model.hardware import Hardware
from .file import Dump
from .topology import rebuild

_TOLD_BY_A_DUMP = (
    *("formats", "overlays", "cursor", "rotation", "writeback", "clones", "crtcs"),
    *("prefer_shadow", "flip_targets"),
)

__all__ = ["Dump", "load"]


def load(path: str | os.PathLike[str], wanted: str | None, options: Mapping[str, Any]) -> Hardware:
    """Raises `InvalidArgumentError`, or `NoDeviceError` if the file cannot be read."""
    for name, value in options.items():
        # A dump tells whether async flips are advertised, but not how they behave.
        if name in _TOLD_BY_A_DUMP or (name == "async_flips" and not isinstance(value, str)):
            raise InvalidArgumentError(f"the option {name} is not for a dump: the dump sets it")
    node, card = (path if isinstance(path, Dump) else Dump(path)).pick(wanted)
    hardware = rebuild(card, options)
    hardware.path = node
    return hardware
