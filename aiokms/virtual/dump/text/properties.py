"""Giving a text's objects the properties that every driver has, and all properties their ids."""

from __future__ import annotations

from collections.abc import Iterator

from ....uapi import constants as c
from ...abi import U64_MAX, signed
from ...driver.properties import standard_property
from ...model.objects import DESTINATION, PRIMARY, SOURCE, Property
from .draft import Draft, Json, new_property, raw_value

# modetest shows atomic properties only with -a. Nearly all drivers but these have them.
_NOT_ATOMIC = ("radeon", "gma500", "nouveau")
_UNKNOWN_SIDE = 64


def complete_properties(draft: Draft) -> None:
    is_evident = any("CRTC_ID" in thing.get("properties", ()) for thing in draft.things())
    is_likely = is_evident or draft.driver.get("name") not in _NOT_ATOMIC
    is_atomic = draft.driver.setdefault("client_caps", {}).setdefault("ATOMIC", is_likely)
    ids = draft.free_ids()
    for thing, values in _standard_values(draft, ids):
        for name, value in values.items():
            standard = standard_property(name)
            assert standard is not None
            if name in thing["properties"]:
                thing["properties"][name]["raw_value"] = value
            elif is_atomic or not standard.flags & c.MODE_PROP_ATOMIC:
                kind = "atomic" if standard.flags & c.MODE_PROP_ATOMIC else "standard"
                draft.made_up.append(f"{kind} properties")
                prop = new_property(standard.flags, spec=_spec(standard))
                thing["properties"][name] = prop | {"raw_value": value}
    for crtc in draft.objects["crtcs"]:
        if "MODE_ID" in crtc["properties"]:
            crtc["properties"]["MODE_ID"]["data"] = crtc["mode"]

    shared: dict[object, int] = {}
    for thing in draft.things():
        for name, prop in thing.get("properties", {}).items():
            # In the tree, properties that are alike are taken to be one.
            key = prop["id"] or (name, prop["flags"], repr(prop["spec"]))
            prop["id"] = shared[key] = shared.get(key) or prop["id"] or next(ids)
            if prop["flags"] & c.MODE_PROP_BLOB and prop["data"] and not prop["raw_value"]:
                prop["raw_value"] = next(ids)
            if name == "EDID" and prop["raw_value"] and not prop["data"]:
                draft.made_up.append("EDIDs")
            _add_derived_fields(prop)


def _standard_values(draft: Draft, ids: Iterator[int]) -> Iterator[tuple[Json, dict[str, int]]]:
    """Each object, with the values that agree with its legacy fields."""
    for connector in draft.objects["connectors"]:
        encoder = draft.find("encoders", connector["encoder_id"])
        power = raw_value(connector, "DPMS", 0 if encoder else 3)
        yield connector, {"DPMS": power, "CRTC_ID": encoder["crtc_id"] if encoder else 0}
    for crtc in draft.objects["crtcs"]:
        values = {"ACTIVE": 0, "MODE_ID": 0, "OUT_FENCE_PTR": 0}
        if crtc["mode"]:
            values["ACTIVE"] = raw_value(crtc, "ACTIVE", 1)
            values["MODE_ID"] = raw_value(crtc, "MODE_ID") or next(ids)
        yield crtc, values
    for plane in draft.objects["planes"]:
        kind, shown_on = plane.pop("type"), draft.find("crtcs", plane["crtc_id"])
        values = {"type": kind, "FB_ID": plane["fb_id"], "IN_FENCE_FD": -1}
        yield plane, values | {"CRTC_ID": plane["crtc_id"]} | _geometry(plane, kind, shown_on)


def _geometry(plane: Json, kind: int, crtc: Json | None) -> dict[str, int]:
    names = DESTINATION + SOURCE
    if all(name in plane["properties"] for name in names):
        return {}
    x = y = width = height = 0
    if crtc and kind == PRIMARY:
        x, y, width, height = crtc["x"], crtc["y"], *map(crtc["mode"].get, ("hdisplay", "vdisplay"))
    elif crtc:
        width, height = ((plane["fb"] or {}).get(key, _UNKNOWN_SIDE) for key in ("width", "height"))
    values = 0, 0, width, height, x << 16, y << 16, width << 16, height << 16
    return dict(zip(names, values, strict=True))


def _spec(prop: Property) -> object:
    if prop.labels:
        return [{"name": n, "value": v} for n, v in zip(prop.labels, prop.values, strict=True)]
    if prop.type == c.MODE_PROP_OBJECT:
        return prop.values[0]
    return {"min": prop.values[0], "max": prop.values[1]} if prop.values else None


def _add_derived_fields(prop: Json) -> None:
    """The rebuilding needs none of these, but other readers of drm_info's JSON do."""
    flags, raw = prop["flags"], prop["raw_value"] & U64_MAX
    kind = flags & Property.TYPE_FLAGS
    prop.update(
        type=kind,
        atomic=bool(flags & c.MODE_PROP_ATOMIC),
        immutable=bool(flags & c.MODE_PROP_IMMUTABLE),
        raw_value=raw,
        value={c.MODE_PROP_SIGNED_RANGE: signed(raw), c.MODE_PROP_BLOB: None}.get(kind, raw),
    )
