"""Tests on the guests of `make test-all`. They use only the public API."""

import pytest

import aiokms
from aiokms.testing.vm import VkmsCard


@pytest.fixture
def card():
    """A new card of the latest kernel, with two displays."""
    with VkmsCard.create(displays=2) as made:
        yield made


@pytest.fixture
async def device(card):
    async with aiokms.open_device(card.path) as opened:
        yield opened
