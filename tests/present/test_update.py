"""Layers that change with no new frame."""

import errno
from functools import partial

import pytest

import aiokms
from tests.support.pictures import BLUE, GREEN, RED, plain, show
from tests.support.refresh import SMALL, gather, steps

pytestmark = pytest.mark.anyio


async def test_layers_change_with_no_frame_and_no_swap(presenter):
    layer = presenter.add_layer()
    layer.show(plain(32, 32, RED))
    await show(presenter, BLUE)
    shown, layer.position = presenter.crtc.framebuffer_id, (100, 0)
    flip = await presenter.update()
    assert (await presenter.screenshot())[0, 99:101].tolist() == [list(BLUE), list(RED)]
    assert (presenter.crtc.framebuffer_id, presenter.stats.frames, flip.missed) == (shown, 1, 0)


async def test_layers_can_come_before_any_frame(presenter):
    presenter.add_layer().show(plain(32, 32, GREEN))
    await presenter.update()
    assert (await presenter.screenshot())[0, 31:33].tolist() == [list(GREEN), [0, 0, 0]]


@pytest.mark.kms_virtual
async def test_calls_within_a_refresh_share_a_commit(presenter, kms_card):
    await show(presenter)
    before = len(kms_card.flips)
    flips = await gather(*[presenter.update] * 5)
    assert (len(set(flips)), len(kms_card.flips) - before) == (1, 1)


@pytest.mark.timing
@pytest.mark.parametrize(
    "options", [{}, {"buffers": 3}, {"pacing": "low-latency"}, {"every": 3}, {"fps": 24}], ids=str
)
async def test_a_busy_mouse_costs_an_animation_no_frame(kms_device, options):
    async def move():
        while presenter.stats.frames < 20:
            cursor.position = (len(moves), 0)
            moves.append(await presenter.update())

    moves = []
    async with aiokms.Presenter(kms_device, mode=SMALL, **options) as presenter:
        cursor = presenter.add_layer("cursor")
        cursor.show(plain(32, 32, RED))
        await show(presenter)
        animate = partial(presenter.run, lambda frame: None, frames=20)
        assert await gather(move, animate) == [None, None]
    assert presenter.stats.missed == 0
    assert set(steps(moves[2:])) == {1}


@pytest.mark.kms_virtual("64x48@60")
async def test_a_frame_that_is_held_open_does_not_stop_the_layers(tiny_presenter, kms_card):
    layer = tiny_presenter.add_layer()
    frame = await anext(tiny_presenter)
    frame.fill(BLUE)
    layer.show(plain(8, 8, RED))
    await tiny_presenter.update()
    assert kms_card.screen()[0, 7:9].tolist() == [list(RED), [0, 0, 0]]


@pytest.mark.kms_virtual("64x48@60")
async def test_a_timed_frame_does_not_bring_older_layers_back(tiny_presenter, kms_card):
    presenter, layer = tiny_presenter, tiny_presenter.add_layer()
    layer.show(plain(8, 8, RED))
    due = (await show(presenter)).sequence + 30
    later = (await anext(presenter)).submit(sequence=due)
    layer.position = (20, 0)
    assert (await presenter.update()).sequence < due - 20
    assert (await later).sequence == due
    assert kms_card.screen()[0, 19:21].tolist() == [[0, 0, 0], list(RED)]


async def glide(presenter, layer, xs):
    """Move a layer over a still picture, and return the flips."""
    flips = []
    for x in xs:
        layer.position = (x, 0)
        flips.append(await presenter.update())
    return flips


@pytest.mark.guest("latest", also=True)
async def test_whatever_follows_a_run_of_moves_starts_from_the_last(presenter):
    cursor = presenter.add_layer("cursor")
    cursor.show(plain(16, 16, RED))
    flips = await glide(presenter, cursor, range(20))
    assert min(steps(flips)) >= 1
    assert {(flip.missed, flip.crtc_id) for flip in flips} == {(0, presenter.crtc.id)}
    assert (await presenter.screenshot())[0, 18:20].tolist() == [[0, 0, 0], list(RED)]
    await glide(presenter, cursor, range(30, 35))
    cursor.show(plain(16, 16, GREEN))
    last = await presenter.update()
    assert (await show(presenter, BLUE)).sequence > last.sequence
    assert (await presenter.screenshot())[0, 33:35].tolist() == [list(BLUE), list(GREEN)]


