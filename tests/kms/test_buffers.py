"""Dumb buffers, framebuffers, and their numpy views."""

import errno
import os
import re
from contextlib import suppress

import numpy as np
import pytest

import aiokms
from aiokms import InvalidArgumentError, IoctlError
from aiokms.session.device import parts_of
from aiokms.uapi.constants import MODE_FB_INTERLACED
from tests.support.kms import HEIGHT, WIDTH, every_driver, intercept
from tests.support.pictures import RED, noise

pytestmark = pytest.mark.anyio

LINUX = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))
EIGHTS = ("XRGB", "ARGB", "XBGR", "ABGR", "RGBX", "RGBA", "BGRX", "BGRA")
# For a picture of 38x24: the dtype and each plane's shape.
VIEWS = {
    **{f"{order}8888": (np.uint8, [(24, 38, 4)]) for order in EIGHTS},
    **{f"{order}2101010": (np.uint32, [(24, 38)]) for order in EIGHTS[:4]},
    **{f"{order}16161616": (np.uint16, [(24, 38, 4)]) for order in EIGHTS[:4]},
    "RGB888": (np.uint8, [(24, 38, 3)]),
    "BGR888": (np.uint8, [(24, 38, 3)]),
    "RGB565": (np.uint16, [(24, 38)]),
    "NV12": (np.uint8, [(24, 38), (12, 19, 2)]),
    "YUV420": (np.uint8, [(24, 38), (12, 19), (12, 19)]),
    "YUYV": (np.uint8, [(24, 38, 2)]),
}


async def test_every_format_has_views_that_do_not_overlap(kms_device):
    for format, (dtype, shapes) in VIEWS.items():
        with kms_device.create_buffer(38, 24, format.lower()) as buffer:
            assert [(p.dtype, p.shape) for p in buffer.planes] == [(dtype, s) for s in shapes]
            assert buffer.pixels.strides[0] == buffer.pitch
            for number, plane in enumerate(buffer.planes, 1):
                assert not plane.any()
                plane[:] = number
            assert [set(p.flat) for p in buffer.planes] == [{n + 1} for n in range(len(shapes))]


@pytest.mark.kms_virtual(pitch_alignment=448)
@pytest.mark.parametrize("anyio_backend", ["asyncio"])
@pytest.mark.parametrize("format", VIEWS)
async def test_what_is_drawn_in_a_view_is_shown_whatever_the_pitch(output, kms_card, format):
    async with output.device.create_framebuffer(WIDTH, HEIGHT, format) as framebuffer:
        assert framebuffer.pitches[0] % 448 == 0
        if framebuffer.format.is_rgb:
            framebuffer.fill(RED, (10, 20, 30, 40))
        else:  # Black and red, in BT.601.
            y, *chroma = framebuffer.planes
            if format == "YUYV":
                y, u, v = y[..., 0], y[:, 0::2, 1], y[:, 1::2, 1]
            else:
                u, v = chroma if len(chroma) == 2 else np.moveaxis(chroma[0], 2, 0)
            rows = slice(20, 60) if format == "YUYV" else slice(10, 30)
            y[:], u[:], v[:] = 16, 128, 128
            y[20:60, 10:40], u[rows, 5:20], v[rows, 5:20] = 81, 90, 240
        await output.device.commit(output.flip(framebuffer))
        expected = np.zeros((HEIGHT, WIDTH, 3))
        expected[20:60, 10:40] = RED
        assert np.abs(kms_card.screen() - expected).max() <= 2


async def test_the_driver_reads_each_of_its_formats_as_we_draw_it(output):
    picture = np.where(noise(WIDTH, HEIGHT) > 127, 255, 0).astype(np.uint8)
    for format in {"XRGB8888", "RGB565", "XRGB16161616"} & set(output.plane.formats):
        await output.device.commit(output.flip(await output.framebuffer(picture, format=format)))
        assert await output.shows(picture), format


@every_driver
async def test_the_kernel_describes_a_framebuffer_as_it_was_made(kms_device):
    with kms_device.create_buffer(200, 100) as buffer:
        flags = []  # The kernel takes the flag for interlace, and never reports it.
        intercept(kms_device, lambda _, argument: flags.append(getattr(argument, "flags", 0)))
        async with kms_device.add_framebuffer(buffer, 64, 80, interlaced=True) as framebuffer:
            assert flags[-1] == MODE_FB_INTERLACED
            info = kms_device.describe_framebuffer(framebuffer.id)
            with pytest.raises(aiokms.UnsupportedError, match="draw into its buffers"):
                _ = framebuffer.pixels
        assert (info.width, info.height, info.format) == (64, 80, "XRGB8888")
        assert (info.pitches, info.offsets) == ((buffer.pitch,), (0,))
        async with kms_device.add_legacy_framebuffer(buffer, depth=24, bpp=32) as framebuffer:
            assert kms_device.describe_framebuffer(framebuffer.id).format == "XRGB8888"
            assert np.shares_memory(framebuffer.pixels, buffer.pixels)
        # The handle that each description makes is closed again, so the next one is free.
        with kms_device.create_buffer(64, 64) as second:
            assert second.handle == buffer.handle + 1
    with pytest.raises(IoctlError, match=f"framebuffer {framebuffer.id} failed with ENOENT"):
        kms_device.describe_framebuffer(framebuffer.id)


