import os

import numpy as np
import pytest

import aiokms
from tests.support.pictures import BLUE, GREEN, RED, noise, plain, show
from tests.support.refresh import SMALL

pytestmark = pytest.mark.anyio


def planes_in_use(device):
    return sum(plane.crtc is not None for plane in device.planes)


async def test_position_source_order_and_alpha(presenter):
    photo = noise(100, 80)
    front, back, faded = (presenter.add_layer() for _ in range(3))
    cursor = presenter.add_layer("cursor")
    front.show(photo)
    front.position, front.source, front.z = (30, 40), (10, 20, 50, 60), 1
    back.show(plain(60, 60, RED))
    back.position = (-10, 10)
    faded.show(plain(40, 40, (0, 255, 0, 255)))
    faded.position, faded.alpha = (620, 460), 0.5
    cursor.show(plain(8, 8, GREEN))
    cursor.position = (35, 45)
    await show(presenter, BLUE)

    expected = plain(640, 480, BLUE)
    expected[10:70, :50] = RED
    expected[40:100, 30:80] = photo[20:80, 10:60]
    expected[460:, 620:] = (0, 128, 127)
    expected[45:53, 35:43] = GREEN
    assert np.abs(await presenter.screenshot() - expected.astype(int)).max() <= 1


async def test_layers_leave_with_remove_and_with_their_presenter(device):
    before = planes_in_use(device)
    async with aiokms.Presenter(device, mode=SMALL) as presenter:
        layers = [presenter.add_layer() for _ in range(3)]
        for layer in layers:
            layer.show(plain(32, 32, RED))
        await show(presenter)
        assert planes_in_use(device) == 4
        layers[0].remove()
        layers[1].visible = False
        await show(presenter)
        assert planes_in_use(device) == 2
    assert planes_in_use(device) == before
    for layer in layers:
        with pytest.raises(aiokms.ClosedError):
            layer.position = (1, 1)


async def test_a_layer_that_is_all_off_screen_takes_no_plane(presenter, device):
    layer = presenter.add_layer()
    layer.show(plain(32, 32, RED))
    for x, planes in (639, 2), (640, 1), (-32, 1), (-31, 2):
        layer.position = (x, 0)
        await show(presenter)
        assert planes_in_use(device) == planes


@pytest.mark.kms_virtual
async def test_moving_a_layer_takes_one_call(kms_device, kms_card):
    async with aiokms.Presenter(kms_device) as presenter:
        layer = presenter.add_layer()
        layer.show(plain(32, 32, RED))
        await show(presenter)
        before, layer.position = kms_card.ioctls, (1, 1)
        await show(presenter)
        assert kms_card.ioctls - before == {"MODE_ATOMIC": 1}


async def test_a_rotation_left_on_the_primary_plane_is_lifted_and_put_back(device):
    console = device.connectors[0].crtc
    plane = next(each for each in device.planes if each.crtc is console)
    if "rotation" not in plane.properties:
        pytest.skip("the plane cannot turn")
    rotation = plane.properties["rotation"]
    await rotation.set("rotate-180")
    async with aiokms.Presenter(device, mode=SMALL):
        assert rotation.value == {"rotate-0"}
    assert rotation.value == {"rotate-180"}


async def test_a_dma_buf_is_shown_with_no_copy(device):
    photo = noise(64, 32)
    async with device.create_framebuffer(64, 32) as source:
        source.blit(photo)
        fd = source.buffers[0].export()
        with device.import_buffer(fd) as buffer:
            os.close(fd)
            pitches = [source.buffers[0].pitch]
            async with (
                device.add_framebuffer(buffer, 64, 32, "XRGB8888", pitches=pitches) as imported,
                aiokms.Presenter(device, mode=SMALL) as presenter,
            ):
                presenter.add_layer().show(imported)
                await show(presenter)
                assert imported.id in [plane.framebuffer_id for plane in device.planes]
                assert np.array_equal((await presenter.screenshot())[:32, :64], photo)


@pytest.mark.drivers("virtio-gpu")
async def test_a_cursor_takes_the_cursor_plane(presenter, device):
    cursor = presenter.add_layer("cursor")
    cursor.show(plain(8, 8, GREEN))
    for cursor.position in (5, 5), (100, 50):
        await show(presenter, BLUE)
    assert presenter.crtc in [plane.crtc for plane in device.planes if plane.type == "cursor"]
    assert (await presenter.screenshot())[50, 99:101].tolist() == [list(BLUE), list(GREEN)]


