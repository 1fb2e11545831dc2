"""Nothing grows. These are short by default, and of full length under `make soak`."""

import ctypes
import gc
import os
import re
import sys
import threading
from contextlib import suppress
from pathlib import Path

import pytest

import aiokms
from aiokms import Presenter
from tests.support.cables import count_fds, pausing
from tests.support.pictures import RED, show
from tests.support.presenter import shorten_history
from tests.support.refresh import SMALL

pytestmark = [pytest.mark.anyio, pytest.mark.soak]

FULL = bool(os.environ.get("AIOKMS_TEST_SOAK"))
HISTORY = 16
PR_SET_THP_DISABLE = 41
# Caches and free lists come and go by this much. One object a frame or a cycle is far more.
SLACK = {"Python objects": 100, "resident KiB": 4096}
# What a kernel says when the host has been slow to run it.
SLOW_HOST = re.compile("vblank timer overrun|hrtimer: |clocksource|TSC|hogged CPU|sched: ")


@pytest.fixture(autouse=True)
def _small_pages():
    """Making huge pages of the heap, which the kernel does at any time, fills its holes."""
    prctl = ctypes.CDLL(None).prctl
    assert prctl(PR_SET_THP_DISABLE, *map(ctypes.c_ulong, (1, 0, 0, 0))) == 0
    yield
    prctl(PR_SET_THP_DISABLE, *map(ctypes.c_ulong, (0, 0, 0, 0)))


def count_blobs(device):
    found = 0
    for id in range(1, 128):  # The kernel hands out the lowest free id.
        with suppress(aiokms.IoctlError):
            found += bool(device.read_blob(id))
    return found


def census(device, card):
    gc.collect()
    (sys._clear_internal_caches if sys.version_info >= (3, 13) else sys._clear_type_cache)()
    gc.collect()  # Some garbage is freed only by a second pass.
    counts = {
        "Python objects": sys.getallocatedblocks(),
        "resident KiB": int(Path("/proc/self/statm").read_text().split()[1]) * 4,
        "fds": count_fds(),
        "threads": sum(each.name != "aiokms" for each in threading.enumerate()),
        "blobs": count_blobs(device),
    }
    if card is not None:
        allocated = card.allocated + card.leaked
        return counts | {"framebuffers": len(allocated.framebuffers), "GEM": len(allocated.buffers)}
    debugfs = Path("/sys/kernel/debug/dri") / str(os.minor(os.fstat(device.fileno()).st_rdev))
    with device.create_buffer(1, 1) as buffer:
        return counts | {
            "framebuffers": (debugfs / "framebuffer").read_text().count("framebuffer["),
            "GEM": buffer.handle - 1,
            "open files": len((debugfs / "clients").read_text().splitlines()) - 1,
            "mappings": Path("/proc/self/maps").read_text().count(device.path),
        }


@pytest.fixture
def kernel_warnings():
    """Gives what the kernel has logged at that level or worse, since the last call."""

    def read():
        records = []
        with suppress(BlockingIOError):
            while True:
                records.append(os.read(log, 8192).decode(errors="replace"))
        warnings = [each for each in records if int(each.split(",")[0]) <= 4]
        return [each for each in warnings if not SLOW_HOST.search(each)]

    log = os.open("/dev/kmsg", os.O_RDONLY | os.O_NONBLOCK)
    os.lseek(log, 0, os.SEEK_END)
    yield read
    os.close(log)


@pytest.fixture
def stays_flat(kms_device, capsys, caplog):
    async def check(what, work, warm_up, count, card=None):
        caplog.set_level("ERROR", "aiokms")  # pytest keeps every record.
        census(kms_device, card)
        await work(warm_up)
        before = census(kms_device, card)
        await work(count)
        after = census(kms_device, card)
        if FULL:
            with capsys.disabled():
                figures = (f"{name} {before[name]} -> {after[name]}" for name in before)
                print(f"\n{count:,} {what}: {', '.join(figures)}")
        grown = {name: after[name] - before[name] for name in before}
        assert not {name: by for name, by in grown.items() if by > SLACK.get(name, 0)}

    return check


def frames_of(presenter):
    async def present(count):
        before = presenter.stats.frames
        await presenter.run(lambda frame: frame.fill(RED, (0, 0, 8, 8)), frames=count)
        assert presenter.stats.frames == before + count

    shorten_history(presenter, HISTORY)
    return present


@pytest.mark.kms_virtual("64x48@60", history=HISTORY)
async def test_frames_on_the_virtual_card(kms_device, kms_card, stays_flat):
    count = 1_000_000 if FULL else 1000
    warm_up = 1400  # Python shares integers up to 1024, and then the backlog must turn over.
    async with Presenter(kms_device) as presenter, presenter.crtc.flips():
        await stays_flat("frames", frames_of(presenter), warm_up, count, kms_card)
    assert presenter.stats.frames == warm_up + count


@pytest.mark.kms_virtual("64x48@60", history=HISTORY)
async def test_troubles_on_the_virtual_card(kms_device, kms_card, stays_flat):
    async def troubles(count):
        for turn in range(count):
            async with pausing(presenter, "unplugged"):
                kms_card.unplug()
            async with pausing(presenter, None):
                kms_card.plug(modes=("80x60@50", "64x48@60")[turn % 2])
            async with pausing(presenter, "not master", None):
                kms_device.drop_master()
                kms_device.set_master()
            kms_card.drop_event()
            with pytest.raises(aiokms.FlipTimeoutError):
                await show(presenter)
            await show(presenter)

    async with Presenter(kms_device) as presenter:
        shorten_history(presenter, HISTORY)
        # Counters outgrow Python's shared integers for some hundreds of rounds.
        warm_up, count = (400, 2000) if FULL else (20, 10)
        await stays_flat("rounds of trouble", troubles, warm_up, count, kms_card)


@pytest.mark.kms_kernel
async def test_frames_on_a_real_driver(kms_device, stays_flat, kernel_warnings):
    async with Presenter(kms_device, mode=SMALL) as presenter:
        await stays_flat("frames", frames_of(presenter), 30, 10_000 if FULL else 60)
    assert not kernel_warnings()


@pytest.mark.kms_kernel
async def test_opening_and_closing_a_real_driver(kms_device, stays_flat, kernel_warnings):
    async def cycles(count):
        for _ in range(count):
            async with (
                aiokms.open_device(kms_device.path) as device,
                Presenter(device, mode=SMALL) as presenter,
            ):
                await show(presenter, RED)

    kms_device.drop_master()
    await stays_flat("open and close cycles", cycles, *((20, 200) if FULL else (1, 2)))
    assert not kernel_warnings()
