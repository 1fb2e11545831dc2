import logging
import os
from contextlib import ExitStack

import pytest

from aiokms.testing.plugin import uses_kernel
from tests.support.cables import GuestCables, PciDriver


@pytest.fixture(autouse=True)
def logged(caplog):
    """Gives the messages so far. An error in the log is a background task that has crashed."""
    caplog.set_level(logging.INFO, "aiokms")
    yield lambda: [each.getMessage() for each in caplog.records if each.name == "aiokms"]
    assert not [each for each in caplog.get_records("call") if each.levelno >= logging.ERROR]


@pytest.fixture(autouse=True)
def afterwards():
    """It is set up first, so its callbacks run when the device has closed."""
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def cables(request, kms_device, afterwards):
    if not uses_kernel(request.config):
        yield request.getfixturevalue("kms_card")
        return
    if not os.environ.get("AIOKMS_VM"):
        pytest.skip("it would upset a real machine")
    if kms_device.driver != "vkms":  # These read their EDID once, and unplugging loses it.
        afterwards.callback(PciDriver(kms_device).restart)
    cables = GuestCables(kms_device)
    yield cables
    cables.put_back()
