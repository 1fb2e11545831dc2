"""One clock for every kind of display: with a counter, without, with no vblank, and variable."""

from contextlib import contextmanager
from pathlib import Path

import anyio
import pytest

import aiokms
from aiokms import Presenter, VirtualDisplay
from tests.support.cables import in_a_guest, pausing
from tests.support.pictures import show
from tests.support.refresh import MS, SMALL, now_ns, period_ns, spend, steps

pytestmark = pytest.mark.anyio
virtual = pytest.mark.kms_virtual

TINY = "64x48@60"
VARIABLE = VirtualDisplay(TINY, vrr=(40, 60))
DRIVERS = {
    "counter": {},
    "no counter": {"frame_counter": False},
    "no vblank": {"vblank": False},
    "flips only": {"vblank": "flips only"},
    "refused": {"vblank": "refused"},
}
every_driver = pytest.mark.parametrize(
    "driver", [pytest.param(name, marks=virtual(TINY, **how)) for name, how in DRIVERS.items()]
)
REAL = pytest.param("vkms", marks=[pytest.mark.kms_kernel, pytest.mark.timing, in_a_guest])
without_a_counter = pytest.mark.parametrize(
    "driver", [pytest.param("virtual", marks=virtual(frame_counter=False)), REAL]
)


@contextmanager
def counter_stopped(driver):
    """Without exact timestamps, the kernel cannot make up for the vblanks that it slept through."""
    if driver != "vkms":
        yield
        return
    setting = Path("/sys/module/drm/parameters/timestamp_precision_usec")
    before = setting.read_text()
    setting.write_text("0")
    try:
        yield
    finally:
        setting.write_text(before)


def flips_of(presenter):
    return [each.flip for each in presenter.stats.recent]


@without_a_counter
@pytest.mark.parametrize("idle_before_taking", [True, False])
async def test_a_timed_frame_is_on_time_after_idling(kms_device, driver, idle_before_taking):
    with counter_stopped(driver):
        async with Presenter(kms_device, mode=SMALL) as presenter:
            first = await show(presenter)
            spend(kms_device, 9000 * idle_before_taking)
            frame = await anext(presenter)
            assert 0 < frame.time_ns - now_ns(kms_device) <= 17 * MS
            spend(kms_device, 9000 * (not idle_before_taking))
            wanted_ns = now_ns(kms_device) + 100 * MS
            flip = await frame.present(time_ns=wanted_ns)
    assert flip.sequence - first.sequence < 400, "the counter did not stop"
    assert -5 * MS < flip.timestamp_ns - wanted_ns < 13 * MS
    assert (flip.missed, presenter.stats.late) == (0, 0)


@without_a_counter
async def test_nothing_else_waits_for_a_counter_that_stopped(kms_device, driver):
    with counter_stopped(driver):
        async with Presenter(kms_device, mode=SMALL) as presenter:
            onset = await show(presenter, hold=600)
            spend(kms_device, 9000)
            last = presenter.crtc.last_vblank()
            assert last.estimated
            assert now_ns(kms_device) - last.timestamp_ns < 17 * MS
            held_ns = (await show(presenter)).timestamp_ns - onset.timestamp_ns
            assert held_ns == pytest.approx(600 * period_ns(presenter), abs=17 * MS)

            await anext(presenter)  # Dropped.
            spend(kms_device, 9000)
            before_ns = now_ns(kms_device)
            await anext(presenter)
            assert now_ns(kms_device) - before_ns < 20 * MS


@every_driver
@pytest.mark.parametrize("phase_ms", [0, 3, 9, 15])
@pytest.mark.parametrize("render_ms", [1, 7, 13])
async def test_every_driver_gives_the_full_rate(device, kms_card, driver, phase_ms, render_ms):
    spend(device, phase_ms)
    said = {}

    def render(frame):
        said[frame.index] = frame.time_ns
        spend(device, render_ms)

    async with Presenter(device) as presenter:
        await presenter.run(render, frames=30)
        really = [flip.timestamp_ns for flip in kms_card.flips[-20:]]
    assert (really[-1] - really[0]) / 19 == pytest.approx(period_ns(presenter), rel=1e-3)
    for each in presenter.stats.recent[10:]:
        assert each.flip.timestamp_ns == pytest.approx(said[each.index], abs=MS / 10)


