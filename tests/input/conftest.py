import pytest

import aiokms


@pytest.fixture
async def presenter(kms_device):
    async with aiokms.Presenter(kms_device) as presenter:
        yield presenter


@pytest.fixture
async def events(presenter):
    async with presenter.input() as events:
        yield events
