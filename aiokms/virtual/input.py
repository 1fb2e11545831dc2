"""The keyboard, mouse and touchscreen of a virtual card."""

from __future__ import annotations

import itertools
import math
import numbers
import os
from collections.abc import Callable
from contextlib import suppress

from ..errors import ClosedError, InvalidArgumentError, not_found
from ..uapi.input import BUTTONS, Button, Key, Leave, Position, Report, Scroll, Touch
from ..uapi.keys import KEYSYMS, MODIFIERS, modifier_of, typed, usually_repeats
from .driver.file import File
from .model.hardware import Hardware

Panel = Callable[[], tuple[int, int]]
"""Gives a display's width and height, which a change of mode may alter during a drag."""

# The keyboard has the US layout.
_SHIFTED = dict(zip("`1234567890-=[]\\;',./", '~!@#$%^&*()_+{}|:"<>?', strict=True))
_UNSHIFTED = {shifted: plain for plain, shifted in _SHIFTED.items()}
_TEXTS = {
    "space": " ",
    "kp_add": "+",
    "kp_subtract": "-",
    "kp_multiply": "*",
    "kp_divide": "/",
    "kp_decimal": ".",
    **{f"kp_{digit}": str(digit) for digit in range(10)},
}


class Held:
    """A finger, button or key that is down. Leaving its `with` block releases it."""

    def __init__(
        self, end: Callable[[bool], None], move: Callable[[float, float], None] | None = None
    ) -> None:
        self._end, self._move = end, move
        self._is_down = True

    def move(self, x: float, y: float) -> None:
        """Drag to this pixel of the panel."""
        if self._move is None:
            raise InvalidArgumentError("a key cannot be moved")
        if not self._is_down:
            raise ClosedError("it is no longer down: pass hold=True, and move before releasing")
        self._move(x, y)

    def release(self) -> None:
        self._finish(cancelled=False)

    def cancel(self) -> None:
        """End a touch as one that should have no effect. A button or key is just released."""
        self._finish(cancelled=True)

    def _finish(self, cancelled: bool) -> None:
        if self._is_down:
            self._is_down = False
            self._end(cancelled)

    def __enter__(self) -> Held:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()


class InputQueue:
    """Implements `InputSource`. It is among the `queues` until it is closed."""

    def __init__(self, file: File, queues: list[InputQueue]) -> None:
        self._file, self._queues = file, queues
        self._timeline = file.hardware.timeline
        self._reports: list[Report] = []
        self._fd = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        with self._timeline.lock:
            queues.append(self)

    def fileno(self) -> int:
        return self._fd

    def post(self, report: Report) -> None:
        if self._file.is_master:
            self._reports.append(report)
            self._timeline.note_aside("input")
            os.eventfd_write(self._fd, 1)

    def drain(self) -> list[Report]:
        with self._timeline.lock, suppress(BlockingIOError):
            os.eventfd_read(self._fd)
            self._timeline.note_aside("input read")
            reports, self._reports = self._reports, []
            return reports
        return []

    def set_active(self, active: bool) -> None:
        """There is nothing to let go of, and `post` sees for itself who is master."""

    def close(self) -> None:
        with self._timeline.lock:
            self._queues.remove(self)
            os.close(self._fd)


class Peripherals:
    """Any thread may call any method."""

    def __init__(self, hardware: Hardware) -> None:
        self._lock, self._now_ns = hardware.timeline.lock, hardware.timeline.now_ns
        self._queues: list[InputQueue] = []
        self._fingers: set[int] = set()
        self._keys: set[str] = set()

    def open(self, file: File) -> InputQueue:
        return InputQueue(file, self._queues)

    def post(self, report: Report) -> None:
        with self._lock:
            for queue in self._queues:
                queue.post(report)

    def leave(self) -> None:
        self.post(Leave(self._now_ns()))

    def touch(self, x: float, y: float, panel: Panel, connector: str | None) -> Held:
        def move(x: float, y: float) -> None:
            self.post(Touch(self._now_ns(), finger, "move", *_fractions(x, y, panel)))

        def end(cancelled: bool) -> None:
            with self._lock:
                self._fingers.remove(finger)
                self.post(Touch(self._now_ns(), finger, "cancel" if cancelled else "up"))

        with self._lock:
            finger = next(n for n in itertools.count() if n not in self._fingers)
            self.post(Touch(self._now_ns(), finger, "down", *_fractions(x, y, panel), connector))
            self._fingers.add(finger)
        return Held(end, move)

    def point(self, x: float, y: float, panel: Panel) -> None:
        self.post(Position(self._now_ns(), *_fractions(x, y, panel)))

    def click(self, x: float, y: float, panel: Panel, button: str) -> Held:
        if button not in BUTTONS:
            raise not_found("button", button, BUTTONS)
        self.point(x, y, panel)
        self.post(Button(self._now_ns(), button, down=True))
        return Held(
            lambda _: self.post(Button(self._now_ns(), button, down=False)),
            lambda x, y: self.point(x, y, panel),
        )

    def scroll(self, x: float, y: float) -> None:
        if not (_is_number(x) and _is_number(y)):
            raise InvalidArgumentError(f"scrolling is by numbers of notches, not {x!r} and {y!r}")
        self.post(Scroll(self._now_ns(), float(x), float(y)))

    def press(self, chord: str) -> Held:
        def end(_: bool) -> None:
            for name in reversed(names):
                self._key(name, down=False)

        with self._lock:
            *modifiers, key = _parse_chord(chord)
            if key in self._keys:
                raise InvalidArgumentError(f"the key {key!r} is held already")
            names = [name for name in dict.fromkeys([*modifiers, key]) if name not in self._keys]
            for name in names:
                self._key(name, down=True)
        return Held(end)

    def _key(self, name: str, down: bool) -> None:
        with self._lock:
            self._keys ^= {name}
            modifiers = frozenset(filter(None, map(modifier_of, self._keys)))
            text = name if len(name) == 1 else _TEXTS.get(name, "")
            if "shift" in modifiers:
                text = _SHIFTED.get(name, text.upper())
            text = typed(text, modifiers) if down else ""
            self.post(Key(self._now_ns(), name, down, name, text, modifiers, usually_repeats(name)))


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and math.isfinite(value)


def _fractions(x: float, y: float, panel: Panel) -> tuple[float, float]:
    width, height = panel()
    if not (_is_number(x) and _is_number(y) and 0 <= x < width and 0 <= y < height):
        raise InvalidArgumentError(f"({x!r}, {y!r}) is no pixel of the {width}x{height} panel")
    return (int(x) + 0.5) / width, (int(y) + 0.5) / height


def _parse_chord(chord: object) -> list[str]:
    """The keys to press for such as "a", "?" or "ctrl+left", in order."""
    if not isinstance(chord, str):
        raise InvalidArgumentError(f"a key is a name such as 'a' or 'enter', not {chord!r}")
    names, key = [], chord
    while "+" in key[1:-1]:
        modifier, _, key = key.partition("+")
        if modifier.lower() not in MODIFIERS:
            raise not_found("modifier", modifier, MODIFIERS)
        names.append(f"left_{modifier.lower()}")
    key = {" ": "space", "\n": "enter", "\t": "tab"}.get(key, key)
    if len(key) == 1 and key.isprintable():
        plain = _UNSHIFTED.get(key, key.lower()[0])
        return [*names, key] if plain == key else [*names, "left_shift", plain]
    name = f"left_{key.lower()}" if key.lower() in MODIFIERS else key.lower()
    if name not in KEYSYMS:
        raise not_found("key", key, KEYSYMS)
    return [*names, name]
