"""These run in virtual time, and on vkms in instruction-counted time."""

import logging

import anyio
import pytest

import aiokms
from aiokms.kms.atomic import send, settings_of
from aiokms.present.pacing import cadence
from aiokms.session.device import parts_of
from aiokms.uapi.constants import MODE_ATOMIC_ALLOW_MODESET
from tests.support.pictures import show
from tests.support.refresh import MS, SMALL, period_ns, spend, steps

pytestmark = [pytest.mark.anyio, pytest.mark.timing]


async def run(device, render_ms, frames, **options):
    """Return the presenter, after frames that each take `render_ms(index)`."""
    async with aiokms.Presenter(device, mode=f"{SMALL}@60", **options) as presenter:
        await presenter.run(lambda frame: spend(device, render_ms(frame.index)), frames=frames)
    return presenter


def flips_of(presenter):
    return [each.flip for each in presenter.stats.recent]


@pytest.mark.every_loop
async def test_one_flip_for_each_refresh(device):
    presenter = await run(device, lambda _: 5, 30)
    stats, period = presenter.stats, period_ns(presenter)
    assert steps(flips_of(presenter)) == [1] * 29
    assert (stats.frames, stats.missed) == (30, 0)
    assert stats.fps == pytest.approx(presenter.mode.refresh, rel=1e-3)
    assert stats.interval_ns.p50 == pytest.approx(period, abs=MS / 10)
    assert stats.render_ns.p50 == pytest.approx(5 * MS, abs=MS / 2)
    assert stats.latency_ns.p50 == pytest.approx(period, abs=MS / 2)


async def test_a_slow_frame_is_counted_as_missed(device):
    presenter = await run(device, lambda index: 40 if index == 5 else 1, 10)
    assert [flip.missed for flip in flips_of(presenter)] == [0] * 5 + [2] + [0] * 4
    assert presenter.stats.missed == 2
    assert presenter.stats.interval_ns.max == pytest.approx(3 * period_ns(presenter), abs=MS)


@pytest.mark.parametrize(
    "options", [{}, {"buffers": 3}, {"every": 2}, {"fps": 24}, {"pacing": "low-latency"}]
)
async def test_a_frame_knows_when_it_will_be_shown(kms_device, options):
    async with aiokms.Presenter(kms_device, mode=SMALL, **options) as presenter:
        await presenter.crtc.wait_vblank()
        submitted = []
        for _ in range(20):
            frame = await anext(presenter)
            spend(kms_device, 3)
            submitted.append((frame, frame.submit()))
        # The last first: the kernel's worker needs the only CPU to finish that commit.
        for frame, landing in reversed(submitted):
            flip = await landing
            assert flip.sequence == frame.sequence
            assert flip.timestamp_ns == pytest.approx(frame.time_ns, abs=MS / 2)


async def test_the_prediction_holds_for_a_render_that_is_always_too_slow_and_after_a_rest(
    presenter, device
):
    for index in range(8):
        if index == 6:
            await presenter.crtc.wait_vblank(50)
        frame = await anext(presenter)
        spend(device, 22)
        flip = await frame.present()
        assert index < 2 or flip.timestamp_ns == pytest.approx(frame.time_ns, abs=MS / 2)


async def test_low_latency_starts_late_and_misses_nothing(device):
    presenter = await run(device, lambda _: 2, 60, pacing="low-latency")
    assert presenter.stats.missed == 0
    assert 2 * MS < presenter.stats.latency_ns.p50 <= 5 * MS


async def test_low_latency_rises_at_once_and_decays_slowly(kms_device):
    slow = (10, 11, 12)
    presenter = await run(kms_device, lambda i: 10 if i in slow else 2, 200, pacing="low-latency")
    recent = presenter.stats.recent
    assert [each.index for each in recent if each.flip.missed] == [10]
    latencies = [each.flip.timestamp_ns - each.start_ns for each in recent]
    assert latencies[199] < 5 * MS < 9 * MS < latencies[20]


@pytest.mark.drivers("vkms", "bochs")
@pytest.mark.parametrize(("buffers", "fps"), [(2, 40), (3, 60)])
async def test_a_third_buffer_evens_out_uneven_frames(kms_device, buffers, fps):
    presenter = await run(kms_device, lambda index: 22 if index % 2 else 8, 61, buffers=buffers)
    settled = flips_of(presenter)[2:]
    assert 60 * (len(settled) - 1) / sum(steps(settled)) == pytest.approx(fps)


@pytest.mark.parametrize("buffers", [2, 3])
@pytest.mark.parametrize(
    ("options", "pattern"), [({"every": 3}, [3, 3]), ({"fps": 24}, [3, 2]), ({"fps": 500}, [1, 1])]
)
async def test_a_cadence(kms_device, options, pattern, buffers):
    presenter = await run(kms_device, lambda _: 4, 13, buffers=buffers, **options)
    assert steps(flips_of(presenter)) == pattern * 6
    assert presenter.stats.missed == 0


def test_an_odd_rate_does_not_drift():
    holds = cadence(60, 37, 1)
    assert sum(next(holds) for _ in range(3700)) == pytest.approx(6000, abs=1)


