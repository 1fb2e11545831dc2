"""Mirroring on real drivers: the newest vkms, whose pictures can be seen, and virtio-gpu."""

import anyio
import numpy as np
import pytest
from anyio.to_thread import run_sync

import aiokms
from aiokms.testing import KernelCrcs, expected_crc
from tests.support.cables import PATIENCE, GuestCables, display_state, in_a_guest, pausing, until
from tests.support.pictures import BLUE, GREEN, RED, noise, plain
from tests.support.refresh import SMALL

pytestmark = pytest.mark.anyio
on_latest = pytest.mark.guest("latest")


def mirror_of(device, presenter):
    (other,) = set(device.connectors) - {presenter.connector}
    return other


async def comes_to_show(connector, expected):
    with anyio.fail_after(PATIENCE):
        while True:
            await until(lambda: connector.crtc)
            try:
                if np.array_equal(await connector.crtc.capture(), expected):
                    return
            except aiokms.IoctlError:  # Its mode is being set.
                await anyio.sleep(0.01)


@on_latest
@pytest.mark.parametrize("atomic", [True, False])
async def test_a_mirror_shows_only_whole_frames_in_order_and_ends_on_the_last(card, atomic):
    colors = [(8 * index, 0, 99) for index in range(24)]
    numbers = {expected_crc(plain(640, 480, each)): index for index, each in enumerate(colors)}
    async with aiokms.open_device(card.path, atomic=atomic) as device:
        before = display_state(device)
        async with aiokms.Presenter(device, mode=SMALL, mirror=True) as presenter:
            crtc = mirror_of(device, presenter).crtc
            await presenter.show(plain(640, 480, colors[0]))
            await until(lambda: crtc.framebuffer_id == presenter.crtc.framebuffer_id)
            await crtc.wait_vblank(3)
            async with KernelCrcs(crtc) as crcs:
                for color in colors[1:]:
                    frame = await anext(presenter)
                    frame.fill((255, 255, 255))  # A tear would show this.
                    await anyio.sleep(0.002)
                    frame.fill(color)
                    await frame.present()
                while numbers[(await anext(crcs)).value] != len(colors) - 1:
                    pass
            seen = [numbers[each.value] for each in crcs.seen]
            assert seen == sorted(seen)
        assert display_state(device) == before


@on_latest
async def test_layers_and_another_size_are_mirrored(device):
    async with aiokms.Presenter(device, mode=SMALL, mirror=True) as presenter:
        mirror, layer = mirror_of(device, presenter), presenter.add_layer()
        layer.show(noise(64, 64))
        layer.position = 30, 40
        await presenter.show(noise(640, 480, seed=1))
        await comes_to_show(mirror, await presenter.screenshot())

        layer.remove()
        await presenter.set_mode("1280x720")  # The mirror keeps its own shape, which is 4:3.
        await presenter.show(plain(1280, 720, GREEN))
        expected = np.zeros((768, 1024, 3), np.uint8)
        expected[96:-96] = GREEN
        await comes_to_show(mirror, expected)

        await presenter.sleep()
        assert not any(each.active for each in device.crtcs)
        await presenter.wake()
        await comes_to_show(mirror, expected)


@on_latest
async def test_either_display_can_be_unplugged(card, device):
    await run_sync(card.unplug, 1)
    async with aiokms.Presenter(device, mode=SMALL, mirror=True) as presenter:
        mirror = mirror_of(device, presenter)
        await presenter.show(plain(640, 480, RED))
        await run_sync(card.plug, 1)
        await comes_to_show(mirror, plain(640, 480, RED))

        await run_sync(card.unplug, 1)
        await presenter.run(lambda frame: frame.fill(BLUE), frames=20)
        await run_sync(card.plug, 1)
        await comes_to_show(mirror, plain(640, 480, BLUE))

        async with pausing(presenter, "unplugged"):
            await run_sync(card.unplug, 0)
        await comes_to_show(mirror, plain(640, 480, BLUE))
        async with pausing(presenter, None):
            await run_sync(card.plug, 0)
        await presenter.show(plain(640, 480, GREEN))
        await comes_to_show(mirror, plain(640, 480, GREEN))


@on_latest
@pytest.mark.timing
async def test_the_first_display_misses_nothing_and_the_mirror_keeps_up(device):
    async with aiokms.Presenter(device, mode=SMALL, mirror=True) as presenter:
        crtc, before = mirror_of(device, presenter).crtc, None
        async for frame in presenter:
            flip = await frame.present()
            if frame.index > 10:
                assert flip.missed == 0
                assert crtc.framebuffer_id != before
            before = crtc.framebuffer_id
            if frame.index == 100:
                break


@in_a_guest
@pytest.mark.drivers("virtio-gpu")
@pytest.mark.kms_kernel
async def test_the_second_output_of_virtio_gpu_joins(kms_device):
    device, cables = kms_device, GuestCables(kms_device)
    try:
        async with aiokms.Presenter(device, mode=SMALL, mirror=True) as presenter:
            mirror, picture = mirror_of(device, presenter), noise(640, 480)
            await presenter.show(picture)
            cables.plug(mirror.name)
            await until(lambda: mirror.crtc and mirror.crtc.framebuffer_id)
            for mode in SMALL, "800x600":
                await presenter.set_mode(mode)
                await presenter.run(lambda frame: frame.fill(GREEN), frames=10)
                await until(lambda: mirror.crtc.framebuffer_id == presenter.crtc.framebuffer_id)
            cables.unplug(mirror.name)
            await presenter.run(lambda frame: frame.fill(RED), frames=10)
            assert not presenter.paused
    finally:
        cables.put_back()
