"""Finding the JSON of a dump among other text, and mending what other programs did to it."""

from __future__ import annotations

import json
import re
from itertools import count
from typing import Any

from ...errors import InvalidArgumentError
from ...uapi import constants as c

_DEEPEST = 32
_CONTAINERS = {dict, list}
_MOST_DOCUMENTS = 256
# Either an object at the start of a line, or one that begins as only a dump does.
_START = re.compile(r'^[ \t]*(?=\{\s*["}])|(?=\{\s*"/dev/)|(?<=[\]`>])(?=\{\s*"driver")', re.M)
_LIKE_A_DUMP = re.compile(r'\{\s*"(?:/dev/|driver"|connectors")')
# jq 1.6 and JavaScript keep every number as a float, which rounds the limits of 64 bits.
_ROUNDED = {
    **dict.fromkeys(("18446744073709552000", "18446744073709551616"), 2**64 - 1),
    "9223372036854776000": 2**63 - 1,
    "-9223372036854776000": -(2**63),
}
_ROUNDED_MODIFIER = re.compile(r'"modifier":\s*\d{17}')


def find_json(text: str, name: str) -> tuple[dict[str, Any], str] | None:
    """Return the cards by their nodes, and what the user should know of them.

    Several runs of drm_info are joined. Raises `InvalidArgumentError`.
    """
    cards: dict[str, Any] = {}
    decoder = _decoder_for(text)
    is_found, end = False, 0
    for _ in range(_MOST_DOCUMENTS):
        start = _START.search(text, end)
        if start is None:
            break
        try:
            value, end = _decode(decoder, text, start.end(), name)
        except json.JSONDecodeError as error:
            if _LIKE_A_DUMP.match(text, start.end()):
                raise _explain(error, name) from None
            end = error.pos + 1
            continue
        if _is_card(value):
            node = next(node for n in count() if (node := f"/dev/dri/card{n}") not in cards)
            value = {node: value}
        # Alone in the file, an object is taken for a dump, so that an error can say what is amiss.
        is_alone = not (text[: start.end()].strip() or text[end:].strip())
        if is_alone or any(key.startswith("/dev/") or _is_card(value[key]) for key in value):
            is_found = True
            cards |= value
    if not is_found:
        return None
    is_rounded = "18446744073709552000" in text and _ROUNDED_MODIFIER.search(text)
    return cards, "went through a program that rounded its modifiers" if is_rounded else ""


def _is_card(value: object) -> bool:
    return isinstance(value, dict) and "driver" in value and "connectors" in value


def _decoder_for(text: str) -> json.JSONDecoder:
    """The hooks make decoding several times slower, so each is there only if it is needed."""
    has_rounded = any(digits in text for digits in _ROUNDED)
    return json.JSONDecoder(
        object_hook=_from_drmdb if '"vsync_total"' in text or '"crtc":' in text else None,
        parse_int=(lambda digits: _ROUNDED.get(digits) or int(digits)) if has_rounded else None,
        parse_float=lambda digits: 2**64 - 1 if float(digits) == 2**64 else float(digits),
    )


def _decode(
    decoder: json.JSONDecoder, text: str, start: int, name: str
) -> tuple[dict[str, Any], int]:
    too_deep = InvalidArgumentError(f"{name} is nested more than {_DEEPEST} deep, which no dump is")
    try:
        value, end = decoder.raw_decode(text, start)
    except json.JSONDecodeError:
        raise
    except RecursionError:
        raise too_deep from None
    except ValueError:
        raise InvalidArgumentError(f"{name} has a number of absurd size") from None
    level = [value]
    for _ in range(_DEEPEST):
        inner = (each.values() if isinstance(each, dict) else each for each in level)
        level = [item for items in inner for item in items if type(item) in _CONTAINERS]
    if level:
        raise too_deep
    return value, end


def _from_drmdb(fields: dict[str, Any]) -> dict[str, Any]:
    """drmdb names some keys differently, and has a property's flags only in parts."""
    if "vsync_total" in fields:  # It is the start of the sync, but its value is mostly lost.
        fields.setdefault("vsync_start", fields["vsync_total"] or fields.get("vdisplay"))
    for key in "crtc", "fb":
        if type(fields.get(key)) is int:
            fields[f"{key}_id"] = fields.pop(key)
    if "raw_value" in fields and type(fields.get("type")) is int:
        flags = fields["type"] | c.MODE_PROP_ATOMIC * bool(fields.get("atomic"))
        fields.setdefault("flags", flags | c.MODE_PROP_IMMUTABLE * bool(fields.get("immutable")))
    return fields


def _explain(error: json.JSONDecodeError, name: str) -> InvalidArgumentError:
    is_cut = not error.doc[error.pos :].strip() or error.msg.startswith("Unterminated")
    problem = "the dump is cut short" if is_cut else error.msg.removesuffix(" at")
    return InvalidArgumentError(f"{name}, line {error.lineno}, column {error.colno}: {problem}")