@virtual(TINY, vblank="flips only")
async def test_flips_that_wait_for_refreshes_give_their_true_times(kms_device, kms_card):
    spend(kms_device, 5)
    async with Presenter(kms_device) as presenter:
        await presenter.run(lambda frame: spend(kms_device, 1 + frame.index % 3 * 2), frames=20)
        assert flips_of(presenter)[-1].timestamp_ns == pytest.approx(
            kms_card.flips[-1].timestamp_ns, abs=1000
        )
        assert steps([*flips_of(presenter)[5:], await presenter.crtc.wait_vblank()]) == [1] * 15
    assert not flips_of(presenter)[-1].estimated


@every_driver
async def test_every_driver_keeps_cadences_and_appointments(kms_device, driver):
    async with Presenter(kms_device, fps=24) as presenter:
        await presenter.run(lambda _: spend(kms_device, 4), frames=15)
        assert steps(flips_of(presenter))[6:] == [3, 2] * 4
        wanted_ns = now_ns(kms_device) + 700 * MS
        assert (
            -5 * MS < (await show(presenter, time_ns=wanted_ns)).timestamp_ns - wanted_ns < 13 * MS
        )


@virtual(VARIABLE)
@pytest.mark.parametrize("how", ["argument", "set_vrr"])
@pytest.mark.parametrize("buffers", [2, 3])
@pytest.mark.parametrize("fps", [24, 43, 50, 60])
async def test_variable_refresh_is_paced_by_time(kms_device, how, fps, buffers):
    said = {}

    def render(frame):
        said[frame.index] = frame.time_ns
        spend(kms_device, 3)

    async with Presenter(kms_device, fps=fps, buffers=buffers, vrr=how == "argument") as presenter:
        if how == "set_vrr":
            await presenter.crtc.set_vrr(True)
        await presenter.run(render, frames=40)
        assert presenter.crtc.properties["VRR_ENABLED"].value
    assert not presenter.crtc.properties["VRR_ENABLED"].value
    assert presenter.stats.fps == pytest.approx(fps, rel=0.01)
    assert (presenter.stats.missed, presenter.stats.late) == (0, 0)
    for each in presenter.stats.recent[5:]:
        assert each.flip.timestamp_ns == pytest.approx(said[each.index], abs=MS / 10)


@virtual(VARIABLE)
async def test_variable_refresh_follows_the_drawing_and_the_targets(kms_device):
    async with Presenter(kms_device, vrr=True) as presenter:
        await presenter.run(lambda _: spend(kms_device, 20), frames=20)
        assert presenter.stats.fps == pytest.approx(50)
        wanted_ns = now_ns(kms_device) + 21 * MS
        assert (await show(presenter, time_ns=wanted_ns)).timestamp_ns == pytest.approx(
            wanted_ns, abs=1000
        )


@virtual(VirtualDisplay(TINY, vrr=False))
async def test_variable_refresh_needs_a_display_that_has_it(kms_device):
    with pytest.raises(aiokms.UnsupportedError, match="display on Virtual-1 has no variable"):
        await Presenter(kms_device, vrr=True)


@pytest.mark.timing
async def test_late_tells_lateness_from_idling(presenter, device):
    await show(presenter)
    spend(device, 1000)
    await presenter.crtc.wait_vblank()
    assert (await show(presenter)).missed >= 60
    assert presenter.stats.late == 0
    frame = await anext(presenter)
    spend(device, 40)
    await show(presenter, sequence=(await frame.present()).sequence - 4)
    assert [each.late for each in presenter.stats.recent] == [0, 0, 2, 5]
    assert presenter.stats.late == 7


@pytest.mark.timing
@pytest.mark.parametrize("options", [{}, {"buffers": 3}, {"buffers": 4}, {"buffers": 3, "fps": 24}])
async def test_slow_frames_spoil_no_later_prediction(kms_device, options):
    said = {}

    def render(frame):
        said[frame.index] = frame.time_ns
        spend(kms_device, 90 if frame.index in (10, 11) else 1)

    async with Presenter(kms_device, mode=SMALL, **options) as presenter:
        await presenter.run(render, frames=25)
    for each in presenter.stats.recent[14:]:
        assert each.flip.timestamp_ns == pytest.approx(said[each.index], abs=MS / 2)


