"""Input from the kernel's devices, through udev and libinput."""

import contextlib
import fcntl
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import anyio
import numpy as np
import pytest

import aiokms
from aiokms.testing import read_screen
from tests.input import uinput
from tests.input.reading import brief, briefly, take, until_key
from tests.input.uinput import ABS, KEY, REL, SPAN, Device, Keyboard, TouchDevice, X, Y

pytestmark = [pytest.mark.anyio, pytest.mark.guest("systemd")]

_VT_ACTIVATE, _VT_WAITACTIVE = 0x5606, 0x5607


@pytest.fixture(scope="module")
def keyboard():
    with Keyboard() as keyboard:
        yield keyboard


@pytest.fixture
async def presenter(kms_device, keyboard):
    async with aiokms.Presenter(kms_device, mode="640x480") as presenter:
        yield presenter


@pytest.fixture
def terminals():
    yield
    switch_to(1)


def switch_to(number):
    with open("/dev/tty0", "wb", 0) as console:
        fcntl.ioctl(console, _VT_ACTIVATE, number)
        fcntl.ioctl(console, _VT_WAITACTIVE, number)


def has_open(device):
    links = []
    for fd in os.listdir("/proc/self/fd"):
        with contextlib.suppress(OSError):
            links.append(os.readlink(f"/proc/self/fd/{fd}"))
    return device.path in links


async def eventually(check):
    while not check():  # noqa: ASYNC110
        await anyio.sleep(0.02)


async def first_to_arrive(keyboard, events):
    """Press F12 until it arrives, and return what else came first."""

    async def keep_pressing():
        while True:
            keyboard.press("f12")
            await anyio.sleep(0.1)

    async with anyio.create_task_group() as tasks:
        tasks.start_soon(keep_pressing)
        seen = await until_key(events, "f12")
        tasks.cancel_scope.cancel()
    keyboard.press("escape")
    await until_key(events, "escape")
    return [brief(each) for each in seen if each.phase != "repeat"]


async def typed(keyboard, events, *chords):
    keyboard.press(*chords, "f12")
    return [each for each in await until_key(events, "f12") if each.phase == "down"]


@pytest.mark.every_loop
async def test_keys(keyboard, presenter, events):
    before = await (await anext(presenter)).present()
    await anyio.sleep(0.05)
    seen = await typed(keyboard, events, "a", "shift+1", "ctrl+a", "enter", "kp_7", "left", "space")
    assert [(each.name, each.text, *each.modifiers) for each in seen] == [
        *(("a", "a"), ("left_shift", "", "shift"), ("1", "!", "shift")),
        *(("left_ctrl", "", "ctrl"), ("a", "", "ctrl")),
        *(("enter", ""), ("kp_7", "7"), ("left", ""), ("space", " ")),
    ]
    assert before.timestamp_ns < seen[0].timestamp_ns < time.monotonic_ns()
    keyboard.hold("b")
    down, repeat = await take(events, 2)
    keyboard.hold("b", down=False)
    assert (repeat.phase, repeat.text) == ("repeat", "b")
    assert repeat.timestamp_ns - down.timestamp_ns == 500_000_000


async def test_text_is_in_the_layout_of_the_system(keyboard, presenter):
    settings = Path("/etc/default/keyboard")
    settings.write_text('XKBMODEL="pc105"\nXKBLAYOUT="de"\n')  # noqa: ASYNC240
    try:
        async with presenter.input() as events:
            seen = await typed(keyboard, events, "y", "shift+;", "altgr+q", "=", "e")
    finally:
        settings.unlink()  # noqa: ASYNC240
    assert "".join(each.text for each in seen) == "zÖ@é"
    assert [each.name for each in seen[:4]] == ["z", "left_shift", "ö", "right_alt"]


async def test_a_blocked_loop_loses_no_key(keyboard, events):
    reader = next(each for each in threading.enumerate() if each.name == "aiokms input")
    wait_channel = Path(f"/proc/self/task/{reader.native_id}/wchan")
    for _ in range(100):  # The kernel's queue holds 16 of these.
        keyboard.press("a")
        while "poll" not in wait_channel.read_text():  # noqa: ASYNC240
            time.sleep(0.002)  # noqa: ASYNC251
    assert len(await typed(keyboard, events)) == 100


