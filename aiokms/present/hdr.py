"""What HDR needs of a card and a display, and the properties that signal it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ..kms.hdr import HdrMetadata
from ..kms.objects import Connector
from ..pixels import Format

_COLORSPACE, _BITS = "BT2020_RGB", 10
_FORMATS = ("XRGB2101010", "XBGR2101010", "ARGB2101010", "ABGR2101010")


def find_obstacle(connector: Connector, metadata: HdrMetadata) -> str | None:
    """What the card or the display lacks, if anything. This can sleep in the kernel."""
    properties, edid = connector.properties, connector.edid
    if "HDR_OUTPUT_METADATA" not in properties:
        return f"the card cannot send HDR metadata on {connector}"
    if "Colorspace" not in properties or _COLORSPACE not in properties["Colorspace"].choices:
        return f"the card cannot send BT.2020 colour on {connector}"
    bits = properties["max bpc"].range if "max bpc" in properties else None
    if bits is not None and bits[1] < _BITS:
        return f"the card sends at most {bits[1]} bits a channel on {connector}"
    support = edid.hdr if edid else None
    if support is None:
        return f"the display on {connector} does not say that it takes HDR"
    if metadata.transfer not in support.transfers:
        known = ", ".join(sorted(support.transfers))
        return f"the display on {connector} does not take {metadata.transfer!r}, only {known}"
    return None if support.bt2020 else f"the display on {connector} does not take BT.2020 colour"


def deep_formats(formats: Sequence[Format]) -> list[Format]:
    """Those with at least 10 bits a channel, best first."""
    best = [Format.parse(name) for name in _FORMATS if name in formats]
    return best + [each for each in formats if each.is_rgb and each.bits_per_pixel == 64]


def signalling(connector: Connector, metadata: HdrMetadata) -> dict[str, Any]:
    values = {"Colorspace": _COLORSPACE, "HDR_OUTPUT_METADATA": bytes(metadata), "max bpc": _BITS}
    return {name: value for name, value in values.items() if name in connector.properties}
