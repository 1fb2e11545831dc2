"""Pictures in which a misplaced row, column or channel shows."""

import numpy as np

from aiokms import YuvImage
from aiokms.pixels.catalog import SPECS

RED, GREEN, BLUE, BLACK = (255, 0, 0), (0, 255, 0), (0, 0, 255), (0, 0, 0)


def noise(width, height, channels=3, seed=0):
    return np.random.default_rng(seed).integers(0, 256, (height, width, channels), np.uint8)


def plain(width, height, color):
    return np.tile(np.array(color, np.uint8), (height, width, 1))


async def show(presenter, picture=BLACK, **options):
    """Present one frame of a colour or an array."""
    frame = await anext(presenter)
    (frame.fill if isinstance(picture, tuple) else frame.blit)(picture)
    return await frame.present(**options)


def video(format, width, height, *, seed=0, flat=False, **color):
    """A `YuvImage` of noise, or of one colour."""
    rng, spec = np.random.default_rng(seed), SPECS[format]
    planes = []
    for plane in spec.planes:
        shape = (*plane.shape(width, height), plane.channels)[: 2 + (plane.channels > 1)]
        planes.append(rng.integers(16, 236, shape, np.uint8))
        if flat:
            planes[-1][...] = planes[-1][0, 0]
    return YuvImage(format, planes, **color)
