"""Changing the mode, sleeping and waking, and still pictures that follow."""

import errno
from dataclasses import replace
from functools import partial

import anyio
import numpy as np
import pytest

import aiokms
from aiokms import Mode, Presenter, VirtualDisplay
from aiokms.testing import read_screen
from tests.support.cables import pausing, until
from tests.support.pictures import BLUE, GREEN, RED, noise, plain, show
from tests.support.presenter import is_settled
from tests.support.refresh import SMALL, gather

pytestmark = pytest.mark.anyio
virtual = pytest.mark.kms_virtual
on_new_vkms_too = pytest.mark.guest("latest", also=True)

MODES = VirtualDisplay(["64x48@60", "96x48@50", "1920x1080@60"])


@on_new_vkms_too
@pytest.mark.drivers("vkms", "bochs", "virtio-gpu")
async def test_the_picture_and_the_layers_carry_over(presenter):
    presenter.add_layer().show(plain(32, 32, RED))
    await show(presenter, BLUE)
    await presenter.set_mode("800x600")
    assert (presenter.size, presenter.crtc.mode) == ((800, 600), presenter.mode)
    assert (await presenter.screenshot())[0, [31, 32, 700]].tolist() == [[*RED], [*BLUE], [0, 0, 0]]
    frame = await anext(presenter)
    assert (frame.width, frame.age, presenter.paused) == (800, 0, False)
    frame.fill(GREEN)
    await frame.present()
    assert (await presenter.screenshot())[0, [31, 32, 700]].tolist() == [[*RED], [*GREEN], [*GREEN]]


@on_new_vkms_too
async def test_a_mode_that_is_not_listed(presenter):
    with pytest.raises(aiokms.NotFoundError, match=r"Mode\.cvt.*from_modeline"):
        await presenter.set_mode("704x400")
    await presenter.set_mode(Mode.cvt(704, 400, 50))
    await show(presenter, RED)
    assert presenter.crtc.mode == Mode.cvt(704, 400, 50)
    assert np.array_equal(read_screen(presenter), plain(704, 400, RED))


@on_new_vkms_too
async def test_a_refused_mode_changes_nothing(presenter):
    first, mode = await show(presenter, RED), presenter.mode
    shown = presenter.crtc.framebuffer_id
    backwards = Mode(30_000, 800, 700, 600, 900, 600, 610, 620, 630)
    async with pausing(presenter):
        with pytest.raises(aiokms.IoctlError):
            await presenter.set_mode(backwards)
    assert (presenter.mode, presenter.crtc.mode, presenter.paused) == (mode, mode, False)
    assert presenter.crtc.framebuffer_id == shown
    await show(presenter, GREEN)
    last = presenter.stats.recent[-1]
    assert last.interval_ns == last.flip.timestamp_ns - first.timestamp_ns, "there was a modeset"


@virtual(MODES, memory_limit=1 << 20)
async def test_a_mode_too_large_for_the_memory(kms_device, kms_card):
    async with Presenter(kms_device) as presenter:
        await show(presenter, RED)
        with pytest.raises(aiokms.IoctlError) as caught:
            await presenter.set_mode("1080p")
        assert caught.value.errno == errno.ENOMEM
        assert np.array_equal(kms_card.screen(), plain(64, 48, RED))
        assert len(kms_card.allocated.framebuffers) == 2


@virtual(MODES)
@pytest.mark.parametrize("mode", ["96x48", Mode.cvt(128, 96)], ids=str)
async def test_the_choice_lasts_through_a_replug(kms_device, kms_card, mode):
    async with Presenter(kms_device) as presenter:
        await presenter.set_mode(mode)
        chosen = presenter.mode
        async with pausing(presenter, "unplugged"):
            kms_card.unplug()
        async with pausing(presenter, None):
            kms_card.plug()
        assert presenter.crtc.mode == presenter.mode == chosen != kms_device.connectors[0].modes[0]


@virtual(MODES)
@pytest.mark.parametrize("buffers", [2, 3])
async def test_changes_beside_an_animation_lose_no_frame(kms_device, kms_card, buffers):
    async def change():
        for mode in ["96x48", "96x48", "64x48"] * 2:
            await presenter.set_mode(mode)
            assert str(presenter.crtc.mode).startswith(mode)

    async with Presenter(kms_device, buffers=buffers) as presenter:
        animate = partial(presenter.run, lambda frame: frame.fill(RED), frames=30)
        assert await gather(animate, change) == [None, None]
    assert presenter.stats.frames == 30


@on_new_vkms_too
async def test_a_mode_set_beneath_it_is_undone(presenter, device):
    await show(presenter, RED)
    async with device.create_framebuffer(800, 600) as other:
        await presenter.crtc.set_mode("800x600", other, presenter.connector)
        await until(lambda: is_settled(presenter) and presenter.crtc.mode == presenter.mode)
    assert np.array_equal(read_screen(presenter), plain(640, 480, RED))


@on_new_vkms_too
@pytest.mark.drivers("vkms", "bochs", "virtio-gpu")
async def test_sleeping_and_waking(presenter, device):
    presenter.add_layer().show(plain(32, 32, RED))
    await show(presenter, BLUE)
    before = await presenter.screenshot()
    planes = sum(plane.crtc is presenter.crtc for plane in device.planes)
    async with pausing(presenter, "asleep", None):
        for _ in range(2):
            await presenter.sleep()
            assert (presenter.paused, presenter.crtc.active) == (True, False)
        for _ in range(2):
            await presenter.wake()
            assert (presenter.paused, presenter.crtc.active) == (False, True)
    assert sum(plane.crtc is presenter.crtc for plane in device.planes) == planes
    assert np.array_equal(await presenter.screenshot(), before)


