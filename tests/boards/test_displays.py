"""A real card with two displays, which are really unplugged."""

import anyio
import numpy as np
import pytest
from anyio.to_thread import run_sync

import aiokms
from aiokms.testing.vm import VkmsCard
from tests.support.pictures import BLUE, GREEN, RED, noise, plain, show

pytestmark = [pytest.mark.anyio, pytest.mark.guest("latest")]

SMALL = "640x480"


def state_of(device):
    return [(crtc.mode, crtc.active, crtc.framebuffer_id, crtc.connectors) for crtc in device.crtcs]


def displays_of(device):
    return [each for each in device.connectors if each.type != "Writeback"]


async def test_screenshots_work_while_another_task_animates(device):
    async with (
        aiokms.Presenter(device, mode=SMALL) as presenter,
        anyio.create_task_group() as tasks,
    ):
        await presenter.show(plain(640, 480, RED))
        tasks.start_soon(presenter.run, lambda frame: frame.fill(RED))
        for _ in range(3):  # The first attaches the writeback connector, which is a modeset.
            await presenter.crtc.wait_vblank(2)
            assert np.array_equal(await presenter.screenshot(), plain(640, 480, RED))
        tasks.cancel_scope.cancel()


async def test_two_presenters_run_side_by_side_and_restore_both_displays(device):
    before = state_of(device)
    async with (
        aiokms.Presenter(device, mode=SMALL) as left,
        aiokms.Presenter(device, mode="800x600") as right,
    ):
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(lambda: left.run(lambda frame: frame.fill(RED), frames=5))
            tasks.start_soon(lambda: right.run(lambda frame: frame.fill(BLUE), frames=5))
        assert {left.connector, right.connector} == set(displays_of(device))
        assert (left.stats.frames, right.stats.frames) == (5, 5)
        assert np.array_equal(await left.crtc.capture(), plain(640, 480, RED))
        assert np.array_equal(await right.crtc.capture(), plain(800, 600, BLUE))
    assert state_of(device) == before


async def test_each_display_gets_its_own_flips_and_layers(device):
    async with (
        aiokms.Presenter(device, mode=SMALL) as left,
        aiokms.Presenter(device, mode=SMALL) as right,
    ):
        left.add_layer().show(plain(64, 64, GREEN))
        right.add_layer().show(plain(32, 32, RED))
        flips = [await show(presenter, BLUE) for presenter in (left, right)]
        assert [flip.crtc_id for flip in flips] == [left.crtc.id, right.crtc.id]
        for presenter, side, color in (left, 64, GREEN), (right, 32, RED):
            expected = plain(640, 480, BLUE)
            expected[:side, :side] = color
            assert np.array_equal(await presenter.crtc.capture(), expected)


async def test_writeback_beside_a_display_leaves_it_running(device):
    async with aiokms.Presenter(device, mode=SMALL) as presenter, presenter.pauses():
        for seed in range(3):
            await show(presenter, picture := noise(640, 480, seed=seed))
            assert np.array_equal(await presenter.crtc.capture(), picture)
            assert presenter.connector in presenter.crtc.connectors
            assert not presenter.paused


@pytest.mark.every_loop
async def test_a_presenter_pauses_while_its_display_is_unplugged(card, device):
    first = displays_of(device)[0]
    async with (
        aiokms.Presenter(device, connector=first.name, mode=SMALL) as presenter,
        presenter.pauses() as pauses,
        device.hotplug() as changes,
    ):
        await show(presenter, RED)
        for color in GREEN, BLUE:
            await run_sync(card.unplug, 0)
            change = await anext(changes)
            assert (change.connector, change.status) == (first, "disconnected")
            assert (await anext(pauses)).paused

            await run_sync(card.plug, 0)
            assert (await anext(changes)).status == "connected"
            assert not (await anext(pauses)).paused
            await show(presenter, color)
            assert np.array_equal(await presenter.crtc.capture(), plain(640, 480, color))


async def test_unplugging_one_display_spares_the_other(card, device):
    first, second = displays_of(device)
    async with (
        aiokms.Presenter(device, connector=first.name, mode=SMALL) as staying,
        aiokms.Presenter(device, connector=second.name, mode=SMALL) as going,
        going.pauses() as pauses,
    ):
        await show(staying, RED)
        await show(going, RED)
        await run_sync(card.unplug, 1)
        assert (await anext(pauses)).paused
        await show(staying, GREEN)
        assert not staying.paused
        assert np.array_equal(await staying.crtc.capture(), plain(640, 480, GREEN))


async def test_waiting_for_a_display_ends_when_one_is_plugged_in():
    with VkmsCard.create() as card:
        card.unplug()
        async with aiokms.open_device(card.path) as device, anyio.create_task_group() as tasks:
            (connector,) = displays_of(device)
            await connector.probe()
            assert connector.status == "disconnected"
            tasks.start_soon(run_sync, card.plug)
            assert await device.wait_for_connector() == connector


def test_a_card_refuses_a_display_that_it_lacks(card):
    with pytest.raises(aiokms.InvalidArgumentError, match="no display 2"):
        card.unplug(2)
