"""What the atomic and the legacy way of driving an output have in common."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from ..kms.atomic import Settings, settings_of
from ..kms.file import DrmFile
from ..kms.objects import Crtc
from ..kms.properties import Property, encode_value
from ..kms.snapshot import Snapshot, switch_off
from ..kms.values import Raw
from ..pixels import Rect
from ..session.parts import DeviceParts
from .config import OutputConfig
from .hdr import signalling
from .scene import PlaneState, Scene

# Left as another program had them, these would tint our frames.
_NEUTRAL: dict[str, Any] = {
    "GAMMA_LUT": None,
    "DEGAMMA_LUT": None,
    "CTM": None,
    "BACKGROUND_COLOR": 0xFFFF << 48,
    "Colorspace": "Default",
    "HDR_OUTPUT_METADATA": None,
}


class Call(NamedTuple):
    """The ioctls of one flip. `send` takes the user data for its event."""

    send: Callable[[int], object]
    blocking: bool = False


Mover = Callable[[Sequence[PlaneState], int], None]
"""Flips to these planes' positions. It takes the user data for the event."""


class Modeset(NamedTuple):
    """Everything that a modeset needs, so that its thread reads no state that can change."""

    config: OutputConfig
    scene: Scene
    settings: Settings
    """For the colour, the signal and whatever else the connector and the CRTC have."""
    reset: bool
    """Switch the CRTC off first, even if the kernel thinks that the mode is set."""
    keep_splash: bool
    """If the mode is set already, leave the picture on screen until the first flip."""


class Backend(Protocol):
    """Drives an output from one modeset until the next."""

    def is_intact(self) -> bool:
        """Whether the modeset still holds. This can sleep in the kernel."""

    def accepts(self, scene: Scene, before: Scene | None) -> bool:
        """Whether a flip to this scene would work, as far as the driver can tell beforehand."""

    def set_planes(self, scene: Scene, before: Scene) -> None:
        """Show another scene, with no event. This sleeps in the kernel."""

    def flip(
        self,
        scene: Scene,
        before: Scene | None,
        damage: Sequence[Rect] | None,
        fence: int | None,
        new_picture: bool,
    ) -> Call:
        """`before` is what is on screen, or `None` for another program's picture."""

    def mover(self, scene: Scene) -> Mover | None:
        """A quick way to move the planes of a scene that is on screen, if there is one."""

    def tearing_flip(self, scene: Scene) -> Call: ...

    def note_result(self, result: object) -> None:
        """Take what a blocking call has returned."""


def wanted_settings(parts: DeviceParts, config: OutputConfig, saved: Snapshot) -> Settings:
    """The connector as it was found, with neutral colour, and then what this program has set."""
    settings: dict[Property, Raw] = dict(saved.options_of(config.connector))
    for owner in config.connector, config.crtc:
        for name, prop in owner.properties.items():
            if name in _NEUTRAL:
                settings[prop] = encode_value(prop, _NEUTRAL[name])
        for name, raw in parts.user_changes.options_of(owner).items():
            settings[owner.properties[name]] = raw
    if config.hdr is not None:
        settings |= settings_of(config.connector, signalling(config.connector, config.hdr))
    if vrr := config.crtc.properties.get("VRR_ENABLED"):
        settings[vrr] = int(config.vrr)
    return settings


def clear_the_way(modeset: Modeset) -> bool:
    """Switch off the CRTCs that hinder a modeset, and return whether there were any.

    Another master may have moved our connector or planes to them. The kernel neither leaves a
    CRTC on without a connector, nor moves a plane in one step.
    """
    config = modeset.config
    users = [config.plane, *(each.plane for each in modeset.scene.planes)]
    crtcs: set[Crtc | None] = {config.connector.crtc, *(each.crtc for each in users)}
    hindering = [crtc for crtc in crtcs if crtc is not None and crtc is not config.crtc]
    hindering += [config.crtc] * modeset.reset
    for crtc in hindering:
        switch_off(crtc)
    return bool(hindering)


def can_tear(file: DrmFile) -> bool:
    atomically = file.atomic and file.capability("ATOMIC_ASYNC_PAGE_FLIP")
    return bool(atomically or file.capability("ASYNC_PAGE_FLIP"))
