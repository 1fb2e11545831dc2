"""Sync objects, on the virtual card and on virtio-gpu."""

import errno
import json
import os
import select
import tempfile
import threading
from functools import partial

import anyio
import pytest

import aiokms
from aiokms.cli.info.dump import read_card
from aiokms.kms.sync import when_submitted
from aiokms.session.device import parts_of
from aiokms.testing.plugin import uses_kernel
from aiokms.uapi.ioctls import Ioctl
from tests.support.kms import intercept, lit, open_fds
from tests.support.pictures import RED
from tests.support.refresh import gather
from tests.support.vgem import Vgem

pytestmark = [pytest.mark.anyio, pytest.mark.drivers("virtio-gpu")]


def card_like(device, folder, *, timelines=True):
    dump = read_card(device)
    dump["driver"]["caps"].update(SYNCOBJ=1, SYNCOBJ_TIMELINE=int(timelines))
    (folder / "card.json").write_text(json.dumps({"/dev/dri/card0": dump}))
    return aiokms.VirtualCard.from_dump(folder / "card.json", time="auto")


def lack_eventfd(request, argument):
    if request == Ioctl.SYNCOBJ_EVENTFD:
        raise OSError(errno.EINVAL, "as before Linux 6.6")


@pytest.fixture
def where(request, kms_device, tmp_path):
    if uses_kernel(request.config):
        kms_device.drop_master()
        return kms_device.path
    return card_like(kms_device, tmp_path)


@pytest.fixture
async def device(where):
    async with aiokms.open_device(where) as device:
        yield device


@pytest.fixture(params=["eventfd", "thread"])
def either_wait(request, device):
    if request.param == "thread":
        intercept(device, lack_eventfd)


@pytest.fixture(params=["binary", "timeline"])
def sync_and_point(request, device):
    with device.create_sync_object() as sync:
        yield sync, sync.at(1 << 40) if request.param == "timeline" else sync


@pytest.fixture
def new_fence(where):
    """Makes an unsignalled fence's fd, and what signals it."""
    if not isinstance(where, aiokms.VirtualCard):
        with Vgem() as vgem:
            yield vgem.fence
        return
    fds = []

    def make():
        fds.append(os.eventfd(0))
        return fds[-1], partial(os.eventfd_write, fds[-1], 1)

    yield make
    for fd in fds:
        os.close(fd)


def state(point):
    return point.submitted, point.signalled


def is_readable(fence):
    return bool(select.select([fence], [], [], 0)[0])


async def after_others(action):
    await anyio.wait_all_tasks_blocked()
    action()


async def test_a_binary_one_is_signalled_and_reset(device):
    with device.create_sync_object() as sync, device.create_sync_object(signalled=True) as other:
        assert (state(sync), state(other)) == ((False, False), (True, True))
        assert sync.handle != other.handle
        sync.signal()
        other.reset()
        assert (state(sync), state(other)) == ((True, True), (False, False))
        await sync.wait(timeout=0)
    with pytest.raises(aiokms.ClosedError):
        sync.signal()


async def test_a_timeline_signals_in_order(device, new_fence):
    (early, signal_early), (late, signal_late) = new_fence(), new_fence()
    with device.create_sync_object() as sync:
        assert (sync.last_submitted, sync.last_signalled) == (0, 0)
        sync.at(2).signal()
        sync.at(4).attach(early)
        sync.at(6).attach(late)
        signal_late()
        assert (sync.last_submitted, sync.last_signalled) == (6, 2)
        states = [state(sync.at(point)) for point in (1, 3, 6, 7)]
        assert states == [(True, True), (True, False), (True, False), (False, False)]
        signal_early()
        await sync.at(6).wait()
        assert sync.last_signalled == 6
        sync.reset()
        assert (sync.last_submitted, state(sync.at(1))) == (0, (False, False))


async def test_an_exported_point_stands_for_all_earlier_fences(device, new_fence):
    (early, signal_early), (late, signal_late) = new_fence(), new_fence()
    with device.create_sync_object() as sync:
        sync.at(1).attach(early)
        sync.at(2).attach(late)
        first, both = sync.at(1).export_fence(), sync.at(2).export_fence()
    assert not os.get_inheritable(both.fileno())
    signal_early()
    await first
    assert not is_readable(both)
    signal_late()
    await both


@pytest.mark.every_loop
@pytest.mark.usefixtures("either_wait")
async def test_a_wait_spans_the_submission_and_the_signal(sync_and_point, new_fence):
    (_, point), (fence, signal) = sync_and_point, new_fence()
    steps = []

    async def wait(submitted):
        await point.wait(submitted=submitted)
        steps.append(state(point))
        if submitted:
            await after_others(signal)

    attach = partial(after_others, partial(point.attach, fence))
    assert await gather(partial(wait, True), partial(wait, False), attach) == [None] * 3
    assert steps == [(True, False), (True, True)]


@pytest.mark.usefixtures("either_wait")
async def test_another_thread_can_signal(sync_and_point):
    _, point = sync_and_point
    thread = threading.Timer(0.02, point.signal)
    thread.start()
    await point.wait()
    assert point.signalled
    thread.join()


@pytest.mark.every_loop
@pytest.mark.usefixtures("either_wait")
@pytest.mark.parametrize("end", ["time", "cancel", "object", "device"])
async def test_every_wait_ends_and_leaves_nothing(device, end):
    before, sync = open_fds(), device.create_sync_object()
    scope = anyio.CancelScope()

    async def wait():
        with scope:
            await sync.at(1).wait(timeout=0.01 if end == "time" else None)

    async def interfere():
        await after_others({"cancel": scope.cancel, "object": sync.close}.get(end, int))
        if end == "device":
            await device.aclose()

    error, _ = await gather(wait, interfere)
    expected = {"time": aiokms.FlipTimeoutError, "cancel": type(None)}
    assert type(error) is expected.get(end, aiokms.ClosedError)
    sync.close()
    await parts_of(device).dispatcher.settle()
    if end != "device":
        assert open_fds() == before
        assert [device.create_sync_object().handle for _ in range(2)] == [1, 2]


