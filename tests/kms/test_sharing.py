"""What the users of one device share: its exit stack, its claims, master, and the commit queue."""

import errno
import threading
from functools import partial

import anyio
import pytest

import aiokms
from aiokms.kms.changes import Change
from aiokms.session.device import parts_of
from aiokms.uapi.ioctls import Ioctl
from tests.support.kms import TINY, intercept, plane_of

pytestmark = pytest.mark.anyio


async def light(device, index=0):
    crtc, framebuffer = device.crtcs[index], device.create_framebuffer(TINY.width, TINY.height)
    await crtc.set_mode(TINY, framebuffer, device.connectors[index])
    return crtc, framebuffer


async def test_every_closer_runs_and_the_first_error_is_raised(kms_card, caplog):
    device, ran = await aiokms.open_device(kms_card), []
    await light(device)

    async def close(error):
        ran.append(error)
        if error:
            raise error

    errors = [None, KeyError("second"), ValueError("first")]
    for error in errors:
        parts_of(device).exit_stack.push(partial(close, error))
    with pytest.raises(ValueError, match="first"):
        await device.aclose()
    assert ran == errors[::-1]
    assert "second" in caplog.text
    assert not kms_card.leaked
    assert "closed" in repr(device)


async def test_nothing_can_be_entered_once_closing_has_begun(kms_card):
    device, refused = await aiokms.open_device(kms_card), []

    async def enter_late():
        for late in aiokms.Presenter(device), aiokms.Console(device):
            with pytest.raises(aiokms.ClosedError):
                await late.__aenter__()
            refused.append(late)

    parts_of(device).exit_stack.push(enter_late)
    await device.aclose()
    assert len(refused) == 2


async def test_claims_are_all_or_nothing_and_only_their_owner_releases_them(kms_device):
    claims, one, other = parts_of(kms_device).claims, object(), object()
    crtc, connector = kms_device.crtcs[0], kms_device.connectors[0]
    claims.reserve(one, [crtc])
    assert not claims.try_reserve(other, [connector, crtc])
    claims.release(other, [crtc])
    assert (claims.held_by(other), claims.held_by_others(other)) == (set(), {crtc})
    claims.release(one)
    assert claims.try_reserve(other, [connector, crtc])


@pytest.mark.kms_virtual
async def test_a_refused_lease_claims_nothing(kms_device, kms_card):
    crtc = kms_device.crtcs[0]
    objects = kms_device.connectors[0], crtc, plane_of(kms_device, crtc, "primary")
    kms_card.fail_ioctl(errno.ENOMEM, "MODE_CREATE_LEASE")
    with pytest.raises(aiokms.IoctlError):
        kms_device.create_lease(objects)
    with kms_device.create_lease(objects) as lease:
        assert lease.objects == objects


async def test_changes_say_their_kind_and_a_loss_is_told_before_master_is_dropped(kms_card):
    async with aiokms.open_device(kms_card) as device:
        parts, told = parts_of(device), []
        await parts.changes.add(lambda change: told.append((change, device.is_master)))
        await light(device)
        await parts.master.suspend()
        assert (device.is_master, parts.master.claim()) == (False, False)
        parts.master.resume()
    kinds = Change.USER_MODESET, Change.MASTER_LOST, Change.MASTER_REGAINED
    assert told == [(kind, True) for kind in kinds]


async def test_a_blocked_read_for_one_display_does_not_hold_up_changes_to_another():
    async with aiokms.open_device(aiokms.VirtualCard("640x480", "640x480")) as device:
        (stuck, picture), (free, other_picture) = await light(device, 0), await light(device, 1)
        plane, other_plane = (plane_of(device, crtc, "primary") for crtc in (stuck, free))
        arrived, proceed = threading.Semaphore(0), threading.Event()

        def hold_the_locks(request, argument):
            modeset = request == Ioctl.MODE_SETCRTC and argument.crtc_id == stuck.id
            read = request == Ioctl.MODE_GETPLANE and argument.plane_id == plane.id
            if modeset or read:
                arrived.release()
                proceed.wait()

        intercept(device, hold_the_locks)
        async with anyio.create_task_group() as tasks:
            try:
                tasks.start_soon(light, device, 0)
                await anyio.to_thread.run_sync(arrived.acquire)
                tasks.start_soon(device.commit, aiokms.AtomicRequest().set(plane, "FB_ID", picture))
                await anyio.to_thread.run_sync(arrived.acquire)
                with anyio.fail_after(30):
                    flip = await free.page_flip(other_picture)
                    request = aiokms.AtomicRequest().set(other_plane, "FB_ID", other_picture)
                    commit = await device.commit(request)
            finally:
                proceed.set()
        assert commit.flips[free.id].sequence > flip.sequence
