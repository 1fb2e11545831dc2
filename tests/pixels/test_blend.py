import numpy as np
import pytest

from aiokms.pixels import Surface
from tests.pixels.reference import RGB_FORMATS, STRIDINGS, Canvas, assert_close, noise, surface_of

pytestmark = pytest.mark.usefixtures("library")


def sprite(height=12, width=37):
    """Noise with clear and opaque pixels: alone, in columns and in rows."""
    image = noise(height, width, 4, seed=2)
    image[..., 3] = (image[..., 3] * 2.0 - 128).clip(0, 255)
    image[:, :2, 3], image[:, 2:5, 3], image[:4, :, 3], image[-4:, :, 3] = 0, 255, 0, 255
    return image


def over(below, image, blend=True, alpha=1.0):
    """The exact RGBA, where that of `below` is premultiplied."""
    cover = alpha * (image[..., 3:] / 255 if blend else 1)
    return np.dstack([image[..., :3], np.full(image.shape[:2], 255)]) * cover + below * (1 - cover)


@pytest.mark.parametrize(("blend", "alpha"), [(True, 1), (True, 0.4), (False, 0.7)])
def test_blending_into_every_format(blend, alpha):
    image = sprite()
    for format in RGB_FORMATS:
        surface = Canvas(format, 37, 12, padding=8).surface
        exact = over(surface.to_rgba(), image, blend, alpha)
        surface.blit(image, blend=blend, alpha=alpha)
        least, most = (
            surface_of((exact + error).round().clip(0, 255), format) for error in (-2, 2)
        )
        got = surface.to_rgba()
        assert (least.to_rgba() <= got).all(), format
        assert (got <= most.to_rgba()).all(), format


@pytest.mark.parametrize("format", ["XRGB8888", "ARGB8888", "RGB565", "XRGB2101010"])
def test_clear_pixels_change_nothing_and_opaque_ones_are_exact(format):
    image, surface = sprite(), Canvas(format, 37, 12).surface
    before = Canvas(format, 37, 12).surface
    surface.blit(image, blend=True)
    clear, opaque = image[..., 3] == 0, image[..., 3] == 255
    np.testing.assert_array_equal(surface.to_rgba()[clear], before.to_rgba()[clear])
    np.testing.assert_array_equal(
        surface.to_rgba()[opaque], surface_of(image, format).to_rgba()[opaque]
    )
    if format == "XRGB2101010":
        np.testing.assert_array_equal(surface.pixels[clear], before.pixels[clear])


@pytest.mark.parametrize("striding", STRIDINGS)
@pytest.mark.parametrize("order", ["RGBA", "BGRA"])
def test_any_strides_blend_alike(striding, order):
    image = STRIDINGS[striding](sprite())
    got, expected = (surface_of(noise(40, 40, 3)) for _ in range(2))
    got.blit(image, order=order, blend=True)
    expected.blit(image[..., [order.index(name) for name in "RGBA"]].copy(), blend=True)
    np.testing.assert_array_equal(got.to_rgb(), expected.to_rgb())


def test_a_fade_runs_from_one_picture_to_the_other():
    first, second = noise(9, 41, 3), noise(9, 41, 3, seed=1)
    for alpha in np.linspace(0, 1, 21):
        surface = surface_of(first)
        surface.blit(second, alpha=alpha)
        assert_close(
            surface.to_rgb(), first * (1 - alpha) + second * alpha, 1 if 0 < alpha < 1 else 0
        )


@pytest.mark.parametrize(("channels", "order"), [(1, None), (3, None), (4, "RGBX")])
def test_an_image_without_alpha_is_opaque(channels, order):
    image, surface = noise(4, 4, channels), Surface.allocate("ARGB8888", 4, 4)
    surface.blit(image, order=order, blend=True)
    assert (surface.to_rgba()[..., 3] == 255).all()
    np.testing.assert_array_equal(surface.to_rgb()[..., 0], image[..., 0])


@pytest.mark.parametrize("options", [{"blend": True}, {"alpha": 0.4}])
def test_a_large_tint_in_the_frames_own_order_blends_like_any_other(options):
    image = noise(300, 1000, 4).clip(1, 254)
    got, expected = (surface_of(noise(300, 1000, 3, seed=1)) for _ in range(2))
    got.blit(image, (1, 1), order="BGRA", **options)
    expected.blit(image[..., [2, 1, 0, 3]], (1, 1), **options)
    np.testing.assert_array_equal(got.to_rgb(), expected.to_rgb())


def test_a_surface_can_be_blended_over_itself():
    image = noise(30, 30, 4)
    got, expected = surface_of(image, "ARGB8888"), surface_of(image, "ARGB8888")
    got.blit(got.pixels, (1, 2), order="BGRA", blend=True)
    expected.blit(image, (1, 2), blend=True)
    np.testing.assert_array_equal(got.pixels, expected.pixels)