async def test_a_framebuffer_at_an_offset_with_a_modifier(output):
    device, picture = output.device, noise(WIDTH, 2 * HEIGHT)
    buffer = (await output.framebuffer(picture)).buffers[0]
    offsets = np.array([buffer.pitch * HEIGHT])
    async with device.add_framebuffer(buffer, height=HEIGHT, offsets=offsets, modifier=0) as lower:
        if device.driver != "vkms":  # That adds the offset twice, and crashes the kernel.
            await output.crtc.page_flip(lower)
            assert await output.shows(picture[HEIGHT:])
        info = device.describe_framebuffer(lower.id)
        assert (info.offsets, info.modifier) == (lower.offsets, 0)


@pytest.mark.kms_virtual
async def test_each_plane_can_have_a_buffer_of_its_own(output):
    device = output.device
    with (
        device.create_buffer(WIDTH, HEIGHT, "R8") as y,
        device.create_buffer(WIDTH // 2, HEIGHT // 2, "R8") as u,
        device.create_buffer(WIDTH // 2, HEIGHT // 2, "R8") as v,
    ):
        y.pixels[:], u.pixels[:], v.pixels[:] = 235, 128, 128
        async with device.add_framebuffer([y, u, v], format="YUV420") as framebuffer:
            await device.commit(output.flip(framebuffer))
            assert device.describe_framebuffer(framebuffer.id).pitches == (128, 64, 64)
            assert await output.shows((255, 255, 255))


@every_driver
async def test_the_consoles_framebuffer_can_be_described_without_being_master(kms_device):
    crtc = kms_device.crtcs[0]
    kms_device.drop_master()
    info = kms_device.describe_framebuffer(crtc.framebuffer_id)
    assert (info.width, info.height) == (crtc.mode.width, crtc.mode.height)


async def test_a_kernel_without_getfb2_is_asked_with_getfb(kms_device, kms_card):
    async with kms_device.create_framebuffer(64, 32, "RGB565") as framebuffer:
        kms_card.fail_ioctl(errno.EINVAL, "GETFB2")
        info = kms_device.describe_framebuffer(framebuffer.id)
    assert info == aiokms.FramebufferInfo(64, 32, aiokms.Format("RGB565"), (128,), (0,))


async def test_an_unknown_fourcc_stays_a_value(output, monkeypatch):
    file = parts_of(output.device).file

    def from_a_newer_kernel(request, argument, subject):
        file.dispatcher.call(request, argument, subject)
        if hasattr(argument, "pixel_format"):
            argument.pixel_format = 0x5A5A5A5A

    monkeypatch.setattr(file, "call", from_a_newer_kernel)
    assert output.device.describe_framebuffer(output.first.id).format.fourcc == 0x5A5A5A5A


@every_driver
async def test_a_refused_framebuffer_says_why_and_leaves_nothing_behind(kms_device):
    device = kms_device
    with device.create_buffer(64, 64) as buffer:
        faults = [
            ({"width": device.size_limits.max_width + 1}, r"takes sizes from \d+x\d+ to"),
            ({"pitches": [100]}, "needs a pitch of at least 256, not 100"),
        ]
        if device.driver != "vkms" or LINUX > (6, 1):  # That takes what no plane can show.
            faults += [
                ({"format": "AYUV"}, "no plane of this card shows AYUV, only .*XRGB8888"),
                ({"modifier": 1 << 56 | 99}, "XRGB8888 with modifier 0x100000000000063"),
            ]
        for arguments, cause in faults:
            with pytest.raises(IoctlError, match=f"ADDFB2 on a .* failed with E\\w+: .*{cause}"):
                device.add_framebuffer(buffer, **arguments)
    with pytest.raises(IoctlError, match="takes sizes from"):
        device.create_framebuffer(device.size_limits.max_width + 1, 64)
    with pytest.raises(IoctlError, match=r"100000x100000 XRGB8888 buffer \(40000.0 MB\).*large"):
        device.create_buffer(100_000, 100_000)


@pytest.mark.kms_virtual("640x480", memory_limit=8 << 20)
async def test_running_out_of_memory_names_the_size_and_cma(kms_device):
    with pytest.raises(IoctlError, match=r"3840x2160 XRGB8888 buffer \(33.2 MB\).*CMA") as caught:
        kms_device.create_framebuffer(3840, 2160)
    assert caught.value.errno == errno.ENOMEM


@pytest.mark.kms_kernel
@pytest.mark.drivers("bochs")
async def test_a_framebuffer_larger_than_the_video_memory_fails_when_it_is_shown(output):
    async with output.device.create_framebuffer(4096, 2048) as huge:
        with pytest.raises(IoctlError, match="memory") as caught:
            await output.crtc.page_flip(huge)
    assert (caught.value.errno, output.crtc.framebuffer_id) == (errno.ENOMEM, output.first.id)


@pytest.mark.parametrize("name", ["MAP_DUMB", "ADDFB2"])
async def test_a_failure_half_way_frees_the_buffer(kms_device, kms_card, name):
    before = kms_card.allocated
    kms_card.fail_ioctl(errno.ENOMEM, name)
    with pytest.raises(IoctlError, match=name):
        kms_device.create_framebuffer(64, 64)
    assert kms_card.allocated == before


@pytest.mark.kms_virtual
async def test_wrong_arguments(kms_device):
    create, add = kms_device.create_framebuffer, kms_device.add_framebuffer
    with kms_device.create_buffer(64, 64) as buffer:
        for call, message in [
            (lambda: create(0, 64), "width must be from 1"),
            (lambda: create(64, 2**32 + 64), "height must be from 1"),
            (lambda: create(64.0, 64), "width must be an integer"),
            (lambda: create(64, 64, "XRBG8888"), "did you mean XRGB8888"),
            (lambda: create(63, 64, "NV12"), "even width"),
            (lambda: create(64, 64, 0x5A5A5A5A), "layout of format ZZZZ.* is unknown"),
            (lambda: add(buffer.handle), "must be a Buffer"),
            (lambda: add([]), "needs a width"),
            (lambda: add(buffer, pitches=[256] * 5), "one to four planes"),
            (lambda: add([buffer] * 2, pitches=[256] * 3), "3 offsets and 2 buffers"),
            (lambda: add(buffer, offsets=[-4]), "an offset must be from 0"),
            (lambda: add(buffer, modifier="linear"), "modifier must be an integer"),
            (lambda: kms_device.add_legacy_framebuffer(buffer, depth=23, bpp=32), r"\(24, 32\)"),
            (lambda: kms_device.describe_framebuffer(None), "must be an integer"),
        ]:
            with pytest.raises(InvalidArgumentError, match=message):
                call()
    with pytest.raises(aiokms.ClosedError, match="DumbBuffer 64x64 XRGB8888> is closed"):
        add(buffer)


@every_driver
async def test_a_view_outlives_its_buffer_and_its_device(kms_device, kms_where):
    framebuffer = kms_device.create_framebuffer(64, 64)
    first, second = framebuffer.pixels[3:], kms_device.create_buffer(64, 64).pixels
    await framebuffer.aclose()
    with pytest.raises(aiokms.ClosedError):
        _ = framebuffer.pixels
    await kms_device.aclose()
    first[:], second[:] = 7, 9
    assert (first.max(), second.min()) == (7, 9)
    # The mappings keep the file open. Had it stayed master, nobody else could be.
    async with aiokms.open_device(kms_where) as again:
        assert again.is_master


@every_driver
async def test_closing_the_framebuffer_on_screen_turns_its_plane_off(output):
    await output.first.aclose()
    assert output.plane.framebuffer_id is None


async def test_a_framebuffer_can_be_closed_and_stay_on_screen(output):
    framebuffer = await output.framebuffer(RED)
    await output.crtc.page_flip(framebuffer)
    if output.device.driver == "vkms" and LINUX < (6, 8):
        with pytest.raises(aiokms.UnsupportedError, match=r"Linux 6\.8"):
            await framebuffer.aclose(keep_on_screen=True)
        assert framebuffer.pixels.any()
    else:
        await framebuffer.aclose(keep_on_screen=True)
        await framebuffer.aclose()
        assert await output.shows(RED)
        await output.crtc.page_flip(output.first)
        with suppress(IoctlError):  # The kernel frees it a moment after the flip.
            while output.device.describe_framebuffer(framebuffer.id):
                await output.crtc.wait_vblank()


@pytest.mark.kms_kernel
async def test_map_offsets_need_64_bits_and_get_them(kms_device, monkeypatch):
    card, offsets = parts_of(kms_device).dispatcher.card, []
    mmap = card.mmap
    monkeypatch.setattr(card, "mmap", lambda at, size: offsets.append(at) or mmap(at, size))
    with kms_device.create_buffer(64, 64) as buffer:
        assert not buffer.pixels.any()
    assert offsets[0] >= 2**32
