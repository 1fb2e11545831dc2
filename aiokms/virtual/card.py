"""`VirtualCard`: the hardware, as a test sees it."""

from __future__ import annotations

import errno as errnos
import os
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InvalidArgumentError, NoDeviceError, UnsupportedError, not_found
from ..uapi.card import Card
from ..uapi.ioctls import Ioctl
from ..uapi.names import names_connector
from .clock.timeline import ManualTimeline
from .descriptor import Descriptor
from .driver.build import add_connector, build
from .driver.commit import shut_down
from .driver.console import light, show_console
from .driver.file import File
from .driver.monitors import make_monitor
from .driver.setting import set_everywhere
from .input import Held, Panel, Peripherals
from .model.faults import IoctlFault
from .model.hardware import Hardware, OpenFile
from .model.modes import parse_mode
from .model.objects import CONNECTED, DISCONNECTED, LINK_BAD, WRITEBACK, Connector
from .model.scanout import Scanout
from .options import DEFAULT_MODES, Options, VirtualDisplay, check_count
from .records import Allocations, VirtualFlip


def _as_display(display: VirtualDisplay | str) -> VirtualDisplay:
    return display if isinstance(display, VirtualDisplay) else VirtualDisplay([display])


def _tap(held: Held, hold: bool) -> Held:
    if not hold:
        held.release()
    return held


