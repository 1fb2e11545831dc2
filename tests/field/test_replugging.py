"""A presenter whose display goes, comes back, or turns into another."""

import errno

import anyio
import pytest

import aiokms
from aiokms import Presenter, VirtualDisplay
from aiokms.present import modesetter
from tests.support.cables import PATIENCE, assert_lit, pausing, until
from tests.support.pictures import BLUE, GREEN, RED, plain, show
from tests.support.refresh import SMALL, gather

pytestmark = pytest.mark.anyio

TINY, OTHER = "64x48@60", "80x60@50"
FIRST = VirtualDisplay(TINY, name="HDMI-A-1")
SECOND = VirtualDisplay(OTHER, name="HDMI-A-2", status="disconnected")


def each_card(**variants):
    marks = [pytest.param(0, marks=pytest.mark.kms_virtual(**v), id=k) for k, v in variants.items()]
    return pytest.mark.parametrize("variant", marks)


every_api = each_card(
    atomic={}, legacy={"atomic": False}, polled={"hotplug_notices": False}, timer={"vblank": False}
)


def modesets(card):
    return sum(flip.modeset for flip in card.flips)


async def replug(presenter, cables, **display):
    async with pausing(presenter, "unplugged"):
        cables.unplug(presenter.connector.name)
    async with pausing(presenter, None):
        cables.plug(presenter.connector.name, **display)


@pytest.mark.drivers("vkms", "bochs", "virtio-gpu")
async def test_the_loop_just_goes_on(kms_device, cables, logged):
    async def pull_the_cable():
        await until(lambda: presenter.stats.frames > 1)
        async with pausing(presenter, "unplugged"):
            cables.unplug()
        assert presenter.paused
        await until(lambda: not presenter.crtc.active)
        async with pausing(presenter, None):
            cables.plug()
        done.set()

    async def draw():
        async for frame in presenter:
            indexes.append(frame.index)
            frame.fill(GREEN if (last := done.is_set()) else RED)
            await frame.present()
            if last:
                break

    done, indexes = anyio.Event(), []
    async with Presenter(kms_device, mode=SMALL) as presenter:
        with anyio.fail_after(PATIENCE):
            assert await gather(draw, pull_the_cable) == [None, None]
        await assert_lit(presenter, GREEN, cables)
        assert indexes == list(range(presenter.stats.frames))
    assert [each for each in logged() if "paused" in each or "resumed" in each] == [
        f"presenter on {presenter.connector} paused: unplugged",
        f"presenter on {presenter.connector} resumed",
    ]


async def test_a_still_picture_comes_back_with_no_new_frame(kms_device, cables):
    async with Presenter(kms_device, mode=SMALL) as presenter:
        await show(presenter, BLUE)
        await replug(presenter, cables)
        await assert_lit(presenter, BLUE, cables)


@pytest.mark.kms_kernel
@pytest.mark.drivers("bochs")
async def test_a_real_driver_gets_the_mode_of_a_new_display(kms_device, cables):
    """Without its EDID, which unplugging loses, bochs prefers another mode."""
    async with Presenter(kms_device) as presenter:
        assert presenter.size == (1280, 800)
        await replug(presenter, cables)
        await show(presenter, RED)
        assert (presenter.connector.name, presenter.size) == ("Virtual-1", (1024, 768))
        await assert_lit(presenter, RED)


@pytest.mark.kms_virtual(TINY)
@every_api
@pytest.mark.parametrize("buffers", [2, 3])
async def test_another_display_gets_new_buffers(kms_device, kms_card, variant, buffers):
    async with Presenter(kms_device, buffers=buffers) as presenter:
        await show(presenter, RED)
        await replug(presenter, kms_card, modes=OTHER)
        assert tuple(kms_card.screen()[0, 0]) == RED
        frame = await anext(presenter)
        assert (frame.width, frame.height, frame.age) == (80, 60, 0)
        frame.fill(GREEN)
        await frame.present()
        await assert_lit(presenter, GREEN, kms_card)
        assert len(kms_card.allocated.framebuffers) == buffers


@pytest.mark.kms_virtual(OTHER)
@pytest.mark.parametrize("submit_while_paused", [False, True])
@pytest.mark.parametrize("shadow", [False, True])
async def test_a_frame_survives_a_change_of_mode(kms_device, kms_card, submit_while_paused, shadow):
    async with Presenter(kms_device, shadow=shadow) as presenter:
        frame = await anext(presenter)
        frame.fill(BLUE)
        async with pausing(presenter, "unplugged"):
            kms_card.unplug()
        landing = frame.submit() if submit_while_paused else None
        async with pausing(presenter, None):
            kms_card.plug(modes=TINY)
        await (landing or frame.present())
        await assert_lit(presenter, BLUE, kms_card)