@pytest.mark.parametrize("rotation", [90, 180])
async def test_two_fingers_on_a_turned_panel(kms_device, rotation):
    with TouchDevice() as screen:
        async with (
            aiokms.Presenter(kms_device, mode="640x480", rotation=rotation) as presenter,
            presenter.input() as events,
        ):
            frame = await anext(presenter)
            frame.fill((0, 0, 0))
            frame.fill((255, 0, 0), (30, 100, 1, 1))
            frame.fill((0, 255, 0), (400, 7, 1, 1))
            await frame.present()
            panel = read_screen(presenter.crtc)
            red, green = ((np.argwhere(panel[..., n])[0, ::-1] + 0.5) / (640, 480) for n in (0, 1))
            screen.put(0, *red)
            screen.put(1, *green)
            screen.put(0, *green)
            screen.lift(0)
            assert await briefly(events, 4) == [
                *(("down", 0, 30, 100), ("down", 1, 400, 7)),
                *(("move", 0, 400, 7), ("up", 0, 400, 7)),
            ]
            screen.close()
            assert await briefly(events, 1) == [("cancel", 1, 400, 7)]


async def test_udev_calibrates_a_touchscreen_and_gives_it_a_display(keyboard, presenter):
    rules = Path("/run/udev/rules.d/99-test.rules")
    os.makedirs(rules.parent, exist_ok=True)
    rules.write_text(  # noqa: ASYNC240
        f'ATTRS{{name}}=="ours", ENV{{WL_OUTPUT}}="{presenter.connector.name}", '
        'ENV{LIBINPUT_CALIBRATION_MATRIX}="-1 0 1 0 1 0"\n'
        'ATTRS{name}=="theirs", ENV{WL_OUTPUT}="DSI-2"\n'
    )
    await anyio.run_process(["udevadm", "control", "--reload"])
    with TouchDevice(name="ours") as ours, TouchDevice(name="theirs") as theirs:
        async with presenter.input() as events:
            theirs.put(0, 0.5, 0.5)
            theirs.lift(0)
            assert await first_to_arrive(keyboard, events) == []
            ours.put(0, 0.1005, 0.25)
            assert await briefly(events, 1) == [("down", 0, 575, 120)]


async def test_a_mouse_moves_as_its_user_sees_a_turned_panel(kms_device):
    with Device([uinput.LEFT, uinput.RIGHT], [X, Y, uinput.WHEEL, uinput.HWHEEL]) as mouse:
        async with (
            aiokms.Presenter(kms_device, mode="640x480", rotation=90) as presenter,
            presenter.input() as events,
        ):
            mouse.send((REL, X, 30))
            moved = await anext(events)
            assert (moved.x > 240, moved.y) == (True, 320)
            mouse.send((REL, X, -9000), (REL, Y, 9000))
            mouse.send((KEY, uinput.RIGHT, 1))
            assert await briefly(events, 2) == [("move", None, 0, 639), ("down", "right", 0, 639)]
            mouse.send((REL, uinput.WHEEL, 2), (REL, uinput.HWHEEL, 1))
            scrolled = [await anext(events)]
            mouse.close()
            while (event := await anext(events)).phase == "scroll":
                scrolled.append(event)
            assert sum(each.scroll_x + 1j * each.scroll_y for each in scrolled) == 1 - 2j
            assert brief(event) == ("up", "right", 0, 639)