@pytest.mark.kms_virtual
@pytest.mark.usefixtures("either_wait")
async def test_a_wait_ends_when_the_card_is_lost(device, where):
    wait = partial(device.create_sync_object().wait, timeout=None)
    error, _ = await gather(wait, partial(after_others, where.lose))
    assert type(error) is aiokms.DeviceLostError


async def test_two_devices_share_one_through_its_fd(device, where):
    with device.create_sync_object() as sync:
        sync.at(1).signal()
        fd = sync.export()
    assert not os.get_inheritable(fd)
    async with aiokms.open_device(where) as other:
        ours, theirs = device.import_sync_object(fd), other.import_sync_object(fd)
        os.close(fd)
        assert theirs.last_signalled == 1
        signal = partial(after_others, theirs.at(2).signal)
        assert await gather(ours.at(2).wait, signal) == [None, None]
        copy = other.create_sync_object()
        copy.attach(ours.at(2))
        assert copy.signalled


async def test_a_transfer_copies_the_fence_as_it_is_now(device, sync_and_point, new_fence):
    (sync, point), (fence, signal) = sync_and_point, new_fence()
    binary, timeline = device.create_sync_object(), device.create_sync_object()
    point.attach(fence)
    binary.attach(point)
    timeline.at(3).attach(point)
    sync.reset()
    assert [state(binary), state(timeline.at(3))] == [(True, False)] * 2
    signal()
    assert await gather(binary.wait, timeline.at(3).wait) == [None, None]


@pytest.mark.usefixtures("either_wait")
async def test_a_fence_that_comes_later_holds_up_a_commit(device, where, sync_and_point, new_fence):
    (_, point), (fence, signal) = sync_and_point, new_fence()
    given, came = [], anyio.Event()
    when_submitted(point, given.append)()
    when_submitted(point, lambda fence: (given.append(fence), came.set()))
    async with lit(device, where) as output:
        request = output.flip(await output.framebuffer(RED))
        assert given == []
        point.attach(fence)
        await came.wait()
        (gate,) = given
        request.set(output.plane, "IN_FENCE_FD", gate)
        commit = await device.commit(request, nonblocking=True)
        await output.crtc.wait_vblank(3)
        assert commit.flips == {}
        signal()
        await commit
        assert await output.shows(RED)


async def test_mistakes_are_named(device, sync_and_point):
    sync, point = sync_and_point
    with pytest.raises(aiokms.IoctlError, match="no fence there yet"):
        point.export_fence()
    with pytest.raises(aiokms.IoctlError, match="no fence there yet"):
        device.create_sync_object().attach(point)
    with tempfile.TemporaryFile() as file:
        with pytest.raises(aiokms.IoctlError, match="no sync file"):
            point.attach(file)
        with pytest.raises(aiokms.IoctlError, match="no sync object"):
            device.import_sync_object(file)
    for number in 0, -1, 1 << 64, 1.5:
        with pytest.raises(aiokms.InvalidArgumentError, match="a point on a timeline"):
            sync.at(number)
    for timeout in -1, "1", float("nan"):
        with pytest.raises(aiokms.InvalidArgumentError, match="timeout"):
            await point.wait(timeout=timeout)
    assert state(point) == (False, False)


@pytest.mark.kms_virtual
async def test_a_driver_without_timelines_has_the_rest(kms_device, tmp_path):
    async with aiokms.open_device(card_like(kms_device, tmp_path, timelines=False)) as device:
        sync, copy = device.create_sync_object(), device.create_sync_object()
        with pytest.raises(aiokms.UnsupportedError, match="no timelines"):
            sync.at(1)
        waits = sync.wait, partial(sync.wait, submitted=True)
        assert await gather(*waits, partial(after_others, sync.signal)) == [None] * 3
        copy.attach(sync)
        assert copy.signalled


@pytest.mark.drivers("vkms", "bochs")
async def test_a_driver_without_them_says_so(kms_device):
    with pytest.raises(aiokms.UnsupportedError, match="has no sync objects"):
        kms_device.create_sync_object()


async def test_a_point_gates_a_frame_until_it_has_a_fence_that_has_signalled(
    device, sync_and_point, new_fence
):
    _, point = sync_and_point
    fd, signal = new_fence()
    async with aiokms.Presenter(device, mode="640x480", buffers=3) as presenter:
        await presenter.run(lambda _: None, frames=1)
        gated = (await anext(presenter)).submit(fence=point)
        following = (await anext(presenter)).submit()
        await presenter.update()
        point.attach(fd)
        await presenter.crtc.wait_vblank(3)
        assert presenter.stats.frames == 1
        signal()
        assert (await gated).sequence < (await following).sequence
        resources = parts_of(device).file.resources
        assert not [each for each in resources if isinstance(each, aiokms.Fence)]


async def test_a_gate_that_never_opens_fails_its_frame_alone(device, sync_and_point):
    sync, point = sync_and_point
    async with aiokms.Presenter(device, mode="640x480") as presenter:
        gated = (await anext(presenter)).submit(fence=point)
        sync.close()
        with pytest.raises(aiokms.ClosedError):
            await gated
        frame = await anext(presenter)
        with pytest.raises(aiokms.ClosedError):
            await frame.present(fence=point)
        await frame.present()
