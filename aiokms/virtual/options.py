"""How a virtual card is set up: its displays, and what its driver can do."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, Literal

from ..errors import InvalidArgumentError, not_found

DEFAULT_MODES = (
    *("1024x768@60", "1920x1080@60", "1920x1080@59.94", "1920x1080@50", "1280x720@60"),
    *("1280x720@59.94", "800x600@60", "640x480@60", "640x480@59.94", "320x240@60"),
)
STATUSES = {"connected": 1, "disconnected": 2, "unknown": 3}
ORIENTATIONS = ("Normal", "Upside Down", "Left Side Up", "Right Side Up")


@dataclass(frozen=True)
class VirtualDisplay:
    """A connector of a `VirtualCard`, and the monitor on it."""

    modes: str | Sequence[str] = DEFAULT_MODES
    """Such as "1280x720@59.94". The first is the preferred one."""
    _: KW_ONLY
    name: str | None = None
    """Such as "HDMI-A-1". By default "Virtual-1", "Virtual-2" and so on."""
    status: Literal["connected", "disconnected", "unknown"] = "connected"
    edid: bytes | None = None
    """By default a made-up one. Empty for none."""
    orientation: str | None = None
    """The `panel orientation`: "Normal", "Upside Down", "Left Side Up" or "Right Side Up"."""
    lit: bool = True
    """Whether the console is on it at the start."""
    vrr: tuple[float, float] | Literal[False] | None = None
    """The lowest and highest rate of variable refresh, in Hz. `False` clears `vrr_capable`."""


@dataclass(frozen=True)
class Options:
    """The keywords of `VirtualCard`. docs/virtual-card.md explains each."""

    time: Literal["real", "auto", "manual"] = "real"
    strict: bool = True
    history: int = 1024
    record_pictures: bool = False

    atomic: bool = True
    vblank: bool | Literal["flips only", "refused"] = True
    frame_counter: bool = True
    flip_margin_ns: int = 0
    vrr: tuple[float, float] | None = None
    async_flips: bool | Literal["refused", "legacy only", "buffer only"] = False
    flip_targets: bool = False
    prefer_shadow: bool = False
    scaling: bool = False
    needs_primary: bool = False
    dirty_fb: bool = True
    close_fb: bool = True
    sequence_ioctls: bool = True
    hotplug_notices: bool = True
    zero_timestamps: bool = False
    first_sequence: int = 0
    pitch_alignment: int = 1
    memory_limit: int | None = None

    formats: Sequence[str] | None = None
    overlays: int = 3
    cursor: bool = True
    rotation: bool = True
    writeback: bool = False
    clones: bool = False
    crtcs: int | None = None

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> Options:
        known = [field.name for field in fields(cls)]
        for name in keywords:
            if name not in known:
                raise not_found("option", name, known, "a virtual card")
        return cls(**keywords)

    def __post_init__(self) -> None:
        for field in fields(self):
            if field.type == "bool" and getattr(self, field.name) not in (True, False):
                raise InvalidArgumentError(f"the option {field.name} is True or False")
        if self.time not in ("real", "auto", "manual"):
            raise not_found("kind of time", self.time, ("real", "auto", "manual"))
        if self.vblank not in (True, False, "flips only", "refused"):
            raise InvalidArgumentError('vblank must be True, False, "flips only" or "refused"')
        if self.async_flips not in (True, False, "refused", "legacy only", "buffer only"):
            raise InvalidArgumentError(
                'async_flips must be True, False, "refused", "legacy only" or "buffer only"'
            )
        if self.vrr is not None:
            check_range("vrr", self.vrr, 1, 1000)
        check_count("flip_margin_ns", self.flip_margin_ns, 0, 10**9)
        check_count("history", self.history)
        check_count("first_sequence", self.first_sequence)
        check_count("pitch_alignment", self.pitch_alignment, 1, 65536)
        check_count("overlays", self.overlays, 0, 30)
        if self.memory_limit is not None:
            check_count("memory_limit", self.memory_limit)
        if self.crtcs is not None:
            check_count("crtcs", self.crtcs, 1, 31)


def check_range(name: str, value: object, least: float, most: float) -> None:
    match value:
        case (int() | float() as low, int() | float() as high) if least <= low <= high <= most:
            return
    raise InvalidArgumentError(
        f"{name} must be a pair (lowest, highest) of numbers from {least} to {most}, not {value!r}"
    )


def check_count(name: str, value: object, least: int = 0, most: int = 2**63 - 1) -> None:
    if not isinstance(value, int) or isinstance(value, bool) or not least <= value <= most:
        upper = "up" if most == 2**63 - 1 else f"to {most}"
        raise InvalidArgumentError(
            f"{name} must be a whole number from {least} {upper}, not {value!r}"
        )
