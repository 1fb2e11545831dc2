"""A card as far as a text has told of it, in the shape of drm_info's JSON."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any

from ....uapi import constants as c

Json = dict[str, Any]

STATUSES = {"connected": 1, "disconnected": 2, "unknown": 3}
PROPERTY_KINDS = {
    "range": c.MODE_PROP_RANGE,
    "srange": c.MODE_PROP_SIGNED_RANGE,
    "enum": c.MODE_PROP_ENUM,
    "bitmask": c.MODE_PROP_BITMASK,
    "blob": c.MODE_PROP_BLOB,
    "object": c.MODE_PROP_OBJECT,
}
_OTHER_SPELLINGS = {"displayport": "dp", "9pindin": "din", "tvdac": "tv"}
# What an object has until the text tells otherwise.
_BLANKS: dict[str, Json] = {
    "connectors": {"type": 0, "status": 1, "phy_width": 0, "phy_height": 0, "subpixel": 1},
    "encoders": {"type": 0, "crtc_id": 0, "possible_crtcs": 0, "possible_clones": 0},
    "crtcs": {"fb_id": 0, "x": 0, "y": 0, "mode": None},
    "planes": {"possible_crtcs": 0, "crtc_id": 0, "fb_id": 0, "fb": None},
}


@dataclass
class Draft:
    node: str = ""
    driver: Json = field(default_factory=dict)
    fb_size: Json = field(default_factory=dict)
    objects: dict[str, list[Json]] = field(default_factory=lambda: {kind: [] for kind in _BLANKS})
    made_up: list[str] = field(default_factory=list)
    """What the text lacks, in words for the user."""

    def add(self, kind: str, **fields: Any) -> Json:
        thing = {"id": 0, **_BLANKS[kind]}
        if kind == "connectors":
            thing |= {"encoder_id": 0, "encoders": [], "modes": []}
        if kind == "planes":
            thing["formats"] = []
        if kind != "encoders":
            thing["properties"] = {}
        self.objects[kind].append(thing)
        thing.update(fields)
        return thing

    def find(self, kind: str, id: int) -> Json | None:
        return next((thing for thing in self.objects[kind] if thing["id"] == id), None)

    def things(self) -> list[Json]:
        return [thing for things in self.objects.values() for thing in things]

    def modes(self) -> list[Json]:
        listed = [mode for each in self.objects["connectors"] for mode in each["modes"]]
        return listed + [crtc["mode"] for crtc in self.objects["crtcs"] if crtc["mode"]]

    def free_ids(self) -> Iterator[int]:
        """Ids above all that the text mentions."""
        used = [0]
        for thing in self.things():
            used += [thing["id"], thing.get("fb_id", 0), thing.get("crtc_id", 0)]
            used += thing.get("encoders", [])
            for prop in thing.get("properties", {}).values():
                is_id = prop["flags"] & (c.MODE_PROP_BLOB | c.MODE_PROP_OBJECT)
                used += [prop["id"], prop.get("raw_value", 0) if is_id else 0]
        return count(max(used) + 1)

    @property
    def tells_enough(self) -> bool:
        return any(thing["id"] for kind in ("connectors", "crtcs") for thing in self.objects[kind])

    def agrees_with(self, other: Draft) -> bool:
        """Whether both can be listings of one card."""
        told = [(self.node, other.node), (self.driver.get("name"), other.driver.get("name"))]
        for kind, things in other.objects.items():
            shared = [(known, each) for each in things if (known := self.find(kind, each["id"]))]
            if things and self.objects[kind] and not shared:
                return False
            told += [(known.get("type"), each.get("type")) for known, each in shared]
        return all(ours == theirs for ours, theirs in told if ours and theirs)

    def absorb(self, other: Draft) -> None:
        """Take from another listing of this card what this one lacks."""
        for kind, things in other.objects.items():
            for thing in things:
                if known := self.find(kind, thing["id"]):
                    _fill(known, thing)
                else:
                    self.objects[kind].append(thing)

    def json(self) -> Json:
        driver = {"name": "unknown", **self.driver}
        return {"driver": driver, "fb_size": self.fb_size or None, **self.objects}


def _fill(known: Json, other: Json) -> None:
    for key, value in other.items():
        if key == "properties":
            for name, prop in value.items():
                if "raw_value" not in known[key].get(name, ()):
                    known[key][name] = prop
                elif name == "EDID":
                    known[key][name]["data"] = known[key][name]["data"] or prop["data"]
        elif known.get(key) in (None, []):
            known[key] = value


def new_property(flags: int, id: int = 0, spec: Any = None) -> Json:
    """It counts only once it has a `raw_value`."""
    return {"id": id, "flags": flags, "spec": spec, "data": None}


def raw_value(thing: Json, name: str, default: int = 0) -> int:
    return int(thing["properties"].get(name, {}).get("raw_value", default))


def type_code(name: str, names: Sequence[str]) -> int:
    """The kernel's number for a type of connector or encoder. Each tool has its own spelling."""

    def plain(text: str) -> str:
        letters = "".join(filter(str.isalnum, text.lower()))
        return _OTHER_SPELLINGS.get(letters, letters)

    return next((code for code, each in enumerate(names) if plain(each) == plain(name)), 0)
