import errno

import numpy as np
import pytest

import aiokms
from aiokms.testing import KernelCrcs, assert_screen, expected_crc, read_screen, record_flips
from aiokms.virtual import VirtualPlane
from tests.support.pictures import BLUE, GREEN, RED, noise, show

pytestmark = pytest.mark.anyio
every_driver = pytest.mark.drivers("vkms", "bochs", "virtio-gpu")

MODE, SIZE = "640x480", (640, 480)


@every_driver
async def test_a_presenter_its_crtc_and_its_device_show_the_frame(kms_device):
    picture = noise(*SIZE)
    async with aiokms.Presenter(kms_device, mode=MODE) as presenter:
        await show(presenter, picture)
        (await anext(presenter)).fill(RED)  # Never presented.
        for screen in (presenter, presenter.crtc, kms_device):
            assert np.array_equal(read_screen(screen), picture)
    with pytest.raises(aiokms.UnsupportedError, match="such as the console's"):
        read_screen(kms_device)


async def show_layers(presenter):
    """Return the flip. The planes are opaque, as vkms's rounding has changed between kernels."""
    upper, lower = presenter.add_layer(), presenter.add_layer()
    upper.show(noise(64, 48, seed=1))
    upper.position, upper.z = (-10, 20), 1
    lower.show(noise(100, 100, seed=2))
    lower.position, lower.source = (30, 40), (5, 6, 70, 80)
    return await show(presenter, noise(*SIZE))


@pytest.mark.kms_kernel
async def test_the_kernel_agrees_on_how_planes_stack(kms_device):
    async with aiokms.Presenter(kms_device, mode=MODE) as presenter:
        flip = await show_layers(presenter)
        picture = read_screen(presenter)
        async with KernelCrcs(presenter.crtc) as crcs:
            assert (await crcs.at(flip.sequence)).value == expected_crc(picture)
    assert np.array_equal(picture[20:68, :54], noise(64, 48, seed=1)[:, 10:])


async def test_the_virtual_card_agrees_on_alpha_rotation_and_gamma(kms_device, kms_card):
    async with aiokms.Presenter(kms_device, mode=MODE) as presenter:
        glass = presenter.add_layer()
        glass.show(noise(50, 30, channels=4))
        glass.alpha, glass.position, glass.z = 0.5, (10, 30), 2
        await show_layers(presenter)
        plane = max((p for p in kms_device.planes if p.crtc), key=lambda p: p.id)
        await plane.properties["rotation"].set({"rotate-180", "reflect-x"})
        await presenter.crtc.set_gamma([1.0, 0.2, 0.0])
        assert_screen(presenter, read_screen(kms_card))


@pytest.mark.parametrize("full_range", [False, True])
@pytest.mark.parametrize("standard", ["601", "709", "2020"])
@pytest.mark.kms_virtual(MODE, overlays=[VirtualPlane(formats=["NV12"])])
async def test_yuv_is_read_as_its_plane_says(kms_device, kms_card, standard, full_range):
    # A 75% red by the standard's own weights of red and blue.
    kr, kb = {"601": (0.299, 0.114), "709": (0.2126, 0.0722), "2020": (0.2627, 0.0593)}[standard]
    black, luma, chroma = (0, 255, 255) if full_range else (16, 219, 224)
    plane = next(plane for plane in kms_device.planes if plane.type == "overlay")
    async with (
        aiokms.Presenter(kms_device) as presenter,
        kms_device.create_framebuffer(*SIZE, "NV12") as video,
    ):
        await show(presenter)
        video.planes[0][:] = round(black + luma * 0.75 * kr)
        video.planes[1][:] = round(128 - chroma * 0.375 * kr / (1 - kb)), 128 + chroma * 3 // 8
        request = aiokms.AtomicRequest().place(plane, presenter.crtc, video)
        request.set(plane, "COLOR_ENCODING", f"ITU-R BT.{standard} YCbCr")
        request.set(plane, "COLOR_RANGE", f"YCbCr {'full' if full_range else 'limited'} range")
        await kms_device.commit(request)
        assert_screen(presenter, (191, 0, 0), tolerance=2)
        assert_screen(presenter, read_screen(kms_card))


