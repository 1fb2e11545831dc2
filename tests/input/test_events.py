"""Input from the virtual card, as an app sees it."""

import dataclasses
import os

import anyio
import numpy as np
import pytest

import aiokms
from aiokms import KeyEvent, PointerEvent, TouchEvent
from tests.input.reading import brief, briefly, take, until_key
from tests.support.cancelling import cancel_at

pytestmark = [pytest.mark.anyio, pytest.mark.kms_virtual("320x240")]

MS = 1_000_000


async def so_far(card, events):
    card.press("f12")
    return [brief(each) for each in await until_key(events, "f12")]


async def pause_or_resume(presenter, cause):
    async with presenter.pauses() as pauses, anyio.create_task_group() as tasks:
        cause()
        tasks.start_soon(presenter.run, lambda frame: None)
        await anext(pauses)
        tasks.cancel_scope.cancel()


async def test_events_are_frozen_and_on_the_clock_of_the_flips(kms_card, presenter, events):
    flip = await (await anext(presenter)).present()
    kms_card.advance(3 * MS)
    now = kms_card.now_ns()
    assert now - flip.timestamp_ns == pytest.approx(3 * MS, abs=1000)
    kms_card.press("a")
    kms_card.touch(10, 20)
    kms_card.click(30, 40, "right")
    seen = await take(events, 7)
    assert seen == [
        KeyEvent(now, "down", "a", "a"),
        KeyEvent(now, "up", "a"),
        TouchEvent(now, "down", 10, 20),
        TouchEvent(now, "up", 10, 20),
        PointerEvent(now, "move", 30, 40),
        PointerEvent(now, "down", 30, 40, "right", frozenset({"right"})),
        PointerEvent(now, "up", 30, 40, "right"),
    ]
    for event in seen:
        with pytest.raises(dataclasses.FrozenInstanceError):
            event.timestamp_ns = 0


@pytest.mark.parametrize("rotation", [0, 90, 180, 270])
async def test_a_touch_lands_on_the_pixel_that_is_under_it(kms_card, kms_device, rotation):
    async with aiokms.Presenter(kms_device, rotation=rotation) as p, p.input() as events:
        width, height = p.size
        for x, y in (0, 0), (width - 1, 0), (width - 1, height - 1), (17, 101):
            frame = await anext(p)
            frame.fill((0, 0, 0))
            frame.fill((255, 255, 255), (x, y, 1, 1))
            await frame.present()
            ((row, column),) = np.argwhere(kms_card.screen()[..., 0])
            kms_card.touch(column, row)
            kms_card.click(column, row)
            assert {(each.x, each.y) for each in await take(events, 5)} == {(x, y)}


async def test_places_follow_a_change_of_mode(kms_card, presenter, events):
    finger, button = kms_card.touch(80, 60, hold=True), kms_card.click(160, 120, hold=True)
    await take(events, 3)
    kms_card.plug(modes="640x480")
    while (await (await anext(presenter)).present(), presenter.size)[1] != (640, 480):
        pass
    finger.move(639, 479)
    button.release()
    assert await so_far(kms_card, events) == [("move", 0, 639, 479), ("up", "left", 321, 241)]


@pytest.mark.parametrize(
    ("chord", "name", "text", "modifiers"),
    [
        ("A", "a", "A", {"shift"}),
        ("?", "/", "?", {"shift"}),
        ("+", "=", "+", {"shift"}),
        ("é", "é", "é", set()),
        (" ", "space", " ", set()),
        ("Enter", "enter", "", set()),
        ("kp_7", "kp_7", "7", set()),
        ("ctrl+c", "c", "", {"ctrl"}),
        ("ctrl++", "=", "", {"ctrl", "shift"}),
        ("alt+shift+left", "left", "", {"alt", "shift"}),
    ],
)
async def test_keys_have_a_name_text_and_modifiers(kms_card, events, chord, name, text, modifiers):
    kms_card.press(chord)
    seen = await take(events, 2 * len(modifiers) + 2)
    key = seen[len(modifiers)]
    assert (key.phase, key.name, key.text, key.modifiers) == ("down", name, text, modifiers)
    assert "".join(each.text for each in seen) == text
    assert (seen[-1].phase, seen[-1].modifiers) == ("up", set())


async def test_a_held_key_repeats_until_it_is_released(kms_card, presenter, events):
    with kms_card.press("A", hold=True):
        _, down, *repeats = await take(events, 5)
    assert [(each.phase, each.text) for each in repeats] == [("repeat", "A")] * 3
    assert [(each.timestamp_ns - down.timestamp_ns) / MS for each in repeats] == [500, 540, 580]
    with kms_card.press("shift", hold=True):
        await presenter.run(lambda frame: None, frames=60)
    assert await so_far(kms_card, events) == [
        *(("up", "a"), ("up", "left_shift")),
        *(("down", "left_shift"), ("up", "left_shift")),
    ]


