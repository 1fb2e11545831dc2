"""Rebuilding a card from the output of `drm_info -j` or `aiokms info --json`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from ...errors import InvalidArgumentError, not_found
from ..model.hardware import Hardware
from ..model.objects import CONNECTED
from .document import Node, read
from .topology import rebuild

_MOST_CARDS = 256
_TOLD_BY_A_DUMP = (
    *("formats", "overlays", "cursor", "rotation", "writeback", "clones", "crtcs"),
    *("prefer_shadow", "flip_targets"),
)


def load(
    path: str | os.PathLike[str], wanted: str | None, options: Mapping[str, Any]
) -> tuple[Hardware, dict[str, Any]]:
    """Return the card, and the dump with only that card in it."""
    for name, value in options.items():
        if name in _TOLD_BY_A_DUMP or (name == "async_flips" and value != "refused"):
            raise InvalidArgumentError(f"the option {name} is not for a dump, which tells it")
    cards = cards_in(path)
    node = _pick(cards, wanted, os.fsdecode(path))
    hardware = rebuild(cards[node], options)
    hardware.path = node
    return hardware, {node: cards[node].value}


def cards_in(path: str | os.PathLike[str]) -> dict[str, Node]:
    """Return a dump's cards by their nodes' paths."""
    document = read(path)
    # drm_info has written null for a card that it could not read.
    cards = {node: card for node, card in document.members(_MOST_CARDS) if card.present}
    if not cards:
        raise document.error("there is no card in it: could drm_info open /dev/dri/card*?")
    return cards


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
