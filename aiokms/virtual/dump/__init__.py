"""Rebuilding a card from what `drm_info`, `modetest` or `aiokms info --json` printed."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from ...errors import InvalidArgumentError, not_found
from ..model.hardware import Hardware
from ..model.objects import CONNECTED
from .document import Node
from .file import Dump
from .topology import rebuild

_TOLD_BY_A_DUMP = (
    *("formats", "overlays", "cursor", "rotation", "writeback", "clones", "crtcs"),
    *("prefer_shadow", "flip_targets"),
)


def load(
    path: str | os.PathLike[str], wanted: str | None, options: Mapping[str, Any]
) -> tuple[Hardware, dict[str, Any]]:
    """Return the card, and the dump with only that card in it."""
    for name, value in options.items():
        # A dump tells whether async flips are advertised, but not how they behave.
        if name in _TOLD_BY_A_DUMP or (name == "async_flips" and not isinstance(value, str)):
            raise InvalidArgumentError(f"the option {name} is not for a dump, which tells it")
    cards = (path if isinstance(path, Dump) else Dump(path)).cards
    node = _pick(cards, wanted, os.fsdecode(path))
    hardware = rebuild(cards[node], options)
    hardware.path = node
    return hardware, {node: cards[node].value}


def cards_in(path: str | os.PathLike[str]) -> dict[str, Node]:
    """Return a dump's cards by their nodes' paths."""
    return Dump(path).cards


def _pick(cards: dict[str, Node], wanted: str | None, file: str) -> str:
    """Of those that are wanted, prefer a card with a display."""
    names = {
        node: (node, os.path.basename(node), card["driver"]["name"].text())
        for node, card in cards.items()
    }
    fitting = [
        node
        for node in cards
        if wanted is None or str(wanted).strip().casefold() in map(str.casefold, names[node])
    ]
    if not fitting:
        raise not_found(
            "card", wanted, (name for each in names.values() for name in each[1:]), file
        )

    def merit(node: str) -> tuple[bool, bool]:
        connectors = cards[node].get("connectors").items()
        return any(each["status"].value == CONNECTED for each in connectors), bool(connectors)

    return max(fitting, key=merit)
