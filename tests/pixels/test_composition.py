from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aiokms.errors import InvalidArgumentError
from aiokms.pixels import Layer, Surface, compose
from tests.pixels.reference import noise


def layer_of(image, format="ARGB8888", at=(0, 0), **options):
    image = np.array(image, np.uint8)
    size = image.shape[1::-1]
    surface = Surface.allocate(format, *size)
    surface.blit(image)
    return Layer(surface, (0, 0, *size), (*at, *size), **options)


def test_no_layers_are_black():
    assert compose(2, 1, []).tolist() == [[[0, 0, 0], [0, 0, 0]]]


@pytest.mark.parametrize("format", ["XRGB8888", "ARGB8888", "RGB565", "ARGB2101010"])
@pytest.mark.parametrize("blend", ["premultiplied", "coverage", "none"])
def test_one_layer_alone_looks_as_it_does_over_a_black_one(format, blend):
    top = layer_of(noise(5, 7, 4), format, blend=blend)
    black = layer_of(np.zeros((5, 7, 3)))
    np.testing.assert_array_equal(compose(7, 5, [top]), compose(7, 5, [black, top]))


@settings(deadline=None)
@given(
    below=st.integers(0, 255),
    color_and_alpha=st.lists(st.integers(0, 255), min_size=2, max_size=2).map(sorted),
    plane=st.floats(0, 1),
    blend=st.sampled_from(["premultiplied", "coverage", "none"]),
)
def test_blending_follows_the_kms_equations(below, color_and_alpha, plane, blend):
    color, alpha = color_and_alpha
    top = layer_of([[[color, color, color, alpha]]], alpha=plane, blend=blend)
    cover = plane if blend == "none" else plane * alpha / 255
    exact = color * (cover if blend == "coverage" else plane) + below * (1 - cover)
    np.testing.assert_allclose(compose(1, 1, [layer_of([[below]]), top]), exact, atol=0.51)


def test_layers_are_cropped_scaled_and_clipped():
    layer = layer_of([[9, 9, 9], [9, 1, 2], [9, 3, 4]])
    layer = replace(layer, source=(1, 1, 2, 2), destination=(-1, 1, 4, 4))
    away = replace(layer, destination=(4, 0, 2, 2))
    picture = compose(4, 4, [layer, away])[..., 0]
    assert picture.tolist() == [[0, 0, 0, 0], [1, 2, 2, 0], [1, 2, 2, 0], [3, 4, 4, 0]]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"rotation": 90}, [[2, 4], [1, 3]]),
        ({"rotation": 180}, [[4, 3], [2, 1]]),
        ({"reflect_x": True}, [[2, 1], [4, 3]]),
        ({"reflect_y": True}, [[3, 4], [1, 2]]),
        ({"reflect_x": True, "rotation": 90}, [[1, 3], [2, 4]]),
    ],
)
def test_reflection_comes_before_rotation(options, expected):
    assert compose(2, 2, [layer_of([[1, 2], [3, 4]], **options)])[..., 0].tolist() == expected


@pytest.mark.parametrize("format", ["NV12", "P010", "P016", "P210"])
@pytest.mark.parametrize("screen", [2, 3])
@pytest.mark.parametrize(
    ("encoding", "full_range", "red"),
    [
        ("bt601", False, (81, 90, 240)),
        ("bt601", True, (76, 85, 255)),
        ("bt709", False, (63, 102, 240)),
        ("bt709", True, (54, 99, 255)),
        ("bt2020", False, (74, 97, 240)),
        ("bt2020", True, (67, 92, 255)),
    ],
)
def test_yuv_is_read_by_its_encoding_and_range(format, screen, encoding, full_range, red):
    surface = Surface.allocate(format, 2, 2)
    samples = np.array(red) * (1 if format == "NV12" else 256)
    surface.planes[0][...], surface.planes[1][...] = samples[0], samples[1:]
    layer = Layer(surface, (0, 0, 2, 2), (0, 0, 2, 2), encoding=encoding, full_range=full_range)
    np.testing.assert_allclose(compose(screen, screen, [layer])[1, 1], (255, 0, 0), atol=1)


@pytest.mark.parametrize(
    ("format", "data", "levels"),
    [
        ("R1", [0b01000000], [0, 255, 0]),
        ("R2", [0b00011000], [0, 85, 170]),
        ("R4", [0x1F, 0x20], [17, 255, 34]),
        ("R8", [1, 2, 3], [1, 2, 3]),
    ],
)
def test_one_channel_is_shown_as_grey(format, data, levels):
    surface = Surface.allocate(format, 3, 1)
    surface.pixels[0] = data
    assert surface.to_rgb().tolist() == [[[level] * 3 for level in levels]]
    picture = compose(2, 1, [Layer(surface, (1, 0, 2, 1), (0, 0, 2, 1))])
    assert picture[0, :, 1].tolist() == levels[1:]


@pytest.mark.parametrize("entries", [2, 256, 1024])
def test_gamma_maps_each_channel(entries):
    image = noise(16, 16, 3)
    ramp = np.linspace(0, 0xFFFF, entries).round().astype(int)
    picture = compose(16, 16, [layer_of(image)], np.stack([ramp, ramp[::-1], ramp * 0], axis=1))
    image[..., 1], image[..., 2] = 255 - image[..., 1], 0
    np.testing.assert_array_equal(picture, image)


@pytest.mark.parametrize("gamma", [[], [1, 2, 3], [[0, 0, 65536]], [[0.5, 0, 0]], [[1], [1, 2]]])
def test_a_wrong_gamma_table_is_refused(gamma):
    with pytest.raises(InvalidArgumentError, match="gamma table"):
        compose(1, 1, [], gamma)


@pytest.mark.parametrize(
    "change",
    [
        {"source": (0, 0, 2, 1)},
        {"alpha": 1.5},
        {"blend": "add"},
        {"rotation": 1},
        {"encoding": "srgb"},
        {"full_range": "limited"},
    ],
)
def test_a_wrong_layer_is_refused(change):
    with pytest.raises(InvalidArgumentError, match=next(iter(change))):
        replace(layer_of([[0]]), **change)
