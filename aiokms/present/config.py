"""Choosing the connector, CRTC, plane, mode and format, from a probe. This module does no I/O."""

from __future__ import annotations

import errno
from collections import Counter
from collections.abc import Callable, Mapping, Set
from dataclasses import dataclass
from typing import NamedTuple

from ..errors import (
    InvalidArgumentError,
    NoDisplayError,
    NotFoundError,
    NotMasterError,
    UnsupportedError,
)
from ..kms.atomic import REFUSALS
from ..kms.display import Display
from ..kms.hdr import HdrMetadata
from ..kms.mode import Mode, find_mode
from ..kms.objects import Connector, Crtc
from ..kms.plane import Plane
from ..kms.properties import KmsObject
from ..pixels import Format
from ..uapi.constants import MODE_TYPE_USERDEF
from .hdr import deep_formats

_FAVOURITE_FORMATS = ("XRGB8888", "XBGR8888", "ARGB8888", "ABGR8888", "RGB888", "BGR888", "RGB565")
_TRIES_PER_MODE = 2


class OutputRequest(NamedTuple):
    """What the user asked for. `None` leaves the choice to us."""

    connector: str | None = None
    mode: Mode | str | None = None
    format: Format | None = None
    rotation: int | None = None
    vrr: bool = False
    hdr: HdrMetadata | None = None
    buffers: int = 2
    shadow: bool | None = None
    last_resorts: frozenset[str] = frozenset()
    """Connectors to choose only if no other has a display."""


class ConnectorInfo(NamedTuple):
    crtc: Crtc | None
    possible_crtcs: tuple[Crtc, ...]
    rotation: int
    """How the panel is mounted."""
    non_desktop: bool
    vrr_capable: bool
    hdr_obstacle: str | None
    """What stands in the way of the HDR that was requested."""


class CrtcInfo(NamedTuple):
    is_lit: bool
    primaries: Mapping[Plane, tuple[Format, ...]]
    """The primary planes that it could use, best first, with their formats."""
    has_vrr: bool
    user_vrr: bool | None
    """What this program has set `VRR_ENABLED` to, if anything."""


class Topology(NamedTuple):
    """The result of a probe. `connectors` has only those with a display."""

    displays: Mapping[Connector, Display]
    connectors: Mapping[Connector, ConnectorInfo]
    crtcs: Mapping[Crtc, CrtcInfo]


class OutputConfig(NamedTuple):
    connector: Connector
    display: Display
    mode: Mode
    crtc: Crtc
    plane: Plane
    format: Format
    rotation: int
    vrr: bool
    hdr: HdrMetadata | None

    @property
    def size(self) -> tuple[int, int]:
        """Of the picture as the user draws it."""
        width, height = self.mode.width, self.mode.height
        return (height, width) if self.rotation % 180 else (width, height)

    @property
    def objects(self) -> frozenset[KmsObject]:
        return frozenset({self.connector, self.crtc, self.plane})


@dataclass
class Trial:
    """A mode that the app wants to change to."""

    mode: Mode
    as_requested: Mode | str
    has_ended: bool = False
    error: Exception | None = None


