"""Connectors' names: HDMI-A-1 is "HDMI-1" to xrandr, and "card1-HDMI-A-1" in sysfs."""

from __future__ import annotations

import os
import re

_CARD = re.compile(r"(card\d+)-", re.IGNORECASE)


def kernel_spelling(text: object) -> str:
    """The name as the kernel has it, but for the letter case."""
    name = str(text).strip()
    card = _CARD.match(name)
    return re.sub(r"(?i)^hdmi-(?=\d)", "HDMI-A-", name[card.end() :] if card else name)


def names_connector(text: object, name: str, node: str) -> bool:
    """Whether `text` means the connector `name` of the card at the path `node`."""
    named, own = _CARD.match(str(text).strip()), _CARD.fullmatch(os.path.basename(node) + "-")
    if named and own and named[1].casefold() != own[1]:
        return False
    return kernel_spelling(text).casefold() == name.casefold()
