"""What a source of input reports through the seam. Times are on the card's clock."""

from __future__ import annotations

from typing import Literal, NamedTuple, Protocol, TypeAlias

TouchPhase = Literal["down", "move", "up", "cancel"]

BUTTONS = ("left", "right", "middle", "back", "forward")


class Key(NamedTuple):
    time_ns: int
    id: int | str
    """The same for a press and its release, even if the layout has changed in between."""
    down: bool
    name: str
    text: str
    modifiers: frozenset[str]
    repeats: bool


class Motion(NamedTuple):
    """A mouse has moved by so many pixels, in the directions that its user sees."""

    time_ns: int
    dx: float
    dy: float


class Position(NamedTuple):
    """The pointer is at this fraction of the width and height of the panel, as that is built."""

    time_ns: int
    x: float
    y: float


class Button(NamedTuple):
    time_ns: int
    name: str
    down: bool


class Scroll(NamedTuple):
    """In notches of a wheel, to the right and down."""

    time_ns: int
    x: float
    y: float


class Touch(NamedTuple):
    """Its place is like a `Position`, and means nothing once it ends."""

    time_ns: int
    id: int
    phase: TouchPhase
    x: float = 0
    y: float = 0
    connector: str | None = None
    """The display that the touchscreen lies on, where that is known."""


class Leave(NamedTuple):
    """Input now goes to another program, so what is held will report no release."""

    time_ns: int


Report: TypeAlias = Key | Motion | Position | Button | Scroll | Touch | Leave


class InputSource(Protocol):
    """An fd that turns readable when there are reports. Only `close` may block."""

    def fileno(self) -> int: ...

    def drain(self) -> list[Report]:
        """Take the reports, oldest first. An exception means that no more will come."""

    def set_active(self, active: bool) -> None:
        """Let go of the devices while another program has the display, or take them back."""

    def close(self) -> None: ...