@pytest.mark.kms_virtual("64x48@60", record_pictures=True)
async def test_a_layer_changes_in_the_same_commit_as_its_frame(kms_device, kms_card):
    async with aiokms.Presenter(kms_device, buffers=3) as presenter:
        layer = presenter.add_layer()

        def render(frame):
            frame.fill((frame.index, 0, 0))
            layer.show(plain(1, 1, (0, frame.index, 255)))
            layer.position = (frame.index, 0)

        before = len(kms_card.flips)
        await presenter.run(render, frames=30)
        assert len(kms_card.allocated.framebuffers) <= 3 + 4
        pictures = [flip.picture for flip in kms_card.flips[before:]]
    assert len(pictures) == 30
    for index, picture in enumerate(pictures):
        assert (tuple(picture[1, 0]), tuple(picture[0, index])) == ((index, 0, 0), (0, index, 255))


@pytest.mark.kms_virtual("64x48@60")
async def test_pictures_of_ever_new_sizes_do_not_pile_up(kms_device, kms_card):
    async with aiokms.Presenter(kms_device) as presenter:
        layer = presenter.add_layer()
        for size in range(1, 40):
            layer.show(plain(size, size, RED))
            await show(presenter)
        assert len(kms_card.allocated.framebuffers) <= 2 + 4


@pytest.mark.kms_virtual("64x48@60", rotation=False)
@pytest.mark.parametrize("kind", ["overlay", "cursor"])
@pytest.mark.parametrize("rotation", [90, 180, 270])
async def test_layers_turn_with_the_frames(kms_device, kms_card, rotation, kind):
    photo = noise(12, 9)
    async with aiokms.Presenter(kms_device, rotation=rotation) as presenter:
        layer = presenter.add_layer(kind)
        layer.show(photo)
        layer.position, layer.source = (3, 20), (2, 1, 10, 6)
        await show(presenter, BLUE)
        expected = plain(*presenter.size, BLUE)
        expected[20:26, 3:13] = photo[1:7, 2:]
        assert np.array_equal(kms_card.screen(), np.rot90(expected, rotation // 90))


@pytest.mark.kms_virtual(scaling=True)
async def test_scaling_where_the_hardware_can(presenter, kms_card):
    layer = presenter.add_layer()
    layer.show(plain(4, 4, RED))
    layer.size = (40, 20)
    await show(presenter)
    assert (kms_card.screen() == RED).all(axis=2).sum() == 40 * 20


async def test_what_the_driver_refuses_is_composed(presenter):
    layer = presenter.add_layer()
    layer.show(plain(32, 32, RED))
    await show(presenter, GREEN)
    assert layer.plane.type == "overlay"
    layer.size = (64, 64)
    await show(presenter, BLUE)
    assert (await presenter.screenshot())[63, 63:65].tolist() == [list(RED), list(BLUE)]
    assert layer.plane is None
    layer.size = None
    await show(presenter, BLUE)
    assert (await presenter.screenshot())[0, 31:33].tolist() == [list(RED), list(BLUE)]
    assert layer.plane.type == "overlay"


@pytest.mark.kms_virtual(overlays=1)
async def test_a_plane_can_be_had_again_after_remove(presenter, kms_card):
    for color in RED, GREEN:
        extra, layer = presenter.add_layer(), presenter.add_layer()
        extra.show(plain(8, 4, BLUE))
        layer.show(plain(4, 4, color))
        await show(presenter)
        assert kms_card.screen()[0, 3:5].tolist() == [list(color), list(BLUE)]
        assert (extra.plane, layer.plane.type) == (None, "overlay")
        layer.remove()
        extra.remove()


@pytest.mark.kms_virtual
async def test_wrong_values(kms_device):
    async with aiokms.Presenter(kms_device, mode=SMALL) as presenter:
        layer, cursor = presenter.add_layer(), presenter.add_layer("cursor")
        for name, value in ("position", 3), ("alpha", 2), ("size", (0, 1)), ("z", 0.5):
            with pytest.raises(aiokms.InvalidArgumentError, match=name):
                setattr(layer, name, value)
        layer.show(plain(4, 4, RED))
        layer.source = (2, 2, 4, 4)
        frame = await anext(presenter)
        with pytest.raises(aiokms.InvalidArgumentError, match="not within its picture"):
            await frame.present()
        layer.source = None
        with pytest.raises(AttributeError, match="opacity"):
            layer.opacity = 0.5
        with pytest.raises(aiokms.InvalidArgumentError, match="are for framebuffers"):
            layer.show(plain(4, 4, RED), encoding="bt709")
        async with kms_device.create_framebuffer(16, 16, "NV12") as video:
            with pytest.raises(aiokms.InvalidArgumentError, match="bt709"):
                layer.show(video, encoding="709")
        with pytest.raises(aiokms.InvalidArgumentError, match="cannot be empty"):
            layer.show(plain(0, 4, RED))
        cursor.show(plain(600, 600, GREEN))  # Too large for a cursor plane.
        await frame.present()
        assert (await presenter.screenshot())[479, 599:601].tolist() == [list(GREEN), [0, 0, 0]]
