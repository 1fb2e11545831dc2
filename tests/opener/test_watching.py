"""`open_device(master=False)`."""

import os

import pytest

import aiokms
from aiokms import NotMasterError, open_device
from aiokms.opener.discovery import find_device
from tests.support.kms import every_driver

pytestmark = pytest.mark.anyio


@pytest.fixture(params=["virtual", pytest.param("real", marks=pytest.mark.kms_kernel)])
def where(request):
    if request.param == "virtual":
        return aiokms.VirtualCard(time="auto")
    return request.config.getoption("kms_device")


@every_driver
async def test_a_watcher_leaves_master_to_whoever_comes_later(where):
    async with open_device(where, master=False) as watcher:
        assert not watcher.is_master
        async with open_device(where) as device, aiokms.Presenter(device) as presenter:
            await presenter.run(lambda frame: frame.fill((0, 0, 255)), frames=1)
            assert watcher.crtc(presenter.crtc.id).mode == presenter.mode


async def test_a_watcher_never_takes_master_though_it_is_free(where):
    async with open_device(where, master=False) as watcher:
        with pytest.raises(NotMasterError, match="master=False"):
            async with aiokms.Presenter(watcher):
                pass
        with pytest.raises(NotMasterError, match="master=False"):
            watcher.set_master()
        assert not watcher.is_master


@pytest.mark.kms_kernel
async def test_watching_through_a_lent_fd_leaves_its_owner_master(kms_where):
    async with open_device(kms_where) as owner:
        async with open_device(owner.fileno(), master=False):
            assert owner.is_master
        assert owner.is_master


@every_driver
@pytest.mark.kms_kernel
async def test_no_card_is_opened_in_order_to_find_one(request, monkeypatch):
    driver, opened, real_open = request.config.getoption("kms_device"), [], os.open

    def spy(path, *more, **options):
        opened.append(str(path))
        return real_open(path, *more, **options)

    path = find_device(driver).path
    monkeypatch.setattr(os, "open", spy)
    async with open_device(driver, master=False):
        assert [each for each in opened if each.startswith("/dev/dri")] == [path]
