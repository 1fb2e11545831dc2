"""AIOKMS_DEVICE=window, on an X server that the tests start."""

import asyncio
import gc
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import anyio
import numpy as np
import pytest

import aiokms
from tests.input.reading import brief, until_key
from tests.support.desktop import HEIGHT, WIDTH, eventually, xvfb
from tests.support.pictures import BLACK, GREEN, RED, noise, show

pytestmark = pytest.mark.anyio


@pytest.fixture(scope="module")
def server():
    with xvfb() as desktop:
        yield desktop


@pytest.fixture
def desktop(server, monkeypatch):
    monkeypatch.setenv("DISPLAY", server.display)
    monkeypatch.delenv("WAYLAND_DISPLAY", raising=False)
    yield server
    eventually(lambda: not server.window())


async def shows(desktop, check):
    """Wait for a picture in the window, while the loop runs on."""
    while not check(desktop.picture()):  # noqa: ASYNC110
        await anyio.sleep(0.02)


def equals(expected):
    return lambda picture: np.array_equal(picture, expected)


@contextmanager
def app(*arguments):
    """Start a program in a session of its own, as a shell would."""
    with subprocess.Popen(
        [sys.executable, "-W", "error", *map(str, arguments)],
        env=os.environ | {"AIOKMS_DEVICE": "window:320x240@60"},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


async def test_it_shows_frames_and_layers_exactly(desktop):
    picture = noise(801, 480)
    async with aiokms.open_device("window:801x480@60") as device, aiokms.Presenter(device) as p:
        assert desktop.title() == "aiokms 801x480"
        for seed in range(1, 4):  # The last of a quick run must not be the one that is skipped.
            await show(p, noise(801, 480, seed=seed))
        await show(p, picture)
        await shows(desktop, equals(picture))

        layer = p.add_layer("cursor")
        layer.show(noise(20, 10, seed=9))
        layer.position = 30, 40
        await show(p, picture)
        picture[40:50, 30:50] = noise(20, 10, seed=9)
        await shows(desktop, equals(picture))


async def test_it_follows_the_mode_and_fits_the_desktop_and_the_user(desktop):
    async with aiokms.open_device("window") as device:
        assert desktop.title() == "aiokms 1024x768"
        async with aiokms.Presenter(device, mode="1920x1080") as presenter:
            await show(presenter, GREEN)
            await shows(desktop, lambda seen: seen.size and abs(seen - np.int16(GREEN)).max() < 4)
            height, width, _ = desktop.picture().shape
            assert width < WIDTH
            assert height < HEIGHT
            assert width / height == pytest.approx(16 / 9, abs=0.01)

        async with aiokms.Presenter(device, mode="320x240") as presenter:
            await show(presenter, RED)
            await shows(desktop, equals(np.full((240, 320, 3), RED)))
            desktop.xdotool("windowsize", desktop.window(), 520, 240)
            boxed = np.full((240, 520, 3), BLACK)
            boxed[:, 100:420] = RED
            await shows(desktop, equals(boxed))


async def test_its_keys_and_mouse_are_input(desktop):
    async with (
        aiokms.open_device("window:320x240") as device,
        aiokms.Presenter(device, rotation=180) as presenter,
        presenter.input() as events,
    ):
        flip = await (await anext(presenter)).present()
        await show(presenter, RED)
        window = desktop.window()
        desktop.xdotool("windowfocus", "--sync", window, "windowsize", window, 520, 240)
        await shows(desktop, lambda seen: seen.shape[1] == 520 and tuple(seen[0, 419]) == RED)
        desktop.xdotool("mousemove", "--window", window, 110, 20, "click", 3)
        desktop.xdotool("click", 5, "key", "shift+a", "ctrl+Return", "Prior", "KP_Add", "F12")
        seen = await until_key(events, "f12")
    assert all(flip.timestamp_ns < each.timestamp_ns < time.monotonic_ns() for each in seen)
    *_, down, up, scroll = (each for each in seen if isinstance(each, aiokms.PointerEvent))
    assert (brief(down), brief(up)) == (("down", "right", 309, 219), ("up", "right", 309, 219))
    assert (scroll.scroll_x, scroll.scroll_y) == (0, 1)
    keys = [each for each in seen if isinstance(each, aiokms.KeyEvent) and each.phase == "down"]
    assert [(each.name, each.text, *each.modifiers) for each in keys] == [
        *(("left_shift", "", "shift"), ("a", "A", "shift")),
        *(("left_ctrl", "", "ctrl"), ("enter", "", "ctrl"), ("page_up", ""), ("kp_add", "+")),
    ]


@pytest.mark.parametrize("anyio_backend", ["asyncio", "trio"])
async def test_closing_it_ends_the_block_quietly(desktop, anyio_backend):
    gc.collect()  # Views that earlier tests left behind hold files open.
    files = len(os.listdir("/proc/self/fd"))
    async with aiokms.open_device("window:320x240") as device, aiokms.Presenter(device) as p:
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(p.run, lambda frame: frame.fill(RED))
            await shows(desktop, equals(np.full((240, 320, 3), RED)))
            desktop.close_window()
        pytest.fail("the app went on")
    assert p.stats.frames > 0
    assert len(os.listdir("/proc/self/fd")) <= files


@pytest.mark.parametrize("anyio_backend", ["asyncio", "trio"])
async def test_closing_it_ends_a_block_that_waits_for_something_else(desktop, anyio_backend):
    async with aiokms.open_device("window:320x240") as device, aiokms.Presenter(device) as p:
        await show(p, RED)
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(anyio.sleep_forever)
            desktop.close_window()
            await anyio.sleep(60)
            pytest.fail("the app went on")
    await anyio.lowlevel.checkpoint()  # The cancellation is over.
    assert "closed" in repr(device)


async def test_another_task_may_leave_the_block(desktop):
    opening = aiokms.open_device("window:320x240")
    await asyncio.create_task(opening.__aenter__())
    assert desktop.window()
    assert not await asyncio.create_task(opening.__aexit__(None, None, None))


@pytest.mark.parametrize("example", ["animation.py", "kiosk.py"])
def test_closing_it_ends_an_unchanged_app(desktop, examples, example):
    with app(examples / example) as process:
        eventually(lambda: len(np.unique(desktop.picture())) > 50)
        desktop.close_window()
        assert (process.communicate()[1], process.returncode) == ("", 0)


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 0), (signal.SIGKILL, -9)])
def test_it_ends_with_the_app_and_says_nothing(desktop, examples, number, status):
    with app(examples / "kiosk.py") as process:
        eventually(lambda: len(np.unique(desktop.picture())) > 50)
        os.killpg(process.pid, number)
        # The viewer shares stderr, so this also waits for its end.
        assert (process.communicate()[1], process.returncode) == ("", status)


