import numpy as np
import pytest

from aiokms.pixels import Layer, Surface, draw
from aiokms.pixels.sheets import Sheet, draw_over


def noisy(format, seed):
    surface = Surface.allocate(format, 40, 30)
    pixels = np.random.default_rng(seed).integers(0, 256, (30, 40, 4), np.uint8)
    pixels[:5, :, 3], pixels[-5:, :, 3] = 0, 255
    surface.blit(pixels, premultiply=format == "ARGB8888")
    return surface


@pytest.mark.parametrize("format", ["XRGB8888", "ARGB8888", "RGB565"])
@pytest.mark.parametrize("alpha", [0.001, 0.4, 0.9999, 1])
@pytest.mark.parametrize("size", [(40, 30), (55, 47)])
def test_one_pass_gives_the_pixels_of_two(format, alpha, size):
    below = Layer(noisy("XRGB8888", 1), (0, 0, 40, 30), (-2, -1, *size))
    top = Layer(noisy(format, 2), (0, 0, 40, 30), (3, 2, *size), alpha)
    once, twice, area = noisy("XRGB8888", 3), noisy("XRGB8888", 3), (4, 3, 33, 26)
    draw_over(once, Sheet.of(below), Sheet.of(top), area)
    draw(twice, below, area)
    draw(twice, top, area)
    np.testing.assert_array_equal(once.to_rgb(), twice.to_rgb())
