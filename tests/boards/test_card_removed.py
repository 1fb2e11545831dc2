"""vkms gives no ENODEV for a card that was removed: its calls go on working, or give EINVAL."""

import anyio
import pytest
from anyio.to_thread import run_sync

import aiokms
from tests.support.pictures import RED, show

pytestmark = [pytest.mark.anyio, pytest.mark.guest("latest"), pytest.mark.timeout(30)]


async def remove_during(card, wait):
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(run_sync, card.remove)
        with pytest.raises(aiokms.DeviceLostError):
            await wait()


@pytest.mark.every_loop
async def test_a_running_presenter_hears_of_it(card, device):
    async with aiokms.Presenter(device, mode="640x480") as presenter:
        await show(presenter, RED)
        await remove_during(card, lambda: presenter.run(lambda frame: frame.fill(RED)))


async def test_so_does_one_that_waits_for_its_display(card, device):
    async with aiokms.Presenter(device, mode="640x480") as presenter, presenter.pauses() as pauses:
        await show(presenter, RED)
        await run_sync(card.unplug, 0)
        await run_sync(card.unplug, 1)
        assert (await anext(pauses)).paused
        await remove_during(card, lambda: show(presenter, RED))


async def test_so_does_a_wait_for_hotplug(card, device):
    async def listen():
        async for _ in changes:
            pass

    async with device.hotplug() as changes:
        await remove_during(card, listen)