@virtual(TINY)
@pytest.mark.parametrize("kind", ["time_ns", "sequence", "hold"])
async def test_a_target_means_the_same_time_after_a_pause(kms_device, kms_card, kind):
    async with Presenter(kms_device) as presenter:
        first = await show(presenter, hold=3600 if kind == "hold" else None)
        frame = await anext(presenter)
        wanted_ns = first.timestamp_ns + 60_000 * MS
        target = {
            "time_ns": {"time_ns": wanted_ns},
            "sequence": {"sequence": first.sequence + 3600},
        }
        async with pausing(presenter, "unplugged"):
            kms_card.unplug()
        while presenter.crtc.mode is not None:  # noqa: ASYNC110
            await anyio.sleep(0.001)
        kms_card.advance(59_000 * MS)
        pending = frame.submit(**target.get(kind, {}))
        kms_card.plug()
        assert (await pending).timestamp_ns == pytest.approx(wanted_ns, abs=17 * MS)


@pytest.mark.timing
async def test_low_latency_learns_how_little_margin_it_needs(kms_device):
    async with Presenter(kms_device, mode=SMALL, pacing="low-latency") as presenter:
        await presenter.run(lambda _: spend(kms_device, 2), frames=150)
    assert (presenter.stats.missed, presenter.stats.late) == (0, 0)
    assert presenter.stats.latency_ns.p50 <= 3.5 * MS


@virtual(TINY, flip_margin_ns=2_300_000)
async def test_low_latency_learns_that_a_driver_needs_more(kms_device):
    async with Presenter(kms_device, pacing="low-latency") as presenter:
        await presenter.run(lambda _: spend(kms_device, 2), frames=400)
    assert not any(each.flip.missed for each in presenter.stats.recent[10:])
    assert presenter.stats.latency_ns.p50 <= 5 * MS


@pytest.mark.parametrize(
    "driver",
    [pytest.param(n, marks=virtual(TINY, async_flips=n)) for n in ("legacy only", "buffer only")],
)
async def test_tearing_on_drivers_with_quirks(kms_device, driver, caplog):
    async with (
        kms_device.create_framebuffer(64, 48, "XBGR8888") as other_format,
        Presenter(kms_device, pacing="immediate") as presenter,
    ):
        await presenter.run(lambda _: spend(kms_device, 2), frames=10)
        await show(presenter, framebuffer=other_format)
        await presenter.run(lambda _: spend(kms_device, 2), frames=5)
        before_ns = now_ns(kms_device)
        await presenter.run(lambda _: spend(kms_device, 2), frames=20)
        assert now_ns(kms_device) - before_ns == 40 * MS
    assert not caplog.messages


@virtual(TINY, async_flips="legacy only")
async def test_tearing_on_vc4_keeps_the_rate(kms_device):
    async with Presenter(kms_device, pacing="immediate", fps=30) as presenter:
        await presenter.run(lambda _: spend(kms_device, 2), frames=10)
    assert steps(flips_of(presenter)) == [2] * 9


@virtual(TINY)
@pytest.mark.parametrize("shadow", [False, True])
async def test_the_steady_path_changes_nothing_but_the_cost(kms_card, shadow):
    """`hold=1` says what is the default anyway, and takes a frame off the steady path."""

    async def play(**options):
        card, seen = aiokms.VirtualCard(TINY, time="auto"), []
        async with (
            aiokms.open_device(card) as device,
            Presenter(device, shadow=shadow) as presenter,
        ):
            for index, render_ms in enumerate([1, 1, 1, 20, 1, 1, 40, 40, 1, 1, 16, 1, 1] * 3):
                spend(device, 70 * (index % 11 == 10))
                frame = await anext(presenter)
                frame.fill((index, 0, 0))
                spend(device, render_ms)
                flip = await frame.present(**options) if index % 7 else None
                when = frame.sequence, round(frame.time_ns, -5)
                seen.append((frame.index, frame.age, when, flip, card.screen()[0, 0].tolist()))
        return seen, presenter.stats.recent

    assert await play() == await play(hold=1)