class ConfigChooser:
    """The first choice meets the request or raises. Later ones fall back to what a display has."""

    def __init__(self, request: OutputRequest) -> None:
        self.request = request
        self.choice: OutputConfig | None = None
        self.can_step_down = False
        """Whether `choice` has failed, and a smaller mode would do."""
        self._trial: Trial | None = None
        self._bystanders: set[Connector] = set()
        """Connectors that were already connected beside ours. Never move to these."""
        self._display: Display | None = None
        self._failures: Counter[Mode] = Counter()
        """How often each mode of `_display` could not be set."""

    def resolve_connector(self, find: Callable[[str], Connector]) -> None:
        """Replace the connectors' names as they were typed by the kernel's spelling."""
        names = frozenset(find(each).name for each in self.request.last_resorts)
        self.request = self.request._replace(last_resorts=names)
        if self.request.connector is not None:
            self.request = self.request._replace(connector=find(self.request.connector).name)

    def may_want(self, connector: Connector) -> bool:
        return self.request.connector in (None, connector.name)

    def begin_trial(self, mode: Mode, as_requested: Mode | str) -> Trial:
        """The next choices have this mode, until it has been set or has failed."""
        self._trial = Trial(mode, as_requested)
        return self._trial

    def withdraw(self, trial: Trial) -> bool:
        """Return whether it was still going on."""
        was_running = self._trial is trial
        self._trial = None if was_running else self._trial
        return was_running

    def _end_trial(self, error: Exception | None) -> Trial | None:
        trial = self._trial
        if trial is None or self.choice is None or self.choice.mode != trial.mode:
            return None
        trial.has_ended, trial.error, self._trial = True, error, None
        return trial

    def forget_choice(self) -> None:
        self.choice, self.can_step_down = None, False

    def choose(
        self, topology: Topology, taken: Set[KmsObject], before: OutputConfig | None
    ) -> OutputConfig:
        """Raises `NoDisplayError`. `before` is the configuration until now."""
        request = self.request
        connector = self._choose_connector(topology, taken, before)
        display, info = topology.displays[connector], topology.connectors[connector]
        if display != self._display:
            self._display, self._failures = display, Counter()
        crtc, plane = _choose_crtc(topology, connector, taken, before)
        mode = _choose_mode(connector, display, request.mode, before)
        if (trial := self._trial) and isinstance(trial.as_requested, str):
            try:  # The display may be another by now.
                trial.mode = find_mode(display.modes, trial.as_requested, connector.name)
            except NotFoundError as error:
                trial.has_ended, trial.error, self._trial = True, error, None
        if self._trial is not None:
            mode = self._trial.mode
        elif before is None or mode != before.mode:
            mode = self._step_down(mode, display, before.mode if before else None)
        formats = topology.crtcs[crtc].primaries[plane]
        format = _choose_format(plane, formats, request)
        hdr = _choose_hdr(request, info, format, is_first=before is None)
        rotation = info.rotation if request.rotation is None else request.rotation
        can_vary = info.vrr_capable and topology.crtcs[crtc].has_vrr
        if request.vrr and not can_vary and before is None:
            lacking = f"the display on {connector}" if topology.crtcs[crtc].has_vrr else str(crtc)
            raise UnsupportedError(f"{lacking} has no variable refresh rate: leave out vrr=True")
        user_vrr = topology.crtcs[crtc].user_vrr
        vrr = can_vary and (request.vrr if user_vrr is None else user_vrr)
        self.choice = OutputConfig(
            connector, display, mode, crtc, plane, format, rotation, vrr, hdr
        )
        return self.choice

    def is_affected(self, config: OutputConfig, displays: Mapping[Connector, Display]) -> bool:
        """Learn of a hotplug, and return whether it could change the choice."""
        if displays.get(config.connector) != config.display or config.display.status == "unknown":
            return True
        self._bystanders = {connector for connector, each in displays.items() if each.usable}
        return False

    def note_success(self) -> None:
        """Learn that `choice` is on screen."""
        if trial := self._end_trial(None):
            self.request = self.request._replace(mode=trial.as_requested)
            self._failures.clear()

    def note_failure(self, error: Exception) -> bool:
        """Learn that `choice` could not be set. Return whether it was only a trial."""
        if not isinstance(error, NotMasterError) and self._end_trial(error):
            return True
        if self.choice is not None and getattr(error, "errno", None) in (*REFUSALS, errno.ENOMEM):
            failed, modes = self.choice.mode, self.choice.display.modes
            self._failures[failed] += 1
            has_smaller = any(_area(mode) < _area(failed) for mode in modes)
            self.can_step_down = has_smaller and self.request.mode is None
        return False

    def _step_down(self, mode: Mode, display: Display, proven: Mode | None) -> Mode:
        """A display may want more memory or bandwidth than the card has."""
        if self._failures[mode] < _TRIES_PER_MODE:
            return mode
        too_much = min(_area(m) for m, count in self._failures.items() if count >= _TRIES_PER_MODE)
        smaller = [each for each in display.modes if _area(each) < too_much]
        if not smaller:
            self._failures.clear()
            return mode
        return proven if proven is not None and proven in smaller else max(smaller, key=_area)

    def _choose_connector(
        self, topology: Topology, taken: Set[KmsObject], before: OutputConfig | None
    ) -> Connector:
        """Follow the cable to another socket, but do not jump to a screen that was there."""
        usable, name = set(topology.connectors), self.request.connector
        if name is not None or before is None:
            self._bystanders = usable
            return _best_connector(topology, name, taken, self.request.last_resorts)
        self._bystanders &= usable
        ours = before.connector
        barred = taken | self._bystanders - {ours}
        if ours not in usable or ours in taken:
            return _best_connector(topology, None, barred)
        if topology.displays[ours].status == "unknown":  # There may be no display on it at all.
            best = _best_connector(topology, None, barred)
            if topology.displays[best].status == "connected":
                return best
        self._bystanders = usable
        return ours


