"""Presenters outside `async with`, on other event loops, and shared among tasks."""

import asyncio
import contextvars
import errno
import gc
import subprocess
import sys
import threading
import weakref
from functools import partial

import anyio
import pytest
import trio

import aiokms
from aiokms import Presenter
from tests.support.cables import PATIENCE, until
from tests.support.pictures import BLUE, GREEN, RED, show
from tests.support.refresh import gather, steps

pytestmark = [pytest.mark.anyio, pytest.mark.kms_virtual("64x48@60")]
on_a_loop_of_its_own = pytest.mark.parametrize(
    "run", [lambda call: asyncio.run(call()), trio.run], ids=["asyncio", "trio"]
)


async def test_it_can_be_opened_used_and_closed_in_three_tasks(kms_device, kms_card):
    async def start():
        return await Presenter(kms_device)

    console = kms_card.screen()
    (presenter,) = await gather(start)
    await gather(partial(show, presenter, RED))
    assert (kms_card.screen() == RED).all()
    assert await gather(presenter.aclose, presenter.aclose) == [None, None]
    assert (kms_card.screen() == console).all()


def test_in_the_asyncio_repl():
    lines = """
import aiokms
card = aiokms.VirtualCard("64x48@60", time="auto")
device = await aiokms.open_device(card)
presenter = await aiokms.Presenter(device)
frame = await anext(presenter)
frame.fill((1, 2, 3))
flip = await frame.present()
print("shown", card.screen()[0, 0].tolist())
await presenter.aclose()
await device.aclose()
print("leaked", bool(card.leaked))
"""
    repl = [sys.executable, "-m", "asyncio"]
    done = subprocess.run(repl, input=lines, capture_output=True, text=True, check=True)
    assert "Traceback" not in done.stdout + done.stderr
    assert "shown [1, 2, 3]" in done.stdout
    assert "leaked False" in done.stdout


@on_a_loop_of_its_own
async def test_another_event_loop_is_told_so(kms_device, run):
    async def enter():
        await Presenter(kms_device)

    async def take_a_frame():
        await anext(presenter)

    async with Presenter(kms_device) as presenter:
        crtc = presenter.crtc
        await presenter.run(lambda _: None, frames=5)
        calls = take_a_frame, enter, presenter.update, presenter.screenshot, presenter.sleep
        calls += presenter.aclose, kms_device.aclose, crtc.wait_vblank, crtc.disable
        for call in (*calls, presenter.connector.probe, kms_device.wait_for_connector):
            with pytest.raises(aiokms.ClosedError, match="opened on another event loop"):
                await anyio.to_thread.run_sync(in_a_new_thread, run, call)
        await show(presenter)


def in_a_new_thread(run, call):
    results = []

    def work():
        try:
            run(call)
        except Exception as error:
            results.append(error)

    thread = threading.Thread(target=work)
    thread.start()
    thread.join()
    if results:
        raise results[0]


@pytest.mark.parametrize("options", [{}, {"buffers": 3}, {"pacing": "low-latency"}], ids=str)
async def test_tasks_take_turns(kms_device, options):
    async def render(name, frame):
        await presenter.crtc.wait_vblank()
        order.append(name)

    order = []
    async with Presenter(kms_device, **options) as presenter:
        runs = [partial(presenter.run, partial(render, name), frames=10) for name in "abc"]
        assert await gather(*runs) == [None] * 3
    assert presenter.stats.frames == 30
    assert order == order[:3] * 10


async def test_nobody_gets_the_buffer_that_a_thread_is_drawing_into(tiny_presenter, kms_card):
    presenter, drawing, go = tiny_presenter, threading.Event(), threading.Event()

    def render(frame):
        pixels = frame.pixels
        drawing.set()
        assert go.wait(PATIENCE)
        pixels[:] = 200

    async def alarm():
        await until(drawing.is_set)
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(show, presenter, BLUE)
            await anyio.wait_all_tasks_blocked()
            go.set()

    assert await gather(partial(presenter.run, render, frames=1, thread=True), alarm) == [None] * 2
    assert presenter.stats.frames == 2
    assert (kms_card.screen() == BLUE).all()