@virtual(MODES)
async def test_a_display_sleeps_on_through_a_replug_and_a_frame_waits(kms_device, kms_card):
    async with Presenter(kms_device) as presenter, kms_device.hotplug() as changes:
        frame = await anext(presenter)
        await presenter.sleep()
        frame.fill(RED)
        pending = frame.submit()
        for act in kms_card.unplug, kms_card.plug:
            act()
            await anext(changes)
        await presenter.sleep()
        assert not presenter.crtc.active
        await presenter.set_mode("96x48")
        await pending
        assert tuple(kms_card.screen()[0, 0]) == RED


async def test_leaving_a_sleeping_presenter_brings_the_console_back(device):
    crtc = device.connectors[0].crtc
    before = crtc.mode, crtc.active, crtc.framebuffer_id
    async with Presenter(device, mode=SMALL) as presenter:
        await presenter.sleep()
    assert (crtc.mode, crtc.active, crtc.framebuffer_id) == before


@virtual(MODES)
@pytest.mark.parametrize(
    ("fit", "lit"),
    [("contain", (0, 48, 8, 56)), ("cover", (0, 48, 0, 64)), ("none", (16, 32, 24, 40))],
)
async def test_a_still_picture_is_fitted(kms_device, kms_card, fit, lit):
    expected = plain(64, 48, (0, 0, 0))
    expected[lit[0] : lit[1], lit[2] : lit[3]] = RED
    async with Presenter(kms_device) as presenter:
        await presenter.run(lambda frame: frame.fill(BLUE), frames=2)
        flip = await presenter.show(plain(16, 16, RED), fit=fit, hold=5)
        assert np.array_equal(kms_card.screen(), expected)
        assert (await show(presenter)).sequence == flip.sequence + 5


@virtual(MODES)
@pytest.mark.parametrize("options", [{}, {"shadow": True}, {"rotation": 180}], ids=str)
async def test_a_still_picture_is_fitted_again(kms_device, kms_card, options):
    photo = noise(96, 48)
    async with Presenter(kms_device, **options) as presenter:
        await presenter.show(given := photo.copy())
        given[:] = 0
        kms_card.plug(modes="96x48@50")
        await until(lambda: presenter.size == (96, 48) and is_settled(presenter))
        assert np.array_equal(await presenter.screenshot(), photo)
        await presenter.set_mode(Mode.cvt(192, 128))
        assert (await presenter.screenshot())[:, 100].any(axis=1).nonzero()[0][
            [0, -1]
        ].tolist() == [16, 111]

        await presenter.run(lambda frame: frame.fill(GREEN), frames=2)  # No still any more.
        await presenter.set_mode("96x48")
        assert (await presenter.screenshot() == GREEN).all()


@virtual(MODES)
async def test_a_wrong_still_picture(kms_device):
    async with Presenter(kms_device) as presenter:
        for image, options, message in [
            (noise(4, 4), {"fit": "zoom"}, "contain"),
            (noise(4, 4), {"hold": 0}, "hold"),
            ("photo.jpg", {}, "str"),
        ]:
            with pytest.raises(aiokms.InvalidArgumentError, match=message):
                await presenter.show(image, **options)
        assert (await anext(presenter)).index == 0


@virtual(MODES)
@pytest.mark.parametrize("is_cancelled", [True, False])
async def test_a_mode_is_not_forced_on_the_next_monitor(tiny_presenter, kms_card, is_cancelled):
    async def change():
        with scope:
            await tiny_presenter.set_mode("96x48")

    async def plug_another():
        await anyio.wait_all_tasks_blocked()
        if is_cancelled:
            scope.cancel()
            await anyio.wait_all_tasks_blocked()
        async with pausing(tiny_presenter, None):
            kms_card.plug(modes=["32x32@60", *["96x48@50"] * is_cancelled])

    scope = anyio.CancelScope()
    async with pausing(tiny_presenter, "unplugged"):
        kms_card.unplug()
    error, _ = await gather(change, plug_another)
    assert error is None if is_cancelled else isinstance(error, aiokms.NotFoundError)
    assert tiny_presenter.size == (32, 32)


@virtual(MODES)
async def test_a_framebuffer_of_ones_own_carries_over(kms_device, kms_card):
    async with kms_device.create_framebuffer(96, 48) as own, Presenter(kms_device) as presenter:
        own.fill(GREEN)
        await show(presenter, framebuffer=own)
        await presenter.set_mode("96x48")
        assert np.array_equal(kms_card.screen(), plain(96, 48, GREEN))
        await show(presenter, RED)


@virtual(MODES)
async def test_the_console_does_not_wake_a_sleeping_screen_for_long(tiny_presenter, kms_card):
    await tiny_presenter.sleep()
    kms_card.force_console()
    assert tiny_presenter.crtc.active
    await until(lambda: not tiny_presenter.crtc.active)


@virtual(VirtualDisplay("1920x1080@30"), strict=False)
async def test_a_splash_in_a_mode_with_other_flags_is_replaced(kms_device):
    interlaced = replace(kms_device.crtcs[0].mode, flags=aiokms.ModeFlag.INTERLACE)
    async with Presenter(kms_device, mode=interlaced) as presenter:
        assert presenter.crtc.mode == interlaced
