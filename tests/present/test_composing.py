"""Layers that no plane takes, and the choice of those that one does."""

import errno
import logging
import os
import tracemalloc
from functools import partial

import anyio
import numpy as np
import pytest

import aiokms
from aiokms.session.device import parts_of
from aiokms.virtual import VirtualPlane
from tests.support.pictures import BLUE, GREEN, RED, noise, plain, show
from tests.support.planes import AFBC, REAL_PLANES
from tests.support.refresh import SMALL, gather

pytestmark = pytest.mark.anyio
everywhere = pytest.mark.drivers("vkms", "bochs", "virtio-gpu")
virtual = partial(pytest.mark.kms_virtual, "128x96@60")
HALF_RED = (255, 0, 0, 128)


def add(presenter, picture, kind="overlay", **attributes):
    layer = presenter.add_layer(kind)
    layer.show(picture)
    for name, value in attributes.items():
        setattr(layer, name, value)
    return layer


def is_near(picture, expected, levels=2):
    return np.abs(picture - np.asarray(expected, int)).max() <= levels


@pytest.fixture
async def screen(device):
    async with aiokms.Presenter(device) as made:
        yield made


@everywhere
@pytest.mark.guest("latest", also=True)
async def test_more_layers_than_planes(presenter):
    expected = noise(640, 480)
    await show(presenter, expected)
    for index in range(40):
        add(presenter, noise(32, 24, seed=index), position=(index * 9, index * 7))
        expected[index * 7 :, index * 9 :][:24, :32] = noise(32, 24, seed=index)
    await presenter.update()
    assert np.array_equal(await presenter.screenshot(), expected)


@everywhere
@pytest.mark.guest("latest", also=True)
async def test_a_tiny_a_scaled_and_a_fading_layer_with_a_cursor(presenter):
    add(presenter, plain(4, 4, GREEN), size=(100, 50))
    add(presenter, plain(2, 2, RED), position=(10, 10))
    fading = add(presenter, plain(40, 40, RED), position=(200, 0))
    cursor = add(presenter, plain(16, 16, HALF_RED), "cursor")
    for step in range(1, 5):
        fading.alpha, cursor.position = step / 5, (step * 20, 20)
        await (show(presenter, BLUE) if step % 2 else presenter.update())
        expected = plain(640, 480, BLUE)
        expected[:50, :100], expected[10:12, 10:12] = GREEN, RED
        expected[:40, 200:240] = 51 * step, 0, 255 - 51 * step
        expected[20:36, step * 20 :][:, :16] = 128, 127, 0
        assert is_near(await presenter.screenshot(), expected)


@everywhere
async def test_a_ticker_that_is_longer_than_any_framebuffer(presenter):
    text = noise(40_000, 20)
    ticker = add(presenter, text)
    for x in 0, 30_000:
        ticker.position = (-x, 0)
        await show(presenter)
        assert np.array_equal((await presenter.screenshot())[:20], text[:, x : x + 640])
    assert ticker.plane is None


@pytest.mark.parametrize(
    ("card", "has_plane"),
    [
        pytest.param(name, has_plane, marks=virtual(**REAL_PLANES[name]))
        for name, has_plane in {
            "rockchip": True,
            "ingenic": False,
            "allwinner": False,
            "xilinx": False,
            "imx6": True,
            "vkms": True,
            "vkms by configfs": False,
        }.items()
    ],
)
async def test_a_translucent_layer_slides_off_a_real_cards_screen(
    screen, kms_card, card, has_plane
):
    layer = add(screen, plain(40, 40, HALF_RED))
    for x in 0, *range(85, 130, 3), 20:
        layer.position = (x, 0)
        await show(screen, BLUE)
        expected = plain(128, 96, BLUE)
        expected[:40, x : x + 40] = 128, 0, 127
        assert is_near(kms_card.screen(), expected)
        assert x or (layer.plane is not None) == has_plane
    assert not kms_card.glitches


@virtual(**REAL_PLANES["allwinner"])
async def test_a_plane_that_ties_with_the_primary_is_put_above_it(screen, kms_card):
    layer = add(screen, plain(8, 8, RED))
    await show(screen, BLUE)
    assert tuple(kms_card.screen()[0, 0]) == RED
    assert layer.plane is not None


