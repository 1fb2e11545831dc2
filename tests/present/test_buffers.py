"""Formats, pitches, shadows, damage and rotation."""

import tracemalloc

import numpy as np
import pytest

import aiokms
from tests.support.pictures import GREEN, RED, noise, show
from tests.support.refresh import SMALL

pytestmark = pytest.mark.anyio
virtual = pytest.mark.kms_virtual


@virtual("376x960@60", pitch_alignment=256)
@pytest.mark.parametrize("shadow", [False, True])
async def test_a_padded_pitch(device, kms_card, shadow):
    picture = noise(376, 960)
    async with aiokms.Presenter(device, shadow=shadow) as presenter:
        frame = await anext(presenter)
        assert shadow or frame.pitch == 1536
        frame.pixels[..., :3] = picture[..., ::-1]
        await frame.present()
        assert np.array_equal(kms_card.screen(), picture)


@pytest.mark.parametrize(
    "only", [pytest.param(f, marks=virtual(formats=[f], overlays=0)) for f in ("RGB565", "BGR888")]
)
async def test_the_format_comes_from_the_planes_list(device, kms_card, only):
    picture = (noise(640, 480) > 127) * np.uint8(255)
    async with aiokms.Presenter(device, mode=SMALL) as presenter:
        await show(presenter, picture)
        assert presenter.format == only
        assert np.array_equal(kms_card.screen(), picture)
        presenter.add_layer().show(255 - picture[:20, :30])
        await presenter.update()
        picture[:20, :30] ^= 255
        assert np.array_equal(kms_card.screen(), picture)


@pytest.mark.parametrize("format", ["RGB565", "XRGB16161616"])
async def test_a_format_that_was_asked_for(kms_device, format):
    picture = (noise(640, 480) > 127) * np.uint8(255)
    async with aiokms.Presenter(kms_device, mode=SMALL, format=format) as presenter:
        await show(presenter, picture)
        assert kms_device.describe_framebuffer(presenter.crtc.framebuffer_id).format == format
        assert np.array_equal(await presenter.screenshot(), picture)


@virtual(prefer_shadow=True)
@pytest.mark.parametrize(("shadow", "age"), [(None, 1), (False, 2)])
async def test_a_shadow_is_used_where_the_driver_prefers_one(kms_device, shadow, age):
    async with aiokms.Presenter(kms_device, mode=SMALL, shadow=shadow) as presenter:
        await presenter.run(lambda _: None, frames=3)
        assert (await anext(presenter)).age == age


@virtual("64x48@60")
@pytest.mark.parametrize("buffers", [2, 3])
@pytest.mark.parametrize("rotation", [0, 90, 180, 270])
async def test_damaged_frames_add_up_to_the_whole_picture(device, kms_card, rotation, buffers):
    random = np.random.default_rng(rotation)
    async with aiokms.Presenter(device, shadow=True, rotation=rotation, buffers=buffers) as shown:
        expected = noise(*shown.size)
        await show(shown, expected)
        for _ in range(12):
            frame = await anext(shown)
            rects = random.integers((0, 0, 1, 1), (47, 47, 30, 30), (2, 4)).tolist()
            for x, y, w, h in rects:
                expected[y : y + h, x : x + w] = color = random.integers(0, 256, 3).tolist()
                frame.fill(color, (x, y, w, h))
            await frame.present(damage=rects)
            assert np.array_equal(kms_card.screen(), np.rot90(expected, rotation // 90))
        assert np.array_equal(await shown.screenshot(), expected)


@virtual
async def test_damage_limits_the_copy_from_the_shadow(kms_device, kms_card):
    async with aiokms.Presenter(kms_device, mode=SMALL, shadow=True) as presenter:
        for _ in range(3):
            await show(presenter, GREEN, damage=[(0, 0, 1, 1)])
        await show(presenter, RED, damage=[(10, 20, 30, 40)])
        assert (kms_card.screen() == RED).all(axis=2).sum() == 30 * 40 + 1


@virtual
async def test_damage_reaches_the_kernel(presenter, device, kms_card):
    await show(presenter, damage=[(0, 0, 1, 1)])
    assert kms_card.flips[-1].damage is None  # Nothing was on screen for it to differ from.
    await show(presenter, damage=[(10, 20, 30, 40), (630, -5, 100, 10), (900, 0, 1, 1)])
    if device.atomic:
        assert kms_card.flips[-1].damage == ((10, 20, 30, 40), (630, 0, 10, 5))
    else:
        assert kms_card.ioctls["MODE_DIRTYFB"] == 1


@pytest.mark.drivers("vkms", "bochs", "virtio-gpu")
async def test_drivers_accept_damage(presenter):
    await show(presenter, GREEN)
    for damage in [(10, 20, 30, 40)], [], [(x, 0, 1, 1) for x in range(300)]:
        await show(presenter, GREEN, damage=damage)
    assert presenter.stats.frames == 4


@virtual(aiokms.VirtualDisplay("48x80@60", orientation="Right Side Up"), rotation=False)
async def test_a_portrait_panel_is_turned_in_software(device, kms_card):
    picture = noise(80, 48)
    async with aiokms.Presenter(device) as presenter:
        assert presenter.size == (80, 48)
        await show(presenter, picture)
        # The panel's right side is up, so the picture's top row is the panel's last column.
        assert np.array_equal(kms_card.screen()[:, -1], picture[0])
    async with aiokms.Presenter(device, rotation=0) as presenter:
        assert presenter.size == (48, 80)


@virtual(strict=False)
@pytest.mark.parametrize("shadow", [False, True])
async def test_a_steady_frame_allocates_nothing_of_the_pictures_size(kms_device, shadow):
    picture = noise(1920, 1080)
    async with aiokms.Presenter(kms_device, mode="1920x1080", shadow=shadow) as presenter:
        await show(presenter, picture)
        tracemalloc.start()
        try:
            await show(presenter, picture)
            await show(presenter, RED)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert peak < picture.nbytes / 10
