"""`device.hotplug()` and `device.wait_for_connector()`."""

import errno

import anyio
import pytest

import aiokms
from aiokms import VirtualDisplay
from aiokms.session.device import parts_of
from aiokms.uapi import uevent
from aiokms.uapi.ioctls import Ioctl
from tests.support.cables import PATIENCE, count_fds, until
from tests.support.kms import intercept
from tests.support.refresh import gather

pytestmark = pytest.mark.anyio

TINY = "64x48@60"
OFF = VirtualDisplay(TINY, name="HDMI-A-1", status="disconnected")
COMPOSITE = VirtualDisplay(TINY, name="Composite-1", status="unknown")
with_and_without_uevents = pytest.mark.parametrize(
    "notices",
    [pytest.param(on, marks=pytest.mark.kms_virtual(hotplug_notices=on)) for on in (True, False)],
)


async def next_change(changes):
    with anyio.fail_after(PATIENCE):
        event = await anext(changes)
    return event.connector.name, event.kind, event.status


async def wait_while(device, act, name=None):
    """Wait for a connector, and `act` once the wait has found none."""

    async def meanwhile():
        await until(lambda: parts_of(device).dispatcher.waits.sleepers)
        act()

    with anyio.fail_after(PATIENCE):
        found, failure = await gather(lambda: device.wait_for_connector(name), meanwhile)
    assert failure is None
    return found


@pytest.mark.every_loop
async def test_every_subscriber_hears_of_a_display_that_goes_and_comes(kms_device, cables):
    connector = kms_device.connectors[0]
    async with kms_device.hotplug() as first, kms_device.hotplug() as second:
        for act, status in ((cables.unplug, "disconnected"), (cables.plug, "connected")):
            act()
            for changes in (first, second):
                assert await next_change(changes) == (connector.name, "changed", status)
            assert bool(connector.modes) == (status == "connected")


@pytest.mark.kms_kernel
async def test_a_real_card_is_polled_where_no_uevents_arrive(kms_device, cables, monkeypatch):
    monkeypatch.setattr(uevent, "_uevents_arrive", lambda: False)
    async with kms_device.hotplug() as changes:
        cables.force("off")
        assert (await next_change(changes))[2] == "disconnected"


@pytest.mark.kms_virtual(TINY, hotplug_notices=False)
async def test_polling_probes_only_what_has_changed(kms_device, kms_card, logged):
    probes = []

    def note_probe(request, argument):
        if request == Ioctl.MODE_GETCONNECTOR and not argument.count_modes:
            probes.append(argument.connector_id)

    intercept(kms_device, note_probe)
    for act, status in ((kms_card.unplug, "disconnected"), (kms_card.plug, "connected")):
        async with kms_device.hotplug() as changes:
            enough = kms_card.ioctls["MODE_GETRESOURCES"] + 10
            while kms_card.ioctls["MODE_GETRESOURCES"] <= enough:
                kms_card.advance(10**9)
                await anyio.lowlevel.checkpoint()
            assert not probes
            act()
            assert (await next_change(changes))[2] == status
            assert kms_device.connector(probes.pop()).modes or status == "disconnected"
    assert logged() == ["no uevents arrive here: polling the connectors of virtual"]


@with_and_without_uevents
async def test_the_connectors_of_a_dock_come_and_go(kms_device, kms_card, notices):
    async with kms_device.hotplug() as changes:
        kms_card.add_connector(VirtualDisplay(TINY, name="DP-3"))
        assert await next_change(changes) == ("DP-3", "added", "connected")
        assert kms_device.connector("DP-3").modes
        kms_card.remove_connector("DP-3")
        assert await next_change(changes) == ("DP-3", "removed", "disconnected")
    assert len(kms_device.connectors) == 1


@pytest.mark.kms_virtual(TINY)
async def test_a_swap_of_displays_is_a_change(kms_device, kms_card):
    async with kms_device.hotplug() as changes:
        kms_card.plug(modes="80x60@50")
        assert await next_change(changes) == ("Virtual-1", "changed", "connected")
    assert kms_device.connectors[0].modes[0].width == 80


async def test_a_uevent_that_changes_nothing_is_no_event(kms_device, cables):
    async with kms_device.hotplug() as changes:
        cables.plug()
        await kms_device.wait_for_connector()
        cables.unplug()
        assert (await next_change(changes))[2] == "disconnected"


