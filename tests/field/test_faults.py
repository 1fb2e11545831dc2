"""Drivers that refuse, dawdle or lose events."""

import errno
import itertools
import threading
from dataclasses import replace

import anyio
import pytest

import aiokms
from aiokms import Presenter
from aiokms.present import swapchain
from aiokms.uapi.ioctls import Ioctl
from tests.support.cables import PATIENCE, assert_lit, display_state, pausing, until
from tests.support.kms import intercept
from tests.support.pictures import BLUE, GREEN, RED, show
from tests.support.presenter import buffers_in_use
from tests.support.refresh import MS

TINY = "64x48@60"
pytestmark = [pytest.mark.anyio, pytest.mark.kms_virtual(TINY)]


@pytest.fixture(params=["MODE_ATOMIC", "MODE_PAGE_FLIP"])
def flip_call(request):
    return request.param


@pytest.fixture
async def presenter(kms_card, flip_call):
    opening = aiokms.open_device(kms_card, atomic=flip_call == "MODE_ATOMIC")
    async with opening as device, Presenter(device) as presenter:
        await show(presenter, RED)
        yield presenter
        kms_card.mend()
    assert not kms_card.leaked


@pytest.mark.parametrize("code", [errno.EBUSY, errno.EINTR, errno.EAGAIN])
async def test_a_passing_refusal_is_retried(presenter, kms_card, flip_call, code, logged):
    kms_card.fail_ioctl(code, flip_call, times=10)
    await show(presenter, GREEN)
    await assert_lit(presenter, GREEN, kms_card)
    assert not logged()


@pytest.mark.parametrize("code", [errno.EBUSY, errno.EINTR, errno.ENOMEM, errno.EINVAL, errno.EIO])
async def test_a_lasting_refusal_fails_that_frame_alone(presenter, kms_card, flip_call, code):
    kms_card.fail_ioctl(code, flip_call, times=None)
    start_ns = kms_card.now_ns()
    with pytest.raises(aiokms.IoctlError) as caught:
        await show(presenter, GREEN)
    assert caught.value.errno == code
    assert kms_card.now_ns() - start_ns < 1000 * MS
    await assert_lit(presenter, RED, kms_card)
    kms_card.mend()
    await show(presenter, BLUE)
    await assert_lit(presenter, BLUE, kms_card)


@pytest.mark.parametrize("code", [errno.ENOMEM, errno.EINVAL])
async def test_a_loop_that_ignores_refusals_does_not_spin(presenter, kms_card, flip_call, code):
    kms_card.fail_ioctl(code, flip_call, times=None)
    first = presenter.crtc.last_vblank().sequence
    for _ in range(10):
        with pytest.raises(aiokms.IoctlError):
            await show(presenter)
    assert presenter.crtc.last_vblank().sequence - first >= 9


@pytest.mark.parametrize("flip_call", ["MODE_PAGE_FLIP"])
async def test_a_driver_that_always_looks_disturbed_gets_one_modeset(
    kms_card, flip_call, monkeypatch
):
    async with aiokms.open_device(kms_card, atomic=False) as device, Presenter(device) as presenter:
        await show(presenter, RED)
        monkeypatch.setattr(aiokms.Crtc, "active", False)
        before = kms_card.ioctls["MODE_SETCRTC"]
        async with device.create_framebuffer(64, 48, "RGB565") as unfit:
            with anyio.fail_after(PATIENCE), pytest.raises(aiokms.IoctlError):
                await show(presenter, framebuffer=unfit)
        assert kms_card.ioctls["MODE_SETCRTC"] - before == 1


@pytest.mark.parametrize("flip_call", ["MODE_PAGE_FLIP"])
async def test_flips_refused_to_a_master_are_a_pause(presenter, kms_card, flip_call):
    async with pausing(presenter, "not master"):
        kms_card.fail_ioctl(errno.EACCES, flip_call, times=None)
        landing = (await anext(presenter)).submit()
    kms_card.mend()
    await landing


async def test_a_late_event_is_waited_for(presenter, kms_card):
    kms_card.delay_event(1500 * MS)
    flip = await show(presenter, GREEN)
    assert kms_card.now_ns() - flip.timestamp_ns == pytest.approx(1500 * MS, abs=1000)
    assert flip.sequence == kms_card.flips[-1].sequence


@pytest.mark.parametrize("delay_ms", [None, 2100, 5000])
async def test_an_event_that_never_comes_is_a_timeout(presenter, kms_card, delay_ms, logged):
    kms_card.drop_event() if delay_ms is None else kms_card.delay_event(delay_ms * MS)
    start_ns = kms_card.now_ns()
    with pytest.raises(aiokms.FlipTimeoutError, match=r"CRTC \d+ did not complete within 2 s"):
        await show(presenter, GREEN)
    assert kms_card.now_ns() - start_ns == 2000 * MS
    # The event that comes after all must not be taken for another frame's.
    while kms_card.now_ns() - start_ns < 5100 * MS:
        flip = await show(presenter, BLUE, hold=20)
        assert flip.sequence == kms_card.flips[-1].sequence
    await assert_lit(presenter, BLUE, kms_card)
    assert ["did not complete" in each for each in logged()] == [True]


