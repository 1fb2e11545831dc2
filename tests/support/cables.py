"""Pulling cables and watching what comes of it, on the virtual card and in a guest alike."""

import gc
import os
from contextlib import asynccontextmanager
from pathlib import Path

import anyio
import pytest

from aiokms.testing import KernelCrcs, expected_crc

from .pictures import plain
from .presenter import driver_of, framebuffer_on_screen

in_a_guest = pytest.mark.skipif(
    not os.environ.get("AIOKMS_VM"), reason="it would upset a real machine"
)
# Only a test that is failing waits so long.
PATIENCE = 60


class GuestCables:
    """With the methods of a `VirtualCard`. The kernel is made to send a uevent for each change."""

    def __init__(self, device):
        self.card = Path("/sys/class/drm") / Path(device.path).name
        self._first = device.connectors[0].name
        self._touched = set()

    def force(self, status, connector=None):
        self._touched.add(name := connector or self._first)
        (self.card / f"{self.card.name}-{name}" / "status").write_text(status)

    def announce(self):
        (self.card / "uevent").write_text("change")

    def unplug(self, connector=None):
        self.force("off", connector)
        self.announce()

    def plug(self, connector=None):
        self.force("on", connector)
        self.announce()

    def put_back(self):
        for name in list(self._touched):
            self.force("detect", name)


class PciDriver:
    """The driver of a PCI card in a guest."""

    def __init__(self, device):
        self._card = (Path("/sys/class/drm") / Path(device.path).name / "device").resolve()
        self._driver = (self._card / "driver").resolve()

    def unbind(self):
        (self._driver / "unbind").write_text(self._card.name)

    def restart(self):
        gc.collect()  # A mapping would keep the old card, and with it its number and names.
        if (self._card / "driver").exists():
            self.unbind()
        (self._driver / "bind").write_text(self._card.name)


@asynccontextmanager
async def pausing(presenter, *reasons):
    """After the block, wait for exactly these changes of state. `None` is a resumption."""
    async with presenter.pauses() as pauses:
        yield
        with anyio.fail_after(PATIENCE):
            for reason in reasons:
                event = await anext(pauses)
                assert (event.paused, event.reason) == (reason is not None, reason), event


async def until(condition):
    """For what nothing announces."""
    with anyio.fail_after(PATIENCE):
        while not condition():  # noqa: ASYNC110
            await anyio.sleep(0.002)


async def assert_lit(presenter, color, card=None):
    """The display shows this colour: by the virtual card's screen, or by vkms's own checksum."""
    crtc, picture = presenter.crtc, plain(*presenter.size, color)
    assert (crtc.active, crtc.mode, presenter.connector.crtc) == (True, presenter.mode, crtc)
    assert crtc.framebuffer_id == framebuffer_on_screen(presenter).id
    if hasattr(card, "screen"):
        assert (card.screen(presenter.connector.name) == picture).all()
    elif driver_of(presenter) == "vkms":
        async with KernelCrcs(crtc) as crcs:
            assert (await anext(crcs)).value == expected_crc(picture)


def count_fds():
    """It can also fall, when the garbage collector gets to an earlier test's views."""
    return len(os.listdir("/proc/self/fd"))


def display_state(device):
    return [(c.mode, c.active, c.framebuffer_id, [*map(str, c.connectors)]) for c in device.crtcs]
