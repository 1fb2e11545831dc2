import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aiokms.errors import InvalidArgumentError, UnsupportedError
from aiokms.pixels import Surface
from tests.pixels.reference import ORDERS, RGB_FORMATS, STRIDINGS, Canvas, noise

pytestmark = pytest.mark.usefixtures("converter")

sizes, positions, levels = st.integers(1, 13), st.integers(-6, 8), st.integers(0, 255)
formats = st.sampled_from(["XRGB8888", "ARGB8888", "RGB565"]) | st.sampled_from(RGB_FORMATS)
canvases = st.builds(Canvas, formats, sizes, sizes, st.integers(0, 9), st.integers(0, 5))


def test_every_order_into_every_format():
    for format in RGB_FORMATS:
        for order in ORDERS:
            for striding in "packed", "cropped":
                canvas = Canvas(format, 9, 6, padding=8)
                image = STRIDINGS[striding](noise(6, 9, len(order)))
                canvas.surface.blit(image, order=order)
                canvas.expect_image(image, order)
                canvas.check(f"{order}, {striding}, into {format}")


@settings(max_examples=400, deadline=None)
@given(
    canvas=canvases,
    shape=st.tuples(st.integers(0, 13), st.integers(0, 13)),
    order=st.sampled_from(ORDERS),
    striding=st.sampled_from(list(STRIDINGS)),
    at=st.just((0, 0)) | st.tuples(positions, positions),
    opacity=st.none() | st.just(1.0) | st.floats(0, 1),
)
def test_blit_matches_the_reference(canvas, shape, order, striding, at, opacity):
    image = STRIDINGS[striding](noise(*shape, len(order)))
    options = {} if opacity is None else {"premultiply": True, "opacity": opacity}
    canvas.surface.blit(image, at, order=order.lower(), **options)
    canvas.expect_image(image, order, at, opacity)
    canvas.check()


@settings(deadline=None)
@given(
    canvas=canvases,
    color=st.lists(levels, min_size=3, max_size=4),
    rect=st.none() | st.tuples(positions, positions, st.integers(0, 13), st.integers(0, 13)),
)
def test_fill_matches_the_reference(canvas, color, rect):
    canvas.surface.fill(color, rect)
    left, top, width, height = rect or (0, 0, 13, 13)
    for y, x in np.ndindex(height, width):
        canvas.expect(left + x, top + y, [*color, 255][:4])
    canvas.check()


@pytest.mark.parametrize(
    ("channels", "order"), [((), "L"), ((1,), "L"), ((3,), "RGB"), ((4,), "RGBA")]
)
def test_the_order_follows_from_the_shape(channels, order):
    canvas, image = Canvas("ARGB8888", 5, 4), noise(4, 5, *channels)
    canvas.surface.blit(image)
    canvas.expect_image(image.reshape(4, 5, -1), order)
    canvas.check()


@pytest.mark.parametrize("order", ["BGRX", "RGBX"])
def test_a_surface_can_scroll_itself(order):
    canvas = Canvas("XRGB8888", 12, 12)
    canvas.expect_image(canvas.surface.pixels, order, (1, 2))
    canvas.surface.blit(canvas.surface.pixels, (1, 2), order=order)
    canvas.check()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"image": np.zeros((2, 2, 3))}, "uint8, not float64"),
        ({"image": noise(2, 2, 2)}, r"not \(2, 2, 2\)"),
        ({"image": noise(3)}, "shape"),
        ({"image": noise(1, 2, 2, 3)}, "shape"),
        ({"image": "cat.png"}, "Pillow image, not str"),
        ({"image": None}, "not NoneType"),
        ({"image": [[1], [1, 2]]}, "cannot read"),
        ({"order": "RGBA"}, "does not fit"),
        ({"order": "YUV"}, "one of RGB"),
        ({"order": 3}, "one of RGB"),
        ({"at": (0.5, 0)}, "two integers"),
        ({"at": (1, 2, 3)}, "two integers"),
        ({"at": None}, "two integers"),
        ({"size": (2, -1)}, "negative"),
        ({"size": (2.0, 2)}, "size is two integers"),
        ({"size": 2}, "size is two integers"),
        ({"source": (1, 0, 2, 2)}, "leaves the 2x2 picture"),
        ({"source": (-1, 0, 1, 1)}, "leaves the 2x2 picture"),
        ({"source": (0, 0, 2)}, "four integers"),
        ({"alpha": 128}, "alpha is a number from 0 to 1"),
        ({"blend": "add"}, "True or False"),
        ({"blend": True, "premultiply": True}, "takes no blend"),
        ({"opacity": 0.5}, "needs premultiply"),
        ({"opacity": 2, "premultiply": True}, "0 to 1"),
        ({"opacity": float("nan"), "premultiply": True}, "0 to 1"),
    ],
)
def test_a_wrong_blit_writes_nothing(arguments, message):
    canvas = Canvas("XRGB8888", 4, 4)
    with pytest.raises(InvalidArgumentError, match=message):
        canvas.surface.blit(**{"image": noise(2, 2, 3), **arguments})
    canvas.check()


@pytest.mark.parametrize(
    ("color", "rect"),
    [
        *((color, None) for color in [(0, 0, 256), (-1, 0, 0), (0.5, 0, 0), (1, 2), "red", 255]),
        *(((1, 2, 3), rect) for rect in [(0, 0, -1, 2), (0, 0, 2), (0, 0, 1.5, 2), "full"]),
    ],
)
def test_a_wrong_fill_writes_nothing(color, rect):
    canvas = Canvas("XRGB8888", 4, 4)
    with pytest.raises(InvalidArgumentError, match=r"colour|rectangle"):
        canvas.surface.fill(color, rect)
    canvas.check()


def test_yuv_cannot_be_drawn_in():
    surface = Surface.allocate("NV12", 4, 4)
    with pytest.raises(UnsupportedError, match=r"NV12.*\.planes"):
        surface.fill((0, 0, 0))
    with pytest.raises(UnsupportedError, match=r"NV12.*\.planes"):
        surface.blit(noise(4, 4, 3))