async def test_frames_given_times_of_24_fps_fall_into_three_two(presenter):
    start = (await show(presenter)).timestamp_ns
    flips = [await show(presenter, time_ns=start + n * 10**9 // 24) for n in range(1, 14)]
    assert steps(flips) == [2, 3] * 6
    assert presenter.stats.missed == 0


async def test_a_stimulus_stays_for_exactly_six_refreshes(presenter):
    flips = [await show(presenter), await show(presenter, hold=6), await show(presenter)]
    assert steps([*flips, await show(presenter)]) == [1, 6, 1]
    assert presenter.stats.missed == 0


@pytest.mark.parametrize(("every", "hold"), [(1, 20), (20, None)])
async def test_the_last_frame_is_held_before_the_console_returns(kms_device, every, hold):
    async with aiokms.Presenter(kms_device, every=every) as presenter:
        flip = await show(presenter, hold=hold)
    assert presenter.crtc.last_vblank().sequence >= flip.sequence + 20


async def test_a_frame_at_a_given_refresh_in_the_future_and_in_the_past(presenter):
    start = (await show(presenter)).sequence
    flips = [await show(presenter, sequence=start + n) for n in (25, 26, 20)]
    assert [(flip.sequence - start, flip.missed) for flip in flips] == [(25, 0), (26, 0), (27, 7)]


async def test_refreshes_skipped_by_dropping_frames_are_not_missed(presenter):
    async for frame in presenter:
        if frame.index % 4 == 0:
            await frame.present()
        if frame.index == 12:
            break
    assert (steps(flips_of(presenter)), presenter.stats.missed) == ([4, 4, 4], 0)


@pytest.mark.kms_virtual(async_flips=True)
async def test_immediate_pacing_does_not_wait_for_vblanks(device):
    presenter = await run(device, lambda _: 2, 40, pacing="immediate")
    assert presenter.stats.fps > 300
    assert presenter.stats.missed == 0


@pytest.mark.kms_virtual(async_flips=True)
async def test_tearing_flips_keep_their_appointments(device):
    async with aiokms.Presenter(device, mode=SMALL, pacing="immediate", fps=24) as presenter:
        await presenter.run(lambda _: None, frames=5)
        assert steps(flips_of(presenter)) == [3, 2, 3, 2]
        due = flips_of(presenter)[-1].sequence + 10
        assert (await show(presenter, sequence=due)).sequence == due
        async with device.create_framebuffer(*presenter.size) as other:
            flip = await presenter.crtc.page_flip(other, sequence=due + 5, tearing=True)
            assert flip.sequence == due + 5
            await show(presenter)


@pytest.mark.kms_virtual(writeback=True, clones=True)
async def test_a_screenshot_does_not_cut_a_hold_short(kms_device):
    async with aiokms.Presenter(kms_device, mode=SMALL) as presenter:
        onset = await show(presenter, hold=60)
        await presenter.screenshot()
        assert (await show(presenter)).sequence == onset.sequence + 60


@pytest.mark.parametrize("buffers", [2, 3])
async def test_a_timed_frame_outlives_the_crtc_going_off_and_on(kms_device, buffers):
    def blink():  # Behind the presenter's back, as a suspend does.
        for active in False, True:
            settings = settings_of(presenter.crtc, {"ACTIVE": active})
            send(parts_of(kms_device).file, settings, MODE_ATOMIC_ALLOW_MODESET)

    async with aiokms.Presenter(kms_device, mode=SMALL, buffers=buffers) as presenter:
        due = (await show(presenter)).sequence + 12
        landing = (await anext(presenter)).submit(sequence=due)
        blink()
        assert (await landing).sequence >= due


@pytest.mark.parametrize(
    "driver",
    [
        "lacks them",
        pytest.param("refuses them", marks=pytest.mark.kms_virtual(async_flips="refused")),
    ],
)
async def test_without_tearing_flips_it_falls_back_to_vsync_and_says_so_once(
    device, caplog, driver
):
    with caplog.at_level(logging.WARNING, "aiokms"):
        presenter = await run(device, lambda _: 2, 10, pacing="immediate")
    assert steps(flips_of(presenter)) == [1] * 9
    assert ["using vsync" in message for message in caplog.messages] == [True]


async def test_busy_tasks_cost_no_refresh(presenter):
    async def tick():
        for _ in range(40):
            await anyio.sleep(0.01)

    async with anyio.create_task_group() as tasks:
        for _ in range(20):
            tasks.start_soon(tick)
        await anyio.wait_all_tasks_blocked()
        await presenter.run(lambda _: None, frames=20)
        tasks.cancel_scope.cancel()
    assert presenter.stats.missed == 0


@pytest.mark.kms_virtual("16x16@60", strict=False)
async def test_statistics_take_bounded_memory(kms_device):
    async with aiokms.Presenter(kms_device) as presenter:
        stats = presenter.stats
        assert (stats.fps, stats.interval_ns.max, stats.recent) == (0, 0, [])
        await presenter.run(lambda _: None, frames=3700)
    assert (stats.frames, len(stats.recent), stats.recent[0].index) == (3700, 3600, 100)
