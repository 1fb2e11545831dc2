import dataclasses
from functools import partial

import anyio
import pytest

import aiokms
from aiokms.events.counters import WaitVblankCounter
from tests.support.refresh import MS, gather, now_ns, period_ns, spend, steps, take

pytestmark = pytest.mark.anyio


@pytest.fixture(params=["sequence-ioctls", "WAIT_VBLANK"])
def crtc(request, presenter):
    """Real kernels have both calls, so the older one is forced."""
    timeline = presenter.crtc._vblanks
    if request.param == "WAIT_VBLANK":
        timeline._counter = timeline._older
    return presenter.crtc


@pytest.mark.every_loop
async def test_a_vblank_has_the_kernels_count_and_time(kms_device, crtc):
    before = crtc.last_vblank()
    event = await crtc.wait_vblank()
    assert isinstance(event, aiokms.VblankEvent)
    assert (event.crtc_id, event.estimated) == (crtc.id, False)
    assert before.sequence < event.sequence <= crtc.last_vblank().sequence
    assert before.timestamp_ns < event.timestamp_ns <= now_ns(kms_device) + 20 * MS
    with pytest.raises(dataclasses.FrozenInstanceError):
        event.sequence = 0


@pytest.mark.timing
@pytest.mark.parametrize("count", [0, 1, 3, 40])
async def test_a_relative_wait(presenter, crtc, count):
    start = await crtc.wait_vblank()
    event = await crtc.wait_vblank(count)
    assert (event.sequence - start.sequence, event.missed) == (count, 0)
    took = event.timestamp_ns - start.timestamp_ns
    assert took == pytest.approx(count * period_ns(presenter), abs=MS / 10)


@pytest.mark.timing
async def test_an_absolute_wait_in_the_future_and_in_the_past(crtc):
    start = (await crtc.wait_vblank()).sequence
    waits = [
        await crtc.wait_vblank(sequence=start + 5),
        await crtc.wait_vblank(sequence=start + 2),
        await crtc.wait_vblank(sequence=start + 2, next_on_miss=True),
        await crtc.wait_vblank(sequence=start + 8, next_on_miss=True),
    ]
    assert [(e.sequence - start, e.missed) for e in waits] == [(5, 0), (5, 3), (6, 4), (8, 0)]


@pytest.mark.timing
async def test_each_waiter_gets_its_own_vblank(crtc):
    start = (await crtc.wait_vblank()).sequence
    offsets = [30, 3, 7, 3, 2, 19, 7]
    events = await gather(*(partial(crtc.wait_vblank, sequence=start + n) for n in offsets))
    assert [event.sequence - start for event in events] == offsets


@pytest.mark.timing
async def test_the_iterator_gives_every_vblank_and_counts_those_missed(kms_device, presenter, crtc):
    vblanks = crtc.vblanks()
    events = await take(vblanks, 5)
    spend(kms_device, 3.5 * period_ns(presenter) / MS)
    events += await take(vblanks, 2)
    assert steps(events) == [1, 1, 1, 1, 4, 1]
    assert [event.missed for event in events] == [0, 0, 0, 0, 0, 3, 0]


@pytest.mark.timing
@pytest.mark.kms_kernel
async def test_reading_the_counter_does_not_wait_for_a_blocking_commit(kms_device, crtc):
    async def fade():
        while True:
            await crtc.set_gamma([0.0, 0.5])

    if not crtc.gamma_size:
        pytest.skip("there is no gamma table")
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(fade)
        for _ in range(10):
            await anyio.sleep(0.005)
            start = now_ns(kms_device)
            crtc.last_vblank()
            assert now_ns(kms_device) - start < 2 * MS
        tasks.cancel_scope.cancel()


async def test_a_crtc_that_is_off_has_no_vblanks(kms_device):
    crtc = kms_device.crtcs[0]
    await crtc.disable()
    with pytest.raises(aiokms.CrtcOffError, match=f"CRTC {crtc.id} is off"):
        await crtc.wait_vblank()
    with pytest.raises(aiokms.CrtcOffError):
        crtc.last_vblank()


