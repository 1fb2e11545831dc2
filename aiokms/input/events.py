"""The events of `Presenter.input`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, TypeAlias


@dataclass(frozen=True)
class KeyEvent:
    """A key went down or up, or repeats because it is held."""

    timestamp_ns: int
    """On the clock of the flips."""
    phase: Literal["down", "repeat", "up"]
    name: str
    """What the key types with no modifier, such as "a" or "7"; or else "enter", "left", "f1"."""
    text: str = ""
    """What it types now. Empty for a release, a shortcut, and keys such as Enter."""
    modifiers: frozenset[str] = frozenset()
    """Those of "shift", "ctrl", "alt" and "super" that are held."""


@dataclass(frozen=True)
class PointerEvent:
    """A mouse, a touchpad or a pen moved the pointer, used a button or scrolled."""

    timestamp_ns: int
    """On the clock of the flips."""
    phase: Literal["move", "down", "up", "scroll"]
    x: int
    """In the frame's pixels, and always inside it. So is `y`."""
    y: int
    button: str | None = None
    """The one that went down or up: "left", "right", "middle", "back" or "forward"."""
    buttons: frozenset[str] = frozenset()
    """All that are held after this event."""
    scroll_x: float = 0.0
    """In notches of a wheel, to the right. A touchpad gives fractions."""
    scroll_y: float = 0.0
    """Likewise, down."""


@dataclass(frozen=True)
class TouchEvent:
    """A finger came down on a touchscreen, moved, or left it."""

    timestamp_ns: int
    """On the clock of the flips."""
    phase: Literal["down", "move", "up", "cancel"]
    """A touch ends with "up", or with "cancel" if it should have no effect."""
    x: int
    """In the frame's pixels, and always inside it. So is `y`."""
    y: int
    id: int = 0
    """Tells apart the fingers that are down at once. A later touch may have the same."""


InputEvent: TypeAlias = KeyEvent | PointerEvent | TouchEvent
