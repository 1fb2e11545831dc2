"""Our colours beside those that the newest vkms puts out."""

import itertools

import pytest

import aiokms
from aiokms.pixels import Layer, Surface, compose, draw
from tests.pixels.reference import ENCODINGS, assert_close, noise

pytestmark = [pytest.mark.anyio, pytest.mark.guest("latest"), pytest.mark.timeout(300)]

WIDTH, HEIGHT = 64, 16
RECT = 0, 0, WIDTH, HEIGHT
CASES = [
    *itertools.product(["NV12"], ENCODINGS, [False, True]),
    *itertools.product(["NV61", "YUV420", "YVU444", "P010", "R1", "R4"], ["bt709"], [False]),
]


async def test_video_and_grey_look_as_they_do_on_a_plane():
    async with (
        aiokms.open_device("vkms") as device,
        aiokms.Presenter(device, mode="640x480") as presenter,
    ):
        await presenter.run(lambda frame: frame.fill((0, 0, 0)), frames=1)
        crtc = presenter.crtc
        plane = next(p for p in device.planes if p.type == "overlay" and crtc in p.possible_crtcs)
        for format, encoding, full_range in CASES:
            surface = Surface.allocate(format, WIDTH, HEIGHT)
            framebuffer = device.create_framebuffer(WIDTH, HEIGHT, format)
            for seed, (ours, theirs) in enumerate(
                zip(surface.planes, framebuffer.planes, strict=True)
            ):
                ours[...] = theirs[...] = noise(*ours.shape, seed=seed).astype(ours.dtype) << 8 * (
                    ours.itemsize - 1
                )
            request = aiokms.AtomicRequest().place(plane, crtc, framebuffer)
            request.set(plane, "COLOR_ENCODING", f"ITU-R BT.{encoding[2:]} YCbCr")
            request.set(plane, "COLOR_RANGE", f"YCbCr {'full' if full_range else 'limited'} range")
            await device.commit(request)
            shown = (await crtc.capture())[:HEIGHT, :WIDTH]

            layer = Layer(surface, RECT, RECT, encoding=encoding, full_range=full_range)
            drawn = Surface.allocate("XRGB8888", WIDTH, HEIGHT)
            draw(drawn, layer)
            assert_close(compose(WIDTH, HEIGHT, [layer]), shown, 2)
            assert_close(drawn.to_rgb(), shown, 2)
