"""A dump's file, in any of its forms, and as it comes out of a terminal, a mail or a forum."""

from __future__ import annotations

import html
import json
import logging
import os
import re
from typing import NoReturn

from ...errors import InvalidArgumentError, NoDeviceError, not_found
from ..model.objects import CONNECTED
from . import findings
from .document import Node
from .json_form import find_json
from .text import find_text

_log = logging.getLogger("aiokms.virtual")

_MOST_BYTES = 16 << 20
_MOST_CARDS = 256
_COLOUR_OR_TITLE = re.compile(r"\x1b(?:\[[0-?]*[ -/]*[@-~]|\][^\a\x1b\n]*(?:\a|\x1b\\)|\(B)")
_HTML_BREAK = re.compile(r"<br ?/?>|</p>", re.IGNORECASE)
_HTML_TAG = re.compile(r"</?(?:a|p|pre|code|span|div)\b[^<>]{0,200}>", re.IGNORECASE)
# A mail's quotation marks, and a log's times.
_MARGIN = re.compile(r"^(?: ?>)+|^\[[\d .:-]{5,30}\]|^\d{4}-\d\d-\d\dT[\d:.]+Z", re.MULTILINE)
_TYPOGRAPHY = {"\xa0": " ", "\u201c": '"', "\u201d": '"', "\ufeff": "", "\0": ""}
_TELL_TOO_LITTLE = {
    "the output of kmsprint": r"(?:Connector|Crtc|Plane) \d+ \(\d+\)",
    "the kernel's state from debugfs": r"(?:plane|crtc|connector)\[\d+\]:|\[(?:CRTC|CONNECTOR):\d",
}
_CURE = "make a dump with `drm_info -j` or `aiokms info --json`"


class Dump(os.PathLike[str]):
    """A file that has been read. In place of its path, it builds cards with no further reading.

    Raises `NoDeviceError` if the file cannot be read, and `InvalidArgumentError`.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        text = _as_printed(_read(path))
        self._name = name = os.fsdecode(path)
        found, remark = find_json(text, name) or find_text(text) or _refuse(text, name)
        document = Node(found, name)
        # drm_info has written null for a card that it could not read.
        self.cards = {node: card for node, card in document.members(_MOST_CARDS) if card.present}
        """By their nodes' paths."""
        if not self.cards:
            raise document.error("there is no card in it: could drm_info open /dev/dri/card*?")
        if remark:
            _log.warning("%s %s. For the exact card, %s", name, remark, _CURE)

    def __fspath__(self) -> str:
        return self._name

    def pick(self, wanted: str | None) -> tuple[str, Node]:
        """Find a card by its node or driver, and return its node too.

        The one that `aiokms check` tried comes first, and then one with a display.
        """
        cards = self.cards
        if isinstance(wanted, str) and wanted in cards:
            return wanted, cards[wanted]
        names = {
            node: (node, os.path.basename(node), card["driver"]["name"].text())
            for node, card in cards.items()
        }
        fitting = [
            (node, card)
            for node, card in cards.items()
            if wanted is None or str(wanted).strip().casefold() in map(str.casefold, names[node])
        ]
        if not fitting:
            known = (name for each in names.values() for name in each[1:])
            raise not_found("card", wanted, known, self._name)
        return max(fitting, key=lambda each: _merit(each[1]))


def _merit(card: Node) -> tuple[bool, bool, bool]:
    connectors = card.get("connectors").items()
    has_display = any(each["status"].value == CONNECTED for each in connectors)
    return card.get(findings.KEY).present, has_display, bool(connectors)


def _read(path: str | os.PathLike[str]) -> str:
    try:
        name = os.fsdecode(path)
        with open(path, "rb") as file:
            data = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise NoDeviceError(error.errno, f"cannot read the dump {name}: {error.strerror}") from None
    except (TypeError, ValueError):
        raise InvalidArgumentError(f"a dump is given by its path, not by {path!r:.60}") from None
    if len(data) > _MOST_BYTES:
        raise InvalidArgumentError(f"{name} is over {_MOST_BYTES >> 20} MiB, which no dump is")
    # drm_info passes on a driver's bytes as they are, so they need not be valid text.
    return data.decode(json.detect_encoding(data), "replace")


def _as_printed(text: str) -> str:
    """Undo what happened to the text on its way. Lines keep their numbers, except in HTML."""
    text = _COLOUR_OR_TITLE.sub("", re.sub(r"\r\r?\n|\r", "\n", text))
    if "&quot;" in text or "&nbsp;" in text or _HTML_BREAK.search(text):
        text = html.unescape(_HTML_TAG.sub("", _HTML_BREAK.sub("\n", text)))
    for fancy, plain in _TYPOGRAPHY.items():
        text = text.replace(fancy, plain)
    return _MARGIN.sub("", text)


def _refuse(text: str, name: str) -> NoReturn:
    for form, sign in _TELL_TOO_LITTLE.items():
        if re.search(sign, text):
            raise InvalidArgumentError(f"{name} is {form}, which tells too little: {_CURE}")
    raise InvalidArgumentError(
        f"{name} has no line that starts a JSON object, and no connector or CRTC"
        f" as drm_info and modetest print them: {_CURE}"
    )
