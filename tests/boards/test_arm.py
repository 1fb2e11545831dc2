"""The presenter on ARM: on pl111, a SoC's driver with a 32-bit userland, and on arm64's vkms."""

import errno
import json
import mmap
import os
import struct
import time
from contextlib import ExitStack
from itertools import pairwise

import numpy as np
import pytest

import aiokms
from aiokms.cli import main
from aiokms.testing import read_screen
from tests.support.pictures import BLUE, GREEN, RED, noise, plain, show

pytestmark = pytest.mark.anyio

on_arm = pytest.mark.guest("armhf", "arm64")
on_pl111, on_arm64 = pytest.mark.guest("armhf"), pytest.mark.guest("arm64")
SMALL = "640x480"


def state_of(device):
    return [(crtc.mode, crtc.active, crtc.framebuffer_id, crtc.connectors) for crtc in device.crtcs]


@on_arm
def test_the_guest_is_what_it_claims():
    expected = {"armhf": ("armv7l", 4), "arm64": ("aarch64", 8)}[os.environ["AIOKMS_VM_ARCH"]]
    assert (os.uname().machine, struct.calcsize("P")) == expected


@on_arm
async def test_frames_reach_the_screen_and_the_console_comes_back(kms_device):
    before, picture = state_of(kms_device), noise(640, 480)
    async with aiokms.Presenter(kms_device, mode=SMALL) as presenter:
        started_ns = time.monotonic_ns()
        flips = [await show(presenter, each) for each in (RED, GREEN, BLUE, picture)]
        assert np.array_equal(read_screen(presenter), picture)
    assert all(a.sequence < b.sequence for a, b in pairwise(flips))
    # A boot takes more than 2**32 ns, so a time that was cut to 32 bits would show. A flip's time
    # is that of its first line, which may be yet to come.
    assert 2**32 < started_ns < flips[-1].timestamp_ns < time.monotonic_ns() + 20_000_000
    assert not any(flip.estimated for flip in flips)
    assert state_of(kms_device) == before


@on_arm
async def test_legacy_calls(kms_device, kms_where):
    await kms_device.aclose()
    async with (
        aiokms.open_device(kms_where, atomic=False) as device,
        aiokms.Presenter(device, mode=SMALL) as presenter,
    ):
        first, second = await show(presenter, RED), await show(presenter, GREEN)
        assert second.sequence > first.sequence
        assert np.array_equal(await presenter.screenshot(), plain(640, 480, GREEN))


@on_arm
async def test_vblanks_are_counted(kms_device):
    async with aiokms.Presenter(kms_device, mode=SMALL) as presenter:
        flip = await show(presenter, RED)
        vblank = await presenter.crtc.wait_vblank(sequence=flip.sequence + 5)
    assert vblank.sequence >= flip.sequence + 5
    assert vblank.timestamp_ns > flip.timestamp_ns


@on_arm
async def test_pointers_in_properties_and_blobs_arrive_whole(kms_device):
    """The kernel takes a pointer as 64 bits, and a 32-bit one often has its top bit set."""
    data = bytes(range(256)) * 1024
    with kms_device.create_blob(data) as blob:
        assert kms_device.read_blob(blob.id) == data
    async with aiokms.Presenter(kms_device, mode=SMALL) as presenter:
        await show(presenter, RED)
        request = aiokms.AtomicRequest().set(presenter.crtc, "ACTIVE", True)
        commit = await kms_device.commit(request, nonblocking=True, out_fences=True)
        (fence,) = commit.fences.values()
        with fence:
            await fence
        await commit


@on_arm
async def test_a_buffer_is_the_same_through_its_dma_buf(kms_device):
    with kms_device.create_buffer(64, 64) as buffer:
        buffer.pixels[:] = 0x5A
        fd = buffer.export()
        try:
            with mmap.mmap(fd, buffer.size) as memory:
                assert memory[:256] == b"\x5a" * 256
        finally:
            os.close(fd)


@on_pl111
@pytest.mark.parametrize("format", ["RGB565", "XBGR8888", "XRGB1555"])
async def test_the_formats_of_a_small_panel(kms_device, format):
    async with aiokms.Presenter(kms_device, mode=SMALL, format=format) as presenter:
        await show(presenter, RED)
        (plane,) = kms_device.planes
        assert kms_device.describe_framebuffer(plane.framebuffer_id).format.name == format
        assert np.array_equal(read_screen(presenter), plain(640, 480, RED))


@on_pl111
async def test_running_out_of_cma_is_an_error_that_passes(kms_device):
    with ExitStack() as buffers, pytest.raises(aiokms.IoctlError) as caught:
        [buffers.enter_context(kms_device.create_buffer(2048, 2048)) for _ in range(5)]  # 80 MiB
    assert caught.value.errno == errno.ENOMEM
    async with aiokms.Presenter(kms_device, mode=SMALL) as presenter:
        await show(presenter, GREEN)
        assert np.array_equal(read_screen(presenter), plain(640, 480, GREEN))


@on_pl111
async def test_presenters_give_their_cma_back(kms_device):
    """Together they take twice the 64 MiB that there is."""
    for _ in range(12):
        async with aiokms.Presenter(kms_device, mode="1024x768", buffers=4) as presenter:
            for _ in range(4):
                await (await anext(presenter)).present()
            assert presenter.stats.frames == 4


@on_arm64
async def test_a_layer_partly_off_the_screen(kms_device):
    """Its position is negative, in a property of 64 bits."""
    sprite, expected = noise(64, 64), plain(640, 480, BLUE)
    expected[:44, :54] = sprite[20:, 10:]
    async with aiokms.Presenter(kms_device, mode=SMALL) as presenter:
        layer = presenter.add_layer()
        layer.show(sprite)
        layer.position = (-10, -20)
        await show(presenter, BLUE)
        assert np.array_equal(read_screen(presenter), expected)


@on_arm
def test_the_demo_runs(kms_where, capsys):
    assert main(["demo", "--device", kms_where, "--mode", SMALL, "--frames", "3", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["frames"] == 3


@on_arm
async def test_the_virtual_card_works_here_too():
    card, picture = aiokms.VirtualCard("64x48", time="auto"), noise(64, 48)
    async with aiokms.open_device(card) as device, aiokms.Presenter(device) as presenter:
        first, second = await show(presenter, RED), await show(presenter, picture)
        assert second.sequence == first.sequence + 1
        assert np.array_equal(read_screen(card), picture)
