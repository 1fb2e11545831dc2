"""`open_device(stop_on=...)`."""

import asyncio
import os
import signal
import socket
from contextlib import asynccontextmanager
from signal import SIGINT, SIGTERM, SIGUSR1

import anyio
import pytest

import aiokms
from aiokms import Presenter, open_device
from tests.support.cables import until
from tests.support.children import forked
from tests.support.pictures import RED, show

pytestmark = pytest.mark.anyio

LOOPS = {"asyncio": {}, "uvloop": {"use_uvloop": True}}


@pytest.fixture
def card():
    return aiokms.VirtualCard("160x90", time="auto")


@pytest.fixture
def heard():
    """What the app's own handler of SIGUSR1 has been called with."""
    numbers = []
    before = signal.signal(SIGUSR1, lambda number, _: numbers.append(number))
    yield numbers
    signal.signal(SIGUSR1, before)


@pytest.mark.parametrize("number", [SIGTERM, SIGINT])
async def test_a_signal_ends_the_block_and_restores_the_display(card, number):
    picture, handler = card.screen(), signal.getsignal(number)
    async with open_device(card, stop_on=[SIGTERM, SIGINT]) as device, Presenter(device) as p:
        await show(p, RED)
        assert (card.screen() != picture).any()
        signal.raise_signal(number)
        signal.raise_signal(number)
        await anyio.sleep_forever()
    await anyio.sleep(0.001)  # No cancellation is left over.
    assert (card.screen() == picture).all()
    assert signal.getsignal(number) == handler
    assert not card.leaked


async def test_a_signal_in_the_last_line_cancels_nothing_after_the_block(card):
    async with open_device(card, stop_on=SIGTERM) as device:
        signal.raise_signal(SIGTERM)
    await anyio.sleep(0.001)
    assert "closed" in repr(device)


async def test_an_error_while_unwinding_comes_out(card):
    async def fail_to_tidy_up():
        async with open_device(card, stop_on=SIGTERM):
            try:
                signal.raise_signal(SIGTERM)
                await anyio.sleep_forever()
            finally:
                raise LookupError

    with pytest.raises(LookupError):
        await fail_to_tidy_up()


async def test_all_blocks_end_and_then_the_apps_handler_hears_of_it(heard):
    handler, opened = signal.getsignal(SIGUSR1), []

    async def app():
        async with open_device("virtual", stop_on=SIGUSR1) as device:
            opened.append(device)
            try:
                await anyio.sleep_forever()
            finally:
                assert heard == []

    async with anyio.create_task_group() as tasks:
        tasks.start_soon(app)
        tasks.start_soon(app)
        await until(lambda: len(opened) == 2)
        signal.raise_signal(SIGUSR1)
    assert (heard, signal.getsignal(SIGUSR1)) == ([SIGUSR1], handler)


async def test_a_newer_handler_stays_and_may_put_ours_back(card, heard):
    async with open_device(card, stop_on=SIGUSR1):
        ours = signal.signal(SIGUSR1, signal.SIG_IGN)
    assert signal.signal(SIGUSR1, ours) == signal.SIG_IGN
    signal.raise_signal(SIGUSR1)
    assert heard == [SIGUSR1]


async def test_a_signal_during_the_wait_for_a_display_exits(card):
    async def app():
        with pytest.raises(SystemExit) as caught:
            async with open_device(card, wait=True, stop_on=SIGTERM):
                pytest.fail("there is no display")
        assert caught.value.code == 0

    card.unplug()
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(app)
        await until(lambda: card.ioctls["MODE_GETCONNECTOR"])
        signal.raise_signal(SIGTERM)
    assert signal.getsignal(SIGTERM) == signal.SIG_DFL


async def test_a_failure_to_open_leaves_no_handler(tmp_path):
    with pytest.raises(aiokms.NoDeviceError):
        async with open_device(tmp_path / "card", stop_on=SIGTERM):
            pass
    assert signal.getsignal(SIGTERM) == signal.SIG_DFL


@pytest.mark.parametrize("stop_on", ["SIGTERM", signal.SIGKILL, 0, True, None, [SIGTERM, 1.0]])
def test_what_is_no_signal_to_stop_on(stop_on):
    with pytest.raises(aiokms.InvalidArgumentError, match=r"such as signal\.SIGTERM"):
        open_device(stop_on=stop_on)


async def test_it_needs_a_block_and_the_main_thread():
    async def enter():
        async with open_device("virtual", stop_on=SIGTERM):
            pass

    with pytest.raises(aiokms.InvalidArgumentError, match="async with"):
        await open_device("virtual", stop_on=SIGTERM)
    with pytest.raises(aiokms.UnsupportedError, match="main thread"):
        await anyio.to_thread.run_sync(anyio.run, enter)


def test_a_forked_worker_is_killed_by_the_signal_as_usual():
    def worker(say):
        say(signal.getsignal(SIGTERM) == signal.SIG_DFL)
        signal.pause()

    async def app():
        async with open_device("virtual", stop_on=SIGTERM):
            with forked(worker) as child:
                return child.hear(), child.end_by(SIGTERM)

    assert asyncio.run(app()) == ("True", -SIGTERM)


@pytest.mark.parametrize("loop", LOOPS)
@pytest.mark.parametrize(("outer", "status"), [("display", 0), ("server", -SIGTERM)])
def test_beside_uvicorn(loop, outer, status, tmp_path):
    uvicorn = pytest.importorskip("uvicorn")

    async def main(say):
        @asynccontextmanager
        async def display():
            card = aiokms.VirtualCard("160x90")
            picture = card.screen()
            async with open_device(card, stop_on=SIGTERM) as device, Presenter(device) as presenter:
                await show(presenter, RED)
                yield
            say(f"restored: {(card.screen() == picture).all()}")

        async def lifespan(scope, receive, send):
            await receive()
            async with display():
                await send({"type": "lifespan.startup.complete"})
                await receive()
            await send({"type": "lifespan.shutdown.complete"})

        async def serve():
            with socket.socket(socket.AF_UNIX) as listener:
                listener.bind(os.fspath(tmp_path / "web"))
                await server.serve([listener])

        async def announce():
            await until(lambda: server.started)
            say("serving")

        config = uvicorn.Config(lifespan, lifespan="on" if outer == "server" else "off")
        server = uvicorn.Server(config)
        if outer == "server":
            await asyncio.gather(serve(), announce())
        else:
            async with display():
                await asyncio.gather(serve(), announce(), anyio.sleep_forever())

    with forked(lambda say: anyio.run(main, say, backend_options=LOOPS[loop])) as app:
        assert app.hear() == "serving"
        assert (app.end_by(SIGTERM), app.hear()) == (status, "restored: True")
