"""Each test here runs on the real driver in a guest, and on its virtual likeness on the host."""

import os
from contextlib import ExitStack, closing

import pytest

from aiokms import VirtualCard
from aiokms.testing.plugin import uses_kernel
from tests.support.raw import Client, open_kernel

VKMS = {"writeback": True, "dirty_fb": False}
LIKENESSES = {
    "vkms": {"real-time": VKMS, "auto-time": {**VKMS, "time": "auto"}},
    "bochs": {"like-bochs": {"vblank": False, "needs_primary": True, "overlays": 0}},
    "virtio-gpu": {"like-virtio-gpu": {"vblank": False, "overlays": 0}},
}


def pytest_generate_tests(metafunc):
    if "card" in metafunc.fixturenames:
        marker = metafunc.definition.get_closest_marker("drivers")
        cards = [
            pytest.param((driver, options), id=name)
            for driver in (marker.args if marker else ["vkms"])
            for name, options in LIKENESSES[driver].items()
        ]
        if uses_kernel(metafunc.config):
            driver = metafunc.config.getoption("kms_device")
            marks = [pytest.mark.kms_kernel, pytest.mark.guest("latest", also=True)]
            suits_vkms = not marker or "vkms" in marker.args
            cards = [pytest.param((driver, None), id=driver, marks=marks[: 1 + suits_vkms])]
        metafunc.parametrize("card", cards, indirect=True)


def pytest_collection_modifyitems(items):
    # Its thousands of modesets leave vkms's vblank counter at some billions, so it goes last.
    items.sort(key=lambda item: item.path.name == "test_differential.py")


class Card:
    def __init__(self, driver, options, stack):
        self.driver = driver
        self.virtual = None if options is None else VirtualCard("64x48", **options)
        self.is_old_kernel = options is None and os.uname().release.startswith("6.1.")
        self.is_new_kernel = options is None and int(os.uname().release.split(".")[0]) >= 7
        self._stack = stack

    def connect(self, **options):
        file = self.virtual.open() if self.virtual else open_kernel(self.driver)
        return self._stack.enter_context(closing(Client(file, **options)))


@pytest.fixture
def card(request):
    with ExitStack() as stack:
        yield Card(*request.param, stack)


@pytest.fixture
def client(card):
    """The first to open the card, and so its master."""
    return card.connect()


@pytest.fixture
def shown(client):
    """The picture on a small, lit screen."""
    return client.light()
