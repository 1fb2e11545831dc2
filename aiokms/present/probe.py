"""Reading what a card has and shows. These functions can sleep in the kernel."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from operator import attrgetter
from pathlib import Path

from ..kms.display import Display
from ..kms.framebuffer import Framebuffer
from ..kms.hdr import HdrMetadata
from ..kms.mode import Mode
from ..kms.objects import Connector, Crtc
from ..kms.plane import Plane
from ..kms.properties import value_of
from ..kms.queries import read_crtc
from ..session.hotplug import unless_gone
from ..session.parts import DeviceParts
from ..uapi.structs import drm_mode_modeinfo
from .config import ConnectorInfo, CrtcInfo, OutputConfig, Topology
from .hdr import find_obstacle
from .scene import Scene

_PANEL_ROTATIONS = {"Upside Down": 180, "Left Side Up": 90, "Right Side Up": 270}
_TIMINGS = attrgetter(
    *("clock", "hdisplay", "hsync_start", "hsync_end", "htotal", "hskew"),
    *("vdisplay", "vsync_start", "vsync_end", "vtotal", "vscan"),
)
_ASPECT_RATIO_FLAGS = 0xF << 19


def read_topology(
    parts: DeviceParts, displays: Mapping[Connector, Display], hdr: HdrMetadata | None
) -> Topology:
    connectors = {}
    for connector, display in displays.items():
        if display.usable:
            with unless_gone():
                connectors[connector] = _read_connector(parts, connector, hdr)
    primaries = [plane for plane in parts.objects.planes if plane.type == "primary"]
    crtcs = {crtc: _read_crtc(parts, crtc, primaries) for crtc in parts.objects.crtcs}
    return Topology(displays, connectors, crtcs)


def _read_connector(
    parts: DeviceParts, connector: Connector, hdr: HdrMetadata | None
) -> ConnectorInfo:
    # As for the console, `rotate=` on the kernel's command line adds to the panel's own turn.
    rotation = _PANEL_ROTATIONS.get(value_of(connector, "panel orientation"), 0)
    if parts.file.path.startswith("/dev/"):
        with suppress(OSError):
            rotation += pinned_rotation(Path("/proc/cmdline").read_text(), connector.name)
    return ConnectorInfo(
        connector.crtc,
        connector.possible_crtcs,
        rotation % 360,
        bool(value_of(connector, "non-desktop")),
        bool(value_of(connector, "vrr_capable")),
        None if hdr is None else find_obstacle(connector, hdr),
    )


def pinned_rotation(command_line: str, connector_name: str) -> int:
    """The rotation in an option like `video=DSI-1:800x480,rotate=180`, counter-clockwise."""
    options = re.findall(r"(?:^|\s)video=(\S+)", command_line)
    named = [each for each in options if each.partition(":")[0] == connector_name]
    for_all = [each for each in options if ":" not in each]
    for option in (named or for_all)[-1:]:
        if found := re.search(r"[:,]rotate=(90|180|270)\b", f",{option}"):
            return int(found[1])
    return 0


def _read_crtc(parts: DeviceParts, crtc: Crtc, primaries: Sequence[Plane]) -> CrtcInfo:
    # The legacy calls use the primary plane that is as far down the list as the CRTC.
    own = primaries[crtc.index : crtc.index + 1]
    usable = [plane for plane in primaries if crtc in plane.possible_crtcs]
    usable.sort(
        key=lambda plane: (plane.crtc is not crtc, plane.crtc is not None, plane not in own)
    )
    return CrtcInfo(
        crtc.mode is not None,
        {plane: plane.formats for plane in usable},
        "VRR_ENABLED" in crtc.properties,
        _user_vrr(parts, crtc),
    )


def _user_vrr(parts: DeviceParts, crtc: Crtc) -> bool | None:
    raw = parts.user_changes.options_of(crtc).get("VRR_ENABLED")
    return None if raw is None else bool(raw)


def user_has_changed(parts: DeviceParts, config: OutputConfig) -> bool:
    """Whether the app itself has put the display to sleep, or switched variable refresh."""
    is_asleep = config.connector in parts.user_changes.asleep
    return is_asleep or _user_vrr(parts, config.crtc) not in (None, config.vrr)


def looks_taken(parts: DeviceParts, config: OutputConfig, scenes: Sequence[Scene]) -> bool:
    """Whether somebody has changed the mode, replaced our picture or switched off our planes.

    The screen should show one of `scenes`. With none, we have not shown anything yet.
    """
    state = read_crtc(parts.file, config.crtc.id)
    if not state.mode_valid or _timings(state.mode) != _timings(config.mode):
        return True
    if not scenes:
        return False
    # Where CRTCs share primary planes, the CRTC's own need not be the one that we use.
    if not (_is_ours(parts, state.fb_id) or _is_ours(parts, config.plane.framebuffer_id)):
        return True
    planes = set.intersection(*({each.plane for each in scene.planes} for scene in scenes))
    return not all(plane.framebuffer_id for plane in planes)


def looks_woken(parts: DeviceParts, config: OutputConfig) -> bool:
    """Whether the console has lit a display that should be asleep."""
    state = read_crtc(parts.file, config.crtc.id)
    return bool(state.mode_valid and state.fb_id) and not _is_ours(parts, state.fb_id)


def _is_ours(parts: DeviceParts, framebuffer_id: int | None) -> bool:
    """Any framebuffer of this program will do, since the app may use `crtc.page_flip`."""
    resources = parts.file.resources
    return any(isinstance(each, Framebuffer) and each.id == framebuffer_id for each in resources)


def _timings(mode: Mode | drm_mode_modeinfo) -> object:
    # The kernel may add or drop the flags for the aspect ratio.
    return _TIMINGS(mode), int(mode.flags) & ~_ASPECT_RATIO_FLAGS


def is_lit(config: OutputConfig) -> bool:
    crtc, mode = config.crtc, config.crtc.mode
    is_on = mode is not None and _timings(mode) == _timings(config.mode) and crtc.active
    return is_on and config.connector.crtc is crtc
