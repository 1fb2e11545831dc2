"""Choosing where and how to present: the connector, mode, CRTC, plane and format."""

from __future__ import annotations

import errno
from collections import Counter
from collections.abc import Collection, Set
from contextlib import suppress
from typing import NamedTuple

from ..errors import InvalidArgumentError, NoDisplayError, NotFoundError, UnsupportedError
from ..kms.atomic import REFUSALS
from ..kms.display import Display
from ..kms.mode import Mode, find_mode
from ..kms.objects import Connector, Crtc
from ..kms.plane import Plane
from ..kms.properties import KmsObject, value_of
from ..kms.table import table_of
from ..pixels import Format
from ..session.hotplug import Displays, best_connector

_FAVOURITE_FORMATS = ("XRGB8888", "XBGR8888", "ARGB8888", "ABGR8888", "RGB888", "BGR888", "RGB565")
_PANEL_ROTATIONS = {"Upside Down": 180, "Left Side Up": 90, "Right Side Up": 270}
_TRIES_PER_MODE = 2


class Wishes(NamedTuple):
    """What the user asked for. `None` leaves the choice to us."""

    connector: str | None
    mode: Mode | str | None
    format: Format | None
    rotation: int | None


class Output(NamedTuple):
    connector: Connector
    display: Display
    mode: Mode
    crtc: Crtc
    plane: Plane
    format: Format
    rotation: int

    @property
    def size(self) -> tuple[int, int]:
        """Of the picture as the user draws it."""
        width, height = self.mode.width, self.mode.height
        return (height, width) if self.rotation % 180 else (width, height)

    @property
    def objects(self) -> set[KmsObject]:
        return {self.connector, self.crtc, self.plane}


class Chooser:
    """Chooses again after each change. By then, a picture matters more than a wish."""

    def __init__(self, wishes: Wishes) -> None:
        self.wishes = wishes
        self._passed_over: set[Connector] = set()
        """Those that had a display while ours had one."""
        self._display: Display | None = None
        self._failures: Counter[Mode] = Counter()
        """Of the modes of `_display`."""

    def choose(self, displays: Displays, taken: Set[KmsObject], before: Output | None) -> Output:
        """`before` is the output until now. This sleeps in the kernel."""
        connector = self._choose_connector(displays, taken, before)
        display = displays[connector]
        if display != self._display:
            self._display, self._failures = display, Counter()
        if before and before.connector is connector and taken.isdisjoint(before.objects):
            crtc, plane = before.crtc, before.plane
        else:
            crtc, plane = _choose_crtc(connector, displays, taken)
        rotation = self.wishes.rotation
        if rotation is None:
            rotation = _PANEL_ROTATIONS.get(value_of(connector, "panel orientation"), 0)
        mode = _choose_mode(connector, display, self.wishes.mode, before)
        if before is not None and mode != before.mode:
            mode = self._step_down(mode, display, before.mode)
        format = _choose_format(plane, self.wishes)
        return Output(connector, display, mode, crtc, plane, format, rotation)

    def failed(self, output: Output, error: Exception) -> None:
        """Learn that an output could not be lit."""
        if getattr(error, "errno", None) in (*REFUSALS, errno.ENOMEM):
            self._failures[output.mode] += 1

    def _step_down(self, mode: Mode, display: Display, proven: Mode) -> Mode:
        """A new display may want more memory or bandwidth than the card has."""
        if self._failures[mode] < _TRIES_PER_MODE:
            return mode
        too_much = min(_area(m) for m, count in self._failures.items() if count >= _TRIES_PER_MODE)
        smaller = [each for each in display.modes if _area(each) < too_much]
        if not smaller:
            self._failures.clear()
            return mode
        return proven if proven in smaller else max(smaller, key=_area)

    def _choose_connector(
        self, displays: Displays, taken: Set[KmsObject], before: Output | None
    ) -> Connector:
        """Follow the cable to another socket, but do not jump to a screen that was there."""
        usable = {connector for connector, display in displays.items() if display.usable}
        name = self.wishes.connector
        if name is not None or before is None:
            self._passed_over = usable
            return _best_of(displays, name, taken)
        self._passed_over &= usable
        barred = taken | self._passed_over - {before.connector}
        ours = before.connector
        if ours not in usable or ours in taken:
            return _best_of(displays, None, barred)
        if displays[ours].status == "unknown":  # Perhaps nobody has been seeing it.
            best = _best_of(displays, None, barred)
            if displays[best].status == "connected":
                return best
        self._passed_over = usable
        return ours


