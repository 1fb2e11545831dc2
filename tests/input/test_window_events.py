"""What an X server without a touchscreen or a full keyboard cannot send to the window."""

import subprocess
import sys

from aiokms.uapi.keys import KEYSYMS

# SDL belongs to one process, as the viewer's does.
PRELUDE = """
import os
os.environ.update(SDL_VIDEODRIVER="dummy", PYGAME_HIDE_SUPPORT_PROMPT="1")
import pygame
from aiokms.virtual.window.input import Translator

pygame.display.init()
translator = Translator()
window, picture = pygame.Rect(0, 0, 400, 100), pygame.Rect(100, 0, 200, 100)

def reports(kind, **fields):
    return list(translator.reports(pygame.event.Event(kind, fields), window, picture))
"""
NAMES = """
for scancode in range(1, 290):
    for key in scancode | 1 << 30, scancode:
        print(reports(pygame.KEYUP, key=key, scancode=scancode, mod=0)[0].name)
"""
FINGERS = """
for kind, finger in ("DOWN", 70), ("DOWN", 71), ("UP", 70), ("MOTION", 71), ("DOWN", 72):
    fields = dict(touch_id=1, finger_id=finger, x=0.375, y=0.5)
    (touch,) = reports(getattr(pygame, f"FINGER{kind}"), **fields)
    print(touch.phase, touch.id, touch.x, touch.y)
assert not reports(pygame.MOUSEBUTTONDOWN, button=1, touch=True)
"""


def lines_of(program):
    command = [sys.executable, "-X", "utf8", "-c", PRELUDE + program]
    return subprocess.check_output(command, encoding="utf-8").splitlines()


def test_the_window_has_every_name_of_a_key():
    assert set(KEYSYMS) - set(lines_of(NAMES)) == set()


def test_fingers_are_numbered_and_placed_in_the_picture():
    touches = "down 0", "down 1", "up 0", "move 1", "down 0"
    assert lines_of(FINGERS) == [f"{each} 0.25 0.5" for each in touches]
