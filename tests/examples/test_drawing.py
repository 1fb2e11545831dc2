"""The examples of drawing with other libraries, by their pixels."""

import importlib.util
import math
import re

import numpy as np
import pytest

import aiokms
from aiokms.testing import assert_screen, read_screen
from tests.support.desktop import needs
from tests.support.refresh import steps

pytestmark = pytest.mark.anyio
# Rows with padding, which shear a picture that ignores the pitch.
padded = pytest.mark.kms_virtual("330x240@60", pitch_alignment=256, record_pictures=True)
NIGHT, AMBER = (14, 17, 30), (255, 184, 64)


def at(picture, x, y):
    return tuple(picture[round(y), round(x)].tolist())


@padded
async def test_animation_glides_two_pixels_a_refresh(running, kms_card):
    async with running("animation.py") as frames:
        await frames(5)
        first, *_, last = flips = kms_card.flips[-4:]
    assert steps(flips) == [1, 1, 1]
    assert len(np.unique(first.picture.reshape(-1, 3), axis=0)) > 200
    assert_screen(last.picture, np.roll(first.picture, -6, axis=1), tolerance=1)


@padded
async def test_pillow_counts_down_a_step_a_second(run, kms_card):
    await run("draw_pillow.py")
    flips = kms_card.flips[-12:]
    assert steps(flips) == [60] * 11
    del flips[-1]  # The console.
    amber = np.array([(flip.picture == AMBER).all(axis=2).sum() for flip in flips])
    assert amber / amber[0] == pytest.approx(np.linspace(1, 0, 11), abs=0.02)
    half = flips[5].picture
    assert [at(half, x, 120) for x in (20, 165 - 84, 165 + 84)] == [NIGHT, (38, 44, 66), AMBER]
    assert len({flip.picture[80:160, 115:215].tobytes() for flip in flips}) == 11


@padded
async def test_cairo_turns_its_rings(running, kms_card):
    needs(importlib.util.find_spec("cairo"), "pycairo")
    async with running("draw_cairo.py") as frames:
        await frames(30)
        flips = kms_card.flips[-28::9]
    for flip in flips:
        for ring, color in {1: (255, 102, 102), 5: (153, 102, 255)}.items():
            start = flip.timestamp_ns / 1e9 / (ring + 1)
            on, off = (
                at(flip.picture, 165 + 19.2 * ring * math.cos(a), 120 + 19.2 * ring * math.sin(a))
                for a in (math.tau * (start + 0.02), math.tau * (start - 0.12))
            )
            assert (on, off) == (color, (12, 17, 30))


@padded
async def test_pygame_swings_its_balls(running, kms_card):
    async with running("draw_pygame.py") as frames:
        await frames(30)
        flips = kms_card.flips[-28::9]
    for flip in flips:
        assert at(flip.picture, 325, 235) == NIGHT
        rows, columns = np.nonzero((flip.picture == (255, 89, 89)).all(axis=2))
        swing = math.sin(math.tau * flip.timestamp_ns / 3e9)
        assert (columns.mean(), rows.mean()) == pytest.approx((330 / 16, 120 + 72 * swing), abs=2)


@pytest.mark.parametrize("example", ["draw_cairo.py", "draw_pygame.py"])
@pytest.mark.kms_virtual("320x240", prefer_shadow=True)
async def test_they_draw_into_the_very_buffer_that_is_shown(
    running, presenters, monkeypatch, example
):
    needs("cairo" not in example or importlib.util.find_spec("cairo"), "pycairo")
    views, memory = [], aiokms.Frame.memory.fget
    monkeypatch.setattr(
        aiokms.Frame, "memory", property(lambda f: views.append(f.pixels) or memory(f))
    )
    async with running(example) as frames:
        await frames(3)
    # A shadow would be the same memory at every frame.
    assert not np.shares_memory(views[0], views[1])
    assert np.shares_memory(views[0], views[2])


@pytest.mark.kms_virtual("640x480", pitch_alignment=1024)
async def test_the_snippet_of_the_drawing_page(kms_device, examples):
    needs(importlib.util.find_spec("cairo"), "pycairo")
    import cairo
    import pygame

    page = (examples.parent / "docs/drawing.md").read_text()
    (snippet,) = re.findall(r"```py\w*\n([^`]*create_for_data[^`]*)```", page)
    async with aiokms.Presenter(kms_device) as presenter:
        frame = await anext(presenter)
        names = {"cairo": cairo, "pygame": pygame, "frame": frame}
        exec(snippet, names)
        context = cairo.Context(names["target"])
        context.set_source_rgb(1, 0.4, 0)
        context.paint()
        names["target"].flush()
        names["canvas"].fill((0, 50, 250), (10, 20, 30, 40))
        await frame.present()
        expected = np.full((480, 640, 3), (255, 102, 0), np.uint8)
        expected[20:60, 10:40] = 0, 50, 250
        assert_screen(read_screen(presenter), expected)
