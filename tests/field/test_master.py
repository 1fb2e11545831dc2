"""Sharing a card with other programs."""

import errno
import os
import subprocess

import anyio
import pytest

import aiokms
from aiokms import Presenter, VirtualDisplay
from aiokms.session.device import parts_of
from tests.support.cables import assert_lit, display_state, pausing, until
from tests.support.pictures import GREEN, RED, show
from tests.support.refresh import SMALL

pytestmark = pytest.mark.anyio

TINY = "64x48@60"
on_every_driver = pytest.mark.drivers("vkms", "bochs", "virtio-gpu")
with_both_apis = pytest.mark.parametrize("atomic", [True, False])


@on_every_driver
async def test_a_second_opener_is_told_at_once_that_it_is_not_master(kms_device, kms_where):
    before = display_state(kms_device)
    async with aiokms.open_device(kms_where) as second:
        with pytest.raises(aiokms.NotMasterError, match=r"compositor.*Ctrl\+Alt\+F3") as caught:
            async with Presenter(second):
                pytest.fail("it was entered")
        assert caught.value.errno == errno.EACCES
        assert not parts_of(second).file.resources
        await second.connectors[0].crtc.wait_vblank()
    assert display_state(kms_device) == before


@on_every_driver
@with_both_apis
async def test_the_console_is_back_though_the_card_stays_open(kms_device, kms_where, atomic):
    """The kernel restores it only when the last file closes."""
    console = display_state(kms_device)
    kms_device.drop_master()

    async def crash():
        async with (
            aiokms.open_device(kms_where, atomic=atomic) as device,
            Presenter(device, mode=SMALL) as presenter,
        ):
            await show(presenter, RED)
            assert display_state(kms_device) != console
            raise LookupError

    with pytest.raises(LookupError):
        await crash()
    assert display_state(kms_device) == console


@pytest.mark.kms_kernel
async def test_the_console_is_back_while_another_process_has_the_card(kms_device):
    console, theirs = display_state(kms_device), os.open(kms_device.path, os.O_RDONLY)
    command = {"stdin": subprocess.PIPE, "pass_fds": [theirs]}
    async with await anyio.open_process(["cat"], **command):
        os.close(theirs)
        async with Presenter(kms_device, mode=SMALL) as presenter:
            await show(presenter, RED)
        await kms_device.aclose()
        async with aiokms.open_device(kms_device.path) as later:
            assert display_state(later) == console


@on_every_driver
async def test_a_view_that_outlives_the_device_keeps_nobody_from_master(kms_device, kms_where):
    async with Presenter(kms_device, mode=SMALL, shadow=False) as presenter:
        view = (await anext(presenter)).pixels
    await kms_device.aclose()
    view[:] = 7
    async with aiokms.open_device(kms_where) as later, Presenter(later, mode=SMALL) as presenter:
        await show(presenter, RED)
    assert (view == 7).all()


@on_every_driver
async def test_master_can_be_lent_to_another_program(kms_device, kms_where):
    async with Presenter(kms_device, mode=SMALL) as presenter:
        await show(presenter, RED)
        async with pausing(presenter, "not master"):
            kms_device.drop_master()
        async with aiokms.open_device(kms_where) as other, Presenter(other, mode="800x600"):
            with pytest.raises(aiokms.NotMasterError):
                kms_device.set_master()
            with pytest.raises(aiokms.NotMasterError, match="dropped"):
                async with Presenter(kms_device):
                    pass
        async with pausing(presenter, None):
            kms_device.set_master()
        assert presenter.crtc.mode == presenter.mode
        await show(presenter, GREEN)


@pytest.mark.kms_virtual(TINY)
@with_both_apis
@pytest.mark.parametrize("drawing", [True, False])
async def test_master_may_be_taken_without_warning(kms_card, atomic, drawing, logged):
    """As logind does. A loop that presents nothing learns of it when the CRTC goes off."""

    async def loop():
        async for frame in presenter:
            if drawing:
                frame.fill(RED)
                await frame.present()

    async with (
        aiokms.open_device(kms_card, atomic=atomic) as device,
        Presenter(device) as presenter,
        anyio.create_task_group() as tasks,
    ):
        await show(presenter, RED)
        tasks.start_soon(loop)
        async with pausing(presenter, "not master"):
            kms_card.take_master("32x32@60")
            if not drawing:
                kms_card.fail_ioctl(errno.EINVAL, "CRTC_QUEUE_SEQUENCE")
        enough = kms_card.ioctls["SET_MASTER"] + 5
        await until(lambda: kms_card.ioctls["SET_MASTER"] > enough)
        async with pausing(presenter, None):
            kms_card.return_master()
        assert (kms_card.screen() == RED).all()
        tasks.cancel_scope.cancel()
    assert len(logged()) == 2