async def test_an_absolute_mouse_a_pen_and_a_touchpad(presenter):
    pen_keys = [uinput.TOOL_PEN, uinput.TOUCH, uinput.STYLUS]
    with (
        Device([uinput.LEFT, uinput.RIGHT], absolute=[X, Y]) as tablet,
        Device(pen_keys, absolute=[X, Y], properties=[uinput.DIRECT]) as pen,
        TouchDevice(pad=True) as pad,
    ):
        async with presenter.input() as events:
            tablet.send((ABS, X, SPAN // 4), (ABS, Y, SPAN // 2))
            assert await briefly(events, 1) == [("move", None, 160, 240)]
            pad.put(0, 0.5, 0.5)
            pad.lift(0)
            assert await briefly(events, 2) == [
                ("down", "left", 160, 240),
                ("up", "left", 160, 240),
            ]
            place = (ABS, X, SPAN // 2), (ABS, Y, SPAN // 4)
            pen.send(*place, (KEY, uinput.TOOL_PEN, 1), (KEY, uinput.TOUCH, 1))
            assert await briefly(events, 2) == [
                ("move", None, 320, 120),
                ("down", "left", 320, 120),
            ]


async def test_devices_come_and_go_and_open_off_the_loop(presenter, monkeypatch):
    openers, real_open = set(), os.open

    def watched_open(path, *arguments):
        if str(path).startswith("/dev/input"):
            openers.add(threading.current_thread())
        return real_open(path, *arguments)

    monkeypatch.setattr(os, "open", watched_open)
    async with presenter.input() as events:
        with Keyboard() as second:
            assert await first_to_arrive(second, events) == []
            second.hold("shift")
            assert await briefly(events, 1) == [("down", "left_shift")]
        released = await anext(events)
        assert (brief(released), released.modifiers) == (("up", "left_shift"), set())
    assert len(openers) == 2
    assert threading.current_thread() not in openers


async def test_idle_input_never_wakes_and_leaves_nothing_behind(keyboard, presenter):
    files = len(os.listdir("/proc/self/fd"))
    async with presenter.input() as events, presenter.input() as others:
        keyboard.press("f12")
        assert await until_key(events, "f12") == await until_key(others, "f12") == []
        (reader,) = (each for each in threading.enumerate() if each.name == "aiokms input")
        task = Path(f"/proc/self/task/{reader.native_id}")
        await eventually(lambda: "poll" in (task / "wchan").read_text())
        switches = (task / "status").read_text().splitlines()[-2:]
        await anyio.sleep(1.5)
        assert (task / "status").read_text().splitlines()[-2:] == switches
    assert not reader.is_alive()
    assert len(os.listdir("/proc/self/fd")) <= files


@pytest.mark.usefixtures("terminals")
@pytest.mark.parametrize("tty", [None, "/dev/tty5"])
async def test_what_is_typed_on_another_terminal_stays_there(keyboard, kms_device, tty):
    async with (
        aiokms.Console(kms_device, tty) if tty else contextlib.nullcontext(),
        aiokms.Presenter(kms_device, mode="640x480") as presenter,
        presenter.input() as events,
    ):
        keyboard.hold("ctrl")
        assert await briefly(events, 1) == [("down", "left_ctrl")]
        await anyio.to_thread.run_sync(switch_to, 2)
        keyboard.hold("ctrl", down=False)
        keyboard.press(*"secret")
        await eventually(lambda: not has_open(keyboard))
        keyboard.press(*"secret")
        await anyio.to_thread.run_sync(switch_to, 5 if tty else 1)
        assert await first_to_arrive(keyboard, events) == [("up", "left_ctrl")]
        assert [(each.text, each.modifiers) for each in await typed(keyboard, events, "a")] == [
            ("a", set())
        ]


@pytest.mark.usefixtures("terminals")
async def test_a_subscription_may_begin_while_another_terminal_is_in_front(keyboard, presenter):
    switch_to(2)
    async with presenter.input() as events:
        keyboard.press(*"secret")
        switch_to(1)
        assert await first_to_arrive(keyboard, events) == []


UNPRIVILEGED = """
import asyncio, os, aiokms
import aiokms.input.system

async def main():
    async with aiokms.open_device("vkms") as device, aiokms.Presenter(device) as presenter:
        os.setgroups([])
        os.seteuid(2000)
        try:
            async with presenter.input():
                print("entered")
        except aiokms.KmsError as error:
            print(isinstance(error, PermissionError), error)
        os.seteuid(0)

asyncio.run(main())
"""


def test_no_permission(keyboard):
    said = subprocess.run([sys.executable, "-c", UNPRIVILEGED], capture_output=True, text=True)
    assert (said.returncode, said.stderr) == (0, "")
    assert said.stdout.startswith("True [Errno 13] cannot open /dev/input/event")
    assert "group 'input'" in said.stdout
    assert "seat=True" in said.stdout
