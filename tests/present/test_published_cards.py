"""The presenter's main duties, on cards that people have published. They bring their own modes."""

import os
from pathlib import Path

import numpy as np
import pytest

import aiokms
from aiokms import Presenter, VirtualCard
from tests.support.cables import pausing
from tests.support.pictures import BLUE, GREEN, RED, noise, plain, show
from tests.support.refresh import MS, steps

FOLDER = os.environ.get("AIOKMS_TEST_CARDS")
PATHS = sorted(Path(FOLDER).glob("*.*.txt")) if FOLDER else []

pytestmark = [
    pytest.mark.anyio,
    pytest.mark.parametrize("anyio_backend", ["asyncio"]),
    pytest.mark.skipif(not PATHS, reason="AIOKMS_TEST_CARDS names no folder of published cards"),
]


@pytest.fixture(params=PATHS or [None], ids=lambda path: path and path.name)
def card(request):
    card = VirtualCard.from_dump(request.param, time="auto")
    yield card
    assert not card.leaked
    assert not card.glitches


@pytest.fixture(params=["atomic", "legacy"])
async def start(request, card):
    async with aiokms.open_device(card, atomic=request.param == "atomic") as device:
        name = next(each.name for each in device.connectors if each.modes)
        console = card.screen(name)
        yield lambda **options: Presenter(device, connector=name, **options)
        assert not card.allocated
        assert np.array_equal(card.screen(name), console)


def seen(card, presenter):
    return np.rot90(card.screen(presenter.connector.name), -presenter.rotation // 90)


async def test_pacing(start):
    for options, step in ({"buffers": 3}, 1), ({"every": 2}, 2), ({"pacing": "low-latency"}, 1):
        async with start(**options) as presenter:
            frames = []
            await presenter.run(frames.append, frames=5)
        flips = [each.flip for each in presenter.stats.recent]
        assert steps(flips) == [step] * 4
        assert flips[-1].timestamp_ns == pytest.approx(frames[-1].time_ns, abs=MS / 10)


async def test_a_turned_picture_with_damage_and_layers(start, card):
    async with start(rotation=90) as presenter:
        await show(presenter, expected := noise(*presenter.size))
        for index, kind in enumerate(["overlay", "overlay", "cursor"]):
            layer = presenter.add_layer(kind)
            layer.show(plain(32, 32, RED))
            layer.position = (index * 40, 8)
        frame = await anext(presenter)
        frame.fill(GREEN, (0, 44, 8, 8))
        await frame.present(damage=[(0, 44, 8, 8)])
        layer.position = (100, 8)
        await presenter.update()
        expected[44:52, :8] = GREEN
        for x in 0, 40, 100:
            expected[8:40, x : x + 32] = RED
        assert np.array_equal(seen(card, presenter), expected)


async def test_the_picture_lives_through_troubles(start, card):
    async with start() as presenter:
        await show(presenter, BLUE)
        name = presenter.connector.name
        async with pausing(presenter, "unplugged"):
            card.unplug(name)
        async with pausing(presenter, None):
            card.plug(name)
        await presenter.sleep()
        await presenter.wake()
        assert (seen(card, presenter) == BLUE).all()
        card.drop_event()
        with pytest.raises(aiokms.FlipTimeoutError):
            await show(presenter, RED)
        await show(presenter, GREEN)
        assert (seen(card, presenter) == GREEN).all()
