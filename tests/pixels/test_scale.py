import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aiokms.pixels import Surface, YuvImage
from tests.pixels.reference import assert_close, noise, surface_of, yuv_planes

pytestmark = pytest.mark.usefixtures("library")

sides = st.integers(1, 40)
sizes = st.tuples(sides, sides)


def resized(image, size, **options):
    surface = Surface.allocate("ARGB8888", *size)
    surface.blit(image, size=size, **options)
    return surface.to_rgba()


@settings(max_examples=40, deadline=None)
@given(old=sizes, more=st.tuples(st.integers(0, 40), st.integers(0, 40)))
def test_enlarging_gives_pillows_bilinear(old, more):
    pillow = pytest.importorskip("PIL.Image")
    image, size = noise(old[1], old[0], 3), (old[0] + more[0], old[1] + more[1])
    expected = pillow.fromarray(image).resize(size, pillow.Resampling.BILINEAR)
    assert_close(resized(image, size)[..., :3], np.asarray(expected), 3)


@settings(max_examples=40, deadline=None)
@given(old=sizes, new=sizes, color=st.sampled_from([(255, 255, 255, 255), (1, 128, 129, 254)]))
def test_a_flat_colour_stays_exactly_as_it_is(old, new, color):
    assert (resized(np.full((old[1], old[0], 4), color, np.uint8), new) == color).all()


@pytest.mark.parametrize("side", [63, 47, 40, 30, 24, 17, 7, 3])
def test_shrinking_turns_fine_stripes_grey(side):
    stripes = np.zeros((120, 120), np.uint8)
    stripes[::2] = 255
    for image in stripes, stripes.T:
        # The outermost pixels lean to the outermost stripes, which are repeated beyond the edge.
        assert_close(resized(image, (side, side))[1:-1, 1:-1, :3], 127.5, 32)


@pytest.mark.parametrize("side", [5, 8, 13])
def test_shrinking_loses_no_thin_line(side):
    for position in range(40):
        image = np.zeros((1, 40), np.uint8)
        image[:, position] = 255
        assert resized(image, (side, 1))[0, :, 0].sum() == pytest.approx(255 * side / 40, rel=0.3)


def test_a_long_picture_does_not_drift():
    image = np.tile(np.repeat(np.array([0, 255], np.uint8), 50), (1, 1000))
    surface = Surface.allocate("XRGB8888", 6, 1)
    surface.blit(image, (3 - 3 * 99_950, 0), size=(300_000, 1))
    assert_close(surface.to_rgb()[0, :, 0], [0, 0, 85, 170, 255, 255], 8)


def test_nothing_outside_the_source_shows():
    image = np.full((9, 9, 3), 255, np.uint8)
    image[3:6, 2:7] = noise(3, 5, 3)
    for size in (5, 3), (17, 11), (2, 2):
        np.testing.assert_array_equal(
            resized(image, size, source=(2, 3, 5, 3)), resized(image[3:6, 2:7].copy(), size)
        )


def test_the_colour_of_clear_pixels_does_not_spread():
    surface = Surface.allocate("XRGB8888", 16, 1)
    surface.blit(np.array([[(255, 0, 0, 255), (0, 255, 0, 0)]], np.uint8), size=(16, 1), blend=True)
    red, green, _ = surface.to_rgb()[0].T
    assert (red[0], red[-1], green.max()) == (255, 0, 0)


@pytest.mark.parametrize("options", [{"size": (0, 3)}, {"source": (1, 1, 0, 1), "size": (3, 3)}])
def test_an_empty_size_or_source_draws_nothing(options):
    surface = Surface.allocate("XRGB8888", 4, 4)
    surface.blit(noise(4, 4, 3), **options)
    assert not surface.pixels.any()


@settings(max_examples=80, deadline=None)
@given(
    format=st.sampled_from(["XRGB8888", "ARGB8888", "RGB565"]),
    video=st.booleans(),
    old=sizes,
    size=st.none() | sizes,
    window=st.tuples(st.integers(0, 20), st.integers(0, 20), sides, sides),
    blend=st.booleans(),
    alpha=st.sampled_from([1, 0.6]),
)
def test_clipping_changes_no_pixel(format, video, old, size, window, blend, alpha):
    image = YuvImage("YUV420", yuv_planes("YUV420", *old)[0]) if video else noise(*old[::-1], 4)
    x, y, width, height = window
    background, part = noise(60, 60, 4, seed=3), np.s_[y : y + height, x : x + width]
    whole, clipped = surface_of(background, format), surface_of(background[part], format)
    whole.blit(image, size=size, blend=blend, alpha=alpha)
    clipped.blit(image, (-x, -y), size=size, blend=blend, alpha=alpha)
    np.testing.assert_array_equal(clipped.to_rgba(), whole.to_rgba()[part])