@virtual(overlays=[VirtualPlane(scaling=False), VirtualPlane(scaling=True)])
async def test_the_one_plane_that_scales_goes_to_the_layer_that_needs_it(kms_device):
    async with aiokms.Presenter(kms_device) as presenter:
        layers = add(presenter, plain(8, 8, RED), size=(32, 32)), add(presenter, plain(8, 8, GREEN))
        await show(presenter)
        assert None not in [layer.plane for layer in layers]


@virtual(overlays=1)
async def test_a_large_layer_has_the_plane_until_a_composed_one_covers_it(screen, kms_card):
    large = add(screen, plain(64, 64, RED))
    small = add(screen, plain(8, 8, GREEN), position=(100, 0))
    await show(screen)
    assert (large.plane is None, small.plane is None) == (False, True)
    large.position = (60, 0)
    await screen.update()
    assert (large.plane is None, small.plane is None) == (True, False)
    assert kms_card.screen()[0, 99:101].tolist() == [list(RED), list(GREEN)]


@virtual(overlays=1)
async def test_a_plane_is_shared_with_whoever_else_may_claim_it(device, screen, kms_card):
    claims, other = parts_of(device).claims, object()
    (plane,) = [each for each in device.planes if each.type == "overlay"]
    claims.reserve(other, [plane])
    layer = add(screen, plain(8, 8, RED))
    await show(screen)
    assert (layer.plane, tuple(kms_card.screen()[0, 0])) == (None, RED)
    claims.release(other)
    layer.position = (1, 0)
    await show(screen)
    assert layer.plane is plane
    assert not claims.try_reserve(other, [plane])
    layer.remove()
    await show(screen)
    assert plane not in claims


@virtual(overlays=[VirtualPlane(scaling=False)])
async def test_moves_fades_and_new_pictures_make_no_test_commit(kms_device, kms_card):
    async with aiokms.Presenter(kms_device) as presenter:
        add(presenter, plain(8, 8, BLUE), size=(30, 30), position=(90, 60))
        layer, cursor = add(presenter, noise(20, 20)), add(presenter, noise(8, 8), "cursor")
        layer.alpha = 0.5
        for cursor.position in (-1, 0), (0, 0):
            await show(presenter)
        before = kms_card.ioctls
        for step in range(40):
            layer.show(noise(20, 20, seed=step))
            layer.alpha, cursor.position = (step + 1) / 50, (step * 3 - 7, step)
            await (show(presenter) if step % 2 else presenter.update())
        assert (kms_card.ioctls - before)["MODE_ATOMIC"] == 40
        assert None not in (layer.plane, cursor.plane)


@virtual(overlays=0)
async def test_only_what_has_changed_is_composed_and_sent(kms_device, kms_card):
    async with aiokms.Presenter(kms_device, shadow=False) as presenter:
        layer = add(presenter, plain(8, 8, RED))
        for _ in range(2):
            await show(presenter, BLUE)
        for x in 10, 20, 30:
            frame, layer.position = await anext(presenter), (x, 0)
            frame.fill(BLUE if x == 10 else GREEN)  # More than it admits, to see what is read.
            await frame.present(damage=[(0, 50, 4, 4)])
        assert set(kms_card.flips[-1].damage) == {(0, 50, 4, 4), (20, 0, 8, 8), (30, 0, 8, 8)}
        assert (kms_card.screen() == GREEN).all(axis=2).sum() == 4 * 4


@virtual(overlays=0)
async def test_the_log_says_why_once(screen, caplog):
    caplog.set_level(logging.INFO, "aiokms")
    layer = add(screen, plain(8, 8, RED))
    for layer.position in (0, 0), (1, 1), (2, 2):
        await show(screen)
    (message,) = [each for each in caplog.messages if "layer" in each]
    assert "overlay layer 1" in message
    assert "no plane to spare" in message


@virtual(overlays=[VirtualPlane(modifiers=[0, AFBC], scaling=False)])
async def test_only_a_buffer_that_cannot_be_read_fails(device, kms_card):
    with device.create_buffer(32, 32) as buffer:
        async with (
            device.add_framebuffer(buffer, modifier=AFBC) as tiled,
            aiokms.Presenter(device) as presenter,
        ):
            layer = add(presenter, tiled)
            larger = add(presenter, plain(64, 64, RED), position=(40, 0))
            await show(presenter, BLUE)
            assert (layer.plane is None, larger.plane is None) == (False, True)
            before, layer.size = kms_card.screen(), (36, 36)
            with pytest.raises(aiokms.UnsupportedError, match=r"layer 1 .*cannot scale.*tiled"):
                await show(presenter, GREEN)
            assert np.array_equal(kms_card.screen(), before)
            layer.size = None
            await show(presenter, GREEN)
            assert tuple(kms_card.screen()[95, 0]) == GREEN


