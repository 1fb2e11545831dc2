"""The window's keys, mouse and touches, as reports. This runs in the viewer's process."""

from __future__ import annotations

import itertools
import time
from collections.abc import Iterator

import pygame

from ...uapi.input import Button, Key, Position, Report, Scroll, Touch, TouchPhase
from ...uapi.keys import typed, usually_repeats

# 4 and 5 are the wheel, which has an event of its own.
_BUTTONS = {1: "left", 2: "middle", 3: "right", 6: "back", 7: "forward"}
_BUTTON_EVENTS = pygame.MOUSEBUTTONDOWN, pygame.MOUSEBUTTONUP
_MODIFIERS = {
    "shift": pygame.KMOD_SHIFT,
    "ctrl": pygame.KMOD_CTRL,
    "alt": pygame.KMOD_ALT,
    "super": pygame.KMOD_GUI,
}
_TOUCH_PHASES: dict[int, TouchPhase] = {
    pygame.FINGERDOWN: "down",
    pygame.FINGERMOTION: "move",
    pygame.FINGERUP: "up",
}
# Where SDL's name for a key, in lower case, is not ours.
_NAMES = {
    "return": "enter",
    "pageup": "page_up",
    "pagedown": "page_down",
    "printscreen": "print",
    "capslock": "caps_lock",
    "numlock": "num_lock",
    "scrolllock": "scroll_lock",
    "left gui": "left_super",
    "right gui": "right_super",
    "application": "menu",
    "modeswitch": "right_alt",
    "volumeup": "volume_up",
    "volumedown": "volume_down",
    "audiomute": "mute",
    "audioplay": "play",
    "audiostop": "stop",
    "audioprev": "previous",
    "audionext": "next",
    "keypad .": "kp_decimal",
    "keypad +": "kp_add",
    "keypad -": "kp_subtract",
    "keypad *": "kp_multiply",
    "keypad /": "kp_divide",
}


class Translator:
    def __init__(self) -> None:
        self._fingers: dict[tuple[int, int], int] = {}

    def reports(
        self, event: pygame.event.Event, window: pygame.Rect, picture: pygame.Rect
    ) -> Iterator[Report]:
        """`picture` is the part of the window that shows the panel."""

        def on_panel(x: float, y: float) -> tuple[float, float]:
            return (x - picture.x) / picture.width, (y - picture.y) / picture.height

        now_ns = time.monotonic_ns()
        if event.type in (pygame.KEYDOWN, pygame.KEYUP):
            yield _key(now_ns, event)
        elif event.type in _TOUCH_PHASES:
            place = on_panel(event.x * window.width, event.y * window.height)
            yield Touch(now_ns, self._finger(event), _TOUCH_PHASES[event.type], *place)
        elif getattr(event, "touch", False):
            return  # SDL makes up a mouse for each touch.
        elif event.type == pygame.MOUSEMOTION:
            yield Position(now_ns, *on_panel(event.pos[0] + 0.5, event.pos[1] + 0.5))
        elif event.type == pygame.MOUSEWHEEL:
            yield Scroll(now_ns, event.precise_x, -event.precise_y)
        elif event.type in _BUTTON_EVENTS and event.button in _BUTTONS:
            yield Button(now_ns, _BUTTONS[event.button], event.type == pygame.MOUSEBUTTONDOWN)

    def _finger(self, event: pygame.event.Event) -> int:
        taken, finger = self._fingers.values(), (event.touch_id, event.finger_id)
        free = next(id for id in itertools.count() if id not in taken)
        if event.type == pygame.FINGERUP:
            return self._fingers.pop(finger, free)
        return self._fingers.setdefault(finger, free)


def _key(now_ns: int, event: pygame.event.Event) -> Key:
    theirs = pygame.key.name(event.key, use_compat=False).lower() or f"code {event.scancode}"
    name = _NAMES.get(theirs) or theirs.replace("keypad", "kp").replace(" ", "_")
    modifiers = frozenset(each for each, mask in _MODIFIERS.items() if event.mod & mask)
    down = event.type == pygame.KEYDOWN
    text = typed(event.unicode, modifiers) if down else ""
    return Key(now_ns, event.scancode, down, name, text, modifiers, usually_repeats(name))