@pytest.mark.parametrize("buffers", [2, 3, 4])
async def test_timeouts_cost_no_buffers(kms_device, kms_card, buffers):
    async with Presenter(kms_device, buffers=buffers) as presenter:
        for _ in range(buffers + 1):
            kms_card.drop_event()
            with pytest.raises(aiokms.FlipTimeoutError):
                await presenter.run(lambda frame: frame.fill((frame.index, 0, 0)))
            await show(presenter)
        assert buffers_in_use(presenter) == 1


async def test_a_raw_flip_times_out_and_the_next_works(kms_device, kms_card):
    crtc = kms_device.crtcs[0]
    async with kms_device.create_framebuffer(64, 48) as framebuffer:
        kms_card.drop_event()
        with pytest.raises(aiokms.FlipTimeoutError):
            await crtc.page_flip(framebuffer)
        kms_card.fail_ioctl(errno.EBUSY, "MODE_PAGE_FLIP", times=3)
        assert (await crtc.page_flip(framebuffer)).sequence == kms_card.flips[-1].sequence


async def test_a_wait_whose_vblank_event_is_lost_ends(kms_device, kms_card):
    kms_card.drop_event()
    assert (await kms_device.crtcs[0].wait_vblank()).missed > 0


async def test_a_modeset_that_keeps_failing_is_logged_once(kms_device, kms_card, logged):
    async with Presenter(kms_device) as presenter:
        await show(presenter, RED)
        async with pausing(presenter, "fault", None):
            kms_card.fail_ioctl(errno.EIO, "MODE_ATOMIC", times=6)
            kms_card.break_link()
        await assert_lit(presenter, RED, kms_card)
    paused, resumed = logged()
    assert ("paused: fault" in paused, "EIO" in paused, "resumed" in resumed) == (True,) * 3


async def test_retries_slow_down(kms_device, kms_card):
    tried_at = {}

    def note(request, _):
        if request == Ioctl.MODE_ATOMIC:
            tried_at[kms_card.now_ns()] = None

    async with Presenter(kms_device):
        intercept(kms_device, note)
        kms_card.fail_ioctl(errno.EIO, "MODE_ATOMIC", times=None)
        kms_card.break_link()
        await until(lambda: len(tried_at) >= 8)
        kms_card.mend()
    delays = [(later - earlier) // MS for earlier, later in itertools.pairwise(tried_at)]
    assert delays[:7] == [250, 500, 1000, 2000, 4000, 4000, 4000]


async def test_running_out_of_ordinary_memory_is_a_fault_too(kms_device, kms_card, monkeypatch):
    def refuse(*_):
        monkeypatch.undo()
        raise MemoryError

    async with Presenter(kms_device) as presenter:
        monkeypatch.setattr(swapchain.Swapchain, "adopt", refuse)
        async with pausing(presenter, "fault", None):
            kms_card.plug(modes="80x60@50")
        assert len(kms_card.allocated.framebuffers) == 2


async def test_running_out_of_threads_jams_no_crtc(kms_device, kms_card, monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    async with Presenter(kms_device) as presenter:
        with monkeypatch.context() as patch:
            patch.setattr(threading.Thread, "start", refuse)
            with pytest.raises(RuntimeError, match="new thread"):
                await presenter.crtc.disable()
        with anyio.fail_after(PATIENCE):
            await show(presenter, RED)


@pytest.mark.kms_virtual(TINY, vblank=False)
async def test_a_panel_with_a_token_clock_is_paced_at_60_hz(kms_device):
    """The modes of SPI panels all claim 1 kHz, which makes a refresh last many seconds."""
    mode = replace(kms_device.connectors[0].modes[0], clock=1)
    async with Presenter(kms_device, mode=mode) as presenter:
        await presenter.run(lambda frame: None, frames=10)
        assert presenter.crtc.mode.refresh < 1
        assert (presenter.stats.fps, presenter.stats.missed) == (pytest.approx(60), 0)


CALLS_THAT_ALLOCATE = "CREATE_DUMB MAP_DUMB ADDFB2 CREATEPROPBLOB ATOMIC SETCRTC GETCONNECTOR"


@pytest.mark.parametrize("atomic", [True, False])
@pytest.mark.parametrize("call", CALLS_THAT_ALLOCATE.split())
async def test_one_failure_anywhere_leaves_the_display_as_found(kms_card, atomic, call):
    async def present_one_frame():
        async with Presenter(device) as presenter:
            await show(presenter, RED)

    async with aiokms.open_device(kms_card, atomic=atomic) as device:
        found, before = display_state(device), kms_card.ioctls
        await present_one_frame()
        for nth in range((kms_card.ioctls - before)[f"MODE_{call}"]):
            kms_card.fail_ioctl(errno.ENOMEM, call, nth=nth + 1)
            try:
                await present_one_frame()
            except aiokms.IoctlError as error:
                assert error.errno == errno.ENOMEM  # noqa: PT017 - it may also be got over
            kms_card.mend()
            assert (display_state(device), bool(kms_card.allocated)) == (found, False), nth
