from functools import partial

import anyio
import pytest

import aiokms
from aiokms.session.device import parts_of
from tests.support.refresh import gather, restamp_flips, steps, take

pytestmark = pytest.mark.anyio


@pytest.fixture
async def pictures(kms_device, presenter):
    """Two framebuffers that suit the presenter's CRTC."""
    size = presenter.size
    async with kms_device.create_framebuffer(*size) as a, kms_device.create_framebuffer(*size) as b:
        yield a, b
        await (await anext(presenter)).present()


@pytest.mark.every_loop
async def test_a_flip_is_awaited_and_reaches_every_subscription(kms_device, crtc, pictures):
    async with crtc.flips() as one, crtc.flips() as two, kms_device.events() as everything:
        flips = [await crtc.page_flip(picture) for picture in pictures]
        assert crtc.framebuffer_id == pictures[1].id
        vblank = await crtc.wait_vblank()
        assert await take(one, 2) == await take(two, 2) == flips
        *seen, last = await take(everything, 3)
    assert seen == flips
    assert (type(last), last.sequence) == (aiokms.VblankEvent, vblank.sequence)
    assert type(flips[0]) is aiokms.FlipEvent
    assert flips[0].sequence < flips[1].sequence < vblank.sequence


@pytest.mark.timing
async def test_a_flip_and_the_vblank_that_it_lands_on_agree(crtc, pictures):
    await crtc.wait_vblank()
    flip, vblank = await gather(partial(crtc.page_flip, pictures[0]), crtc.wait_vblank)
    assert flip.sequence == vblank.sequence
    assert flip.timestamp_ns == pytest.approx(vblank.timestamp_ns, abs=1000)


@pytest.mark.timing
async def test_flips_that_overlap_take_one_refresh_each(crtc, pictures):
    flips = await gather(*(partial(crtc.page_flip, pictures[n % 2]) for n in range(6)))
    assert steps(sorted(flips, key=lambda flip: flip.sequence)) == [1] * 5


async def test_cancelling_the_wait_does_not_cancel_the_flip(crtc, pictures):
    async with crtc.flips() as flips:
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(crtc.page_flip, pictures[0])
            while crtc.framebuffer_id != pictures[0].id:  # Until the kernel has the flip.
                await anyio.lowlevel.checkpoint()
            tasks.cancel_scope.cancel()
        await anext(flips)
    assert crtc.framebuffer_id == pictures[0].id


@pytest.mark.kms_virtual("320x240@60", "320x240@25")
async def test_a_subscription_hears_only_its_own_crtc(kms_device):
    async with aiokms.Presenter(kms_device) as a, aiokms.Presenter(kms_device) as b:
        async with b.crtc.flips() as flips:
            await gather(*(partial(each.run, lambda _: None, frames=5) for each in (a, b)))
        assert [flip async for flip in flips] == [each.flip for each in b.stats.recent]


@pytest.mark.kms_virtual("320x240@60")
async def test_a_slow_consumer_is_told_what_it_lost_and_holds_nobody_up(kms_device):
    async with aiokms.Presenter(kms_device) as presenter, presenter.crtc.flips() as flips:
        await presenter.run(lambda _: None, frames=300)
        kept = await take(flips, 256)
    assert (presenter.stats.missed, flips.lost) == (0, 44)
    assert [flip.missed for flip in kept] == [44] + [0] * 255
    assert kept[-1] == presenter.stats.recent[-1].flip
    assert [flip async for flip in flips] == []


@pytest.mark.kms_virtual
async def test_a_subscription_must_be_entered(kms_device):
    with pytest.raises(aiokms.ClosedError, match="async with"):
        await anext(kms_device.events())


@pytest.mark.kms_virtual(first_sequence=2_000_000)
async def test_an_event_with_neither_sequence_nor_time_gets_the_counters(
    kms_device, crtc, pictures, monkeypatch
):
    with monkeypatch.context() as patch:
        restamp_flips(patch, kms_device, lambda: (0, 0))
        bare = await crtc.page_flip(pictures[0])
    assert (bare.sequence, bare.estimated) == (crtc.last_vblank().sequence, True)
    after = await crtc.page_flip(pictures[1])
    assert (after.sequence, after.missed) == (bare.sequence + 1, 0)


@pytest.mark.kms_virtual
@pytest.mark.parametrize("length", [24, 1000])
async def test_an_unknown_event_is_passed_on_and_hides_no_flip(kms_device, presenter, length):
    dispatcher = parts_of(kms_device).dispatcher
    read, header = dispatcher._read, (0x8000_0001).to_bytes(4, "little")
    queued = [header + (8 + length).to_bytes(4, "little") + bytes(length)]

    def read_with_a_stranger(size):
        if not queued:
            return read(size)
        return queued.pop() if size >= len(queued[0]) else b""

    dispatcher._read = read_with_a_stranger
    async with kms_device.events() as events:
        flip = await (await anext(presenter)).present()
        assert await take(events, 2) == [aiokms.UnknownEvent(0x8000_0001, bytes(length)), flip]
