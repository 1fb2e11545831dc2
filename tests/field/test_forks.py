"""Forked children, and the process that `NotMasterError` names."""

import asyncio
import multiprocessing
import os
import signal
import stat
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path

import pytest

import aiokms
from aiokms import Presenter, open_device
from aiokms.uapi import clients
from tests.support.children import forked
from tests.support.kms import every_driver
from tests.support.pictures import RED, show

pytestmark = pytest.mark.kms_kernel


def traces_of_a_card():
    found = [
        line for line in Path("/proc/self/maps").read_text().splitlines() if "/dev/dri/" in line
    ]
    for fd in map(int, os.listdir("/proc/self/fd")):
        with suppress(OSError):
            status = os.fstat(fd)
            if stat.S_ISCHR(status.st_mode) and os.major(status.st_rdev) == 226:
                found.append(fd)
    return found


async def present_once(where):
    async with open_device(where) as device, Presenter(device) as presenter:
        await show(presenter)
        return device.is_master


@every_driver
def test_an_app_starts_again_while_the_worker_of_the_killed_one_lives(kms_where):
    async def app(say):
        async with open_device(kms_where) as device, Presenter(device) as presenter:
            await show(presenter, RED)
            pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
            say(await asyncio.wrap_future(pool.submit(os.getpid)))
            await asyncio.Future()

    with forked(lambda say: asyncio.run(app(say))) as child:
        worker = int(child.hear())
        child.end_by(signal.SIGKILL)
        assert asyncio.run(present_once(kms_where))
        assert "zombie" not in Path(f"/proc/{worker}/status").read_text()


@every_driver
def test_a_child_keeps_nothing_and_may_touch_what_it_inherits(kms_where):
    async def app():
        async with open_device(kms_where) as closed:
            outliving = closed.create_buffer(64, 64).pixels
        async with open_device(kms_where) as device:
            pixels = device.create_buffer(64, 64).pixels
            pixels[:] = 7

            def worker(say):
                pixels[:] = outliving[:] = 9
                with pytest.raises(aiokms.IoctlError, match="forked child"):
                    device.create_buffer(64, 64)
                say(traces_of_a_card())

            with forked(worker) as child:
                assert (child.hear(), child.wait()) == ("[]", 0)
            assert len(traces_of_a_card()) >= 3
            assert (device.is_master, (pixels == 7).all()) == (True, True)

    asyncio.run(app())


@pytest.mark.parametrize("debugfs", [True, False])
def test_the_error_names_the_master(kms_where, debugfs, monkeypatch, tmp_path):
    async def rival(say):
        Path("/proc/self/comm").write_text("a rival 1")  # noqa: ASYNC240
        async with open_device(kms_where):
            say("master")
            await asyncio.Future()

    if not debugfs:
        monkeypatch.setattr(clients, "DEBUGFS", tmp_path)
    with forked(lambda say: asyncio.run(rival(say))) as child:
        assert child.hear() == "master"
        verb = "master is" if debugfs else "card is open in"
        with pytest.raises(aiokms.NotMasterError, match=rf"{verb} a rival 1 \(pid {child.pid}\)$"):
            asyncio.run(present_once(kms_where))
