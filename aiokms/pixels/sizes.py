"""The names that television has given to sizes, such as 1080p and 4K."""

from __future__ import annotations

import re

SIZE_NAME = r"\d{3,4}(?=\s*[ip])|[48]k|uhd|[fq]hd|full[ -]?hd"
"""A pattern. The "p" or "i" after a count of lines is not part of the match."""

_SIZES = {
    ("480",): [(720, 480), (640, 480)],
    ("576",): [(720, 576)],
    ("720",): [(1280, 720)],
    ("1080", "fhd", "fullhd"): [(1920, 1080)],
    ("1440", "qhd"): [(2560, 1440)],
    ("2160", "4k"): [(3840, 2160), (4096, 2160)],
    ("uhd",): [(3840, 2160)],
    ("4320", "8k"): [(7680, 4320)],
}


def sizes_named(name: str) -> list[tuple[int, int]]:
    """The sizes that a match of `SIZE_NAME` can mean, the usual one first."""
    plain = re.sub("[ -]", "", name.lower())
    return next((sizes for names, sizes in _SIZES.items() if plain in names), [])
