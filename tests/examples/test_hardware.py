"""The example that needs a real kernel, and Mesa."""

import ctypes.util
import os

import anyio
import numpy as np
import pytest

import aiokms
from aiokms.testing import KernelCrcs, expected_crc, record_flips
from tests.support.desktop import needs

pytestmark = [pytest.mark.anyio, pytest.mark.kms_kernel]


@pytest.fixture
def small_mode(presenters, monkeypatch):
    """An emulated CPU draws every pixel."""
    watched = aiokms.Presenter
    monkeypatch.setattr(aiokms, "Presenter", lambda *a, **k: watched(*a, **k, mode="640x480"))


@pytest.mark.usefixtures("small_mode")
async def test_the_cube_turns_in_gbm_buffers(running, presenters, kms_device, monkeypatch):
    if os.uname().release.startswith("6.1."):
        pytest.skip("Mesa is slow to start under emulation, so one kernel has to do")
    needs(ctypes.util.find_library("gbm") and ctypes.util.find_library("EGL"), "Mesa")
    # The interpreter: compiling shaders with LLVM would take longer than drawing these frames.
    monkeypatch.setenv("GALLIUM_DRIVER", "softpipe")
    monkeypatch.setenv("GBM_ALWAYS_SOFTWARE", "1")
    monkeypatch.setenv("PYOPENGL_PLATFORM", "egl")
    shown, present = [], aiokms.Frame.present

    async def present_four(frame, *, framebuffer):
        shown.append(framebuffer)
        flip = await present(frame, framebuffer=framebuffer)
        if len(shown) == 4:
            await anyio.sleep_forever()
        return flip

    monkeypatch.setattr(aiokms.Frame, "present", present_four)
    with record_flips(kms_device, pictures=True) as flips:
        async with running("gl_cube.py") as frames:
            await frames(4)
            first, last = flips[-4].picture, flips[-1].picture
            assert presenters[0].crtc.framebuffer_id == shown[-1].id
            async with KernelCrcs(presenters[0].crtc) as crcs:
                assert (await anext(crcs)).value == expected_crc(last)

    assert 2 <= len(set(shown)) < 4
    assert not any(isinstance(each.buffers[0], aiokms.DumbBuffer) for each in shown)
    assert not np.array_equal(first, last)
    for picture in first, last:
        assert tuple(picture[0, 0]) == (13, 18, 31)
        assert 0.1 < (picture != picture[0, 0]).any(axis=2).mean() < 0.4
        # Green is height, and the top face is the one in view.
        assert picture[140, 320, 1] == 255 > picture[340, 320, 1] > 31
