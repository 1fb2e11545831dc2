"""Input devices that the kernel takes for real ones."""

import fcntl
import os
import struct
import subprocess
from pathlib import Path

SYN, KEY, REL, ABS = 0, 1, 2, 3
X, Y, HWHEEL, WHEEL = 0, 1, 6, 8
SLOT, MT_X, MT_Y, TRACKING_ID = 0x2F, 0x35, 0x36, 0x39
LEFT, RIGHT, TOOL_PEN, TOOL_FINGER, TOUCH, STYLUS = 0x110, 0x111, 0x140, 0x145, 0x14A, 0x14B
POINTER, DIRECT = 0, 1
SPAN = 4096
CODES = {
    **dict(zip("qwertyuiop", range(16, 26), strict=True)),
    **dict(zip("asdfghjkl;", range(30, 40), strict=True)),
    **dict(zip("zxcvbnm", range(44, 51), strict=True)),
    "escape": 1,
    "1": 2,
    "=": 13,
    "enter": 28,
    "ctrl": 29,
    "shift": 42,
    "alt": 56,
    "space": 57,
    "f1": 59,
    "f2": 60,
    "f12": 88,
    "kp_7": 71,
    "altgr": 100,
    "left": 105,
}

_CREATE, _SETUP, _ABS_SETUP, _GET_SYSNAME = 0x5501, 0x405C5503, 0x401C5504, 0x8040552C
_SET_EVBIT, _SET_PROPBIT = 0x40045564, 0x4004556E
_BUS_VIRTUAL, _UNITS_PER_MM = 6, 30


class Device:
    """Plugged in until it is closed. Making one waits for udev."""

    def __init__(self, keys=(), relative=(), absolute=(), properties=(), name="test device"):
        self._fd = fd = os.open("/dev/uinput", os.O_WRONLY)
        for kind, codes in (KEY, keys), (REL, relative), (ABS, absolute):
            for code in codes:
                fcntl.ioctl(fd, _SET_EVBIT, kind)
                fcntl.ioctl(fd, _SET_EVBIT + kind, code)
        for code in absolute:
            most = {SLOT: 4, TRACKING_ID: 65535}.get(code, SPAN - 1)
            fcntl.ioctl(fd, _ABS_SETUP, struct.pack("H6i", code, 0, 0, most, 0, 0, _UNITS_PER_MM))
        for each in properties:
            fcntl.ioctl(fd, _SET_PROPBIT, each)
        fcntl.ioctl(fd, _SETUP, struct.pack("4H80sI", _BUS_VIRTUAL, 1, 1, 1, name.encode(), 0))
        fcntl.ioctl(fd, _CREATE)
        folder = fcntl.ioctl(fd, _GET_SYSNAME, bytes(64)).partition(b"\0")[0].decode()
        (node,) = Path("/sys/class/input", folder).glob("event*")
        self.path = f"/dev/input/{node.name}"
        subprocess.run(["udevadm", "settle"], check=True)

    def send(self, *events):
        """Each is a type, a code and a value."""
        every = [*events, (SYN, 0, 0)]
        os.write(self._fd, b"".join(struct.pack("llHHi", 0, 0, *each) for each in every))

    def close(self):
        if self._fd >= 0:
            os.close(self._fd)
        self._fd = -1

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()


class Keyboard(Device):
    def __init__(self):
        super().__init__(keys=range(1, 128))

    def hold(self, *names, down=True):
        for name in names:
            self.send((KEY, CODES[name], down))

    def press(self, *chords):
        """Such as "a" or "shift+a", by where the keys are on a US keyboard."""
        for chord in chords:
            self.hold(*chord.split("+"))
            self.hold(*reversed(chord.split("+")), down=False)


class TouchDevice(Device):
    """A touchscreen, or a touchpad. Places are fractions of its width and height."""

    def __init__(self, pad=False, name="test device"):
        self._pad, self._down, self._count = pad, set(), 0
        keys = [TOUCH, TOOL_FINGER, LEFT] if pad else [TOUCH]
        axes = X, Y, SLOT, MT_X, MT_Y, TRACKING_ID
        super().__init__(keys, (), axes, [POINTER if pad else DIRECT], name)

    def put(self, slot, x, y):
        events = [(ABS, SLOT, slot)]
        if slot not in self._down:
            self._down.add(slot)
            self._count += 1
            events.append((ABS, TRACKING_ID, self._count))
        self._finish(*events, (ABS, MT_X, int(x * SPAN)), (ABS, MT_Y, int(y * SPAN)))

    def lift(self, slot):
        self._down.remove(slot)
        self._finish((ABS, SLOT, slot), (ABS, TRACKING_ID, -1))

    def _finish(self, *events):
        keys = [TOUCH, TOOL_FINGER] if self._pad else [TOUCH]
        self.send(*events, *((KEY, key, bool(self._down)) for key in keys))
