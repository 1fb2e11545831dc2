"""Ctrl-C at each line that aiokms runs on the main thread. Closing must end, and restore all."""

import asyncio
import gc
import os
import signal
import sys
import threading

import pytest
import trio
import uvloop

import aiokms
from aiokms.uapi.ioctls import Ioctl
from tests.support.pictures import GREEN, RED, plain, show

TRIES = 1000 if os.environ.get("AIOKMS_TEST_SOAK") else 20


def run_as_in_python_3_10(new_loop):
    """There, `asyncio.run` leaves Python's own handler in place, which raises at any line."""

    def run(main):
        loop = new_loop()
        try:
            loop.run_until_complete(main())
        finally:
            tasks = asyncio.all_tasks(loop)
            for task in tasks:
                task.cancel()
            if tasks:
                loop.run_until_complete(asyncio.gather(*tasks, return_exceptions=True))
            loop.close()

    return run


RUNNERS = {
    "asyncio": lambda main: asyncio.run(main()),
    "asyncio of 3.10": run_as_in_python_3_10(asyncio.new_event_loop),
    "uvloop of 3.10": run_as_in_python_3_10(uvloop.new_event_loop),
    "trio": trio.run,
}


class CtrlC:
    """Sends the signal at the n-th line after `arm`, of the modules whose names begin `within`."""

    def __init__(self, nth, within):
        self.left, self.within, self.where = nth, within, None

    def arm(self):
        sys.settrace(self.trace)

    def trace(self, frame, event, _):
        module = frame.f_globals.get("__name__", "")
        if not module.startswith(self.within) or module.startswith("aiokms.virtual"):
            return None
        self.left -= event == "line"
        if event == "line" and self.left == 0:
            self.where = f"{module}:{frame.f_lineno}"
            sys.settrace(None)
            signal.raise_signal(signal.SIGINT)
        return self.trace


async def steady_frames(presenter, card):
    await presenter.run(lambda _: None, frames=2)


async def drawing_ahead(presenter, card):
    presenter.add_layer().show(plain(4, 4, GREEN))
    (await anext(presenter)).submit(hold=2)
    await anext(presenter)  # Dropped.
    await show(presenter, damage=[(0, 0, 1, 1)])
    await presenter.update()


async def a_modeset(presenter, card):
    card.break_link()
    while presenter.connector.properties["link-status"].value != "Good":
        await show(presenter)


async def closing(presenter, card):
    (await anext(presenter)).submit()
    await presenter.aclose()


@pytest.mark.soak
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("runner", RUNNERS)
@pytest.mark.parametrize(
    ("scene", "options"),
    [
        (steady_frames, {}),
        (drawing_ahead, {"buffers": 3}),
        (drawing_ahead, {"atomic": False}),
        (a_modeset, {}),
        (closing, {}),
    ],
    ids=lambda each: getattr(each, "__name__", ""),
)
def test_at_any_line(runner, scene, options):
    interrupt(runner, scene, options, "aiokms.", TRIES)


def test_at_every_line_that_wakes_a_task_at_once():
    interrupt("asyncio", steady_frames, {}, "aiokms.events.loop", sys.maxsize)


def test_at_every_line_that_reports_a_hotplug(caplog):
    interrupt("asyncio of 3.10", a_modeset, {}, "aiokms.present.lookout", sys.maxsize)
    gc.collect()  # asyncio logs a task that was cut short only when it frees it.
    assert not [each for each in caplog.records if each.name == "asyncio"]


def interrupt(runner, scene, options, within, tries):
    async def main():
        async with (
            aiokms.open_device(card) as device,
            aiokms.Presenter(device, buffers=options.get("buffers", 2)) as presenter,
        ):
            for _ in range(4):
                await show(presenter, RED)
            ctrl_c.arm()
            try:
                await scene(presenter, card)
            finally:
                sys.settrace(None)

    card = aiokms.VirtualCard("16x16@60", time="auto", atomic=options.get("atomic", True))
    witness, screen = card.open(), card.screen()  # So that the kernel itself restores nothing.
    witness.ioctl(Ioctl.DROP_MASTER, 0)
    ctrl_c = CtrlC(0, within)  # This one only counts.
    RUNNERS[runner](main)
    lines, tried = -ctrl_c.left, 0
    for nth in range(1, lines, max(lines // tries, 1)):
        ctrl_c = CtrlC(nth, within)
        try:
            RUNNERS[runner](main)
        except KeyboardInterrupt:
            tried += 1
        else:
            assert ctrl_c.where is None, "a Ctrl-C was swallowed"
            break
        for thread in threading.enumerate():
            if thread.name == "aiokms":
                thread.join()
        assert (card.screen() == screen).all(), ctrl_c.where
        assert not card.allocated + card.leaked, ctrl_c.where
        assert not card.glitches, ctrl_c.where
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler, ctrl_c.where
    witness.close()
    assert tried > min(tries, lines) / 2


@pytest.mark.parametrize("runner", list(RUNNERS)[1:])
def test_the_apps_own_code_is_interrupted_at_once(runner):
    def render(frame):
        signal.raise_signal(signal.SIGINT)
        went_on.append(True)

    async def main():
        card = aiokms.VirtualCard("16x16@60", time="auto")
        async with aiokms.open_device(card) as device, aiokms.Presenter(device) as presenter:
            await presenter.run(render, frames=1)

    went_on = []
    with pytest.raises(KeyboardInterrupt):
        RUNNERS[runner](main)
    assert not went_on
