"""In-fences, out-fences, writeback and VRR."""

import os
import select

import anyio
import numpy as np
import pytest

import aiokms
from aiokms import AtomicRequest
from aiokms.session.device import parts_of
from tests.support.kms import HEIGHT, WIDTH, every_driver, open_fds, plane_of
from tests.support.pictures import BLACK, GREEN, RED, noise
from tests.support.refresh import gather
from tests.support.vgem import Vgem

pytestmark = pytest.mark.anyio


def has_signalled(fence):
    return bool(select.select([fence], [], [], 0)[0])


@every_driver
@pytest.mark.every_loop
async def test_an_out_fence_signals_with_its_flip_and_serves_as_an_in_fence(output):
    device, red = output.device, await output.framebuffer(RED)
    commit = await device.commit(output.flip(red), nonblocking=True, out_fences=True)
    with commit.fences[output.crtc.id] as fence:
        assert not os.get_inheritable(fence.fileno())

        async def wait():
            await fence
            return has_signalled(fence)

        assert await gather(wait, wait) == [True, True]
        await device.commit(output.flip(output.first).set(output.plane, "IN_FENCE_FD", fence))
        await fence
    assert await output.shows(BLACK)
    with pytest.raises(aiokms.ClosedError):
        fence.fileno()


@pytest.fixture
def unsignalled(kms_where):
    """A fence's fd, and what signals it."""
    if isinstance(kms_where, aiokms.VirtualCard):
        fence, signal = os.pipe()
        yield fence, lambda: os.write(signal, b"!")
        os.close(fence), os.close(signal)
    else:
        with Vgem() as vgem:
            yield vgem.fence()


async def test_a_commit_waits_for_its_in_fence_while_the_loop_runs_on(output, unsignalled):
    (fence, signal), crtc = unsignalled, output.crtc
    request = output.flip(await output.framebuffer(RED)).set(output.plane, "IN_FENCE_FD", fence)
    commit = await output.device.commit(request, nonblocking=True, out_fences=True)
    with commit.fences[crtc.id] as shown:
        vblank = await crtc.wait_vblank(4)
        assert (commit.flips, has_signalled(shown)) == ({}, False)
        signal()
        await shown
    assert (await commit)[crtc.id].sequence > vblank.sequence
    assert await output.shows(RED)


async def test_what_is_no_fence_is_blamed(output):
    request = output.flip(output.first).set(output.plane, "IN_FENCE_FD", 100_000)
    assert (await output.device.explain(request)).culprits == ((output.plane, "IN_FENCE_FD"),)


@pytest.mark.kms_virtual
@pytest.mark.parametrize("end", ["time", "fence", "device"])
async def test_the_wait_for_a_fence_always_ends(output, unsignalled, end):
    (in_fence, signal), device = unsignalled, output.device
    request = output.flip(output.first).set(output.plane, "IN_FENCE_FD", in_fence)
    commit = await device.commit(request, nonblocking=True, out_fences=True)
    fence = commit.fences[output.crtc.id]
    if end == "time":
        # A copy with a short limit, so that it times out well before the flip does.
        fence = aiokms.Fence(parts_of(device).file, os.dup(fence.fileno()), 20_000_000)

    async def wait():
        await fence

    async def interfere():
        await output.crtc.wait_vblank()
        if end == "fence":
            fence.close()
        elif end == "device":
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(device.aclose)
                await gather(wait)
                signal()

    error, _ = await gather(wait, interfere)
    assert type(error) is (aiokms.FlipTimeoutError if end == "time" else aiokms.ClosedError)
    signal()


async def test_a_refused_commit_leaves_no_fence_open(output):
    before = open_fds()
    with pytest.raises(aiokms.IoctlError):
        await output.device.commit(output.switch_off(), out_fences=True)
    assert open_fds() == before


with_writeback = pytest.mark.parametrize(
    "card", [pytest.param("virtual", marks=pytest.mark.kms_virtual(writeback=True)),
             pytest.param("real", marks=pytest.mark.kms_kernel)]
)  # fmt: skip


@with_writeback
async def test_a_capture_has_all_planes_and_does_not_stand_in_the_way(output, card):
    device, crtc, picture = output.device, output.crtc, noise(WIDTH, HEIGHT)
    (writeback,) = device.writeback_connectors
    assert writeback not in device.connectors
    await crtc.page_flip(await output.framebuffer(picture))
    overlay = plane_of(device, crtc, "overlay")
    await overlay.show(crtc, await output.framebuffer(GREEN, (32, 32)), destination=(8, 16))
    picture[16:48, 8:40] = GREEN

    joined = AtomicRequest().set(writeback, "CRTC_ID", crtc)
    if not await device.test(joined, allow_modeset=True):
        # As vkms on 6.12, which declares no clones. It can still be the CRTC's only output.
        with pytest.raises(aiokms.UnsupportedError, match="cannot share"):
            await crtc.capture()
        await device.commit(joined.set(output.connector, "CRTC_ID", None), allow_modeset=True)
    for captured in await gather(crtc.capture, crtc.capture):
        assert np.array_equal(captured, picture)
    await overlay.disable()
    await device.commit(output.switch_off(), allow_modeset=True)
    assert writeback.crtc is None
    with pytest.raises(aiokms.CrtcOffError):
        await crtc.capture()


@pytest.mark.drivers("bochs")
async def test_a_capture_without_writeback_is_unsupported(kms_device):
    with pytest.raises(aiokms.UnsupportedError, match="no writeback connector"):
        await kms_device.crtcs[0].capture()


@every_driver
async def test_vrr_is_switched_where_the_display_has_it(either):
    crtc = either.crtc
    if "vrr_capable" in either.connector.properties:
        await crtc.set_vrr(True)
        assert crtc.properties["VRR_ENABLED"].value is True
    else:
        with pytest.raises(aiokms.UnsupportedError, match="no variable refresh rate"):
            await crtc.set_vrr(True)
    await crtc.set_vrr(False)
    assert crtc.properties["VRR_ENABLED"].value is False