PYGAME_APP = """
import asyncio, os, aiokms
os.environ["SDL_VIDEODRIVER"] = "dummy"
import pygame

async def main():
    async with aiokms.open_device() as device, aiokms.Presenter(device) as presenter:
        async for frame in presenter:
            pygame.display.init()
            own = pygame.display.set_mode((40, 30))
            own.fill("red")
            pygame.event.get()
            canvas = pygame.image.frombuffer(frame.memory, presenter.size, "BGRA", frame.pitch)
            canvas.fill("green")
            canvas.blit(own, (10, 20))
            pygame.quit()
            await frame.present()

asyncio.run(main())
print("done")
"""


def test_an_app_keeps_pygame_for_itself(desktop):
    expected = np.full((240, 320, 3), GREEN)
    expected[20:50, 10:50] = RED
    with app("-c", PYGAME_APP) as process:
        eventually(lambda: equals(expected)(desktop.picture()))
        desktop.close_window()
        output, errors = process.communicate()
        assert (output.split()[-1], errors, process.returncode) == ("done", "", 0)


async def test_no_desktop(monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    monkeypatch.delenv("WAYLAND_DISPLAY", raising=False)
    with pytest.raises(aiokms.NoDeviceError, match="neither DISPLAY nor WAYLAND_DISPLAY"):
        await aiokms.open_device("window")


async def test_a_desktop_that_is_not_there(monkeypatch, tmp_path):
    monkeypatch.delenv("DISPLAY", raising=False)
    monkeypatch.delenv("WAYLAND_SOCKET", raising=False)
    monkeypatch.setenv("WAYLAND_DISPLAY", str(tmp_path / "gone"))
    with pytest.raises(aiokms.NoDeviceError, match=r"on WAYLAND_DISPLAY=.*gone: wayland not avail"):
        await aiokms.open_device("window")


async def test_no_pygame(monkeypatch):
    monkeypatch.setitem(sys.modules, "pygame", None)
    with pytest.raises(aiokms.UnsupportedError, match=r"aiokms\[window\]"):
        await aiokms.open_device("window")


async def test_a_broken_pygame(desktop, monkeypatch, tmp_path, capfd):
    (tmp_path / "pygame.py").write_text("raise ImportError('no SDL here')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(aiokms.NoDeviceError, match="pygame-ce did not start"):
        await aiokms.open_device("window")
    assert "no SDL here" in capfd.readouterr().err


async def test_a_wrong_mode_opens_no_window(desktop):
    with pytest.raises(aiokms.InvalidArgumentError, match="800x"):
        await aiokms.open_device("window:800x")
    assert not desktop.window()
