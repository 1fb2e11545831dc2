"""What one plane's hardware cannot do, beyond the checks that every driver makes."""

from __future__ import annotations

import errno

from ..abi import invalid, refusal
from ..model.objects import Plane, State, is_scaled, scale_factors
from .state import AtomicState


def check_limits(commit: AtomicState, plane: Plane) -> None:
    """Refuse a plane's new state, or note that it needs a modeset."""
    objects, old, new = commit.hardware.objects, plane.state, commit.new[plane]
    if not new["FB_ID"]:
        return
    if is_scaled(new):
        _check_scaling(commit, plane)
    if plane.min_size != (1, 1):
        (width, height), (min_width, min_height) = _visible_size(commit, new), plane.min_size
        if width and height and (width < min_width or height < min_height):
            raise invalid(f"plane {plane.id} cannot be as small as {width}x{height}")
    if plane.resize_needs_modeset and old["FB_ID"]:
        framebuffers = objects[old["FB_ID"]], objects[new["FB_ID"]]
        layouts = {(each.fourcc, each.extents[0].pitch) for each in framebuffers}
        if len(layouts) > 1 or _visible_size(commit, old) != _visible_size(commit, new):
            commit.modesets.add(objects[new["CRTC_ID"]])


def _check_scaling(commit: AtomicState, plane: Plane) -> None:
    limits = commit.hardware.options.scaling if plane.scaling is None else plane.scaling
    if isinstance(limits, int):
        if not limits:
            raise refusal(errno.ERANGE, f"plane {plane.id} cannot scale")
    elif not all(limits[0] <= factor <= limits[1] for factor in scale_factors(commit.new[plane])):
        raise refusal(errno.ERANGE, f"plane {plane.id} scales only by {limits[0]} to {limits[1]}")


def _visible_size(commit: AtomicState, state: State) -> tuple[int, int]:
    """Return the size of the part of a plane that is within its CRTC's new mode."""
    mode = commit.mode_of(commit.state_of(commit.hardware.objects[state["CRTC_ID"]]))
    if mode is None:
        return 0, 0
    x, y = state["CRTC_X"], state["CRTC_Y"]
    width = min(x + state["CRTC_W"], mode.hdisplay) - max(x, 0)
    height = min(y + state["CRTC_H"], mode.vdisplay) - max(y, 0)
    return max(width, 0), max(height, 0)
