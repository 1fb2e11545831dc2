from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aiokms.errors import InvalidArgumentError, UnsupportedError
from aiokms.pixels import Layer, Surface, YuvImage, compose, draw, fit, write_yuv, yuv_formats_for
from aiokms.pixels.catalog import SPECS
from tests.pixels.reference import (
    ENCODINGS,
    YUV_FORMATS,
    assert_close,
    noise,
    surface_of,
    yuv_planes,
    yuv_to_rgb,
)

BACKGROUND = noise(30, 30, 3, seed=5)


@st.composite
def layers(draw, scaled):
    format = draw(
        st.sampled_from(
            [
                "ARGB8888",
                "ARGB8888",
                "ABGR8888",
                "XRGB8888",
                "RGB565",
                "ARGB2101010",
                "NV12",
                "YUYV",
                "R2",
            ]
        )
    )
    surface = Surface.allocate(format, 24, 20)
    if surface.format.is_rgb:
        image = noise(20, 24, 4)
        image[..., 3] = image[..., 3] // 64 * 85
        image[:, :6, 3], image[:, -6:, 3] = 255, 0
        surface.blit(image, premultiply=True)
    else:
        for plane in surface.planes:
            plane[...] = noise(*plane.shape)
    x, y, rotation = draw(st.integers(0, 9)), draw(st.integers(0, 9)), 90 * draw(st.integers(0, 3))
    size = 24 - x - draw(st.integers(0, 9)), 20 - y - draw(st.integers(0, 9))
    shown = size[::-1] if rotation % 180 else size
    if scaled:
        shown = draw(st.just(shown) | st.tuples(st.integers(1, 40), st.integers(1, 40)))
    return Layer(
        surface,
        (x, y, *size),
        (draw(st.integers(-5, 12)), draw(st.integers(-5, 12)), *shown),
        alpha=draw(st.sampled_from([1, 0.5, 0.8])),
        blend=draw(st.sampled_from(["premultiplied", "coverage", "none"])),
        rotation=rotation,
        reflect_x=draw(st.booleans()),
        reflect_y=draw(st.booleans()),
        encoding=draw(st.sampled_from(ENCODINGS)),
        full_range=draw(st.booleans()),
    )


@settings(deadline=None)
@given(layer=layers(scaled=False))
def test_a_drawn_layer_looks_like_a_plane(library, layer):
    target = surface_of(BACKGROUND)
    expected = compose(30, 30, [Layer(target, (0, 0, 30, 30), (0, 0, 30, 30)), layer])
    draw(target, layer)
    assert_close(target.to_rgb(), expected, 2)


@settings(deadline=None)
@given(
    layer=layers(scaled=True),
    format=st.sampled_from(["XRGB8888", "ARGB8888", "RGB565", "XRGB2101010"]),
    x=st.integers(0, 30),
    y=st.integers(0, 30),
)
def test_drawing_in_clips_equals_drawing_whole(library, layer, format, x, y):
    whole, parts = surface_of(BACKGROUND, format), surface_of(BACKGROUND, format)
    draw(whole, layer)
    for clip in (0, 0, x, y), (x, 0, 99, y), (0, y, x, 99), (x, y, 99, 99):
        draw(parts, layer, clip)
    np.testing.assert_array_equal(parts.to_rgba(), whole.to_rgba())


def test_a_turned_layer_is_scaled_after_it_is_turned(library):
    image, got, expected = noise(5, 9, 3), surface_of(BACKGROUND), surface_of(BACKGROUND)
    draw(got, Layer(surface_of(image), (0, 0, 9, 5), (2, 1, 20, 7), rotation=90))
    expected.blit(np.rot90(image), (2, 1), size=(20, 7))
    np.testing.assert_array_equal(got.to_rgb(), expected.to_rgb())


def test_what_has_no_colours_cannot_be_drawn():
    layer = Layer(Surface.allocate("C8", 2, 2), (0, 0, 2, 2), (0, 0, 2, 2))
    with pytest.raises(UnsupportedError, match="C8"):
        draw(surface_of(BACKGROUND), layer)
    with pytest.raises(UnsupportedError, match="NV12"):
        draw(Surface.allocate("NV12", 2, 2), replace(layer, surface=surface_of(BACKGROUND)))


@pytest.mark.parametrize("format", YUV_FORMATS)
@pytest.mark.parametrize("size", [(38, 10), (37, 9)])
def test_video_keeps_its_colours_in_related_formats(format, size):
    planes, yuv = yuv_planes(format, *size)
    image = YuvImage(format, planes)
    assert yuv_formats_for(image)[0] == format
    for other in yuv_formats_for(image):
        surface = Surface.allocate(other, 38, 10)
        write_yuv(surface, image)
        edge = (0, 10 - size[1]), (0, 38 - size[0]), (0, 0)
        assert_close(surface.to_rgb(), np.pad(yuv_to_rgb(yuv), edge, "edge"), 0.51)


@pytest.mark.parametrize(("old", "new"), [("YUV420", "YUYV"), ("YUV444", "NV12"), ("UYVY", "P010")])
def test_video_can_change_its_chroma_resolution(library, old, new):
    planes, yuv = yuv_planes(old, 38, 20)
    surface = Surface.allocate(new, 38, 20)
    write_yuv(surface, YuvImage(old, planes))
    across, down = SPECS[new].block
    assert_close(surface.to_rgb()[::down, ::across], yuv_to_rgb(yuv)[::down, ::across], 0.51)


@pytest.mark.parametrize("surface", [("NV12", 2, 4), ("XRGB8888", 4, 4)])
def test_video_needs_room_in_a_yuv_surface(surface):
    with pytest.raises(InvalidArgumentError, match="cannot hold"):
        write_yuv(Surface.allocate(*surface), YuvImage("NV12", yuv_planes("NV12", 4, 4)[0]))


@pytest.mark.parametrize(
    ("size", "how", "source", "destination"),
    [
        ((400, 100), "contain", (0, 0, 400, 100), (0, 35, 200, 50)),
        ((10, 20), "contain", (0, 0, 10, 20), (70, 0, 60, 120)),
        ((9000, 1), "contain", (0, 0, 9000, 1), (0, 59, 200, 1)),
        ((400, 60), "cover", (150, 0, 100, 60), (0, 0, 200, 120)),
        ((400, 100), "stretch", (0, 0, 400, 100), (0, 0, 200, 120)),
        ((400, 100), "none", (100, 0, 200, 100), (0, 10, 200, 100)),
    ],
)
def test_fit(size, how, source, destination):
    assert fit(size, (200, 120), how) == (source, destination)


def test_an_unknown_fit_is_refused():
    with pytest.raises(InvalidArgumentError, match="not 'fill'"):
        fit((1, 1), (1, 1), "fill")