def _area(mode: Mode) -> int:
    return mode.width * mode.height


def _best_of(displays: Displays, name: str | None, taken: Collection[object]) -> Connector:
    """Raises `NoDisplayError`, or `InvalidArgumentError` if the one named is in use."""
    wanted = {each: display for each, display in displays.items() if name in (None, each.name)}
    if name is not None and any(each in taken for each in wanted):
        raise InvalidArgumentError(f"{name} is in use by another presenter, or leased")
    connector = best_connector({each: wanted[each] for each in wanted if each not in taken})
    if connector is None:
        states = ", ".join(
            f"{each} is {'in use' if each in taken else display.status}"
            + " without modes" * (display.status != "disconnected" and not display.modes)
            for each, display in displays.items()
        )
        raise NoDisplayError(
            errno.ENXIO,
            f"no display on {name or 'any free connector'} ({states or 'there are none'}). "
            "`await device.wait_for_connector()` waits for one",
        )
    return connector


def _choose_mode(
    connector: Connector, display: Display, wish: Mode | str | None, before: Output | None
) -> Mode:
    if isinstance(wish, Mode):
        is_custom = before is None or (wish == before.mode and wish not in before.display.modes)
        if is_custom or wish in display.modes:
            return wish
    if wish is not None:
        with suppress(*[NotFoundError] * (before is not None)):
            return find_mode(display.modes, str(wish), connector.name)
    return min(display.modes, key=lambda mode: not mode.preferred)


def _choose_crtc(
    connector: Connector, displays: Displays, taken: Collection[KmsObject]
) -> tuple[Crtc, Plane]:
    table = table_of(connector)
    rivals = [c for c, display in displays.items() if display.usable and c is not connector]
    primaries = [each for each in table.planes if each.type == "primary"]

    def cost(crtc: Crtc) -> tuple[bool, bool, int]:
        # Its own, else one that lights nothing, and then the one that others need least.
        needed = sum(crtc in each.possible_crtcs for each in rivals if each not in taken)
        return crtc is not connector.crtc, crtc.mode is not None, needed

    for crtc in sorted(connector.possible_crtcs, key=cost):
        planes = [p for p in primaries if crtc in p.possible_crtcs and p.crtc in (crtc, None)]
        planes = [each for each in planes if each not in taken]
        if crtc not in taken and planes:
            # The legacy calls use the primary plane that is as far down the list as the CRTC.
            own = primaries[crtc.index : crtc.index + 1]
            return crtc, min(planes, key=lambda each: (each.crtc is not crtc, each not in own))
    raise UnsupportedError(
        f"no CRTC is free for {connector}: this card drives {len(table.crtcs)} at most, and "
        "those that fit are in use by presenters or leases"
    )


def _choose_format(plane: Plane, wishes: Wishes) -> Format:
    drawable = [each for each in plane.formats if each.is_rgb]
    if wishes.format is None and drawable:
        return next((Format.parse(f) for f in _FAVOURITE_FORMATS if f in drawable), drawable[0])
    if wishes.format is None:
        raise UnsupportedError(f"{plane} has no RGB format, only {', '.join(plane.formats)}")
    if wishes.format not in drawable:
        raise NotFoundError(
            f"frames cannot be {wishes.format} on this card; they can be {', '.join(drawable)}"
        )
    return wishes.format
