"""Atomic requests and commits."""

import copy
import errno
import threading
from functools import partial

import anyio
import pytest

import aiokms
from aiokms import AtomicRequest, InvalidArgumentError
from aiokms.session.device import parts_of
from aiokms.uapi.ioctls import Ioctl
from tests.support.kms import HEIGHT, TINY, WIDTH, every_driver, plane_of, state_of
from tests.support.pictures import BLACK, BLUE, GREEN, RED, noise, plain
from tests.support.refresh import gather

pytestmark = pytest.mark.anyio


@pytest.mark.kms_virtual
async def test_a_request_is_a_value(output):
    plane, request = output.plane, AtomicRequest()
    assert (bool(request), repr(request)) == (False, "<AtomicRequest empty>")
    request.set(plane, "CRTC_X", 1).set(plane, "CRTC_Y", 2).set(plane, "CRTC_X", 3)
    for twin in request.copy(), copy.copy(request):
        twin.set(plane, "CRTC_X", 4).set(output.crtc, "ACTIVE", True)
        assert len(twin) == 3
    assert list(request) == [(plane, "CRTC_X", 3), (plane, "CRTC_Y", 2)]
    assert repr(request) == f"<AtomicRequest CRTC_X of {plane} = 3, CRTC_Y of {plane} = 2>"


@every_driver
async def test_a_test_changes_nothing_and_a_commit_reports_its_flip(output):
    device, crtc, red = output.device, output.crtc, await output.framebuffer(RED)
    request = output.flip(await output.framebuffer(GREEN)).set(output.plane, "FB_ID", red)
    assert await device.test(request)
    assert crtc.framebuffer_id == output.first.id
    async with crtc.flips() as flips:
        commit = await device.commit(request)
        assert commit.flips == {crtc.id: await anext(flips)} == await commit
    assert await output.shows(RED)
    assert (await device.commit(AtomicRequest())).flips == {}


@every_driver
async def test_a_modeset_must_be_allowed_and_reports_both_ways(output):
    device, crtc = output.device, output.crtc
    before = state_of(device)
    assert not await device.test(output.switch_off())
    with pytest.raises(aiokms.IoctlError, match=r"EINVAL.*explain.*drm/parameters/debug") as caught:
        await device.commit(output.switch_off())
    assert (caught.value.errno, state_of(device)) == (errno.EINVAL, before)

    assert await device.test(output.switch_off(), allow_modeset=True)
    assert list((await device.commit(output.switch_off(), allow_modeset=True)).flips) == [crtc.id]
    assert not crtc.active
    # The kernel refuses to send an event for a CRTC that stays off.
    assert (await device.commit(output.switch_off())).flips == {}
    commit = await device.commit(output.modeset(await output.framebuffer(BLUE)), allow_modeset=True)
    assert (list(commit.flips), crtc.mode) == ([crtc.id], TINY)
    assert await output.shows(BLUE)


async def test_a_plane_is_placed_with_a_source_and_a_destination(output):
    picture, overlay = noise(64, 48), plane_of(output.device, output.crtc, "overlay")
    framebuffer = await output.framebuffer(picture)
    where = {"source": (8, 4, 40, 30), "destination": (-10, 50)}
    await output.device.commit(AtomicRequest().place(overlay, output.crtc, framebuffer, **where))
    expected = plain(WIDTH, HEIGHT, BLACK)
    expected[50:80, :30] = picture[4:34, 18:48]
    assert await output.shows(expected)


@pytest.mark.kms_virtual
async def test_wrong_arguments_leave_the_request_as_it_was(output):
    request, plane, crtc, first = AtomicRequest(), output.plane, output.crtc, output.first
    for call, message in [
        (lambda: request.set(plane.id, "FB_ID", first), "a Crtc or a Plane, not"),
        (lambda: request.set(output.connector, "DPMS", "Off"), "set_dpms"),
        (lambda: request.place(crtc, plane, first), "plane must be a Plane"),
        (lambda: request.place(plane, plane, first), "takes a Crtc"),
        (lambda: request.place(plane, crtc, None), "must be a Framebuffer"),
        (lambda: request.place(plane, crtc, first, source=(1, 0, 128, 96)), "no part of"),
        (lambda: request.place(plane, crtc, first, destination=(1, 2, 3)), r"is \(x, y\) or"),
        (lambda: request.place(plane, crtc, first, destination=(0, 0, 0, 5)), "size must be"),
    ]:
        with pytest.raises(InvalidArgumentError, match=message):
            call()
    assert not request
    with pytest.raises(InvalidArgumentError, match="must be an AtomicRequest"):
        await output.device.commit({})
    async with aiokms.open_device("virtual") as other:
        with pytest.raises(InvalidArgumentError, match="another open device"):
            await other.commit(output.flip(first))


