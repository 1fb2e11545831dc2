"""YUV and rotated planes. The kernel composes them, and its writeback is the witness."""

import errno

import numpy as np
import pytest

import aiokms
from aiokms.testing import read_screen
from tests.support.pictures import BLUE, noise, plain, show

pytestmark = [pytest.mark.anyio, pytest.mark.guest("latest")]

WIDTH, HEIGHT = 128, 64
# Four upright bars, and their Y, Cb and Cr by BT.601 with limited range.
BARS = [(255, 0, 0), (0, 255, 0), (0, 0, 255), (200, 120, 40)]
YCBCR = [(81, 90, 240), (145, 54, 34), (41, 240, 110), (132, 81, 169)]


@pytest.fixture
async def presenter(device):
    async with aiokms.Presenter(device, mode="640x480") as made:
        await show(made, BLUE)
        yield made


@pytest.fixture
async def overlay(device, presenter):
    (plane,) = (
        each
        for each in device.planes
        if each.type == "overlay" and presenter.crtc in each.possible_crtcs
    )
    yield plane
    await plane.disable()


def paint_bars(video):
    y, *chroma = video.planes
    if len(chroma) == 1:
        chroma = [chroma[0][..., 0], chroma[0][..., 1]]
    if video.format.name in ("NV21", "NV61", "NV42") or video.format.name.startswith("YVU"):
        chroma.reverse()
    for plane, values in zip([y, *chroma], np.transpose(YCBCR), strict=True):
        plane[:] = np.repeat(values, plane.shape[1] // len(values))


@pytest.mark.parametrize("format", ["NV12", "NV21", "NV16", "NV24", "YUV420", "YVU422", "YUV444"])
async def test_the_kernel_reads_our_yuv_layout(device, presenter, overlay, format):
    async with device.create_framebuffer(WIDTH, HEIGHT, format) as video:
        paint_bars(video)
        request = aiokms.AtomicRequest().place(overlay, presenter.crtc, video)
        request.set(overlay, "COLOR_ENCODING", "ITU-R BT.601 YCbCr")
        request.set(overlay, "COLOR_RANGE", "YCbCr limited range")
        await device.commit(request)
        captured = (await presenter.crtc.capture()).astype(int)
        ours = read_screen(presenter)
    bars = np.repeat(BARS, WIDTH // len(BARS), axis=0)
    assert np.abs(captured[:HEIGHT, :WIDTH] - bars).max() <= 2
    assert np.abs(captured - ours).max() <= 2


@pytest.mark.parametrize(
    ("rotation", "turn"),
    [
        ("rotate-90", np.rot90),  # KMS turns counter-clockwise, as numpy does.
        ("rotate-180", lambda image: np.rot90(image, 2)),
        ("rotate-270", lambda image: np.rot90(image, 3)),
        (["rotate-0", "reflect-x"], np.fliplr),
        (["rotate-90", "reflect-y"], lambda image: np.rot90(np.flipud(image))),
    ],
    ids=["90", "180", "270", "reflect-x", "90-reflect-y"],
)
async def test_a_turned_plane(device, presenter, overlay, rotation, turn):
    image = noise(WIDTH, HEIGHT)
    height, width, _ = turn(image).shape
    expected = plain(640, 480, BLUE)
    expected[20 : 20 + height, 10 : 10 + width] = turn(image)
    async with device.create_framebuffer(WIDTH, HEIGHT) as picture:
        picture.blit(image)
        request = aiokms.AtomicRequest().set(overlay, "rotation", rotation)
        request.place(overlay, presenter.crtc, picture, destination=(10, 20, width, height))
        await device.commit(request)
        assert np.array_equal(await presenter.crtc.capture(), expected)
        assert np.array_equal(read_screen(presenter), expected)


@pytest.mark.parametrize("rotation", [90, 180, 270])
async def test_a_turned_presenter_turns_its_layers_too(device, rotation):
    async with aiokms.Presenter(device, mode="640x480", rotation=rotation) as presenter:
        expected, sprite = noise(*presenter.size), noise(48, 32, seed=1)
        layer = presenter.add_layer()
        layer.show(sprite)
        layer.position = (10, 20)
        await show(presenter, expected)
        expected[20:52, 10:58] = sprite
        assert np.array_equal(await presenter.crtc.capture(), np.rot90(expected, rotation // 90))


async def test_the_kernel_knows_the_capability_for_colour_pipelines(device):
    with pytest.raises(aiokms.KmsError) as caught:
        device.set_client_capability("PLANE_COLOR_PIPELINE")
    # This card has none. A number that the kernel did not know would give EINVAL.
    assert caught.value.errno == errno.EOPNOTSUPP