class VirtualCard:
    """A graphics card in this process, to pass to `open_device`. It needs no closing.

    Each display is a `VirtualDisplay`, or the text of its one mode. docs/virtual-card.md lists
    the options. A `connector` is a name such as "HDMI-A-1", and by default the first.
    Wrong arguments raise `InvalidArgumentError`. Any thread may call any method.
    """

    def __init__(self, *displays: VirtualDisplay | str, **options: Any) -> None:
        described = [_as_display(each) for each in displays or [VirtualDisplay()]]
        self._start(build(described, Options.from_keywords(options)))

    @classmethod
    def from_dump(
        cls, path: str | os.PathLike[str], card: str | None = None, **options: Any
    ) -> VirtualCard:
        """Rebuild a card from the output of `aiokms info --json`, `drm_info` or `modetest`.

        `card` picks one of several, by node or driver name. Raises `InvalidArgumentError`, which
        names the place in the file, or `NoDeviceError` if the file cannot be read.
        """
        from .dump import load

        self = cls.__new__(cls)
        self._start(load(path, card, options))
        return self

    def _start(self, hardware: Hardware) -> None:
        self._hardware = hardware
        self._peripherals = Peripherals(hardware)
        self._other_master: File | None = None
        self._former_master: OpenFile | None = None

    @contextmanager
    def _locked(self) -> Iterator[Hardware]:
        with self._hardware.timeline.lock:
            self._hardware.catch_up()
            try:
                yield self._hardware
            finally:
                self._hardware.rearm()

    def _connector(self, name: object) -> Connector:
        every = [each for each in self._hardware.connectors if each.type != WRITEBACK]
        present = [each for each in every if not each.removed]
        wanted = str(getattr(name, "name", name))
        for connector in present:
            if name is None or names_connector(wanted, connector.name, self._hardware.path):
                return connector
        raise not_found("connector", wanted, (each.name for each in present), "the virtual card")

    def _lit(self, name: object) -> tuple[Connector, Scanout | None]:
        """Return a connector, and its scanout if it is on. With no name, prefer one that is on."""
        hardware = self._hardware
        for connector in hardware.connectors if name is None else [self._connector(name)]:
            scanout = hardware.scanouts.get(hardware.objects.get(connector.state["CRTC_ID"]))  # type: ignore[arg-type]
            if scanout and scanout.scene.mode and connector.type != WRITEBACK:
                return connector, scanout
        return self._connector(name), None

    def open(self) -> Card:
        """Only for `open_device` to call. Raises `NoDeviceError` once the card is lost."""
        with self._locked() as hardware:
            if not hardware.is_present:
                raise NoDeviceError(errnos.ENODEV, "the virtual card is gone")
            return Descriptor(File(hardware), self._peripherals)

    def __repr__(self) -> str:
        hardware = self._hardware
        names = ", ".join(each.name for each in hardware.connectors if not each.removed)
        return f"<VirtualCard {hardware.driver[0]}: {names}; {hardware.options.time} time>"

    # Time

    def now_ns(self) -> int:
        """The time on the clock that stamps the card's events."""
        return self._hardware.timeline.now_ns()

    def advance(self, ns: int) -> None:
        """Let so much time pass. Raises `UnsupportedError` on a card in real time."""
        check_count("ns", ns, 0, 10**18)
        with self._locked() as hardware:
            if not isinstance(hardware.timeline, ManualTimeline):
                raise UnsupportedError('real time cannot be moved: pass time="manual" or "auto"')
            hardware.timeline.run_until(self.now_ns() + ns)

    def step(self, vblanks: int = 1, connector: str | None = None) -> None:
        """Advance to the n-th next vblank of a display, which must be on."""
        check_count("vblanks", vblanks, 1)
        with self._locked():
            found, scanout = self._lit(connector)
            if scanout is None or not scanout.counter.running:
                raise InvalidArgumentError(f"{found.name} is off and has no vblanks: use advance()")
            sequence, _ = scanout.counter.last(self.now_ns())
            self.advance(max(scanout.counter.time_of(sequence + vblanks) - self.now_ns(), 0))

    # Observing

    def screen(self, connector: str | None = None) -> Any:
        """What a display shows, as a (height, width, 3) RGB array. Black while it is off."""
        with self._locked():
            if scanout := self._lit(connector)[1]:
                return scanout.scene.picture()
            width, height = self._panel(connector)()
            return np.zeros((height, width, 3), np.uint8)

    @property
    def flips(self) -> list[VirtualFlip]:
        """The latest commits that reached a screen, oldest first."""
        with self._locked() as hardware:
            return list(hardware.recorder.flips)

    @property
    def glitches(self) -> list[str]:
        """The writes into framebuffers that were on screen. Clear it if they were on purpose."""
        with self._locked() as hardware:
            for scanout in hardware.scanouts.values():
                scanout.inspect()
            return hardware.recorder.glitches

    @property
    def allocated(self) -> Allocations:
        """What the open files hold now."""
        with self._locked() as hardware:
            return sum((file.allocations() for file in hardware.files), Allocations())

    @property
    def leaked(self) -> Allocations:
        """What files still held when they were closed."""
        with self._locked() as hardware:
            return hardware.leaked

    @property
    def wants_vblank(self) -> bool:
        """Whether an event or a flip is waiting, which keeps a real card's interrupt on."""
        with self._locked() as hardware:
            return any(scanout.counter.waiters for scanout in hardware.scanouts.values())

    @property
    def ioctls(self) -> Counter[str]:
        """How often each ioctl was called, by names such as "MODE_ATOMIC"."""
        with self._locked() as hardware:
            return Counter({Ioctl(key).name: n for key, n in hardware.faults.calls.items()})

    def _set_viewer(self, viewer: Callable[[bool], None] | None) -> None:
        """Have `viewer(picture_changed)` called from `read`: after a change, and every 20 ms."""
        with self._locked() as hardware:
            hardware.viewer, hardware.recorder.picture_changed = viewer, True

    # Input, in the pixels of `screen`. With `hold`, use the result to move and release.

    def touch(
        self, x: float, y: float, *, hold: bool = False, connector: str | None = None
    ) -> Held:
        """Tap the panel. With a `connector`, only that display's presenter is told."""
        with self._locked():
            name = None if connector is None else self._connector(connector).name
            return _tap(self._peripherals.touch(x, y, self._panel(connector), name), hold)

    def click(self, x: float, y: float, button: str = "left", *, hold: bool = False) -> Held:
        """Move the pointer there, and click."""
        return _tap(self._peripherals.click(x, y, self._panel(None), button), hold)

    def press(self, key: str, *, hold: bool = False) -> Held:
        """Press and release a key of a US keyboard, such as "a", "?", "enter" or "ctrl+left"."""
        return _tap(self._peripherals.press(key), hold)

    def hover(self, x: float, y: float) -> None:
        """Move the pointer there."""
        self._peripherals.point(x, y, self._panel(None))

    def scroll(self, *, x: float = 0, y: float = 0) -> None:
        """Turn the wheel by so many notches: to the right, and down."""
        self._peripherals.scroll(x, y)

    def _panel(self, connector: str | None) -> Panel:
        def size() -> tuple[int, int]:
            with self._locked():
                found, scanout = self._lit(connector)
                mode = scanout.scene.mode if scanout else None
                mode = mode or (found.monitor.modes or [parse_mode(DEFAULT_MODES[0])])[0]
                return mode.hdisplay, mode.vdisplay

        return size

    # Faults

    def plug(
        self,
        connector: str | None = None,
        modes: str | Sequence[str] | None = None,
        *,
        edid: bytes | None = None,
    ) -> None:
        """Plug the display back in, or another with these modes."""
        with self._locked() as hardware:
            found = self._connector(connector)
            if modes is not None or edid is not None or not found.monitor.modes:
                wanted = DEFAULT_MODES if modes is None else modes
                monitor = make_monitor(
                    replace(found.description, modes=wanted, edid=edid), found.id
                )
                if modes is None and found.monitor.modes:
                    monitor = replace(found.monitor, edid=monitor.edid)
                found.monitor = monitor
            found.status = CONNECTED
            hardware.announce(found)

    def unplug(self, connector: str | None = None) -> None:
        """Pull the cable. As on real hardware, the CRTC runs on."""
        with self._locked() as hardware:
            found = self._connector(connector)
            found.status = DISCONNECTED
            hardware.announce(found)

    def add_connector(self, display: VirtualDisplay | str) -> str:
        """Make a connector appear, as a dock does, and return its name. See the option `crtcs`."""
        with self._locked() as hardware:
            writers = [each.encoders for each in hardware.connectors if each.type == WRITEBACK]
            usable = [each for each in hardware.encoders if [each] not in writers]
            connector = add_connector(hardware, _as_display(display), usable[::-1])
            hardware.announce(connector)
            return connector.name

    def remove_connector(self, connector: str) -> None:
        """Make a connector vanish."""
        with self._locked() as hardware:
            found = self._connector(connector)
            found.status, found.removed = DISCONNECTED, True
            hardware.announce(found)

    def break_link(self, connector: str | None = None) -> None:
        """Set `link-status` to Bad, until the mode is set again."""
        with self._locked() as hardware:
            found = self._connector(connector)
            hardware.replace_states({found: {**found.state, "link-status": LINK_BAD}})
            hardware.announce(found)

    def take_master(
        self, mode: str | None = None, *, properties: Mapping[str, int | str | bytes] | None = None
    ) -> None:
        """Let another program take master, and with `mode` set that on each lit display.

        It sets `properties` on every object that has them, and leaves them set when it ends.
        """
        timing = None if mode is None else parse_mode(mode)
        with self._locked() as hardware:
            if properties is not None:
                set_everywhere(hardware, properties)
            self._peripherals.leave()
            if self._other_master is None:
                self._former_master, self._other_master = hardware.master, File(hardware)
            hardware.master = self._other_master
            hardware.timeline.note_aside("master")
            for connector in hardware.connectors:
                crtc = hardware.objects.get(connector.state["CRTC_ID"])
                is_display = connector.type != WRITEBACK and not connector.removed
                if timing and crtc and crtc.primary and is_display:
                    light(hardware, connector, crtc, timing)

    def return_master(self) -> None:
        """End that program. The file that lost master has it again, with the display as it is."""
        with self._locked() as hardware:
            if self._other_master is None:
                raise InvalidArgumentError("no other program has master: call take_master() first")
            self._other_master.release()
            hardware.master = self._former_master if self._former_master in hardware.files else None
            hardware.timeline.note_aside("master")
            self._other_master = self._former_master = None

    def force_console(self) -> None:
        """Put the console on screen despite master, as when a tty goes from graphics to text."""
        with self._locked() as hardware:
            show_console(hardware)
            hardware.timeline.note_silent_change()

    def lose(self, *, enodev: bool = True) -> None:
        """Unplug the card itself: ioctls fail with ENODEV, and no event comes any more.

        With `enodev=False` its displays go off for good, and its files go on answering.
        """
        with self._locked() as hardware:
            if enodev:
                hardware.die(errnos.ENODEV)
            else:
                hardware.unregistered = True
                shut_down(hardware)
                hardware.announce()

    def switch_off(self) -> None:
        """Make every call fail with ESHUTDOWN, on which `open_device` ends its block quietly."""
        with self._locked() as hardware:
            hardware.die(errnos.ESHUTDOWN)

    def fail_ioctl(
        self, errno: int, name: str | None = None, *, nth: int = 1, times: int | None = 1
    ) -> None:
        """Fail the n-th ioctl from now, and `times` in all (`None`: until `mend`).

        With a `name` such as "MODE_ATOMIC" only those count; without, all but GET_CAP.
        """
        check_count("errno", errno, 1, 4095)
        check_count("nth", nth, 1)
        if times is not None:
            check_count("times", times, 1)
        request = None
        if name is not None:
            key = str(getattr(name, "name", name)).upper().removeprefix("DRM_IOCTL_")
            request = Ioctl.__members__.get(key) or Ioctl.__members__.get(f"MODE_{key}")
            if request is None:
                raise not_found("ioctl", name, Ioctl.__members__)
        with self._locked() as hardware:
            hardware.faults.ioctls.append(IoctlFault(errno, request, nth - 1, times))

    def drop_event(self) -> None:
        """Lose the next event. A flip still reaches the screen."""
        with self._locked() as hardware:
            hardware.faults.event_delays.append(None)

    def delay_event(self, ns: int) -> None:
        """Deliver the next event so much later, with its true timestamp."""
        check_count("ns", ns, 0, 10**18)
        with self._locked() as hardware:
            hardware.faults.event_delays.append(ns)

    def mend(self) -> None:
        """Call off the ioctl failures and the lost or late events that have yet to happen."""
        with self._locked() as hardware:
            hardware.faults.ioctls.clear()
            hardware.faults.event_delays.clear()
