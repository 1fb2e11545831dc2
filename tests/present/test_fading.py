"""A fade made of updates, which takes the shortcut for moves while it stays a fade."""

import numpy as np
import pytest

import aiokms
from tests.support.pictures import BLUE, RED, plain

pytestmark = pytest.mark.anyio


@pytest.mark.parametrize("overlays", [0, 1, 2])
async def test_every_level_shows_while_another_layer_moves(overlays):
    card = aiokms.VirtualCard("160x90", time="auto", overlays=overlays, cursor=False)
    async with aiokms.open_device(card) as device, aiokms.Presenter(device) as presenter:
        await presenter.show(plain(160, 90, BLUE))
        fading, moving = presenter.add_layer(), presenter.add_layer()
        fading.show(plain(160, 40, RED))
        moving.show(plain(10, 10, RED))
        for x, alpha in enumerate([0.2, 0.4, 0.6, 1, 0.8, 0.999999, 0.5, 0.3, 0, 0.1, 0.7]):
            fading.alpha, moving.position = alpha, (x, 60)
            await presenter.update()
            expected = plain(160, 90, BLUE)
            expected[:40] = round(255 * alpha), 0, round(255 * (1 - alpha))
            expected[60:70, x : x + 10] = RED
            np.testing.assert_allclose(card.screen(), expected, atol=2)
        assert sum(each.plane is not None for each in (fading, moving)) == overlays
