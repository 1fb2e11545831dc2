import anyio
import numpy as np
import pytest

import aiokms
from aiokms.testing import KernelCrcs, expected_crc

pytestmark = pytest.mark.anyio

NOISE = np.random.default_rng(0).integers(0, 256, (480, 640, 3), np.uint8)


@pytest.fixture
async def presenter(kms_device):
    async with aiokms.Presenter(kms_device, mode="640x480") as presenter:
        await presenter.run(lambda frame: frame.blit(NOISE), frames=1)
        yield presenter


@pytest.mark.kms_kernel
@pytest.mark.every_loop
async def test_a_flips_refresh_has_the_crc_of_its_picture(presenter):
    async with KernelCrcs(presenter.crtc) as crcs:
        first = await anext(crcs)
        frame = await anext(presenter)
        frame.blit(NOISE[::-1])
        flip = await frame.present()
        shown = await crcs.at(flip.sequence)
    assert first.value == expected_crc(NOISE)
    assert shown.sequence >= flip.sequence
    assert shown.value == expected_crc(NOISE[::-1]) != first.value
    assert {crc.value for crc in crcs.seen if crc.sequence < flip.sequence} == {first.value}
    assert [first] + [crc async for crc in crcs] == crcs.seen
    with pytest.raises(aiokms.ClosedError, match="ended before"):
        await crcs.at(flip.sequence + 10**6)


@pytest.mark.kms_kernel
async def test_crcs_go_on_after_a_capture(kms_device):
    crtc, display = kms_device.crtcs[0], kms_device.connectors[0]
    mode = next(mode for mode in display.modes if (mode.width, mode.height) == (640, 480))
    async with kms_device.create_framebuffer(640, 480) as framebuffer:
        framebuffer.blit(NOISE)
        # vkms does not let writeback share a CRTC with a display.
        await crtc.set_mode(mode, framebuffer, display)
        swap = aiokms.AtomicRequest().set(display, "CRTC_ID", None)
        swap.set(kms_device.writeback_connectors[0], "CRTC_ID", crtc)
        await kms_device.commit(swap, allow_modeset=True)
        async with KernelCrcs(crtc) as crcs:
            captured = await crtc.capture()
            later = await crtc.wait_vblank(10)
            assert (await crcs.at(later.sequence)).value == expected_crc(captured)
    assert np.array_equal(captured, NOISE)


@pytest.mark.kms_kernel
async def test_crcs_have_one_reader_and_end_with_the_crtc(presenter):
    crtc = presenter.crtc
    async with KernelCrcs(crtc) as crcs:
        with pytest.raises(aiokms.IoctlError, match="has a reader already"):
            await KernelCrcs(crtc).__aenter__()
        first = await anext(crcs)
        await presenter.sleep()  # It would light a CRTC that was disabled behind its back.
        with pytest.raises(aiokms.CrtcOffError):
            await crcs.at(first.sequence + 10**6)


@pytest.mark.kms_kernel
async def test_closing_the_device_ends_the_iteration(kms_device):
    crcs = await KernelCrcs(kms_device.crtcs[0]).__aenter__()

    async def wait():
        with pytest.raises(aiokms.ClosedError):
            await crcs.at(2**60)

    async with anyio.create_task_group() as tasks:
        tasks.start_soon(wait)
        await kms_device.aclose()
    assert [crc async for crc in crcs] == crcs.seen


@pytest.mark.drivers("bochs")
async def test_other_cards_have_none(kms_device):
    crcs = KernelCrcs(kms_device.crtcs[0])
    with pytest.raises(aiokms.ClosedError, match="async with"):
        await anext(crcs)
    with pytest.raises(aiokms.UnsupportedError, match="--kms-device vkms"):
        await crcs.__aenter__()


def test_the_expected_crc_takes_any_image():
    grey = NOISE[..., 0]
    assert expected_crc(grey) == expected_crc(np.dstack([grey] * 3)) != expected_crc(NOISE)
    with pytest.raises(aiokms.InvalidArgumentError, match="uint8"):
        expected_crc(NOISE / 255)
