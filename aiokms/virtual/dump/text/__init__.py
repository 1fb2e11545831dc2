"""The text that `drm_info` and `modetest` print, turned into the JSON of `drm_info -j`.

People shorten such text, and it loses its tabs and indentation. So the readers know each line by
its words, and pass over those that they do not know. What is missing is then made up.
"""

from __future__ import annotations

from itertools import count

from . import drm_info, modetest
from .draft import Json
from .layout import complete_layout
from .properties import complete_properties

_LONGEST_LINE = 2048


def find_text(text: str) -> tuple[dict[str, Json], str] | None:
    """Return the cards by their nodes, and what the user should know of them."""
    lines = [" ".join(words) for line in text.split("\n") if (words := line.split())]
    lines = [line for line in lines if len(line) <= _LONGEST_LINE]
    tables = [draft for draft in modetest.read(lines) if draft.tells_enough]
    timings = [mode for draft in tables for mode in draft.modes()]
    trees = [draft for draft in drm_info.read(lines, timings) if draft.tells_enough]
    forms = ["drm_info"] * bool(trees) + ["modetest"] * bool(tables)
    drafts = list(trees)
    for table in tables:
        if tree := next((each for each in trees if each.agrees_with(table)), None):
            tree.absorb(table)
        else:
            drafts.append(table)
    if not drafts:
        return None

    cards: dict[str, Json] = {}
    named = {draft.node for draft in drafts}
    spare = (node for number in count() if (node := f"/dev/dri/card{number}") not in named)
    for draft in drafts:
        complete_layout(draft)
        complete_properties(draft)
        cards[draft.node if draft.node and draft.node not in cards else next(spare)] = draft.json()
    made_up = ", ".join(dict.fromkeys(each for draft in drafts for each in draft.made_up))
    return cards, f"is the text of {' and '.join(forms)}. What it lacks is made up: {made_up}"
