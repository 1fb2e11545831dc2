"""Whole programs, cancelled at each of their await points in turn."""

import asyncio
import itertools
import signal
import sys
import threading
from functools import partial

import anyio
import pytest

import aiokms
from aiokms import Presenter, VirtualCard
from aiokms.uapi.ioctls import Ioctl
from aiokms.virtual.descriptor import Descriptor
from tests.support.cables import assert_lit, count_fds, display_state
from tests.support.cancelling import cancel_at
from tests.support.pictures import BLUE, GREEN, RED, show
from tests.support.presenter import framebuffer_of_frame
from tests.support.refresh import SMALL

pytestmark = pytest.mark.anyio

TINY = "64x48@60"
WAYS = [
    *[(loop, "scope") for loop in ("asyncio", "trio")],
    *[("asyncio", how) for how in ("task", "insistent", "all")],
]
every_way = pytest.mark.parametrize(("anyio_backend", "how"), WAYS)


async def animate(where, mode=None, atomic=True, **options):
    async with (
        aiokms.open_device(where, atomic=atomic) as device,
        Presenter(device, mode=mode, **options) as presenter,
    ):
        await show(presenter, RED)
        await anext(presenter)  # Dropped.
        await presenter.run(lambda frame: frame.fill(GREEN), frames=2)
        (await anext(presenter)).submit(hold=2)


async def set_modes(where):
    async with aiokms.open_device(where) as device, device.hotplug():
        connector = await device.wait_for_connector()
        crtc, mode = connector.crtc, connector.modes[0]
        first, second = (device.create_framebuffer(mode.width, mode.height) for _ in range(2))
        await crtc.set_mode(mode, first, connector)
        await crtc.page_flip(second)
        request = aiokms.AtomicRequest().set(crtc, "ACTIVE", False)
        await device.commit(request, allow_modeset=True)


async def replug(card):
    async with aiokms.open_device(card) as device, Presenter(device) as presenter:
        await show(presenter, RED)
        card.plug(modes=["80x60@50", TINY])
        try:
            while presenter.size != (80, 60):
                await show(presenter, GREEN)
        finally:
            card.plug(modes=TINY)


PROGRAMS = {
    "animate": animate,
    "legacy": partial(animate, atomic=False),
    "ahead": partial(animate, buffers=3),
    "low-latency": partial(animate, pacing="low-latency"),
    "set_modes": set_modes,
    "replug": replug,
}


class Witness:
    """Has the card open, so that the kernel restores nothing, and knows how things were."""

    def __init__(self, device, card=None):
        device.drop_master()
        self._device, self._card = device, card
        self._found, self._fds = display_state(device), count_fds()

    def check(self):
        for thread in threading.enumerate():
            if thread.name == "aiokms":
                thread.join()
        assert display_state(self._device) == self._found
        assert count_fds() <= self._fds
        self._device.set_master()
        self._device.drop_master()
        if self._card is not None:
            assert not self._card.allocated + self._card.leaked
            assert not self._card.glitches


async def cancel_everywhere(how, program, witness):
    for point in itertools.count():
        cancelled = await cancel_at(point, how, program)
        witness.check()
        if not cancelled:
            assert point > 4
            return


@every_way
@pytest.mark.kms_virtual(TINY)
@pytest.mark.parametrize("name", PROGRAMS)
async def test_nothing_leaks_and_the_display_is_restored(kms_device, kms_card, how, name):
    await cancel_everywhere(how, partial(PROGRAMS[name], kms_card), Witness(kms_device, kms_card))


@pytest.mark.kms_kernel
@pytest.mark.parametrize(("anyio_backend", "how"), [("asyncio", "task")])
async def test_the_same_on_a_real_driver(kms_device, how):
    async def program():
        async with (
            aiokms.open_device(kms_device.path) as device,
            Presenter(device, mode=SMALL) as presenter,
        ):
            await show(presenter, RED)

    await cancel_everywhere(how, program, Witness(kms_device))


@every_way
@pytest.mark.kms_virtual(TINY)
@pytest.mark.parametrize("options", [{}, {"buffers": 3}, {"pacing": "low-latency"}, {"every": 3}])
async def test_a_presenter_goes_on_after_any_cancelled_wait(kms_device, kms_card, how, options):
    async def draw():
        for color in (RED, GREEN, RED):
            frame = await anext(presenter)
            frame.fill(color)
            assert framebuffer_of_frame(frame).id != presenter.crtc.framebuffer_id
            await frame.present()

    async with Presenter(kms_device, **options) as presenter:
        for point in itertools.count():
            if not await cancel_at(point, how, draw):
                break
        await show(presenter, BLUE)
        await assert_lit(presenter, BLUE, kms_card)
    assert point > 3


# On Python 3.10, `anyio.run` lets out the cancellation that it made of the signal.
CTRL_C = (KeyboardInterrupt, *[asyncio.CancelledError] * (sys.version_info < (3, 11)))


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_ctrl_c_during_any_change_to_the_card(backend, monkeypatch):
    card = VirtualCard(TINY, time="auto")
    witness, screen = card.open(), card.screen()
    witness.ioctl(Ioctl.DROP_MASTER, 0)
    changes = {"MODE_ATOMIC", "MODE_CREATE_DUMB", "MODE_RMFB", "SET_CLIENT_CAP", "DROP_MASTER"}
    ioctl, countdown = Descriptor.ioctl, [0]

    def interrupting(self, request, argument):
        countdown[0] -= request.name in changes
        if request.name in changes and countdown[0] == 0:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return ioctl(self, request, argument)

    monkeypatch.setattr(Descriptor, "ioctl", interrupting)
    for nth in itertools.count(1):
        countdown[0] = nth
        try:
            anyio.run(animate, card, backend=backend)
        except CTRL_C:
            assert not card.allocated + card.leaked, nth
            assert (card.screen() == screen).all(), nth
        else:
            break
    assert nth > 12
    assert countdown[0] > 0, "a Ctrl-C was swallowed"
    witness.close()


@pytest.mark.parametrize("rounds", range(0, 400, 16))
def test_a_task_that_outlives_main_still_tidies_up(rounds):
    """`asyncio.run` then cancels every task, and ours are among them."""

    async def main():
        tasks.append(asyncio.create_task(animate(card)))
        for _ in range(rounds):
            await asyncio.sleep(0)

    card, tasks = VirtualCard(TINY, time="auto"), []
    asyncio.run(main())
    assert not card.leaked
    assert not card._hardware.files
