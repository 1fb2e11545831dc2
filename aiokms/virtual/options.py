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
MOST_ZPOS = 31
RATE_FACTORS = (0.01, 100)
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
    hdr: bool | None = None
    """Whether the made-up EDID says that it takes HDR. By default, if the card has `hdr=True`."""
    non_desktop: bool = False
    """Whether it is marked `non-desktop`, as a headset is. The console avoids such a display."""
    pinned: str | None = None
    """A mode as given by `video=` on the kernel's command line. The console uses it."""


@dataclass(frozen=True, kw_only=True)
class VirtualPlane:
    """A plane of a `VirtualCard`, for its options `overlays`, `primary` and `cursor`."""

    formats: Sequence[str] | None = None
    """By default the card's `formats`, and ARGB8888 for a cursor."""
    modifiers: Sequence[int] = (0,)
    """Each goes with every format. 0 is linear."""
    zpos: int | tuple[int, int] | Literal["any"] | None = "any"
    """A fixed place, a range, or "any". With `None`, no plane of the card has the property."""
    beneath: bool = False
    """Whether an overlay lies beneath the primary plane, unless its `zpos` is the higher."""
    alpha: bool = True
    """Whether it has the property `alpha`."""
    blend_modes: bool = True
    """Whether it has `pixel blend mode`. Without that, pixels count as premultiplied."""
    rotation: bool | None = None
    """Whether it turns and reflects. By default, as the card's option says."""
    scaling: bool | tuple[float, float] | None = None
    """Whether it scales, or the lowest and highest factor. By default, as the card does."""
    min_size: tuple[int, int] = (1, 1)
    """The least width and height of the part that is on screen."""
    resize_needs_modeset: bool = False
    """Whether its visible size, format and pitch can change only in a modeset."""
    color_properties: bool = True
    """Whether it has `COLOR_ENCODING` and `COLOR_RANGE`, if it has a YUV format."""

    def __post_init__(self) -> None:
        check_flags(self)
        if not (isinstance(self.modifiers, Sequence) and self.modifiers):
            raise InvalidArgumentError("modifiers is a list of numbers, with at least one")
        for modifier in self.modifiers:
            check_count("a modifier", modifier, 0, 2**64 - 1)
        if self.zpos not in (None, "any"):
            ends = self.zpos if isinstance(self.zpos, tuple) else (self.zpos, self.zpos)
            for end in ends:
                check_count("zpos", end, 0, MOST_ZPOS)
            check_range("zpos", ends, 0, MOST_ZPOS)
        if self.scaling not in (None, True, False):
            check_range("scaling", self.scaling, 0, 65536)
        _check_size("min_size", self.min_size)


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
    rate_factor: float = 1
    vrr: tuple[float, float] | None = None
    async_flips: bool | Literal["refused", "legacy only", "buffer only"] = False
    flip_targets: bool = False
    prefer_shadow: bool = False
    scaling: bool = False
    needs_primary: bool = False
    most_planes: int | None = None
    dirty_fb: bool = True
    close_fb: bool = True
    linux: Literal["6.12", "7.3"] = "6.12"
    color_pipeline: bool | Literal["refused"] = False
    sequence_ioctls: bool = True
    hotplug_notices: bool = True
    zero_timestamps: bool = False
    first_sequence: int = 0
    pitch_alignment: int = 1
    memory_limit: int | None = None

    formats: Sequence[str] | None = None
    primary: VirtualPlane | None = None
    overlays: int | Sequence[VirtualPlane] = 3
    cursor: bool | VirtualPlane = True
    rotation: bool = True
    writeback: bool = False
    clones: bool = False
    crtcs: int | None = None
    min_size: tuple[int, int] = (1, 1)
    hdr: bool = False

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> Options:
        known = [field.name for field in fields(cls)]
        for name in keywords:
            if name not in known:
                raise not_found("option", name, known, "a virtual card")
        return cls(**keywords)

    def __post_init__(self) -> None:
        check_flags(self)
        if self.time not in ("real", "auto", "manual"):
            raise not_found("kind of time", self.time, ("real", "auto", "manual"))
        if self.vblank not in (True, False, "flips only", "refused"):
            raise InvalidArgumentError('vblank must be True, False, "flips only" or "refused"')
        if self.async_flips not in (True, False, "refused", "legacy only", "buffer only"):
            raise InvalidArgumentError(
                'async_flips must be True, False, "refused", "legacy only" or "buffer only"'
            )
        if self.linux not in ("6.12", "7.3"):
            raise not_found("release of Linux to follow", self.linux, ("6.12", "7.3"))
        if self.color_pipeline not in (True, False, "refused"):
            raise InvalidArgumentError('color_pipeline must be True, False or "refused"')
        if self.vrr is not None:
            check_range("vrr", self.vrr, 1, 1000)
        check_count("flip_margin_ns", self.flip_margin_ns, 0, 10**9)
        factor, (slowest, fastest) = self.rate_factor, RATE_FACTORS
        if type(factor) not in (int, float) or not slowest <= factor <= fastest:
            raise InvalidArgumentError(
                f"rate_factor must be a number from {slowest} to {fastest}, not {factor!r}"
            )
        check_count("history", self.history)
        check_count("first_sequence", self.first_sequence)
        check_count("pitch_alignment", self.pitch_alignment, 1, 65536)
        _check_size("min_size", self.min_size)
        self._check_planes()
        if self.memory_limit is not None:
            check_count("memory_limit", self.memory_limit)
        if self.most_planes is not None:
            check_count("most_planes", self.most_planes, 1)
        if self.crtcs is not None:
            check_count("crtcs", self.crtcs, 1, 31)

    def _check_planes(self) -> None:
        overlays = self.overlays
        if isinstance(overlays, (list, tuple)):
            if not all(isinstance(each, VirtualPlane) for each in overlays):
                raise InvalidArgumentError("overlays is a number, or a list of VirtualPlane")
            overlays = len(overlays)
        check_count("overlays", overlays, 0, 30)
        if not isinstance(self.primary, (VirtualPlane, type(None))):
            raise InvalidArgumentError("the option primary is a VirtualPlane")
        if not isinstance(self.cursor, VirtualPlane) and self.cursor not in (True, False):
            raise InvalidArgumentError("the option cursor is True or False, or a VirtualPlane")


def check_flags(description: VirtualDisplay | VirtualPlane | Options) -> None:
    allowed = {"bool": (True, False), "bool | None": (True, False, None)}
    for field in fields(description):
        values = allowed.get(str(field.type))
        if values and getattr(description, field.name) not in values:
            raise InvalidArgumentError(f"the option {field.name} is True or False")


def _check_size(name: str, value: object) -> None:
    if not (isinstance(value, tuple) and len(value) == 2):
        raise InvalidArgumentError(f"{name} must be a pair (width, height), not {value!r}")
    for side in value:
        check_count(name, side, 1, 8192)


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
