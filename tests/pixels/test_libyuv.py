"""libyuv beside numpy, and what happens where it is missing or cannot be trusted."""

import ctypes
from unittest import mock

import numpy as np
import pytest

from aiokms.pixels import Surface, YuvImage
from aiokms.pixels.encoding import matrix_of
from aiokms.pixels.ops import binding, libyuv
from tests.pixels.reference import ENCODINGS, assert_close, noise, surface_of, yuv_planes

pytestmark = [
    pytest.mark.skipif(not binding.load(), reason="libyuv is not installed"),
    pytest.mark.guest("armhf", "arm64", also=True),
]


def scene():
    """One picture from each kind of work."""
    rgba, planes = noise(40, 70, 4), yuv_planes("NV12", 70, 40)[0]
    blits = [
        *((rgba[..., :count].copy(), {}) for count in (1, 3, 4)),
        (rgba, {"blend": True}),
        (rgba, {"blend": True, "alpha": 0.6}),
        (rgba, {"alpha": 0.3}),
        (rgba, {"size": (93, 17)}),
        *(
            (YuvImage("NV12", planes, encoding=encoding, full_range=full_range), {})
            for encoding in ENCODINGS
            for full_range in (False, True)
        ),
    ]
    pictures = []
    for image, options in blits:
        surface = surface_of(noise(40, 70, 3, seed=1))
        surface.blit(image, **options)
        pictures.append(surface.to_rgb())
    turned = Surface.allocate("XRGB8888", 40, 70)
    turned.copy_from(surface_of(rgba), rotation=90)
    return np.array(
        [*pictures, turned.to_rgb().swapaxes(0, 1), surface_of(rgba, "RGB565").to_rgb()]
    )


def test_numpy_is_within_two_levels():
    tuned = scene()
    with mock.patch.object(binding, "load", dict):
        assert_close(scene(), tuned, 2)


def test_flat_colours_and_opaque_pixels_are_exact():
    image = noise(9, 70, 4)
    image[..., 3] = np.resize([0, 255, 99], 70)
    for size in None, (70, 20):
        image[...] = image[0]
        surface = surface_of(np.full((9, 70, 3), 255))
        surface.blit(image, blend=True, size=size)
        assert (surface.to_rgb()[:, 0::3] == 255).all()
        np.testing.assert_array_equal(surface.to_rgb()[:, 1::3], image[:, 1::3, :3])


@pytest.mark.parametrize("options", [{}, {"size": (91, 13), "alpha": 0.7}])
def test_the_ragged_ends_of_rows_get_the_same_pixels(options):
    for image in noise(20, 70, 4), YuvImage("YUYV", yuv_planes("YUYV", 70, 20)[0]):
        whole, part = (surface_of(np.full((9, width, 3), 200)) for width in (64, 13))
        whole.blit(image, blend=True, **options)
        part.blit(image, (-5, 0), blend=True, **options)
        np.testing.assert_array_equal(part.to_rgb(), whole.to_rgb()[:, 5:18])


def test_any_one_function_may_be_missing():
    expected, functions = scene(), binding.load()
    for missing in functions:
        rest = {name: function for name, function in functions.items() if name != missing}
        with mock.patch.object(binding, "load", return_value=rest):
            assert_close(scene(), expected, 2)


def test_the_library_may_be_missing_or_bare():
    with mock.patch.object(ctypes, "CDLL", side_effect=OSError):
        assert binding.load.__wrapped__() == {}
    with mock.patch.object(ctypes, "CDLL", return_value=ctypes.CDLL("libm.so.6")):
        assert binding.load.__wrapped__() == {}


@pytest.mark.parametrize("full_range", [False, True])
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_libyuv_takes_our_matrices(encoding, full_range):
    out, plane = np.empty((2, 2, 4), np.uint8), noise(2, 2, 1)
    assert libyuv.yuv_to_bgra(out, plane, plane, plane, (1, 1), matrix_of(encoding, full_range))


@pytest.mark.parametrize(
    "array",
    [
        noise(3, 4, 4),
        noise(4, 4, 3),
        noise(4, 8, 4)[:, ::2],
        noise(4, 4, 4)[..., ::-1],
        np.broadcast_to(noise(1, 1, 4), (4, 4, 4)),
        np.zeros((4, 4, 4), np.uint16),
        np.lib.stride_tricks.as_strided(noise(4, 4, 4), strides=(1 << 29, 4, 1)),
    ],
)
def test_an_array_without_the_bytes_of_a_call_is_kept_from_libyuv(array):
    good = noise(4, 4, 4)
    assert libyuv.mix(good.copy(), good, good, 9)
    assert not libyuv.mix(good.copy(), good, array, 9)
    assert not libyuv.mix(array, good, good, 9)


@pytest.mark.parametrize(("start", "step"), [(-1, 1 << 16), (0, -1), (3 << 16, 0), (0, 3 << 16)])
def test_rows_outside_the_source_are_kept_from_libyuv(start, step):
    assert libyuv.stretch(noise(2, 4, 4), noise(4, 4, 4), 0, 1 << 16)
    assert not libyuv.stretch(noise(2, 4, 4), noise(4, 4, 4), start, step)


def test_read_only_memory_is_kept_from_libyuv():
    out = np.frombuffer(bytes(64), np.uint8).reshape(4, 4, 4)
    assert not libyuv.transpose(out, noise(4, 4, 4))
