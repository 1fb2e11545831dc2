"""Closing a device leaves the display as it was found, and nothing open."""

import errno

import anyio
import pytest

import aiokms
from aiokms.session.device import parts_of
from tests.support.kms import TINY, every_driver, open_fds, plane_of, state_of

pytestmark = pytest.mark.anyio


async def make_a_mess(device):
    """Change all that can be changed, and close nothing."""
    crtc, connector = device.crtcs[0], device.connectors[0]
    framebuffer = device.create_framebuffer(TINY.width, TINY.height)
    await crtc.set_mode(TINY, framebuffer, connector)
    device.create_blob(b"left over")
    if crtc.gamma_size:
        await crtc.set_gamma([1.0, 0.0])
    await crtc.properties["VRR_ENABLED"].set(True)
    if any(plane.type == "overlay" for plane in device.planes):
        overlay = plane_of(device, crtc, "overlay")
        await overlay.show(crtc, framebuffer, destination=(9, 9))
        if "rotation" in overlay.properties:
            await overlay.properties["rotation"].set("rotate-180")
    if device.driver != "bochs-drm":
        await crtc.set_cursor(device.create_buffer(64, 64, "ARGB8888"))
    await connector.set_dpms("off")


@every_driver
@pytest.mark.parametrize("atomic", [True, False])
async def test_every_property_is_put_back(kms_device, kms_where, atomic):
    # With the card open here too, the kernel does not bring the console back by itself.
    kms_device.drop_master()
    before, fds = state_of(kms_device), open_fds()
    with anyio.CancelScope() as scope:
        async with aiokms.open_device(kms_where, atomic=atomic) as device:
            await make_a_mess(device)
            assert state_of(kms_device) != before
            scope.cancel()
            await anyio.sleep_forever()
    assert state_of(kms_device) == before
    assert open_fds() == fds


async def test_a_cursor_that_has_no_plane_is_taken_down(kms_card, monkeypatch):
    async with aiokms.open_device(kms_card) as device, aiokms.open_device(kms_card) as onlooker:
        cursor = plane_of(onlooker, onlooker.crtcs[0], "cursor")
        others = tuple(plane for plane in device.planes if plane.id != cursor.id)
        monkeypatch.setattr(parts_of(device).objects, "planes", others)  # As on radeon.
        await device.crtcs[0].set_cursor(device.create_buffer(64, 64, "ARGB8888"))
        assert cursor.framebuffer_id
        await device.aclose()
        assert cursor.framebuffer_id is None


@pytest.mark.kms_virtual(writeback=True)
async def test_the_writeback_connector_of_a_capture_is_detached(kms_device, kms_card):
    async with aiokms.open_device(kms_card) as onlooker:
        before = state_of(onlooker)
        await kms_device.crtcs[0].capture()
        await kms_device.aclose()
        assert state_of(onlooker) == before


async def test_all_that_was_made_is_freed_and_can_still_be_closed(kms_device, kms_card):
    await make_a_mess(kms_device)
    framebuffer, blob = kms_device.create_framebuffer(64, 64), kms_device.create_blob(b"x")
    await kms_device.aclose()
    assert not any(vars(kms_card.leaked).values())
    await framebuffer.aclose()
    blob.close()
    for call in kms_device.fileno, lambda: kms_device.create_buffer(64, 64):
        with pytest.raises(aiokms.ClosedError, match="is closed"):
            call()
    with pytest.raises(aiokms.ClosedError, match="is closed"):
        await kms_device.crtcs[0].disable()


async def test_looking_changes_nothing_on_the_way_out(kms_device, kms_card):
    state_of(kms_device)
    await kms_device.aclose()
    assert not {"MODE_ATOMIC", "MODE_SETCRTC"} & set(kms_card.ioctls)


async def test_a_failing_step_does_not_stop_the_rest(kms_device, kms_card, caplog):
    kms_device.create_buffer(64, 64)
    kms_device.create_blob(b"x")
    kms_card.fail_ioctl(errno.EIO, "DESTROYPROPBLOB")
    await kms_device.aclose()
    assert "MODE_DESTROYPROPBLOB" in caplog.text
    assert (kms_card.ioctls["GEM_CLOSE"], kms_card.ioctls["DROP_MASTER"]) == (1, 1)


async def test_a_lost_card_closes_quietly(kms_device, kms_card):
    await make_a_mess(kms_device)
    kms_card.lose()
    assert repr(kms_device).startswith("<Device ")
    with pytest.raises(aiokms.DeviceLostError):
        await kms_device.crtcs[0].disable()
    await kms_device.aclose()