async def test_a_closed_framebuffers_id_is_not_sent_as_anothers(output):
    request = output.flip(framebuffer := await output.framebuffer())
    await framebuffer.aclose()
    await output.framebuffer()  # This is likely to get the same id.
    with pytest.raises(aiokms.ClosedError):
        await output.device.commit(request)


@pytest.mark.kms_virtual(time="manual")
async def test_a_nonblocking_commit_returns_before_its_vblank(kms_device, kms_card):
    crtc = kms_device.crtcs[0]
    before = crtc.last_vblank()
    commit = await kms_device.commit(AtomicRequest().set(crtc, "ACTIVE", True), nonblocking=True)
    assert (commit.flips, repr(commit)) == ({}, "<Commit under way>")
    kms_card.step()
    assert (await commit)[crtc.id].sequence == before.sequence + 1


@every_driver
@pytest.mark.every_loop
async def test_overlapping_commits_and_flips_are_put_in_order(output):
    device, crtc = output.device, output.crtc
    pictures = [await output.framebuffer(color) for color in (RED, GREEN, BLUE)]
    commits = [await device.commit(output.flip(each), nonblocking=True) for each in pictures]
    last = await crtc.page_flip(pictures[1])
    sequences = [(await each)[crtc.id].sequence for each in commits] + [last.sequence]
    assert sequences == sorted(set(sequences))
    assert await output.shows(GREEN)
    results = await gather(*(partial(device.commit, output.flip(each)) for each in pictures * 2))
    assert len({each.flips[crtc.id].sequence for each in results}) == 6


@pytest.mark.parametrize("anyio_backend", ["asyncio"])  # It starts tasks in order.
async def test_a_commit_does_not_overtake_the_one_that_attaches_its_plane(output):
    device, overlay = output.device, plane_of(output.device, output.crtc, "overlay")
    attach = AtomicRequest().place(overlay, output.crtc, await output.framebuffer(RED, (32, 32)))
    move = AtomicRequest().set(overlay, "CRTC_X", 40)
    requests = output.flip(output.first), attach, move
    *_, moved = await gather(*(partial(device.commit, each) for each in requests))
    assert (overlay.properties["CRTC_X"].value, list(moved.flips)) == (40, [output.crtc.id])


@pytest.mark.every_loop
async def test_the_loop_asks_the_kernel_nothing_while_a_modeset_holds_its_locks(output):
    device, dispatcher = output.device, parts_of(output.device).dispatcher
    modeset, flip = output.modeset(output.first), output.flip(await output.framebuffer(RED))
    ioctl, loop, asked = dispatcher._ioctl, threading.current_thread(), []
    entered, proceed = threading.Event(), threading.Event()

    def slow_driver(request, argument):
        if threading.current_thread() is loop:
            if entered.is_set() and not proceed.is_set() and request != Ioctl.GET_CAP:
                asked.append(request)
        elif request == Ioctl.MODE_ATOMIC:
            entered.set()
            proceed.wait()
        ioctl(request, argument)

    dispatcher._ioctl = slow_driver
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(partial(device.commit, modeset, allow_modeset=True))
        await anyio.to_thread.run_sync(entered.wait)
        tasks.start_soon(device.commit, flip)
        tasks.start_soon(output.plane.properties["CRTC_X"].set, 0)
        await anyio.wait_all_tasks_blocked()
        proceed.set()
    assert asked == []
    assert await output.shows(RED)


@pytest.mark.kms_virtual
async def test_a_call_that_is_cancelled_beforehand_changes_nothing(output):
    device, crtc, red = output.device, output.crtc, await output.framebuffer(RED)
    for call in (
        partial(device.commit, output.flip(red)),
        partial(crtc.page_flip, red),
        crtc.disable,
    ):
        with anyio.CancelScope() as scope:
            scope.cancel()
            await call()
        assert scope.cancelled_caught
        assert await output.shows(BLACK)


@pytest.mark.kms_virtual(async_flips=True)
async def test_tearing_waits_for_no_vblank(output):
    red = await output.framebuffer(RED)
    vblank = await output.crtc.wait_vblank()
    commit = await output.device.commit(output.flip(red), tearing=True)
    flip = await output.crtc.page_flip(output.first, tearing=True)
    assert commit.flips[output.crtc.id].sequence == flip.sequence == vblank.sequence


@every_driver
async def test_tearing_is_refused_where_the_driver_has_none(output):
    with pytest.raises(aiokms.UnsupportedError, match="tearing"):
        await output.device.commit(output.flip(output.first), tearing=True)
    with pytest.raises(aiokms.UnsupportedError, match="tearing"):
        await output.crtc.page_flip(output.first, tearing=True)