@pytest.mark.parametrize("rotation", [90, 180])
@pytest.mark.kms_virtual(MODE)
async def test_a_presenters_screen_is_the_way_up_of_its_frames(kms_device, rotation):
    async with aiokms.Presenter(kms_device, rotation=rotation) as presenter:
        picture = noise(*presenter.size)
        await show(presenter, picture)
        assert_screen(presenter, picture)
        assert_screen(kms_device, np.rot90(picture, rotation // 90))


@pytest.mark.kms_virtual(MODE, "320x240")
async def test_a_device_stands_for_the_display_that_it_draws_on(kms_device):
    async with aiokms.Presenter(kms_device, connector="Virtual-2") as presenter:
        await show(presenter, noise(320, 240))
        assert_screen(kms_device, noise(320, 240))
    for crtc in kms_device.crtcs:
        await crtc.disable()
    with pytest.raises(aiokms.CrtcOffError, match="shows nothing"):
        read_screen(kms_device)
    with pytest.raises(aiokms.InvalidArgumentError, match="not Connector"):
        read_screen(kms_device.connectors[0])


@pytest.mark.kms_virtual(MODE, atomic=False)
async def test_the_legacy_api_tells_of_the_primary_plane_only(kms_device, kms_card):
    connector = kms_device.connectors[0]
    async with kms_device.create_framebuffer(700, 500) as large:
        large.blit(noise(700, 500))
        await connector.crtc.set_mode(connector.modes[0], large, connector, origin=(7, 9))
        assert_screen(kms_device, noise(700, 500)[9:489, 7:647])
    async with aiokms.Presenter(kms_device) as presenter:
        await show_layers(presenter)
        with pytest.raises(aiokms.UnsupportedError, match="legacy API"):
            read_screen(presenter)


@every_driver
async def test_the_record_has_every_flip_and_its_picture(kms_device):
    colors, frames = [RED, GREEN, BLUE, (1, 2, 3), (4, 5, 6)], []

    def render(frame):
        frame.fill(colors[frame.index])
        frames.append(frame.submit())

    with record_flips(kms_device, pictures=True) as flips:
        async with aiokms.Presenter(kms_device, mode=MODE, buffers=3) as presenter:
            await presenter.run(render, frames=len(colors))
            events = [await each for each in frames]
    assert [(f.sequence, f.timestamp_ns, f.missed) for f in flips] == [
        (e.sequence, e.timestamp_ns, e.missed) for e in events
    ]
    for flip, color in zip(flips, colors, strict=True):
        assert_screen(flip.picture, color)


@pytest.mark.kms_virtual("64x48")
async def test_the_record_is_unbounded_and_ends_with_its_block(kms_device):
    async with aiokms.Presenter(kms_device) as presenter:
        with record_flips(kms_device) as flips:
            await presenter.run(lambda frame: None, frames=300)
            await presenter.crtc.wait_vblank(3)
            await show(presenter)
        await show(presenter)
    assert np.diff([flip.sequence for flip in flips]).tolist() == [1] * 299 + [4]
    with pytest.raises(aiokms.UnsupportedError, match="pictures=True"):
        assert_screen(flips[0].picture, RED)


async def test_a_picture_that_cannot_be_read_does_not_upset_the_app(kms_device, kms_card):
    async with aiokms.Presenter(kms_device, mode=MODE) as presenter:
        await show(presenter)
        with record_flips(kms_device, pictures=True) as flips:
            kms_card.fail_ioctl(errno.EIO, "MODE_GETPLANE")
            await show(presenter, RED)
            await show(presenter, GREEN)
    assert_screen(flips[1].picture, GREEN)
    with pytest.raises(aiokms.IoctlError, match="EIO"):
        assert_screen(flips[0].picture, RED)
