"""The kernel forces the console on screen, although we are master, when a tty goes to text mode."""

import fcntl
import os

import anyio
import pytest

import aiokms
from aiokms import Presenter, VirtualDisplay
from aiokms.testing import read_screen
from tests.support.cables import in_a_guest, until
from tests.support.pictures import BLUE, GREEN, RED, plain, show
from tests.support.presenter import framebuffer_on_screen, is_settled
from tests.support.refresh import MS, spend

pytestmark = pytest.mark.anyio

KDSETMODE, TEXT, GRAPHICS = 0x4B3A, 0, 1
CONSOLE, SMALLER, LARGER = "800x600", "640x480", "1024x768"
DISPLAY = VirtualDisplay([f"{mode}@60" for mode in (CONSOLE, SMALLER, LARGER)])


def assert_back(presenter, picture, color):
    expected = plain(*presenter.size, color)
    expected[:32, :32] = RED
    assert presenter.crtc.mode == presenter.mode
    assert picture.shape == expected.shape
    assert (picture == expected).all()


async def start(presenter):
    presenter.add_layer().show(plain(32, 32, RED))
    await presenter.run(lambda frame: frame.fill(BLUE), frames=4)


@pytest.mark.kms_virtual(DISPLAY)
@pytest.mark.parametrize("atomic", [True, False])
@pytest.mark.parametrize("mode", [CONSOLE, SMALLER, LARGER])
async def test_an_idle_presenter_is_back_within_two_seconds(kms_card, atomic, mode):
    async with (
        aiokms.open_device(kms_card, atomic=atomic) as device,
        Presenter(device, mode=mode) as presenter,
    ):
        await start(presenter)
        taken_ns = kms_card.now_ns()
        kms_card.force_console()
        await until(lambda: presenter.crtc.framebuffer_id == framebuffer_on_screen(presenter).id)
        await until(lambda: is_settled(presenter))
        assert kms_card.flips[-1].timestamp_ns - taken_ns < 2000 * MS
        assert_back(presenter, kms_card.screen(), BLUE)


@pytest.mark.kms_virtual(DISPLAY)
@pytest.mark.parametrize("mode", [CONSOLE, SMALLER, LARGER])
async def test_the_next_frame_brings_everything_back(kms_device, kms_card, mode):
    async with Presenter(kms_device, mode=mode) as presenter:
        await start(presenter)
        kms_card.force_console()
        await show(presenter, GREEN)
        assert_back(presenter, kms_card.screen(), GREEN)


@pytest.mark.kms_virtual(DISPLAY, atomic=False)
@pytest.mark.parametrize("mode", [CONSOLE, SMALLER, LARGER])
async def test_without_atomic_commits_it_takes_at_most_a_second(kms_device, kms_card, mode):
    async with Presenter(kms_device, mode=mode) as presenter:
        await start(presenter)
        kms_card.force_console()
        await presenter.run(lambda frame: frame.fill(GREEN), frames=62)
        assert_back(presenter, kms_card.screen(), GREEN)


@pytest.mark.kms_virtual(DISPLAY)
async def test_the_check_is_all_that_an_idle_presenter_does(kms_device, kms_card):
    async with Presenter(kms_device) as presenter:
        await show(presenter)
        before, flips = kms_card.ioctls, len(kms_card.flips)
        for _ in range(100):
            spend(kms_device, 100)
            await anyio.wait_all_tasks_blocked()
        calls = kms_card.ioctls - before
        assert set(calls) == {"GET_CAP", "MODE_GETCRTC"}
        assert 0 < calls["MODE_GETCRTC"] <= 10
        assert (len(kms_card.flips), kms_card.wants_vblank) == (flips, False)


@in_a_guest
@pytest.mark.kms_kernel
@pytest.mark.parametrize("idle", [True, False])
@pytest.mark.parametrize("same_mode", [True, False])
async def test_on_a_real_kernel(kms_device, afterwards, idle, same_mode):
    tty = os.open("/dev/tty1", os.O_RDWR | os.O_NOCTTY)
    afterwards.callback(os.close, tty)
    console = kms_device.crtcs[0].framebuffer_id
    fcntl.ioctl(tty, KDSETMODE, GRAPHICS)
    afterwards.callback(fcntl.ioctl, tty, KDSETMODE, TEXT)
    mode = kms_device.crtcs[0].mode if same_mode else SMALLER
    async with Presenter(kms_device, mode=mode) as presenter:
        await start(presenter)
        fcntl.ioctl(tty, KDSETMODE, TEXT)
        assert presenter.crtc.framebuffer_id == console
        if idle:
            await until(lambda: presenter.crtc.framebuffer_id != console and is_settled(presenter))
        else:
            await show(presenter, BLUE)
        assert_back(presenter, read_screen(presenter), BLUE)