def _area(mode: Mode) -> int:
    return mode.width * mode.height


def _best_connector(
    topology: Topology,
    name: str | None,
    taken: Set[KmsObject],
    last_resorts: Set[str] = frozenset(),
) -> Connector:
    displays = topology.displays
    if name is not None and any(each.name == name and each in taken for each in displays):
        raise InvalidArgumentError(f"{name} is in use by another presenter, or leased")
    fitting = [
        connector
        for connector, info in topology.connectors.items()
        if connector not in taken and (connector.name == name if name else not info.non_desktop)
    ]
    if fitting:
        return min(
            fitting, key=lambda c: (displays[c].status != "connected", c.name in last_resorts)
        )

    def describe(connector: Connector) -> str:
        display, info = displays[connector], topology.connectors.get(connector)
        if connector in taken:
            return "in use"
        if info is not None and info.non_desktop:
            return "a headset or touch bar, which is used only when connector= names it"
        is_blank = display.status != "disconnected" and not display.modes
        return display.status + " without modes" * is_blank

    states = ", ".join(f"{each} is {describe(each)}" for each in displays) or "there are none"
    raise NoDisplayError(
        errno.ENXIO,
        f"no display on {name or 'any free connector'} ({states}). "
        "`await device.wait_for_connector()` waits for one",
    )


def _choose_mode(
    connector: Connector, display: Display, wanted: Mode | str | None, before: OutputConfig | None
) -> Mode:
    if isinstance(wanted, Mode):
        is_custom = before is None or (wanted == before.mode and wanted not in before.display.modes)
        if is_custom or wanted in display.modes:
            return wanted
    if wanted is not None:
        try:
            return find_mode(display.modes, str(wanted), connector.name)
        except NotFoundError:
            # After a hotplug, fall back to another mode if the requested one is unavailable.
            if before is None:
                raise
    return default_mode(display)


def default_mode(display: Display) -> Mode:
    # The kernel marks a mode that `video=` on its command line asks for.
    return min(display.modes, key=lambda m: (not m.type & MODE_TYPE_USERDEF, not m.preferred))


def _choose_crtc(
    topology: Topology, connector: Connector, taken: Set[KmsObject], before: OutputConfig | None
) -> tuple[Crtc, Plane]:
    if (
        before is not None
        and before.connector is connector
        and taken.isdisjoint(before.objects)
        and before.plane in topology.crtcs[before.crtc].primaries
    ):
        return before.crtc, before.plane
    info = topology.connectors[connector]
    rivals = [i for c, i in topology.connectors.items() if c is not connector and c not in taken]

    def cost(crtc: Crtc) -> tuple[bool, bool, int]:
        # Prefer its own, then one that lights nothing, then the one that others need least.
        needed = sum(crtc in rival.possible_crtcs for rival in rivals)
        return crtc is not info.crtc, topology.crtcs[crtc].is_lit, needed

    for crtc in sorted(info.possible_crtcs, key=cost):
        planes = [plane for plane in topology.crtcs[crtc].primaries if plane not in taken]
        if crtc not in taken and planes:
            return crtc, planes[0]
    raise UnsupportedError(
        f"no CRTC is free for {connector}: this card drives {len(topology.crtcs)} at most, and "
        "those that fit are in use by presenters or leases"
    )


def _choose_format(plane: Plane, formats: tuple[Format, ...], request: OutputRequest) -> Format:
    drawable, wanted = [each for each in formats if each.is_rgb], request.format
    if wanted is None and request.hdr is not None and (deep := deep_formats(formats)):
        return deep[0]
    if wanted is None and drawable:
        return next((Format.parse(f) for f in _FAVOURITE_FORMATS if f in drawable), drawable[0])
    if wanted is None:
        raise UnsupportedError(f"{plane} has no RGB format, only {', '.join(formats)}")
    if wanted not in drawable:
        raise NotFoundError(
            f"frames cannot be {wanted} on this card; they can be {', '.join(drawable)}"
        )
    return wanted


def _choose_hdr(
    request: OutputRequest, info: ConnectorInfo, format: Format, is_first: bool
) -> HdrMetadata | None:
    obstacle = info.hdr_obstacle
    if request.hdr is not None and obstacle is None and not deep_formats([format]):
        whose = "the card's frames are at best" if request.format is None else "format= is"
        obstacle = f"{whose} {format}, which has fewer than 10 bits a channel"
    if obstacle is not None and is_first:
        raise UnsupportedError(f"cannot show HDR: {obstacle}")
    return None if obstacle else request.hdr
