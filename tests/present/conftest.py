import pytest

import aiokms
from aiokms.session.device import parts_of
from tests.support.refresh import SMALL


@pytest.fixture(params=["atomic", "legacy"])
async def device(request, kms_device, kms_where):
    """`kms_device`, and then the same card with `atomic=False`."""
    if request.param == "atomic":
        yield kms_device
        return
    await kms_device.aclose()
    async with aiokms.open_device(kms_where, atomic=False) as legacy:
        assert not legacy.atomic
        yield legacy
        assert not parts_of(legacy).file.resources


@pytest.fixture
async def presenter(device):
    async with aiokms.Presenter(device, mode=SMALL) as made:
        yield made


@pytest.fixture
async def tiny_presenter(kms_device):
    """For a test whose `kms_virtual` has one small mode."""
    async with aiokms.Presenter(kms_device) as made:
        yield made