async def test_render_may_take_a_frame_itself(tiny_presenter, kms_card):
    async def render(frame):
        await gather(partial(show, tiny_presenter, GREEN))

    await tiny_presenter.run(render, frames=2)
    assert (kms_card.screen() == GREEN).all()


async def test_a_render_thread_has_the_context_and_can_exit(tiny_presenter):
    variable = contextvars.ContextVar("variable")
    variable.set(7)
    with pytest.raises(SystemExit, match="7"):
        await tiny_presenter.run(lambda _: sys.exit(variable.get()), thread=True)
    await show(tiny_presenter)


async def test_leaving_ends_another_tasks_frames_and_the_pauses(kms_device, kms_card):
    async def listen():
        async with presenter.pauses() as pauses:
            return [event async for event in pauses]

    async def leave():
        await until(lambda: presenter.stats.frames > 5)
        frames = presenter.stats.frames
        await presenter.aclose()
        return presenter.stats.frames - frames

    presenter = await Presenter(kms_device, buffers=3)
    events, error, more = await gather(listen, partial(presenter.run, lambda _: None), leave)
    assert (events, type(error)) == ([], aiokms.ClosedError)
    assert more <= 3


async def test_no_error_is_lost(kms_device, kms_card, caplog):
    async def submit_and_fail(*codes):
        (await anext(presenter)).submit()
        for nth, code in enumerate(codes):
            kms_card.fail_ioctl(code, "MODE_ATOMIC", nth=nth + 1)
        for _ in codes:
            (await anext(presenter)).submit()
        await presenter.crtc.wait_vblank(10)

    presenter = await Presenter(kms_device, buffers=4)
    await submit_and_fail(errno.ENOMEM, errno.EIO)
    for name in "ENOMEM", "EIO":
        with pytest.raises(aiokms.IoctlError, match=name):
            await anext(presenter)
    await submit_and_fail(errno.ENOSYS, errno.EFAULT)
    with pytest.raises(aiokms.IoctlError, match="ENOSYS"):
        await presenter.aclose()
    assert ["EFAULT" in message for message in caplog.messages] == [True]


@pytest.mark.kms_virtual("64x48@60", time="manual")
async def test_the_limit_on_leaving_is_on_the_cards_clock(kms_device, kms_card):
    async def let_time_pass():
        while kms_card.now_ns() < flip.timestamp_ns + 4 * 10**9:
            assert kms_card.allocated
            kms_card.step(10)
            await anyio.wait_all_tasks_blocked()
        kms_card.step(70)

    presenter = await Presenter(kms_device)
    pending = (await anext(presenter)).submit(hold=300)
    kms_card.step()
    flip = await pending
    assert await gather(presenter.aclose, let_time_pass) == [None, None]


async def test_slow_frames_do_not_slow_the_dropped_ones_after_them(tiny_presenter, kms_card):
    await tiny_presenter.run(lambda _: kms_card.advance(10**9), frames=2)
    frames = [await anext(tiny_presenter) for _ in range(4)]
    assert steps(frames[1:]) == [1, 1]


async def test_closing_ends_the_wait_after_a_dropped_frame(kms_device, kms_card):
    async def drop_frames():
        async for _ in presenter:
            pass

    async def crash():
        await until(lambda: kms_card.wants_vblank)
        await presenter.__aexit__(LookupError)

    presenter = await Presenter(kms_device)
    flip = await show(presenter, hold=60_000)
    assert isinstance((await gather(drop_frames, crash))[0], aiokms.ClosedError)
    assert kms_card.now_ns() - flip.timestamp_ns < 900 * 10**9


@on_a_loop_of_its_own
def test_nothing_keeps_a_presenter_whose_program_has_failed(run):
    presenters = weakref.WeakSet()

    async def main():
        card = aiokms.VirtualCard("16x16@60", time="auto")
        async with aiokms.open_device(card) as device, Presenter(device) as presenter:
            presenters.add(presenter)
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        run(main)
    gc.collect()
    assert not presenters
