"""A card that goes, or is closed, under those who wait on it."""

from contextlib import AsyncExitStack
from functools import partial

import anyio
import pytest

import aiokms
from aiokms import Presenter
from aiokms.session.device import parts_of
from aiokms.uapi import uevent
from tests.support.cables import PATIENCE, PciDriver, in_a_guest, pausing, until
from tests.support.pictures import RED, show
from tests.support.refresh import MS, SMALL, gather

pytestmark = pytest.mark.anyio

FAR = 10**6


async def exhaust(iterator):
    async for _ in iterator:
        pass


async def every_kind_of_wait(device, stack):
    presenter = await stack.enter_async_context(Presenter(device, mode=SMALL, shadow=False))
    crtc = presenter.crtc
    subscriptions = (device.events(), device.hotplug(), crtc.flips(), presenter.pauses())
    return [
        *[partial(exhaust, await stack.enter_async_context(each)) for each in subscriptions],
        partial(presenter.run, lambda frame: frame.fill(RED, (0, 0, 8, 8))),
        partial(exhaust, crtc.vblanks()),
        partial(crtc.wait_vblank, FAR),
        partial(device.wait_for_connector, "DP-9"),
    ]


async def outcomes_after(device, end):
    """What each kind of wait raises when `end` comes while all are asleep."""

    async def finish():
        sleepers = parts_of(device).dispatcher.waits.sleepers  # All but `run` are among them.
        await until(lambda: len(sleepers) >= len(waits) - 1)
        await end()

    async with AsyncExitStack() as stack:
        waits = await every_kind_of_wait(device, stack)
        with anyio.fail_after(PATIENCE):
            *errors, failure = await gather(*waits, finish)
    assert failure is None
    return {type(each) for each in errors}


async def test_closing_wakes_every_waiter(kms_device):
    assert await outcomes_after(kms_device, kms_device.aclose) == {aiokms.ClosedError}


@pytest.mark.kms_virtual(hotplug_notices=False)
async def test_loss_reaches_every_waiter(kms_device, kms_card, logged):
    async def lose():
        kms_card.lose()

    assert await outcomes_after(kms_device, lose) == {aiokms.DeviceLostError}
    assert sum("is gone" in each for each in logged()) == 1
    with pytest.raises(aiokms.DeviceLostError):
        async with Presenter(kms_device):
            pass


@pytest.mark.kms_virtual("64x48@60", time="manual")
@pytest.mark.parametrize("wait", ["subscription", "vblank"])
async def test_a_silent_fd_is_asked_within_a_second(kms_device, kms_card, wait):
    async def lose():
        await until(lambda: parts_of(kms_device).dispatcher.waits.sleepers)
        for _ in range(3):
            kms_card.advance(MS)
            await anyio.lowlevel.checkpoint()
        kms_card.lose()
        kms_card.advance(996 * MS)

    async with kms_device.events() as events:
        waits = {"subscription": partial(anext, events), "vblank": kms_device.crtcs[0].wait_vblank}
        with anyio.fail_after(PATIENCE):
            error, _ = await gather(waits[wait], lose)
    assert isinstance(error, aiokms.DeviceLostError)


@pytest.mark.kms_virtual(hotplug_notices=False)
async def test_a_flip_that_went_with_its_card_is_no_timeout(kms_device, kms_card):
    async with Presenter(kms_device, mode=SMALL) as presenter:
        kms_card.drop_event()
        landing = (await anext(presenter)).submit()
        kms_card.lose()
        kms_card.advance(3000 * MS)
        with pytest.raises(aiokms.DeviceLostError):
            await landing


async def test_loss_reaches_a_paused_presenter(kms_device, kms_card):
    async with Presenter(kms_device, mode=SMALL) as presenter:
        async with pausing(presenter, "unplugged"):
            kms_card.unplug()
        kms_card.lose()
        with anyio.fail_after(PATIENCE), pytest.raises(aiokms.DeviceLostError):
            await anext(presenter)


async def test_a_revoked_lease_is_a_loss(kms_device):
    connector = kms_device.connectors[0]
    plane = next(each for each in kms_device.planes if each.crtc is connector.crtc)
    lease = kms_device.create_lease([connector, connector.crtc, plane])
    async with aiokms.open_device(lease) as lessee, Presenter(lessee, mode=SMALL) as presenter:
        await show(presenter)
        lease.close()
        with anyio.fail_after(PATIENCE), pytest.raises(aiokms.DeviceLostError, match="revoked"):
            await presenter.run(lambda frame: None)


@pytest.fixture
def unbind(afterwards):
    async def unbind(device):
        driver = PciDriver(device)
        afterwards.callback(driver.restart)
        await anyio.to_thread.run_sync(driver.unbind)

    return unbind


def on_pci_cards(test):
    return in_a_guest(pytest.mark.kms_kernel(pytest.mark.drivers("bochs", "virtio-gpu")(test)))


@on_pci_cards
@pytest.mark.parametrize("uevents", [True, False])
async def test_a_real_unbind_reaches_every_waiter(unbind, kms_device, monkeypatch, uevents):
    monkeypatch.setattr(uevent, "_uevents_arrive", lambda: uevents)
    errors = await outcomes_after(kms_device, partial(unbind, kms_device))
    assert errors == {aiokms.DeviceLostError}


@on_pci_cards
async def test_a_frame_can_be_drawn_to_its_end_after_an_unbind(unbind, kms_where):
    """The kernel tears down the mappings, and a fault in one must not be a SIGBUS."""
    async with (
        aiokms.open_device(kms_where) as device,
        Presenter(device, mode=SMALL, shadow=False) as presenter,
    ):
        frame = await anext(presenter)
        await unbind(device)
        frame.fill(RED)
        with pytest.raises(aiokms.DeviceLostError):
            await frame.present()


@on_pci_cards
@pytest.mark.timing
async def test_a_lone_subscriber_hears_of_an_unbind_within_a_second(unbind, kms_device):
    async def listen():
        with pytest.raises(aiokms.DeviceLostError):
            await anext(events)
        return anyio.current_time()

    async def pull():
        await unbind(kms_device)
        return anyio.current_time()

    async with kms_device.events() as events:
        heard, pulled = await gather(listen, pull)
    assert heard - pulled < 1


@pytest.mark.parametrize("drawing", [True, False])
async def test_a_card_that_goes_without_enodev_is_lost_too(kms_device, kms_card, drawing):
    async with Presenter(kms_device, mode=SMALL) as presenter, presenter.pauses() as pauses:
        await (await anext(presenter)).present()
        kms_card.lose(enodev=False)
        with anyio.fail_after(PATIENCE), pytest.raises(aiokms.DeviceLostError):
            await (presenter.run(lambda _: None) if drawing else anext(pauses))