@pytest.mark.drivers("vkms", "bochs")
async def test_a_wait_cut_short_by_switching_off_is_an_error(kms_device):
    crtc = kms_device.connectors[0].crtc

    async def switch_off():
        await crtc.wait_vblank(2)
        await crtc.disable()

    far, _ = await gather(partial(crtc.wait_vblank, 100_000), switch_off)
    assert isinstance(far, aiokms.CrtcOffError)


async def test_another_opener_sees_vblanks_and_their_end_without_being_master(
    kms_device, kms_where
):
    async with aiokms.open_device(kms_where) as other:
        crtc = other.connectors[0].crtc
        assert not other.is_master

        async def switch_off():
            await crtc.wait_vblank(2)
            await kms_device.crtc(crtc.id).disable()

        far, nothing = await gather(partial(crtc.wait_vblank, 100_000), switch_off)
    assert nothing is None
    assert isinstance(far, aiokms.CrtcOffError)


@pytest.mark.parametrize(
    "arguments",
    [
        {"count": -1},
        {"count": 1.5},
        {"sequence": "3"},
        {"sequence": 1 << 64},
        {"count": 2, "sequence": 5},
    ],
)
async def test_wrong_arguments(kms_device, arguments):
    with pytest.raises(aiokms.InvalidArgumentError, match=r"count|sequence"):
        await kms_device.crtcs[0].wait_vblank(**arguments)


@pytest.mark.kms_virtual
async def test_a_wait_that_is_over_at_once_is_still_a_checkpoint(crtc):
    with anyio.CancelScope() as scope:
        scope.cancel()
        await crtc.wait_vblank(0)
    assert scope.cancelled_caught


@pytest.mark.parametrize(
    "first",
    [
        pytest.param(first, marks=pytest.mark.kms_virtual(first_sequence=first, **options))
        for first, options in [
            ((1 << 32) - 12, {}),
            ((1 << 32) - 12, {"sequence_ioctls": False}),
            ((5 << 32) - 12, {}),
        ]
    ],
)
async def test_sequences_run_on_across_the_32_bit_wrap(presenter, first):
    async def flips():
        return [await (await anext(presenter)).present() for _ in range(30)]

    for events in await gather(flips, partial(take, presenter.crtc.vblanks(), 30)):
        assert first <= events[0].sequence < first + 12
        assert steps(events) == [1] * 29
        assert not any(event.missed for event in events)


@pytest.mark.kms_virtual("320x240@60", "320x240@50", "320x240@30", sequence_ioctls=False)
async def test_the_older_ioctl_reaches_each_crtc_by_its_index(kms_device):
    results = await gather(*(partial(take, c.vblanks(), 2) for c in kms_device.crtcs))
    for crtc, (first, second) in zip(kms_device.crtcs, results, strict=True):
        assert isinstance(crtc._vblanks._counter, WaitVblankCounter)
        assert first.crtc_id == crtc.id
        assert 1e9 / (second.timestamp_ns - first.timestamp_ns) == pytest.approx(
            crtc.mode.refresh, 1e-3
        )
    assert len({crtc.mode.refresh for crtc in kms_device.crtcs}) == 3


@pytest.mark.kms_virtual(zero_timestamps=True)
async def test_a_timestamp_of_zero_is_never_handed_out(kms_device, presenter):
    crtc, start = presenter.crtc, now_ns(kms_device)
    frame = await anext(presenter)
    events = [await frame.present(), await crtc.wait_vblank(), crtc.last_vblank()]
    assert all(event.estimated and event.timestamp_ns > start for event in events)
    assert frame.time_ns > start


@pytest.mark.kms_virtual
async def test_a_lost_vblank_event_only_delays_its_waiter(kms_card, presenter):
    kms_card.drop_event()
    assert (await presenter.crtc.wait_vblank()).missed > 0
    assert (await presenter.crtc.wait_vblank()).missed == 0
