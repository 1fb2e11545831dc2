"""Reading the tables that `modetest` prints. Each kind of row has a shape of its own."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

from ....uapi import constants as c
from ...model.modes import Timing
from . import modes
from .draft import STATUSES, Draft, Json, type_code
from .table_property import FIELD, PropertyReader, read_fourcc

_ENCODER = re.compile(r"(\d+) (\d+) (\D.*) 0x([0-9a-f]{8}) 0x([0-9a-f]{8})")
_CONNECTOR = re.compile(
    r"(\d+) (\d+) (connected|disconnected|unknown) (.+?)(?:-(\d+))? (\d+)x(\d+) (\d+)([\d, ]*)"
)
_CRTC = re.compile(r"(\d+) (\d+) \((\d+), ?(\d+)\) \((\d+)x(\d+)\)")
_PLANE = re.compile(r"(\d+) (\d+) (\d+) \d+, ?\d+ \d+, ?\d+ \d+(?: 0x([0-9a-f]{8}))?")
# Older versions print no index and no clock.
_MODE = re.compile(
    r"(?:# ?\d+ )?(?:(?P<name>\S.{0,31}?) )??(?P<rate>\d{1,5}(?:\.\d+)?) "
    r"(?P<numbers>[1-9]\d{0,4}(?: [1-9]\d{0,4}){7})(?: (?P<clock>\d{1,9}))?(?P<words> f.*)?"
)
_PROPERTY = re.compile(r"(\d+) (\S.{0,31}):")
_HEADING = re.compile(r"(?:Encoders|Connectors|CRTCs|Planes|Frame buffers):")
_FORMATS = re.compile(r"[A-Z0-9]{2,4}(?: [A-Z0-9]{2,4})*")
_OPENED = re.compile(
    r"opened device `(.*)` on driver `(.*)` \(version (\d+)\.(\d+)\.(\d+) at (.*)\)"
)
_TRIED = re.compile(r"trying to (?:open device|load module) '?([^' ]+?)'?\.\.\. ?(?:done|success)")


def read(lines: Sequence[str]) -> list[Draft]:
    """Runs on the same card are joined."""
    runs = [_Run()]
    for line in _mended(lines):
        node, driver = _card_named(line)
        if (node or driver or line in runs[-1].headings) and runs[-1].draft.things():
            runs.append(_Run())
        runs[-1].draft.node = node or runs[-1].draft.node
        runs[-1].draft.driver |= driver
        runs[-1].read(line)
    cards: list[Draft] = []
    for run in runs:
        draft = run.finish()
        card = next((each for each in reversed(cards) if each.agrees_with(draft)), None)
        if card is None:
            card = Draft(made_up=["the driver's capabilities and limits"])
            cards.append(card)
        card.node, card.driver = card.node or draft.node, draft.driver | card.driver
        card.absorb(draft)
        card.made_up += draft.made_up
    return cards


def _card_named(line: str) -> tuple[str, Json]:
    """The node and the driver, as far as a command line or modetest's greeting tells them."""
    if match := _OPENED.search(line):
        major, minor, patch = map(int, match.group(3, 4, 5))
        version = {"major": major, "minor": minor, "patch": patch, "date": match[6]}
        return "", {"name": match[2], "desc": match[1], "version": version}
    if match := _TRIED.search(line):
        return (match[1], {}) if match[1].startswith("/") else ("", {"name": match[1]})
    if "modetest " not in line:
        return "", {}
    node, name = re.search(r" -\w*D ?(/dev/[\w/]+)", line), re.search(r" -\w*M ?([\w-]+)", line)
    return node[1] if node else "", {"name": name[1]} if name else {}


def _is_row(line: str) -> bool:
    return any(row.fullmatch(line) for row in (_ENCODER, _CONNECTOR, _CRTC, _PLANE, _MODE))


def _mended(lines: Sequence[str]) -> Iterator[str]:
    """Join what a terminal or a mail program has broken."""
    last = ""
    for line in lines:
        goes_on = (
            (modes.goes_on_a_mode(line) and _MODE.fullmatch(last))
            or ("flags:" not in last and not _is_row(line) and _is_row(f"{last} {line}"))
            or (last.startswith("formats:") and _FORMATS.fullmatch(line))
            or (last.startswith(("enums:", "values:")) and "=" in line and not FIELD.match(line))
        )
        if goes_on and len(last) < 2048:
            last += " " + line
        else:
            yield last
            last = line
    yield last


class _Run:
    """Reads what one command printed."""

    def __init__(self) -> None:
        self.draft = Draft()
        self.headings: set[str] = set()
        self._thing: Json = {}
        self._property: PropertyReader | None = None

    def read(self, line: str) -> None:
        if _HEADING.fullmatch(line):
            self.headings.add(line)
            self._turn_to({})
        elif thing := self._read_row(line):
            self._turn_to(thing)
        elif match := _MODE.fullmatch(line):
            self._read_mode(match)
        elif line.startswith("formats:") and "formats" in self._thing:
            codes = filter(None, map(read_fourcc, line.split()[1:]))
            self._thing["formats"] = list(dict.fromkeys(codes))
        elif (match := _PROPERTY.fullmatch(line)) and "properties" in self._thing:
            self._turn_to(self._thing)
            self._property = PropertyReader(int(match[1]), match[2])
        elif self._property:
            self._property.read(line)

    def finish(self) -> Draft:
        self._turn_to({})
        return self.draft

    def _turn_to(self, thing: Json) -> None:
        if self._property and (prop := self._property.finish()):
            self._thing["properties"].setdefault(self._property.name, prop)
        self._thing, self._property = thing, None

    def _read_row(self, line: str) -> Json | None:
        add = self.draft.add
        if row := _ENCODER.fullmatch(line):
            masks = {"possible_crtcs": int(row[4], 16), "possible_clones": int(row[5], 16)}
            kind = type_code(row[3], c.ENCODER_TYPES)
            return add("encoders", id=int(row[1]), crtc_id=int(row[2]), type=kind, **masks)
        if row := _CONNECTOR.fullmatch(line):
            return add(
                "connectors",
                id=int(row[1]),
                encoder_id=int(row[2]),
                status=STATUSES[row[3]],
                type=type_code(row[4], c.CONNECTOR_TYPES),
                type_id=row[5] and int(row[5]),
                phy_width=int(row[6]),
                phy_height=int(row[7]),
                count_modes=int(row[8]),
                encoders=[int(each) for each in re.findall(r"\d+", row[9])],
            )
        if row := _CRTC.fullmatch(line):
            id, fb_id, x, y, width, height = map(int, row.groups())
            return add("crtcs", id=id, fb_id=fb_id, x=x, y=y, size=(width, height))
        if row := _PLANE.fullmatch(line):
            id, crtc_id, fb_id = map(int, row.group(1, 2, 3))
            mask = int(row[4] or "0", 16)
            return add("planes", id=id, crtc_id=crtc_id, fb_id=fb_id, possible_crtcs=mask)
        return None

    def _read_mode(self, match: re.Match[str]) -> None:
        # A line without its flags was cut, perhaps in the middle of the clock.
        clock = int(match["clock"] or 0) if match["words"] else 0
        if not clock:
            self.draft.made_up.append("the modes' clocks")
        numbers = map(int, match["numbers"].split())
        words, rate = match["words"] or "", float(match["rate"]) or 60
        mode = modes.from_timings(match["name"] or "", numbers, words, clock, rate)
        if not match["words"] and Timing(**mode).problem():
            return
        if "modes" in self._thing:
            self._thing["modes"].append(mode)
        elif "mode" in self._thing:
            self._thing["mode"] = self._thing["mode"] or mode
