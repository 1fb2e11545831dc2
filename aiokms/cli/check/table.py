"""The rows that trials give, and the table that they make."""

from __future__ import annotations

import shutil
import textwrap
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

REPORT = "Run `aiokms check --json > board.json`, and attach that file to a bug report."

_INDENT = 20
_WIDTHS = 60, 100


class Row(NamedTuple):
    """Unless it fails, its text has no figure that differs from one run to the next.

    So the tables of two cards can be compared. Only the row for memory is an exception.
    """

    name: str
    verdict: Literal["ok", "note", "FAIL"]
    """A note tells of something that the driver lacks, and that aiokms works around."""
    text: str
    advice: str = ""


def draw(rows: Sequence[Row]) -> Iterator[str]:
    narrowest, widest = _WIDTHS
    width = min(max(shutil.get_terminal_size().columns, narrowest), widest) - _INDENT
    for row in rows:
        start = f"{row.verdict:6}{row.name}"
        for paragraph in row.text.splitlines() + [f"What to do: {row.advice}"] * bool(row.advice):
            for line in textwrap.wrap(paragraph, width, break_on_hyphens=False):
                yield start.ljust(_INDENT) + line
                start = ""
