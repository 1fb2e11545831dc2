"""The names of the keys that type no character. Every source of input uses the same ones."""

from __future__ import annotations

MODIFIERS = ("shift", "ctrl", "alt", "super")

# Each has the X keysyms that layouts give the key when no modifier is held.
KEYSYMS: dict[str, tuple[int, ...]] = {
    "space": (0x20,),
    "backspace": (0xFF08,),
    "tab": (0xFF09,),
    "enter": (0xFF0D,),
    "pause": (0xFF13,),
    "scroll_lock": (0xFF14,),
    "escape": (0xFF1B,),
    "home": (0xFF50,),
    "left": (0xFF51,),
    "up": (0xFF52,),
    "right": (0xFF53,),
    "down": (0xFF54,),
    "page_up": (0xFF55,),
    "page_down": (0xFF56,),
    "end": (0xFF57,),
    "print": (0xFF61,),
    "insert": (0xFF63,),
    "menu": (0xFF67,),
    "num_lock": (0xFF7F,),
    "delete": (0xFFFF,),
    "left_shift": (0xFFE1,),
    "right_shift": (0xFFE2,),
    "left_ctrl": (0xFFE3,),
    "right_ctrl": (0xFFE4,),
    "caps_lock": (0xFFE5,),
    "left_alt": (0xFFE9,),
    "right_alt": (0xFFEA, 0xFE03),  # In many layouts it is AltGr.
    "left_super": (0xFFEB,),
    "right_super": (0xFFEC,),
    "volume_down": (0x1008FF11,),
    "mute": (0x1008FF12,),
    "volume_up": (0x1008FF13,),
    "play": (0x1008FF14,),
    "stop": (0x1008FF15,),
    "previous": (0x1008FF16,),
    "next": (0x1008FF17,),
    "power": (0x1008FF2A,),
    "kp_enter": (0xFF8D,),
    "kp_multiply": (0xFFAA,),
    "kp_add": (0xFFAB,),
    "kp_subtract": (0xFFAD,),
    "kp_divide": (0xFFAF,),
    "kp_decimal": (0xFFAE, 0xFF9F),
    # Without Num Lock, the keypad's digits are Insert, End, Down and so on.
    **{
        f"kp_{digit}": (0xFFB0 + digit, 0xFF00 + unlocked)
        for digit, unlocked in enumerate(b"\x9e\x9c\x99\x9b\x96\x9d\x98\x95\x97\x9a")
    },
    **{f"f{number}": (0xFFBD + number,) for number in range(1, 13)},
}


def modifier_of(name: str) -> str | None:
    """Such as "ctrl" for the key "left_ctrl"."""
    modifier = name.partition("_")[2]
    return modifier if modifier in MODIFIERS else None


def usually_repeats(name: str) -> bool:
    """For sources that have no layout to ask."""
    return modifier_of(name) is None and not name.endswith("_lock")


def typed(text: str, modifiers: frozenset[str]) -> str:
    """What belongs in a text field: neither control characters nor shortcuts."""
    is_control = any(each < " " or each == "\x7f" for each in text)
    return "" if is_control or modifiers - {"shift"} else text
