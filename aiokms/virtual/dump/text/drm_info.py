"""Reading the tree that `drm_info` prints."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

from ....uapi import constants as c
from . import modes
from .draft import STATUSES, Draft, Json, type_code
from .tree_property import read_detail, read_format, read_framebuffer, read_property

# The lines of the tree come in many encodings, and so does the sign between width and height.
_BRANCHES = re.compile(r'^[^A-Za-z0-9"]+')
_MODE = re.compile(r"(?:Mode: )?([1-9]\d{0,4})[^\d\s]{1,3}([1-9]\d{0,4})@(\d{1,5}[.,]\d+)(.*)")
_DRIVER = re.compile(r"Driver: (\S+) \((.*)\) version (\d+)\.(\d+)\.(\d+)(?: \((.*)\))?")
_OBJECT = re.compile(r"(Connector|Encoder|CRTC|Plane) (\d{1,3})")
_OF_COLOUR = re.compile(r"BYPASS|NEXT|SIZE|DATA|MULTIPLIER|\w*TYPE|LUT\w+")
_SUBPIXELS = ("unknown", "horizontal RGB", "horizontal BGR", "vertical RGB", "vertical BGR", "none")
_MASKS = {"crtcs": "possible_crtcs", "clones": "possible_clones"}
_NUMBERS = {"object id": "id", "fb id": "fb_id", "gamma size": "gamma_size"}


def read(lines: Sequence[str], timings: Sequence[Json]) -> list[Draft]:
    """`timings` are modes that another command has listed in full."""
    readers = [_Reader(timings)]
    for line in _mended(lines):
        if node := re.search(r"\bNode: (/\S+)$", line):
            readers.append(_Reader(timings, node[1]))
        elif _DRIVER.match(line) and readers[-1].draft.driver:
            readers.append(_Reader(timings))
        readers[-1].read(line)
    drafts: list[Draft] = []
    for draft in (reader.finish() for reader in readers):
        if known := next((each for each in drafts if each.node == draft.node != ""), None):
            known.absorb(draft)
        else:
            drafts.append(draft)
    return drafts


def _mended(lines: Sequence[str]) -> Iterator[str]:
    """Take the branches off, and join what a mail program has broken."""
    last = ""
    for line in lines:
        bare = _BRANCHES.sub("", line)
        if line.startswith("(0x") or (last.startswith('"') and _goes_on_a_property(last, line)):
            last += " " + line
        elif _MODE.match(last) and modes.goes_on_a_mode(bare):
            last += " " + bare
        else:
            yield last
            last = bare
    yield last


def _goes_on_a_property(last: str, line: str) -> bool:
    if not line.isascii() or line.startswith(('"', "?")) or len(last) > 2048:
        return False
    return not read_property(last) or bool(read_property(f"{last} {line}"))


class _Reader:
    """Reads the lines of one card."""

    def __init__(self, timings: Sequence[Json], node: str = "") -> None:
        self.draft = Draft(node, made_up=["the ids of properties"])
        self._timings = timings
        self._encoders: dict[int, Json] = {}
        self._kind = ""
        self._thing: Json = {}
        self._property: tuple[str, Json] | None = None

    def read(self, line: str) -> None:
        if match := _OBJECT.fullmatch(line):
            self._begin(match[1].lower() + "s", int(match[2]))
        elif line in ("Connectors", "Encoders", "CRTCs", "Planes"):
            self._kind = ""
        elif not self._kind:
            self._read_driver(line)
        elif match := _MODE.match(line):
            self._read_mode(match)
        elif line.startswith('"') and "properties" in self._thing:
            self._property = read_property(line) or ("", {})
            if self._property[0] and not self._is_of_a_colour_operation(self._property[0]):
                self._thing["properties"].setdefault(*self._property)
        elif self._property:
            read_detail(*self._property, line)
        elif self._kind == "planes" and (fourcc := read_format(line)):
            self._thing["formats"].append(fourcc)
        elif self._thing.get("fb_id") and not self._thing.get("formats"):
            self._thing["fb"] = read_framebuffer(self._thing.get("fb"), line)
        else:
            key, _, value = line.partition(": ")
            self._read_field(key.lower(), value)

    def _is_of_a_colour_operation(self, name: str) -> bool:
        """These stand below a plane's COLOR_PIPELINE, and only indentation tells where they end."""
        return "COLOR_PIPELINE" in self._thing["properties"] and bool(_OF_COLOUR.fullmatch(name))

    def _begin(self, kind: str, index: int) -> None:
        # Masks count CRTCs by their places, so those that were cut out must keep theirs.
        while kind == "crtcs" and len(self.draft.objects[kind]) < index:
            self.draft.add(kind)
        self._kind, self._thing, self._property = kind, self.draft.add(kind), None
        if kind == "encoders":
            self._encoders[index] = self._thing

    def _read_driver(self, line: str) -> None:
        driver = self.draft.driver
        if match := _DRIVER.match(line):
            major, minor, patch = map(int, match.group(3, 4, 5))
            version = {"major": major, "minor": minor, "patch": patch, "date": match[6] or "0"}
            driver.update(name=match[1], desc=match[2], version=version)
        elif match := re.fullmatch(r"DRM_CLIENT_CAP_(\w+) (not )?supported", line):
            driver.setdefault("client_caps", {})[match[1]] = not match[2]
        elif match := re.fullmatch(r"DRM_CAP_(\w+) (?:= (\d+)|not supported)", line):
            driver.setdefault("caps", {})[match[1]] = match[2] and int(match[2])
        elif match := re.fullmatch(r"(Width|Height): \[(\d+), (\d+)\]", line):
            side = match[1].lower()
            self.draft.fb_size |= {f"min_{side}": int(match[2]), f"max_{side}": int(match[3])}

    def _read_mode(self, match: re.Match[str]) -> None:
        rate = float(match[3].replace(",", "."))
        guess = modes.from_size(int(match[1]), int(match[2]), rate, match[4])
        mode = modes.with_true_timings(guess, self._timings) or guess
        if mode is guess:
            self.draft.made_up.append("the modes' timings")
        if self._kind == "crtcs":
            self._thing["mode"] = mode
        elif self._kind == "connectors" and not self._property:
            self._thing["modes"].append(mode)

    def _read_field(self, key: str, value: str) -> None:
        thing, numbers = self._thing, [int(each) for each in re.findall(r"\d+", value)]
        if key in _NUMBERS and numbers:
            thing[_NUMBERS[key]] = thing.get(_NUMBERS[key]) or numbers[0]
        elif key in _MASKS:
            thing[_MASKS[key]] = sum(1 << index for index in set(numbers) if index < 32)
        elif key == "type":
            names = c.ENCODER_TYPES if self._kind == "encoders" else c.CONNECTOR_TYPES
            thing["type"] = type_code(value, names)
        elif key == "status" and value in STATUSES:
            thing["status"] = STATUSES[value]
        elif key == "subpixel" and value in _SUBPIXELS:
            thing["subpixel"] = _SUBPIXELS.index(value) + 1
        elif key == "physical size" and len(numbers) == 2:
            thing["phy_width"], thing["phy_height"] = numbers
        elif key == "encoders":
            thing["encoders"] = numbers

    def finish(self) -> Draft:
        """The tree names a connector's encoders by their places in the list."""
        for connector in self.draft.objects["connectors"]:
            found = (self._encoders.get(index) for index in connector["encoders"])
            connector["encoders"] = [each["id"] for each in found if each and each["id"]]
        return self.draft