async def test_a_busy_loop_makes_up_no_repeat(kms_card, events):
    with kms_card.press("a", hold=True):
        await anext(events)
        kms_card.advance(100 * MS)
    kms_card.advance(1000 * MS)
    assert await so_far(kms_card, events) == [("up", "a")]


async def test_several_fingers_at_once(kms_card, events):
    first, second = kms_card.touch(1, 2, hold=True), kms_card.touch(3, 4, hold=True)
    second.move(5, 6)
    first.cancel()
    kms_card.touch(7, 8)
    second.release()
    assert await so_far(kms_card, events) == [
        *(("down", 0, 1, 2), ("down", 1, 3, 4), ("move", 1, 5, 6), ("cancel", 0, 1, 2)),
        *(("down", 0, 7, 8), ("up", 0, 7, 8), ("up", 1, 5, 6)),
    ]


async def test_a_slow_reader_loses_motion_and_nothing_else(kms_card, presenter, events):
    expected = []
    for turn in range(150):
        with kms_card.touch(0, 0, hold=True) as finger, kms_card.click(1, 1, hold=True) as button:
            for step in range(4):
                finger.move(turn, step)
                button.move(step, turn)
                kms_card.scroll(x=-1, y=0.5)
        expected += [("down", 0, 0, 0), ("move", None, 1, 1), ("down", "left", 1, 1)]
        expected += [("move", 0, turn, 3), ("move", None, 3, turn), ("scroll", None, 3, turn)]
        expected += [("up", "left", 3, turn), ("up", 0, turn, 3)]
    with kms_card.press("a", hold=True):
        await presenter.run(lambda frame: None, frames=60)
    expected += [("down", "a"), ("repeat", "a"), ("up", "a")]
    seen = await take(events, len(expected))
    assert [brief(each) for each in seen] == expected
    assert (seen[5].scroll_x, seen[5].scroll_y, seen[5].buttons) == (-4, 2, {"left"})
    assert events.lost > 150 * 9


@pytest.mark.parametrize("cause", ["unplug", "take_master", "drop_master"])
async def test_a_pause_releases_all_and_lets_nothing_in(
    kms_card, kms_device, presenter, events, cause
):
    leave, come_back = {
        "unplug": (kms_card.unplug, kms_card.plug),
        "take_master": (kms_card.take_master, kms_card.return_master),
        "drop_master": (kms_device.drop_master, kms_device.set_master),
    }[cause]
    held = [kms_card.press("ctrl", hold=True), kms_card.click(1, 2, hold=True)]
    held.append(kms_card.touch(3, 4, hold=True))
    await take(events, 4)
    await pause_or_resume(presenter, leave)
    assert await briefly(events, 3) == [
        ("up", "left_ctrl"),
        ("up", "left", 1, 2),
        ("cancel", 0, 3, 4),
    ]
    kms_card.press("x")
    kms_card.click(5, 6)
    held += [kms_card.press("y", hold=True), kms_card.touch(7, 8, hold=True)]
    await pause_or_resume(presenter, come_back)
    held[-1].move(9, 9)
    for each in held:
        each.release()
    assert await so_far(kms_card, events) == []


async def test_nothing_arrives_from_the_moment_that_master_is_taken(kms_card, presenter, events):
    kms_card.press("a", hold=True)
    kms_card.take_master()
    kms_card.press("x")
    kms_card.return_master()
    await presenter.run(lambda frame: None, frames=1)
    assert await so_far(kms_card, events) == [("down", "a"), ("up", "a")]


async def test_a_sleeping_screen_can_be_woken_by_touch(kms_card, presenter, events):
    async with presenter.pauses() as pauses:
        await presenter.connector.set_dpms("off")
        assert (await anext(pauses)).reason == "asleep"
    kms_card.touch(1, 2)
    assert await briefly(events, 2) == [("down", 0, 1, 2), ("up", 0, 1, 2)]


async def test_each_subscription_gets_whole_gestures_from_its_own_time(kms_card, presenter, events):
    with kms_card.touch(1, 2, hold=True) as finger:
        async with presenter.input() as later:
            finger.move(3, 4)
            finger.release()
            kms_card.press("a")
            assert await so_far(kms_card, later) == [("down", "a"), ("up", "a")]
    assert [each async for each in later] == []
    assert [each.phase for each in await take(events, 7)] == "down move up down up down up".split()  # noqa: SIM905
    kms_card.press("b")
    assert brief(await anext(events)) == ("down", "b")


