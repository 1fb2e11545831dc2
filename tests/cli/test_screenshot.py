import os

import numpy as np
import pytest
from anyio import to_thread

from aiokms import VirtualDisplay
from aiokms.pixels import read_image
from tests.support.kms import HEIGHT, WIDTH, every_driver, lit
from tests.support.pictures import noise


@every_driver
@pytest.mark.kms_kernel
@pytest.mark.anyio
async def test_it_saves_what_another_program_shows(aiokms, real, kms_device, kms_where):
    picture = noise(WIDTH, HEIGHT)
    async with lit(kms_device, kms_where) as output:
        await output.crtc.page_flip(await output.framebuffer(picture))
        line = f"screenshot a.png {real} --connector {output.connector}"
        assert (await to_thread.run_sync(aiokms, line)).output == ""
        assert kms_device.is_master
    assert np.array_equal(read_image("a.png"), picture)


def test_where_it_cannot_see_it_says_why_and_writes_nothing(aiokms, make_card):
    make_card("64x48", VirtualDisplay("64x48", lit=False))
    line = "screenshot a.png --device virtual"
    assert "only root" in aiokms(line).complaint
    assert "Virtual-2 is off" in aiokms(f"{line} --connector Virtual-2").complaint
    assert "cannot write" in aiokms("screenshot no/a.png --device virtual").complaint
    assert os.listdir() == []
