"""What `aiokms check` found on a card, and making the rebuilt card behave so.

Every finding may be missing, as when its trial failed. The card then behaves as without it.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from ...errors import InvalidArgumentError
from ...pixels import Format
from ...uapi import constants as c
from ..model.hardware import Hardware
from ..model.objects import Plane
from ..options import RATE_FACTORS
from .document import Node
from .values import LARGEST_SIDE

KEY = "aiokms_check"
"""The member of a card that holds the findings."""

_VBLANKS = {"counted": True, "none": False, "flips only": "flips only", "refused": "refused"}
_TIMESTAMPS = ("right", "zero", "wrong")
_ASYNC_FLIPS = ("absent", "refused", "waits", "tears", "buffer only")
_ASYNC_CAPABILITIES = {"legacy": "ASYNC_PAGE_FLIP", "atomic": "ATOMIC_ASYNC_PAGE_FLIP"}
_RATES = (0.001, 1_000_000)
_MOST_SCALING = 65536
_MOST_FORMATS = 1024
_LONGEST_MARGIN_NS = 10**9


def options_in(card: Node) -> dict[str, Any]:
    """The options of a card that behaves as found. Raises `InvalidArgumentError`."""
    found = card.get(KEY)
    options: dict[str, Any] = {}
    if (node := found.get("vblank")).present:
        options["vblank"] = _VBLANKS[node.choice(_VBLANKS)]
    if (node := found.get("timestamps")).present:
        options["zero_timestamps"] = node.choice(_TIMESTAMPS) == "zero"
    for name in "frame_counter", "needs_primary":
        if (node := found.get(name)).present:
            options[name] = node.flag()
    if (node := found.get("most_planes")).present:
        options["most_planes"] = node.number(least=1)
    return options | _pace(found)


def _pace(found: Node) -> dict[str, float]:
    options: dict[str, float] = {}
    rate, refreshes = found.get("refresh_hz"), found.get("refreshes_per_flip")
    if not (rate.present or refreshes.present):
        return options
    true_hz = mode_hz = found["mode_hz"].real(*_RATES)
    if rate.present:
        true_hz, (slowest, fastest) = rate.real(*_RATES), RATE_FACTORS
        options["rate_factor"] = min(max(true_hz / mode_hz, slowest), fastest)
    if (skipped := refreshes.number(least=1, default=1) - 1) > 0:
        # Just too long for a flip that is sent at a refresh to make an earlier one.
        margin_ns = round((skipped + 1 / 16) * 1e9 / true_hz)
        options["flip_margin_ns"] = min(margin_ns, _LONGEST_MARGIN_NS)
    return options


def apply(card: Node, hardware: Hardware, overridden: Collection[str]) -> None:
    """Play what no option can. The options that the user gave are in `overridden`, and win."""
    found = card.get(KEY)
    for call, capability in _ASYNC_CAPABILITIES.items():
        if (node := found.get("tearing").get(call)).present:
            behaviour = node.choice(_ASYNC_FLIPS)
            # drm_info's format lacks the atomic capability.
            hardware.capabilities[c.CAPABILITIES[capability]] = int(behaviour != "absent")
            if behaviour != "absent" and "async_flips" not in overridden:
                hardware.async_flips[call] = behaviour
    for node in found.get("planes").items():
        plane = node["id"].reference(hardware.objects, Plane)
        _limit(plane, node)
        if "scaling" in overridden:
            plane.scaling = None


def _limit(plane: Plane, node: Node) -> None:
    for each in node.get("refused_formats").items(_MOST_FORMATS):
        plane.layouts.discard((_format(each).fourcc, c.FORMAT_MOD_LINEAR))
    if (scaling := node.get("scaling")).present:
        plane.scaling = scaling["lowest"].real(0, 1), scaling["highest"].real(1, _MOST_SCALING)
    if (size := node.get("min_size")).present:
        width, height = (size[side].number(LARGEST_SIDE, least=1) for side in ("width", "height"))
        plane.min_size = width, height
    if (resizing := node.get("resize_needs_modeset")).present:
        plane.resize_needs_modeset = resizing.flag()


def _format(node: Node) -> Format:
    name = node.text()
    try:
        return Format(name)
    except InvalidArgumentError:
        raise node.error(f"no format is named {name[:40]!r}") from None
