"""The camera example, on the kernel's vivid driver."""

from pathlib import Path

import numpy as np
import pytest

import aiokms
from aiokms.testing import record_flips
from tests.support.cables import in_a_guest

pytestmark = [pytest.mark.anyio, pytest.mark.kms_kernel, in_a_guest]
# vivid's first pattern: white, yellow, cyan, green, magenta, red, blue and black, at 75%.
BARS = 191 * np.array(
    [(1, 1, 1), (1, 1, 0), (0, 1, 1), (0, 1, 0), (1, 0, 1), (1, 0, 0), (0, 0, 1), (0, 0, 0)]
)


@pytest.mark.skipif(not Path("/sys/module/vivid").exists(), reason="this guest has no camera")
@pytest.mark.guest("latest", also=True)
async def test_a_plane_shows_the_buffers_that_the_camera_wrote(
    running, presenters, kms_device, monkeypatch
):
    watched, show, shown = aiokms.Presenter, aiokms.Layer.show, []

    def note_and_show(layer, picture):
        shown.append((layer, picture))
        show(layer, picture)

    monkeypatch.setattr(aiokms, "Presenter", lambda device: watched(device, mode="640x480"))
    monkeypatch.setattr(aiokms.Layer, "show", note_and_show)
    async with kms_device.events() as events, running("camera.py"):
        with record_flips(kms_device, pictures=True) as flips:
            while len(shown) < 7:  # Each buffer has then gone back to the camera.
                await anext(events)
        ids = {picture.id for _, picture in shown}
        assert shown[0][0].plane.framebuffer_id in ids
        screen = await presenters[0].screenshot()

    assert len(ids) == 4
    np.testing.assert_allclose(screen[400, 40::80], BARS, atol=4)
    assert not screen[:60].any()
    assert not screen[420:].any()
    # vivid writes the time into each picture.
    assert len({flip.picture.tobytes() for flip in flips}) >= 6