async def test_the_pointer_stays_where_it_was_between_subscriptions(kms_card, presenter):
    async with presenter.input() as events:
        kms_card.scroll(y=1)
        kms_card.click(5, 6, hold=True)
        assert (await briefly(events, 3))[0] == ("scroll", None, 160, 120)
    async with presenter.input() as events:
        kms_card.scroll(y=1)
        event = await anext(events)
    assert (event.x, event.y, event.buttons) == (5, 6, set())


@pytest.mark.kms_virtual("320x240", "640x480")
async def test_a_touchscreen_can_belong_to_one_display(kms_card, kms_device, presenter, events):
    async with aiokms.Presenter(kms_device) as second, second.input() as theirs:
        kms_card.touch(600, 400, connector=second.connector.name)
        assert await so_far(kms_card, theirs) == [("down", 0, 600, 400), ("up", 0, 600, 400)]
    assert await until_key(events, "f12") == []


async def test_events_end_with_the_presenter_and_leave_no_file_open(kms_card, kms_device):
    async with aiokms.Presenter(kms_device) as presenter:
        files = set(os.listdir("/proc/self/fd"))
        events = await presenter.input().__aenter__()
        kms_card.press("a")
        await anext(events)
    assert [brief(each) async for each in events] == [("up", "a")]
    assert len(os.listdir("/proc/self/fd")) <= len(files)
    await events.__aexit__(None, None, None)
    with pytest.raises(aiokms.ClosedError):
        presenter.input()


async def test_a_reader_is_told_when_the_device_closes():
    device = await aiokms.open_device(aiokms.VirtualCard("320x240", time="auto"))
    async with aiokms.Presenter(device) as presenter, presenter.input() as events:
        await device.aclose()
        with pytest.raises(aiokms.ClosedError):
            await anext(events)


async def test_a_reader_is_told_when_the_card_is_lost(kms_card, events):
    kms_card.lose()
    with pytest.raises(aiokms.DeviceLostError):
        await anext(events)


@pytest.mark.kms_virtual(time="manual")
async def test_waiting_for_input_adds_no_work(kms_card, events):
    async def ioctls_in_ten_seconds():
        before = kms_card.ioctls
        for _ in range(40):
            kms_card.advance(250 * MS)
            await anyio.wait_all_tasks_blocked()
        return kms_card.ioctls - before

    await ioctls_in_ten_seconds()
    idle = await ioctls_in_ten_seconds()
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(take, events, 1)
        assert await ioctls_in_ten_seconds() == idle
        kms_card.press("a")


async def test_a_cancelled_subscription_leaves_nothing_open(kms_card, presenter):
    async def subscribe():
        async with presenter.input() as events:
            kms_card.press("a")
            assert brief(await anext(events)) == ("down", "a")

    files, point = len(os.listdir("/proc/self/fd")), 0
    while await cancel_at(point, "scope", subscribe):
        assert len(os.listdir("/proc/self/fd")) <= files
        point += 1
    assert point >= 3  # Entering, reading and leaving.


async def test_wrong_input_is_refused_and_sends_nothing(kms_card, events):
    for call, message in [
        (lambda: kms_card.touch(320, 0), "no pixel of the 320x240 panel"),
        (lambda: kms_card.click("1", 2), "no pixel"),
        (lambda: kms_card.hover(0, float("nan")), "no pixel"),
        (lambda: kms_card.touch(0, 0, connector="DP-9"), "no connector"),
        (lambda: kms_card.click(0, 0, "lefft"), "did you mean left"),
        (lambda: kms_card.press("ctrl+escap"), "did you mean escape"),
        (lambda: kms_card.press("hyper+a"), "no modifier"),
        (lambda: kms_card.press(""), "no key"),
        (lambda: kms_card.press(30), "a key is a name"),
        (lambda: kms_card.scroll(y=None), "notches"),
    ]:
        with pytest.raises(aiokms.InvalidArgumentError, match=message):
            call()
    assert await so_far(kms_card, events) == []
    with pytest.raises(aiokms.ClosedError, match="hold=True"):
        kms_card.touch(0, 0).move(1, 1)
    with kms_card.press("a", hold=True), pytest.raises(aiokms.InvalidArgumentError, match="held"):
        kms_card.press("a")


async def test_an_answer_always_comes_at_the_next_refresh(kms_card, presenter, events):
    """Automatic time learns the habits of an app, and must not run ahead of its input."""
    before = await (await anext(presenter)).present()
    for _ in range(60):
        kms_card.touch(1, 1)
        await take(events, 2)
        flip = await (await anext(presenter)).present()
        assert flip.sequence == before.sequence + 1
        before = flip