@pytest.mark.kms_virtual(TINY)
async def test_set_master_brings_back_a_picture_that_was_taken_unseen(kms_device, kms_card):
    async with Presenter(kms_device) as presenter:
        await show(presenter, RED)
        kms_card.take_master("32x32@60")
        kms_card.return_master()
        kms_device.set_master()
        await anext(presenter)
        await assert_lit(presenter, RED, kms_card)


@pytest.mark.kms_virtual(TINY, VirtualDisplay(TINY, status="disconnected"))
@with_both_apis
async def test_its_connector_is_taken_back_from_another_crtc(kms_card, atomic):
    async with aiokms.open_device(kms_card, atomic=atomic) as device, Presenter(device) as ours:
        await show(ours, RED)
        device.drop_master()
        async with aiokms.open_device(kms_card) as other:
            connector, crtc = other.connectors[0], other.crtcs[1]
            await crtc.set_mode(connector.modes[0], other.create_framebuffer(64, 48), connector)
            assert ours.connector.crtc is not ours.crtc
            other.drop_master()
            async with pausing(ours, None):
                device.set_master()
            await assert_lit(ours, RED, kms_card)


@pytest.mark.parametrize("ours", [None, [0.0, 0.9]])
async def test_another_programs_night_light_does_not_stay(kms_device, kms_where, ours):
    async with Presenter(kms_device, mode=SMALL) as presenter:
        if "GAMMA_LUT" not in presenter.crtc.properties:
            pytest.skip("this kernel's vkms has no gamma table")
        table = presenter.crtc.properties["GAMMA_LUT"]
        await presenter.crtc.set_gamma(ours)
        before = table.value
        kms_device.drop_master()
        async with aiokms.open_device(kms_where) as other:
            await other.crtc(presenter.crtc.id).set_gamma([[0, 0, 0], [1.0, 0.7, 0.4]])
            other.drop_master()
            assert table.value != before
            async with pausing(presenter, None):
                kms_device.set_master()
            assert table.value == before


@pytest.mark.kms_virtual(TINY)
async def test_a_display_that_came_while_we_were_away_is_probed(kms_device, kms_card):
    async with Presenter(kms_device) as presenter:
        async with pausing(presenter, "not master"):
            kms_device.drop_master()
        kms_card.take_master()
        kms_card.plug(modes="80x60@50")
        kms_card.return_master()
        kms_device.set_master()
        await until(lambda: presenter.size == (80, 60))


async def test_a_display_that_is_put_to_sleep_pauses_it(kms_device):
    async with Presenter(kms_device, mode=SMALL) as presenter:
        await show(presenter, RED)
        async with pausing(presenter, "asleep"):
            await presenter.connector.set_dpms("off")
        assert not presenter.crtc.active
        async with pausing(presenter, None):
            await presenter.connector.set_dpms("on")
        assert presenter.crtc.active
        await show(presenter, GREEN)


@pytest.mark.kms_virtual(TINY)
async def test_it_sleeps_on_after_another_program_has_woken_the_display(kms_device, kms_card):
    async with Presenter(kms_device) as presenter:
        await show(presenter, RED)
        async with pausing(presenter, "asleep", "not master"):
            await presenter.connector.set_dpms("off")
            await until(lambda: presenter.paused)
            kms_device.drop_master()
        kms_card.take_master(TINY)
        kms_card.return_master()
        assert presenter.crtc.active
        async with pausing(presenter, "asleep"):
            kms_device.set_master()
        await until(lambda: not presenter.crtc.active)
        async with pausing(presenter, None):
            await presenter.connector.set_dpms("on")
        await assert_lit(presenter, RED, kms_card)


@on_every_driver
async def test_a_crtc_that_was_switched_off_under_it_is_lit_again(kms_device):
    async with Presenter(kms_device, mode=SMALL) as presenter:
        await presenter.crtc.disable()
        await show(presenter, RED)
        assert (presenter.crtc.active, presenter.crtc.mode) == (True, presenter.mode)
