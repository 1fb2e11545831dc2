"""Turning reports into events: where the pointer is, and what is held. This module does no I/O."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal, NamedTuple

from ..uapi.input import Button, Key, Leave, Motion, Position, Report, Scroll, Touch
from .events import InputEvent, KeyEvent, PointerEvent, TouchEvent

_REPEAT_DELAY_NS = 500_000_000
_REPEAT_INTERVAL_NS = 40_000_000

Place = tuple[float, float]
"""Fractions of the frame's width and height, so that a change of mode keeps the place."""


class View(NamedTuple):
    """How frames lie on a display."""

    connector: str
    size: tuple[int, int]
    rotation: int

    def from_panel(self, x: float, y: float) -> Place:
        for _ in range(self.rotation // 90):
            x, y = 1 - y, x
        return _inside(x, y)

    def pixel(self, place: Place) -> tuple[int, int]:
        (x, y), (width, height) = place, self.size
        return min(int(x * width), width - 1), min(int(y * height), height - 1)


def _inside(x: float, y: float) -> Place:
    return min(max(x, 0), 1), min(max(y, 0), 1)


class Tracker:
    """Whatever it is told, each "down" that it gives has one end, and each end had a "down"."""

    def __init__(self) -> None:
        self.next_repeat: KeyEvent | None = None
        """The event that is due at its own timestamp, unless a report comes first."""
        self._keys: dict[int | str, KeyEvent] = {}
        self._buttons: frozenset[str] = frozenset()
        self._touches: dict[int, Place] = {}
        self._pointer: Place = 0.5, 0.5

    def take(self, report: Report, view: View) -> list[InputEvent]:
        match report:
            case Key():
                return self._key(report)
            case Touch():
                return self._touch(report, view)
            case Button():
                return self._button(report, view)
            case Motion(time_ns, dx, dy):
                (x, y), (width, height) = self._pointer, view.size
                return self._move(time_ns, _inside(x + dx / width, y + dy / height), view)
            case Position(time_ns, x, y):
                return self._move(time_ns, view.from_panel(x, y), view)
            case Scroll(time_ns, x, y):
                event = self._pointer_event(time_ns, "scroll", view)
                return [replace(event, scroll_x=x, scroll_y=y)] if x or y else []
            case Leave(time_ns):
                return self._release_all(time_ns, view)

    def repeat(self, now_ns: int) -> KeyEvent:
        """Take `next_repeat`. Those that a busy loop has missed are skipped."""
        event = self.next_repeat
        assert event is not None
        wait_ns = _REPEAT_INTERVAL_NS - (now_ns - event.timestamp_ns) % _REPEAT_INTERVAL_NS
        self.next_repeat = replace(event, timestamp_ns=now_ns + wait_ns)
        return event

    def _key(self, key: Key) -> list[InputEvent]:
        if key.down == (key.id in self._keys):
            return []
        if key.down:
            event = KeyEvent(key.time_ns, "down", key.name, key.text, key.modifiers)
            self._keys[key.id] = event
            due = replace(event, timestamp_ns=key.time_ns + _REPEAT_DELAY_NS, phase="repeat")
            self.next_repeat = due if key.repeats else None
            return [event]
        name, repeating = self._keys.pop(key.id).name, self.next_repeat
        # With other modifiers, the text that it repeats would be wrong.
        if repeating and (repeating.name == name or repeating.modifiers != key.modifiers):
            self.next_repeat = None
        return [KeyEvent(key.time_ns, "up", name, "", key.modifiers)]

    def _touch(self, touch: Touch, view: View) -> list[InputEvent]:
        if touch.phase == "down":
            if touch.connector not in (None, view.connector):
                return []
        elif touch.id not in self._touches:
            return []
        if touch.phase in ("down", "move"):
            place = self._touches[touch.id] = view.from_panel(touch.x, touch.y)
        else:
            place = self._touches.pop(touch.id)
        return [TouchEvent(touch.time_ns, touch.phase, *view.pixel(place), touch.id)]

    def _button(self, button: Button, view: View) -> list[InputEvent]:
        if button.down == (button.name in self._buttons):
            return []
        self._buttons ^= {button.name}
        event = self._pointer_event(button.time_ns, "down" if button.down else "up", view)
        return [replace(event, button=button.name)]

    def _move(self, time_ns: int, place: Place, view: View) -> list[InputEvent]:
        self._pointer = place
        return [self._pointer_event(time_ns, "move", view)]

    def _pointer_event(
        self, time_ns: int, phase: Literal["move", "down", "up", "scroll"], view: View
    ) -> PointerEvent:
        return PointerEvent(time_ns, phase, *view.pixel(self._pointer), buttons=self._buttons)

    def _release_all(self, time_ns: int, view: View) -> list[InputEvent]:
        events: list[InputEvent] = [
            KeyEvent(time_ns, "up", each.name) for each in reversed(self._keys.values())
        ]
        self._keys, self.next_repeat = {}, None
        for name in sorted(self._buttons):
            events += self._button(Button(time_ns, name, down=False), view)
        for id in list(self._touches):
            events += self._touch(Touch(time_ns, id, "cancel"), view)
        return events