@virtual()
async def test_a_layer_that_is_refused_after_all_does_not_fail_its_frame(device, screen, kms_card):
    layer = add(screen, plain(8, 8, RED))
    await show(screen)
    kms_card.fail_ioctl(errno.EINVAL, "MODE_ATOMIC" if device.atomic else "MODE_SETPLANE")
    for x in 10, 20:
        layer.position = (x, 0)
        await show(screen, BLUE)
        assert kms_card.screen()[0, x - 1 : x + 1].tolist() == [list(BLUE), list(RED)]


@virtual(overlays=0)
async def test_a_layer_can_be_removed_after_a_refused_frame(kms_device, kms_card):
    async with aiokms.Presenter(kms_device) as presenter:
        layer = add(presenter, plain(8, 8, RED))
        await show(presenter)
        kms_card.fail_ioctl(errno.EINVAL, "MODE_ATOMIC")
        with pytest.raises(aiokms.IoctlError):
            await show(presenter)
        layer.remove()
        await show(presenter, BLUE)
        assert (kms_card.screen() == BLUE).all()


@virtual(overlays=[VirtualPlane(scaling=False)])
async def test_composed_layers_come_back_on_another_monitor(screen, kms_card):
    add(screen, plain(4, 4, RED), size=(20, 20))
    await show(screen, BLUE)
    async with screen.pauses() as pauses:
        kms_card.unplug()
        await anext(pauses)
        kms_card.plug(modes="64x48@60")
        await anext(pauses)
    assert kms_card.screen().shape == (48, 64, 3)
    assert kms_card.screen()[19, 19:21].tolist() == [list(RED), list(BLUE)]


@virtual(overlays=0)
async def test_a_frame_is_not_read_before_its_fence(kms_device, kms_card):
    async def finish_drawing():
        await anyio.sleep(0.05)
        drawn.fill(GREEN)
        os.eventfd_write(fence, 1)

    fence = os.eventfd(0)
    async with (
        kms_device.create_framebuffer(128, 96) as drawn,
        aiokms.Presenter(kms_device) as presenter,
    ):
        add(presenter, plain(8, 8, RED))
        frame = await anext(presenter)
        await gather(partial(frame.present, framebuffer=drawn, fence=fence), finish_drawing)
        assert kms_card.screen()[0, 7:9].tolist() == [list(RED), list(GREEN)]
    os.close(fence)


@pytest.mark.kms_virtual("1920x1080@60", overlays=0)
@pytest.mark.parametrize("rotation", [0, 90])
async def test_composing_allocates_no_picture(kms_device, rotation):
    picture = noise(1000, 1000, 4)
    async with aiokms.Presenter(kms_device, rotation=rotation) as presenter:
        layer = presenter.add_layer()

        def render(frame):
            layer.show(picture)
            layer.position = (frame.index, 0)

        await presenter.run(render, frames=5)
        tracemalloc.start()
        try:
            await presenter.run(render, frames=2)
            _, peak = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
    assert peak < picture.nbytes / 2


@pytest.mark.timing
async def test_a_cursor_costs_an_animation_no_frame_on_either_interface(device):
    async def move():
        while presenter.stats.frames < 20:
            cursor.position = (cursor.position[0] + 1, 0)
            await presenter.update()

    async with aiokms.Presenter(device, mode=SMALL) as presenter:
        cursor = add(presenter, plain(32, 32, RED), "cursor")
        await show(presenter)
        await gather(move, partial(presenter.run, lambda frame: None, frames=20))
        assert cursor.plane.type == "cursor"
    assert presenter.stats.missed == 0
    assert cursor.position[0] >= 18


@virtual(atomic=False, cursor=False)
async def test_a_cursor_takes_no_legacy_overlay_which_would_cost_frames(kms_device, kms_card):
    async with aiokms.Presenter(kms_device) as presenter:
        cursor = add(presenter, plain(8, 8, RED), "cursor")
        for x in range(10):
            cursor.position = (x, 0)
            await show(presenter)
        assert (cursor.plane, presenter.stats.missed) == (None, 0)
        assert tuple(kms_card.screen()[0, 16]) == RED
