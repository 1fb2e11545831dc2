"""`kms_program`, on programs that we did not write."""

import json
import os
import shutil
import signal
import sys

import anyio
import numpy as np
import pytest

from aiokms.testing import KernelCrcs, assert_screen, expected_crc, read_screen, record_flips
from tests.support.desktop import needs

pytestmark = [pytest.mark.anyio, pytest.mark.kms_kernel]

MODETEST = "modetest", "-M", "vkms", "-s", "Virtual-1:640x480"


async def until(flips, count):
    while len(flips) < count:  # noqa: ASYNC110 - a list tells nobody that it grew
        await anyio.sleep(0.05)


async def test_the_picture_of_modetest_is_the_one_that_the_kernel_scans_out(kms_program):
    needs(shutil.which("modetest"), "modetest")
    await kms_program.start(*MODETEST)
    picture, crtc = read_screen(kms_program.device), kms_program.device.crtcs[0]
    assert picture.shape == (480, 640, 3)
    async with KernelCrcs(crtc) as crcs:
        assert (await crcs.at(crtc.last_vblank().sequence + 2)).value == expected_crc(picture)
    kms_program.process.stdin.write(b"\n")
    assert await kms_program.wait() == 0


@pytest.mark.timing
async def test_modetest_flips_at_every_refresh(kms_program):
    needs(shutil.which("modetest"), "modetest")
    await kms_program.start(*MODETEST, "-v")
    with record_flips(kms_program.device) as flips:
        await until(flips, 30)
    assert set(np.diff([flip.sequence for flip in flips])) == {1}
    command = [sys.executable, "-m", "aiokms", "watch", "--flips", "--json", "--count=1"]
    report = json.loads((await anyio.run_process(command)).stdout)
    assert (report["connector"], report["dropped"], report["unseen"]) == ("Virtual-1", 0, 0)
    assert report["rate"] == pytest.approx(kms_program.device.crtcs[0].mode.refresh, abs=2)
    assert await kms_program.stop() == -signal.SIGTERM


@pytest.mark.skipif(
    os.uname().release.startswith("6.1."), reason="kmscube cannot set a mode on this kernel's vkms"
)
async def test_kmscube_turns(kms_program):
    needs(shutil.which("kmscube"), "kmscube")
    device, mesa = kms_program.device, {"GALLIUM_DRIVER": "softpipe"}  # It starts sooner.
    await kms_program.start("kmscube", "-D", device.path, "-v", "640x480", env=mesa, timeout=100)
    with record_flips(device, pictures=True) as flips:
        await until(flips, 2)
    first, second = (flip.picture for flip in flips[:2])
    assert_screen(first[:20], (128, 128, 128), tolerance=1)
    assert np.ptp(first[240, 320]) > 30
    assert not np.array_equal(first, second)


async def test_mpv_plays(kms_program):
    needs(shutil.which("mpv"), "mpv")
    film = "av://lavfi:color=c=0x2040c0:s=640x480:r=5,format=bgr0"
    options = "--no-config", "--load-scripts=no", "--osc=no", "--ytdl=no", "--framedrop=no"
    display = "--vo=drm", f"--drm-device={kms_program.device.path}", "--drm-mode=640x480"
    await kms_program.start("mpv", *options, *display, film, timeout=100)
    assert_screen(kms_program.device, (0x20, 0x40, 0xC0), tolerance=2)
    with record_flips(kms_program.device) as flips:
        await until(flips, 3)
    assert flips[0].sequence < flips[2].sequence


async def test_a_program_that_fails_is_reported_with_what_it_said(kms_program):
    with pytest.raises(AssertionError, match=r"status 3 before it showed.*\nIts stderr:\nno GPU"):
        await kms_program.start("sh", "-c", "echo no GPU >&2; exit 3")
    with pytest.raises(AssertionError, match=r"`sleep 600` showed no picture .* within 0.1 s"):
        await kms_program.start("sleep", "600", timeout=0.1)
    assert kms_program.process.returncode == -signal.SIGTERM

    needs(shutil.which("modetest"), "modetest")
    await kms_program.start(*MODETEST)
    kms_program.process.kill()
    await anyio.to_thread.run_sync(kms_program.process.wait)
    with pytest.raises(AssertionError, match=r"signal 9 \(Killed\) before the test did"):
        await kms_program.stop()
