"""Video on layers: the same colours on a YUV plane, on an RGB plane and in software."""

import tracemalloc

import numpy as np
import pytest

import aiokms
from aiokms.virtual import VirtualPlane
from tests.support.pictures import noise, show, video
from tests.support.planes import OPAQUE, YUV
from tests.support.refresh import SMALL

pytestmark = pytest.mark.anyio
# The weights of red and blue in luma, from the standards.
WEIGHTS = {"bt601": (0.299, 0.114), "bt709": (0.2126, 0.0722), "bt2020": (0.2627, 0.0593)}
COLORS = [(encoding, full_range) for encoding in WEIGHTS for full_range in (False, True)]
PATCHES = noise(8, 8, seed=5).repeat(8, axis=0).repeat(8, axis=1)


def encoded(encoding, full_range):
    """`PATCHES` in NV12."""
    (red, green, blue), (kr, kb) = np.moveaxis(PATCHES / 255, 2, 0), WEIGHTS[encoding]
    luma = kr * red + (1 - kr - kb) * green + kb * blue
    chroma = np.dstack([(blue - luma) / (1 - kb), (red - luma) / (1 - kr)])[::2, ::2] / 2
    planes = (luma * 255, chroma * 255) if full_range else (16 + luma * 219, chroma * 224)
    planes = [each.round().clip(0, 255).astype(np.uint8) for each in (planes[0], planes[1] + 128)]
    return aiokms.YuvImage("NV12", planes, encoding=encoding, full_range=full_range)


def error_of(picture):
    return np.abs(picture[:64, :64] - PATCHES.astype(int)).max()


def format_on(device, plane):
    return device.describe_framebuffer(plane.framebuffer_id).format


@pytest.mark.guest("latest", also=True)
@pytest.mark.kms_kernel
async def test_the_kernels_own_output_has_the_right_colours(kms_device):
    if not any("COLOR_RANGE" in plane.properties for plane in kms_device.planes):
        pytest.skip("no plane shows YUV")
    async with (
        kms_device.create_framebuffer(64, 64, "NV12") as framebuffer,
        aiokms.Presenter(kms_device, mode=SMALL) as presenter,
    ):
        layer = presenter.add_layer()
        for encoding, full_range in COLORS:
            image = encoded(encoding, full_range)
            layer.show(image)
            await show(presenter)
            assert format_on(kms_device, layer.plane) == "NV12"
            assert error_of(await presenter.crtc.capture()) <= 3
            framebuffer.planes[0][:], framebuffer.planes[1][:] = image.planes
            layer.show(framebuffer, encoding=encoding, full_range=full_range)
            await presenter.update()
            assert layer.plane.framebuffer_id == framebuffer.id
            assert error_of(await presenter.crtc.capture()) <= 3


@pytest.mark.drivers("vkms", "bochs", "virtio-gpu")
async def test_video_shows_on_any_driver(presenter):
    layer = presenter.add_layer()
    for color in COLORS:
        layer.show(encoded(*color))
        await show(presenter)
        assert error_of(await presenter.screenshot()) <= 3


def on(plane, *values):
    return pytest.param(*values, marks=pytest.mark.kms_virtual("64x64@60", overlays=plane))


@pytest.mark.parametrize(
    ("usual", "other"),
    [
        on([VirtualPlane(formats=OPAQUE + YUV), VirtualPlane(formats=OPAQUE)], "NV12", "NV12"),
        on([VirtualPlane(formats=["YUV420"])], "YUV420", "YUV420"),
        on([VirtualPlane(formats=OPAQUE + YUV, color_properties=False)], "NV12", "XRGB8888"),
        on([VirtualPlane(formats=["XBGR8888"])], "XBGR8888", "XBGR8888"),
        on([VirtualPlane(formats=["YUYV"])], None, None),
    ],
)
async def test_video_takes_the_best_plane_that_knows_its_colours(device, kms_card, usual, other):
    async with aiokms.Presenter(device) as presenter:
        layer = presenter.add_layer()
        for color in COLORS:
            layer.show(encoded(*color))
            await show(presenter)
            format = layer.plane and format_on(device, layer.plane)
            assert format == (usual if color == ("bt601", False) else other)
            assert max(error_of(kms_card.screen()), error_of(await presenter.screenshot())) <= 3


@pytest.mark.kms_virtual("64x64@60", overlays=[VirtualPlane()])
async def test_a_frame_of_pyav(device, kms_card):
    av = pytest.importorskip("av")
    picture = av.VideoFrame.from_ndarray(PATCHES, "rgb24").reformat(format="yuv444p")
    async with aiokms.Presenter(device) as presenter:
        layer = presenter.add_layer()
        layer.show(picture)
        await presenter.update()
        assert format_on(device, layer.plane) == "YUV444"
        assert error_of(kms_card.screen()) <= 3


@pytest.mark.parametrize(
    "overlays",
    [
        pytest.param(name, marks=pytest.mark.kms_virtual("1920x1080@60", overlays=planes))
        for name, planes in {"yuv": [VirtualPlane(formats=["NV12"])], "rgb": 0}.items()
    ],
)
async def test_playing_video_allocates_no_picture(kms_device, kms_card, overlays):
    image = video("YUV420", 1920, 1080)
    async with aiokms.Presenter(kms_device) as presenter:
        layer = presenter.add_layer()
        await presenter.run(lambda _: layer.show(image), frames=5)
        before = kms_card.ioctls
        tracemalloc.start()
        try:
            await presenter.run(lambda _: layer.show(image), frames=4)
            _, peak = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
        assert "MODE_CREATE_DUMB" not in kms_card.ioctls - before
    assert peak < image.planes[0].nbytes / 2
