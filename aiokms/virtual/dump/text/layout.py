"""Making up the objects that a text lacks, and working out which is connected to which."""

from __future__ import annotations

from ....pixels import Format
from ....uapi import constants as c
from ...model.objects import CONNECTED, DISCONNECTED, OVERLAY, PRIMARY
from . import modes
from .draft import Draft, Json, raw_value, type_code

_USUAL_FORMATS = [Format(name).fourcc for name in ("XRGB8888", "ARGB8888", "RGB565")]
_USUAL_MODE = 1024, 768, 60
_MOST_CRTCS = 32


def complete_layout(draft: Draft) -> None:
    """Afterwards every object has an id, and the legacy fields tell all that is on screen."""
    layout = _Layout(draft)
    layout.complete_crtcs()
    layout.complete_connectors()
    layout.complete_encoders()
    layout.complete_routes()
    layout.complete_modes()
    layout.complete_planes()


class _Layout:
    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._ids = draft.free_ids()
        for kind in "connectors", "encoders", "planes":
            draft.objects[kind] = [thing for thing in draft.objects[kind] if thing["id"]]
        self._connectors, self._encoders, self._crtcs, self._planes = (
            draft.objects[kind] for kind in ("connectors", "encoders", "crtcs", "planes")
        )
        for thing in self._connectors + self._planes:
            thing["crtc_id"] = thing.get("crtc_id") or raw_value(thing, "CRTC_ID")

    def _make_up(self, kind: str, id: int = 0, **fields: object) -> Json:
        self._draft.made_up.append("CRTCs" if kind == "crtcs" else kind)
        return self._draft.add(kind, id=id or next(self._ids), **fields)

    def _is_taken(self, id: int) -> bool:
        """A number that was cut short can be any object's."""
        things = self._draft.things()
        properties = (prop for each in things for prop in each.get("properties", {}).values())
        return any(each["id"] == id for each in (*things, *properties))

    @property
    def _every_crtc(self) -> int:
        return (1 << len(self._crtcs)) - 1

    def _mask(self, crtc: Json) -> int:
        return 1 << self._crtcs.index(crtc)

    def complete_crtcs(self) -> None:
        for thing in self._encoders + self._connectors + self._planes:
            id = thing["crtc_id"]
            if id and not self._is_taken(id):
                self._place_crtc(id, thing.get("possible_crtcs") or -1)
            thing["crtc_id"] = id if id and self._draft.find("crtcs", id) else 0
        for crtc in self._crtcs:
            if not crtc["id"]:
                self._draft.made_up.append("CRTCs")
                crtc["id"] = next(self._ids)
        # Each display needs a CRTC, and each encoder one of those that it can use.
        shown = sum(each["status"] == CONNECTED for each in self._connectors)
        is_listed = "CRTCs" not in self._draft.made_up and self._crtcs
        lowest = [(m & -m).bit_length() for m in (e["possible_crtcs"] for e in self._encoders)]
        needed = max([1 if is_listed else shown, 1, *lowest])
        while len(self._crtcs) < min(needed, _MOST_CRTCS):
            self._make_up("crtcs")

    def _place_crtc(self, id: int, mask: int) -> None:
        """Make up a CRTC of which only the id is known, at a place that the mask allows."""
        for index in range(_MOST_CRTCS):
            if mask >> index & 1 and (index >= len(self._crtcs) or not self._crtcs[index]["id"]):
                while len(self._crtcs) <= index:
                    self._draft.add("crtcs")
                self._crtcs[index]["id"] = id
                self._draft.made_up.append("CRTCs")
                return

    def complete_connectors(self) -> None:
        if self._connectors:
            return
        lit = [crtc for crtc in self._crtcs if crtc["mode"] or crtc["fb_id"]]
        for crtc in lit or [{"id": 0}]:
            kind = type_code("Virtual", c.CONNECTOR_TYPES)
            self._make_up("connectors", type=kind, crtc_id=crtc["id"])

    def complete_encoders(self) -> None:
        for connector in self._connectors:
            for id in connector["encoders"]:
                if id and not self._is_taken(id):
                    self._make_up("encoders", id)
            known = [id for id in connector["encoders"] if self._draft.find("encoders", id)]
            connector["encoders"] = known or [self._make_up("encoders")["id"]]
        for index, encoder in enumerate(self._encoders[:32]):
            encoder["possible_crtcs"] = encoder["possible_crtcs"] or self._every_crtc
            if "encoders" in self._draft.made_up:
                encoder["possible_clones"] = 1 << index

    def complete_routes(self) -> None:
        """The tree tells a connector's CRTC, and modetest its encoder. Either may be all."""
        for connector in self._connectors:
            encoder = self._draft.find("encoders", connector["encoder_id"])
            connector["crtc_id"] = connector["crtc_id"] or (encoder["crtc_id"] if encoder else 0)
        claimed = {connector["crtc_id"] for connector in self._connectors}
        lit = [each for each in self._crtcs if each["mode"] or each["fb_id"]]
        unclaimed = [each for each in lit or self._crtcs if each["id"] not in claimed]
        busy: list[Json] = []
        for connector in sorted(self._connectors, key=lambda each: not each["encoder_id"]):
            crtc = self._draft.find("crtcs", connector.pop("crtc_id"))
            ids = [connector["encoder_id"]] if connector["encoder_id"] else connector["encoders"]
            routes = [
                (encoder, each)
                for each in ([crtc] if crtc else self._likely(connector, unclaimed))
                for encoder in self._encoders
                if encoder["id"] in ids and encoder["id"] in connector["encoders"]
                if encoder not in busy and encoder["possible_crtcs"] & self._mask(each)
            ]
            connector["encoder_id"] = 0
            for encoder, crtc in routes[:1]:
                connector["encoder_id"], encoder["crtc_id"] = encoder["id"], crtc["id"]
                unclaimed = [each for each in unclaimed if each is not crtc]
                busy.append(encoder)
        for encoder in self._encoders:
            encoder["crtc_id"] *= encoder in busy

    def _likely(self, connector: Json, crtcs: list[Json]) -> list[Json]:
        """The CRTCs that may drive the connector, first those in one of its modes."""
        is_told = "CRTC_ID" in connector["properties"] or "count_modes" in connector
        if not connector["encoder_id"]:
            is_dark = is_told or connector["status"] == DISCONNECTED
            crtcs = [] if is_dark else [crtc for crtc in crtcs if crtc["mode"]]
        return sorted(crtcs, key=lambda crtc: crtc["mode"] not in connector["modes"])

    def complete_modes(self) -> None:
        driven = {}
        for connector in self._connectors:
            encoder = self._draft.find("encoders", connector["encoder_id"])
            crtc = encoder and self._draft.find("crtcs", encoder["crtc_id"])
            # The tree lists properties after modes, so with them, an empty list is a true one.
            is_cut = connector.pop("count_modes", not connector["properties"])
            if is_cut and not connector["modes"] and connector["status"] != DISCONNECTED:
                self._draft.made_up.append("modes")
                connector["modes"] = [(crtc and crtc["mode"]) or modes.from_size(*_USUAL_MODE)]
            if crtc:
                driven[crtc["id"]] = connector["modes"] or [modes.from_size(*_USUAL_MODE)]
        for crtc in self._crtcs:
            size, listed = crtc.pop("size", None), driven.get(crtc["id"])
            if not listed:
                crtc.update(mode=None, fb_id=0)
            elif not crtc["mode"]:
                self._draft.made_up.append("the mode in use")
                fitting = (each for each in listed if (each["hdisplay"], each["vdisplay"]) == size)
                crtc["mode"] = next(fitting, listed[0])

    def complete_planes(self) -> None:
        """Afterwards each plane has its `type`."""
        for plane in self._planes:
            plane["possible_crtcs"] = plane["possible_crtcs"] or self._every_crtc
            plane["fb_id"] = plane["fb_id"] or raw_value(plane, "FB_ID")
            plane["type"] = raw_value(plane, "type", -1)
            # Without atomic properties, the tree tells a plane's framebuffer but not its CRTC.
            lit = [
                crtc["id"]
                for crtc in self._crtcs
                if crtc["mode"] and plane["possible_crtcs"] & self._mask(crtc)
                if plane["crtc_id"] in (0, crtc["id"])
            ]
            if lit and plane["fb_id"]:
                plane["crtc_id"] = lit[0]
            else:
                plane.update(crtc_id=0, fb_id=0, fb=None)
            if not plane["formats"]:
                self._draft.made_up.append("formats")
                plane["formats"] = _USUAL_FORMATS
        free = [plane for plane in self._planes if plane["type"] in (PRIMARY, -1)]
        # A CRTC that shows a primary plane has the first claim to it.
        in_use = {plane["crtc_id"] for plane in free}
        for crtc in sorted(self._crtcs, key=lambda each: each["id"] not in in_use):
            mask = self._mask(crtc)
            fitting = [plane for plane in free if plane["possible_crtcs"] & mask]
            fitting.sort(key=lambda each: (each["type"] != PRIMARY, each["crtc_id"] != crtc["id"]))
            if fitting:
                primary = fitting[0]
                free.remove(primary)
            else:
                primary = self._make_up("planes", possible_crtcs=mask, formats=_USUAL_FORMATS)
                if crtc["mode"]:
                    primary.update(crtc_id=crtc["id"], fb_id=crtc["fb_id"] or next(self._ids))
            primary["type"] = PRIMARY
            crtc["fb_id"] = primary["fb_id"] if primary["crtc_id"] == crtc["id"] else 0
        for plane in free:
            if plane["type"] == -1:
                plane["type"] = OVERLAY