@pytest.mark.kms_virtual(VirtualDisplay([OTHER, TINY]))
async def test_a_wish_for_a_mode_yields_and_is_remembered(kms_device, kms_card, logged):
    async with Presenter(kms_device, mode="64x48") as presenter:
        await replug(presenter, kms_card, modes=OTHER)
        assert presenter.size == (80, 60)
        await replug(presenter, kms_card, modes=[OTHER, TINY])
        assert presenter.size == (64, 48)
    assert sum("changed from" in each for each in logged()) == 2


@pytest.mark.kms_virtual(TINY, memory_limit=1 << 20)
async def test_a_display_too_large_for_the_memory_gets_a_smaller_mode(kms_device, kms_card):
    async with Presenter(kms_device) as presenter:
        async with pausing(presenter, "fault", None):
            kms_card.plug(modes=["1920x1080@60", "1920x1080@50", "1280x720@60", "320x240@60"])
        assert presenter.size == (320, 240)
        await show(presenter, RED)
        await assert_lit(presenter, RED, kms_card)


@pytest.mark.kms_virtual(TINY)
async def test_one_failure_does_not_cost_the_preferred_mode(kms_device, kms_card):
    async with Presenter(kms_device) as presenter:
        async with pausing(presenter, "fault", None):
            kms_card.fail_ioctl(errno.ENOMEM, "MODE_CREATE_DUMB", nth=2)
            kms_card.plug(modes=[OTHER, TINY])
        assert presenter.size == (80, 60)
        assert len(kms_card.allocated.buffers) == 2


@pytest.mark.kms_virtual(TINY)
@every_api
async def test_a_bad_link_is_mended_each_time(kms_device, kms_card, variant):
    async with Presenter(kms_device) as presenter:
        link = presenter.connector.properties["link-status"]
        for color in (RED, GREEN, BLUE):
            before = modesets(kms_card)
            kms_card.break_link()
            await until(lambda: link.value == "Good")
            await show(presenter, color)
            assert modesets(kms_card) > before
            await assert_lit(presenter, color, kms_card)


@pytest.mark.kms_virtual(TINY)
async def test_a_link_that_fails_at_once_is_a_fault(kms_device, kms_card, monkeypatch, logged):
    async with Presenter(kms_device) as presenter:
        breaks, set_mode = [kms_card.break_link] * 3, modesetter.set_mode

        def set_mode_and_fail(*arguments):
            result = set_mode(*arguments)
            if breaks:
                breaks.pop()()
            return result

        monkeypatch.setattr(modesetter, "set_mode", set_mode_and_fail)
        async with pausing(presenter, "fault", None):
            kms_card.break_link()
        assert not breaks
    assert ["check the cable" in each for each in logged()] == [True, False]


@pytest.mark.kms_virtual(TINY, OTHER)
async def test_another_displays_cable_costs_no_modeset(kms_device, kms_card):
    async with Presenter(kms_device) as presenter, kms_device.hotplug() as changes:
        before = modesets(kms_card)
        for act in (kms_card.unplug, kms_card.plug):
            act("Virtual-2")
            await anext(changes)
            await presenter.run(lambda frame: None, frames=3)
        assert (modesets(kms_card), presenter.stats.missed) == (before, 0)


@pytest.mark.kms_virtual(TINY)
async def test_a_bounce_that_only_the_presenter_saw_does_not_leave_it_paused(kms_device, kms_card):
    async with Presenter(kms_device) as presenter:
        notices = kms_card._hardware.listeners
        async with pausing(presenter, "unplugged"):
            late = notices.pop()
            kms_card.unplug()
            notices.append(late)
            kms_device.set_master()  # Any other reason to look at the display.
        async with pausing(presenter, None):
            kms_card.plug()


@pytest.mark.kms_virtual(FIRST, SECOND)
@every_api
@pytest.mark.parametrize("at_once", [False, True])
async def test_it_follows_the_cable_to_another_socket(kms_device, kms_card, variant, at_once):
    async with Presenter(kms_device) as presenter:
        async with pausing(presenter, *["unplugged"] * (not at_once)):
            kms_card.unplug("HDMI-A-1")
        kms_card.plug("HDMI-A-2")
        await until(lambda: presenter.connector.name == "HDMI-A-2")
        await show(presenter, RED)
        await assert_lit(presenter, RED, kms_card)