@pytest.mark.kms_virtual(TINY)
async def test_a_scan_that_fails_is_repeated_and_logged_once(kms_device, kms_card, logged):
    async with kms_device.hotplug() as changes:
        kms_card.fail_ioctl(errno.ENOMEM, "MODE_GETRESOURCES", times=5)
        kms_card.plug(modes="80x60@50")
        assert await next_change(changes) == ("Virtual-1", "changed", "connected")
    (message,) = logged()
    assert "ENOMEM" in message


@pytest.mark.kms_virtual(TINY, TINY)
@pytest.mark.parametrize("request_name", ["MODE_GETCONNECTOR", "MODE_OBJ_GETPROPERTIES"])
@pytest.mark.parametrize("nth", range(1, 30, 4))
async def test_a_connector_may_go_between_any_two_calls(kms_device, kms_card, request_name, nth):
    kms_card.fail_ioctl(errno.ENOENT, request_name, nth=nth)
    assert (await kms_device.wait_for_connector()).type == "Virtual"


@pytest.mark.kms_virtual(TINY)
async def test_watching_can_start_after_a_start_that_failed(kms_device, kms_card):
    kms_card.fail_ioctl(errno.ENOMEM, "MODE_GETRESOURCES")
    with pytest.raises(aiokms.IoctlError, match="ENOMEM"):
        await kms_device.wait_for_connector()
    assert await kms_device.wait_for_connector() is kms_device.connectors[0]


async def test_watching_ends_with_the_last_subscriber(kms_device):
    before = count_fds()
    async with kms_device.hotplug(), kms_device.hotplug():
        assert count_fds() <= before + 1
    assert count_fds() <= before


async def test_a_program_can_start_while_the_screen_is_off(kms_device, cables):
    cables.unplug()
    with pytest.raises(aiokms.NoDisplayError, match=r"is disconnected.*wait_for_connector"):
        async with aiokms.Presenter(kms_device):
            pass
    connector = await wait_while(kms_device, cables.plug)
    async with aiokms.Presenter(kms_device, connector=connector, mode="640x480") as presenter:
        await presenter.run(lambda frame: None, frames=1)
        assert presenter.stats.frames == 1


@pytest.mark.kms_virtual(TINY, OFF)
@with_and_without_uevents
async def test_a_named_connector_is_waited_for_beside_a_lit_one(kms_device, kms_card, notices):
    found = await wait_while(kms_device, lambda: kms_card.plug("HDMI-A-1"), " hdmi-a-1")
    assert (found.name, len(found.modes)) == ("HDMI-A-1", 1)


@pytest.mark.kms_virtual(TINY)
async def test_only_a_connector_that_a_dock_could_add_may_be_missing(kms_device, kms_card):
    with pytest.raises(aiokms.NotFoundError, match="Virtual-1"):
        await kms_device.wait_for_connector("HDMI-A-9")
    with pytest.raises(aiokms.InvalidArgumentError):
        await kms_device.wait_for_connector(1)
    dock = VirtualDisplay(TINY, name="DP-5")
    found = await wait_while(kms_device, lambda: kms_card.add_connector(dock), "DP-5")
    assert found.name == "DP-5"


@pytest.mark.kms_virtual(COMPOSITE, OFF)
async def test_unknown_status_counts_only_when_nothing_is_connected(kms_device, kms_card):
    assert (await kms_device.wait_for_connector()).name == "Composite-1"
    kms_card.plug("HDMI-A-1")
    assert (await kms_device.wait_for_connector()).name == "HDMI-A-1"


@pytest.mark.kms_virtual(OFF)
async def test_a_display_that_came_while_we_could_not_probe_is_found(kms_device, kms_card):
    """The kernel probes only for the master, and tells nobody when it has."""
    kms_card.take_master()

    async def plug_and_give_back():
        async with kms_device.hotplug() as changes:
            kms_card.plug()
            await anext(changes)
            assert not kms_device.connectors[0].modes
        kms_card.return_master()

    with anyio.fail_after(PATIENCE):
        results = await gather(kms_device.wait_for_connector, plug_and_give_back)
    assert results == [kms_device.connectors[0], None]
