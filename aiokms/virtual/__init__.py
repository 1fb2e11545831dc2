"""A card in this process that answers the kernel's ioctls. See docs/virtual-card.md."""

from __future__ import annotations

import os
import re
from typing import Any

from ..errors import InvalidArgumentError
from ..pixels.sizes import SIZE_NAME
from ..uapi.card import Card
from .card import VirtualCard
from .descriptor import Descriptor
from .ioctls.access import find_lessee
from .options import VirtualDisplay, VirtualPlane
from .records import Allocations, VirtualFlip
from .window.card import WindowCard

__all__ = [
    "Allocations",
    "VirtualCard",
    "VirtualDisplay",
    "VirtualFlip",
    "VirtualPlane",
    "adopt",
    "dump_in_spec",
    "from_spec",
]

_KINDS = {"virtual": VirtualCard, "window": WindowCard}


def from_spec(text: str, **options: Any) -> VirtualCard:
    """Build the card for "virtual", "virtual:1280x720@60" or "virtual:DUMP.json[#CARD]".

    With "window" in place of "virtual", it is shown on the desktop.
    Raises `InvalidArgumentError`, or `NoDeviceError` for a dump that cannot be read.
    """
    kind, _, detail = (part.strip() for part in text.partition(":"))
    if kind.casefold() not in _KINDS:
        raise InvalidArgumentError(
            f"{text!r} is no virtual card: write virtual, virtual:1280x720@60 or virtual:DUMP.json"
        )
    card = _KINDS[kind.casefold()]
    # Nobody reads these cards' glitches, and looking for them copies every frame.
    options = {"strict": False, **options}
    if dump := dump_in_spec(text):
        return card.from_dump(*dump, **options)
    return card(detail, **options) if detail else card(**options)


def dump_in_spec(text: str) -> tuple[str, str | None] | None:
    """Return the path and the card in "virtual:DUMP.json#card1". `None` for any other device."""
    kind, _, detail = (part.strip() for part in text.partition(":"))
    if kind.casefold() not in _KINDS or not detail:
        return None
    path, card = os.path.expanduser(detail), None
    if "#" in path and not os.path.exists(path):
        path, _, card = path.rpartition("#")
    is_path = os.path.isfile(path) or "/" in path or path.casefold().endswith(".json")
    is_mode = re.match(rf"[-+\d]|(?:{SIZE_NAME})(?:$|[@\d])", path, re.IGNORECASE)
    return (path, card or None) if is_path or not is_mode else None


def adopt(fd: int) -> Card | None:
    """Open the virtual lease behind `fd`, which stays the caller's. `None` for any other fd."""
    file = find_lessee(fd)
    if file is None:
        return None
    with file.hardware.timeline.lock:
        return Descriptor(file) if file in file.hardware.files else None