@pytest.mark.kms_kernel
@pytest.mark.drivers("virtio-gpu")
async def test_it_follows_the_cable_on_a_real_driver(kms_device, cables):
    first, second = kms_device.connectors
    async with Presenter(kms_device, mode=SMALL) as presenter:
        async with pausing(presenter, "unplugged"):
            cables.unplug(first.name)
        async with pausing(presenter, None):
            cables.plug(second.name)
        await show(presenter, RED)
        assert presenter.connector is second
        await assert_lit(presenter, RED)


@pytest.mark.kms_virtual(FIRST, SECOND)
async def test_a_fault_on_the_way_to_another_socket_is_got_over(kms_device, kms_card):
    async with Presenter(kms_device) as presenter:
        async with pausing(presenter, "unplugged"):
            kms_card.unplug("HDMI-A-1")
        async with pausing(presenter, "fault", None):
            kms_card.fail_ioctl(errno.ENOMEM, "MODE_CREATE_DUMB")
            kms_card.plug("HDMI-A-2")
        assert presenter.connector.name == "HDMI-A-2"


@pytest.mark.kms_virtual(FIRST, SECOND, TINY)
@pytest.mark.parametrize("name", [None, "HDMI-A-1"])
async def test_it_takes_no_screen_that_was_not_meant_for_it(kms_device, kms_card, name):
    async with Presenter(kms_device, connector=name) as presenter:
        async with pausing(presenter, "unplugged"):
            kms_card.unplug("HDMI-A-1")
            if name:
                kms_card.plug("HDMI-A-2")
        async with pausing(presenter, None):
            kms_card.plug("HDMI-A-1")
        assert presenter.connector.name == "HDMI-A-1"


@pytest.mark.kms_virtual(VirtualDisplay(TINY, name="Composite-1", status="unknown"), SECOND)
async def test_it_leaves_an_output_of_unknown_status_for_a_display(kms_device, kms_card):
    async with Presenter(kms_device) as presenter:
        await show(presenter, RED)
        assert presenter.connector.name == "Composite-1"
        await assert_lit(presenter, RED, kms_card)
        kms_card.plug("HDMI-A-2")
        await until(lambda: presenter.connector.name == "HDMI-A-2")
        await show(presenter, GREEN)
        await assert_lit(presenter, GREEN, kms_card)


@pytest.mark.kms_virtual(VirtualDisplay(TINY, name="DP-3"))
@every_api
@pytest.mark.parametrize(("name", "returns_as"), [("DP-3", "DP-3"), (None, "DP-4")])
async def test_its_connector_may_vanish(kms_device, kms_card, variant, name, returns_as):
    async with Presenter(kms_device, connector=name) as presenter, kms_device.hotplug() as changes:
        await show(presenter, RED)
        async with pausing(presenter, "unplugged"):
            kms_card.remove_connector("DP-3")
        with anyio.fail_after(PATIENCE):
            while (await anext(changes)).kind != "removed":
                pass
        async with pausing(presenter, None):
            kms_card.add_connector(VirtualDisplay(TINY, name=returns_as))
        assert presenter.connector is kms_device.connector(returns_as)
        await assert_lit(presenter, RED, kms_card)


@pytest.mark.kms_virtual(FIRST, OTHER)
async def test_one_presenters_pause_does_not_hold_up_another(kms_device, kms_card):
    async with Presenter(kms_device) as first, Presenter(kms_device) as second:
        async with pausing(first, "unplugged"):
            kms_card.unplug("HDMI-A-1")
        await show(second, GREEN)
        await assert_lit(second, GREEN, kms_card)
        assert (first.paused, second.paused) == (True, False)


@pytest.mark.kms_virtual(TINY)
async def test_a_paused_presenter_can_be_left(kms_device, kms_card):
    async with Presenter(kms_device) as presenter:
        frame = await anext(presenter)
        async with pausing(presenter, "unplugged"):
            kms_card.unplug()
        landing = frame.submit()
    with pytest.raises(aiokms.ClosedError):
        await landing
    assert not kms_card.allocated


@pytest.mark.kms_virtual(TINY)
async def test_layers_come_back_too(kms_device, kms_card):
    async with Presenter(kms_device) as presenter:
        presenter.add_layer().show(plain(8, 8, GREEN))
        await show(presenter, RED)
        await replug(presenter, kms_card, modes=OTHER)
        assert [tuple(kms_card.screen()[at, at]) for at in (7, 8)] == [GREEN, RED]
