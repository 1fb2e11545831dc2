"""`open_device(wait=True)`, and the card that is taken by default."""

import logging
import os
from contextlib import asynccontextmanager
from pathlib import Path

import anyio
import pytest

import aiokms
from aiokms import Presenter, open_device
from aiokms.opener import choosing, opening
from aiokms.opener.cards import Nodes
from aiokms.opener.discovery import find_device
from aiokms.testing.vm import VkmsCard
from tests.support.cables import PATIENCE, GuestCables, PciDriver, in_a_guest, until
from tests.support.kms import open_fds
from tests.support.pictures import show

pytestmark = pytest.mark.anyio


@pytest.fixture
def waits_for(caplog):
    caplog.set_level(logging.INFO, "aiokms")
    return lambda text: until(lambda: any(text in each for each in caplog.messages))


@asynccontextmanager
async def waiting(where=None, **options):
    """Give a list, which gets the card's path once a frame has been shown on it."""
    shown = []

    async def app():
        async with open_device(where, wait=True, **options) as device, Presenter(device) as p:
            await show(p)
            shown.append(device.path)

    with anyio.fail_after(PATIENCE):
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(app)
            yield shown
    assert shown


async def test_a_virtual_card_is_waited_on_for_master_and_for_a_display():
    card = aiokms.VirtualCard("160x90", time="auto")
    card.unplug()
    async with open_device(card) as rival, waiting(card) as shown:
        await until(lambda: card.ioctls["SET_MASTER"] > 1)
        asked = card.ioctls["MODE_GETCONNECTOR"]
        rival.drop_master()
        await until(lambda: card.ioctls["MODE_GETCONNECTOR"] > asked)
        assert not shown
        card.plug()


async def test_a_watcher_waits_for_no_master():
    card = aiokms.VirtualCard("160x90", time="auto")
    async with open_device(card), open_device(card, wait=True, master=False) as watcher:
        assert not watcher.is_master


@pytest.mark.parametrize("missing", ["card", "display"])
async def test_a_cancelled_wait_leaves_nothing_open(missing, waits_for, tmp_path):
    card = aiokms.VirtualCard()
    card.unplug()
    before = open_fds()

    async def app():
        await open_device(card if missing == "display" else tmp_path / "card", wait=True)
        pytest.fail("there is nothing to open")

    async with anyio.create_task_group() as tasks:
        tasks.start_soon(app)
        if missing == "card":
            await waits_for("waiting: cannot open")
        else:
            await until(lambda: card.ioctls["MODE_GETCONNECTOR"])
        tasks.cancel_scope.cancel()
    assert open_fds() == before


async def test_what_can_never_work_is_not_waited_for():
    with pytest.raises(aiokms.NoDeviceError, match="is no DRM device"):
        await open_device(os.devnull, wait=True)


TOUCH_BAR = aiokms.VirtualDisplay("60x200", non_desktop=True)
PANEL = aiokms.VirtualDisplay("160x90")
EMPTY = aiokms.VirtualDisplay("160x90", status="disconnected", lit=False)


@pytest.fixture
def machine(monkeypatch):
    """Makes virtual cards stand for the real ones, in their order of rank."""

    def build(*displays_of_each):
        cards = [aiokms.VirtualCard(*displays, time="auto") for displays in displays_of_each]
        nodes = Nodes([*map(str, range(len(cards)))], by_default=True)
        monkeypatch.setattr(opening, "open_card", lambda _: (nodes, False))
        monkeypatch.setattr(choosing, "open_node", lambda path: cards[int(path)].open())
        return cards

    return build


@pytest.mark.parametrize(
    ("cards", "chosen"),
    [
        ([[TOUCH_BAR], [PANEL]], 1),
        ([[TOUCH_BAR], [EMPTY]], 1),
        ([[TOUCH_BAR, EMPTY], [PANEL]], 1),
        ([[TOUCH_BAR, PANEL], [PANEL]], 0),
        ([[TOUCH_BAR, EMPTY]], 0),
    ],
)
async def test_a_card_with_only_a_touch_bar_is_passed_over(machine, cards, chosen):
    built = machine(*cards)
    async with open_device() as device:
        device.create_buffer(8, 8)
        assert [n for n, card in enumerate(built) if card.ioctls["MODE_CREATE_DUMB"]] == [chosen]


@pytest.mark.kms_kernel
async def test_it_waits_for_master_and_says_who_has_it(kms_where, waits_for):
    async with open_device(kms_where) as rival, waiting(kms_where) as shown:
        await waits_for("The master is this process")
        assert not shown
        await rival.aclose()


@in_a_guest
@pytest.mark.kms_kernel
@pytest.mark.drivers("bochs")
@pytest.mark.every_loop
async def test_it_waits_for_a_driver_that_loads_later(kms_where, waits_for):
    async with open_device(kms_where) as device:
        driver = PciDriver(device)
    driver.unbind()
    async with waiting(kms_where):
        try:
            await waits_for("waiting: no card has")
        finally:
            await anyio.to_thread.run_sync(driver.restart)


@pytest.mark.guest("latest")
async def test_it_takes_the_display_that_comes_on_a_card_that_came_later(waits_for):
    async with open_device("vkms") as first:
        cables = GuestCables(first)
    cables.unplug()
    try:
        with VkmsCard.create(displays=2) as second:
            second.unplug(0), second.unplug(1)
            async with waiting() as shown:
                await waits_for("has no display")
                second.plug(1)
            assert shown == [second.path]
    finally:
        cables.put_back()


@in_a_guest
@pytest.mark.kms_kernel
@pytest.mark.drivers("bochs")
async def test_a_headset_is_never_the_default(waits_for):
    async with open_device("bochs") as device:
        driver, edid = PciDriver(device), bytearray(device.connectors[0].properties["EDID"].value)
    edid[8:12] = bytes.fromhex("3ed20100")  # The kernel knows "OVR" 1 for a headset.
    edid[127] = -sum(edid[:127]) % 256

    def plug_in(name):
        """bochs reads its EDID once. The kernel looks for firmware in the first process's root."""
        folder = Path("/proc/1/root/lib/firmware")
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "headset").write_bytes(edid)
        Path("/sys/module/drm/parameters/edid_firmware").write_text(f"{name}\0")
        driver.restart()

    plug_in("headset")
    try:
        for where in "bochs", find_device("bochs").connectors[0]:
            async with open_device(where, wait=True) as device:
                assert device.connectors[0].properties["non-desktop"].value
        with pytest.raises(aiokms.NoDisplayError, match="non-desktop"):
            await open_device()
        async with waiting():
            await waits_for("has no display")
            await anyio.to_thread.run_sync(plug_in, "")
    finally:
        plug_in("")