@pytest.mark.kms_virtual("64x48@60")
@pytest.mark.parametrize("event", ["frame", "update", "refusal", "error", "replug", "close"])
async def test_something_else_happens_during_a_move(tiny_presenter, kms_card, event):
    async def replug():
        async with presenter.pauses() as pauses:
            kms_card.unplug()
            await anext(pauses)
            kms_card.plug()
            await anext(pauses)

    presenter, cursor = tiny_presenter, tiny_presenter.add_layer("cursor")
    cursor.show(plain(8, 8, RED))
    await glide(presenter, cursor, range(20))
    cursor.position = (40, 0)
    if event == "refusal":
        kms_card.fail_ioctl(errno.EINVAL, "MODE_ATOMIC")
    elif event == "error":
        kms_card.fail_ioctl(errno.ENOMEM, "MODE_ATOMIC")
        with pytest.raises(aiokms.IoctlError):
            await presenter.update()
    others = {"frame": partial(show, presenter), "replug": replug, "close": presenter.aclose}
    flip, other = await gather(presenter.update, others.get(event, presenter.update))
    assert not isinstance(other, Exception)
    if event == "close":
        assert isinstance(flip, aiokms.FlipEvent | aiokms.ClosedError)
        with pytest.raises(aiokms.ClosedError):
            await presenter.update()
    else:
        assert isinstance(flip, aiokms.FlipEvent)
        assert kms_card.screen()[0, 39:41].tolist() == [[0, 0, 0], list(RED)]


@pytest.mark.kms_virtual("64x48@60")
async def test_a_move_whose_event_is_lost_times_out(tiny_presenter, kms_card):
    cursor = tiny_presenter.add_layer("cursor")
    cursor.show(plain(8, 8, RED))
    await glide(tiny_presenter, cursor, range(20))
    kms_card.drop_event()
    with pytest.raises(aiokms.FlipTimeoutError):
        await glide(tiny_presenter, cursor, [30])


@pytest.mark.kms_virtual("64x48@60")
async def test_an_update_while_the_crtc_is_off_lights_it_again(tiny_presenter, kms_card):
    tiny_presenter.add_layer().show(plain(8, 8, RED))
    await show(tiny_presenter, BLUE)
    kms_card.advance(10**8)
    kms_card.fail_ioctl(errno.EINVAL, "CRTC_GET_SEQUENCE")
    await tiny_presenter.update()
    assert kms_card.screen()[0, 7:9].tolist() == [list(RED), list(BLUE)]


@pytest.mark.kms_virtual("64x48@60")
async def test_an_update_is_not_lost_with_a_flip_that_is_sent_again(tiny_presenter, kms_card):
    presenter, layer = tiny_presenter, tiny_presenter.add_layer()
    layer.show(plain(8, 8, RED))
    await show(presenter)
    frame = await anext(presenter)
    kms_card.force_console()
    kms_card.fail_ioctl(errno.EBUSY, "MODE_ATOMIC", times=51)
    frame.submit()
    layer.position = (20, 0)
    await presenter.update()
    assert tuple(kms_card.screen()[0, 20]) == RED


@pytest.mark.kms_virtual("64x48@60")
async def test_updates_do_not_hold_up_the_exit(tiny_presenter, kms_card):
    async def keep_updating():
        while True:
            await tiny_presenter.update()

    await show(tiny_presenter)
    before_ns = kms_card.now_ns()
    *errors, _ = await gather(keep_updating, keep_updating, tiny_presenter.aclose)
    assert {type(error) for error in errors} == {aiokms.ClosedError}
    assert kms_card.now_ns() - before_ns < 10**8
