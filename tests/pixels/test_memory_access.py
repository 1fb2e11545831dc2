"""What drawing may touch: not a byte beside its source, and nothing of the picture's size."""

import ctypes
import mmap
import tracemalloc
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aiokms.pixels import Surface, YuvImage, opencv, ops
from aiokms.pixels.ops import binding
from aiokms.pixels.readers import BufferReader
from tests.pixels.reference import ORDERS, RGB_FORMATS, YUV_FORMATS, noise, yuv_planes

FORMATS = [name for name in RGB_FORMATS if name.endswith(("888", "565", "RGB2101010"))]


def fenced_rows(count):
    """Rows of one page each, with an unreadable page on either side of every one."""
    pages = np.frombuffer(mmap.mmap(-1, (2 * count + 1) * mmap.PAGESIZE), np.uint8)
    pages = pages.reshape(-1, mmap.PAGESIZE)
    pages[...] = noise(*pages.shape)
    for fence in pages[::2]:
        address, size = ctypes.c_void_p(fence.ctypes.data), ctypes.c_size_t(mmap.PAGESIZE)
        assert ctypes.CDLL(None).mprotect(address, size, 0) == 0
    return pages[1::2]


@pytest.mark.parametrize("width", [1, 2, 67])
@pytest.mark.parametrize("order", ORDERS)
def test_blit_reads_nothing_beside_its_source(converter, order, width):
    """A stray read is a segmentation fault here."""
    rows, length = fenced_rows(3), width * len(order)
    for data in rows[0, : 3 * length], rows[0, -3 * length :], rows[:, :length], rows[:, -length:]:
        upright = data.reshape(3, width, len(order))
        assert np.shares_memory(upright, rows)
        for image in upright, upright[::-1], upright[..., ::-1]:
            for format in FORMATS:
                got, expected = (Surface.allocate(format, width, 3) for _ in range(2))
                got.blit(image, order=order)
                expected.blit(image.copy(), order=order)
                np.testing.assert_array_equal(got.to_rgba(), expected.to_rgba())


def fenced(array, at_end):
    """A copy, each of whose rows has an unreadable page before its first byte or after its last."""
    rows, length = fenced_rows(len(array)), array[0].nbytes
    copy = (rows[:, -length:] if at_end else rows[:, :length]).view(array.dtype)
    copy = copy.reshape(array.shape)
    copy[...] = array
    return copy


sides = st.integers(1, 9) | st.integers(1, 70)
extremes = st.sampled_from([0, 1 << 15, 1 << 16, 1 << 31, 1 << 32, 10**30])


@settings(max_examples=200, deadline=None)
@given(
    kind=st.sampled_from(ORDERS) | st.sampled_from(YUV_FORMATS),
    format=st.sampled_from(["XRGB8888", "ARGB8888", "XBGR8888", "RGB565", "RGB888"]),
    image_size=st.tuples(sides, sides),
    screen=st.tuples(sides, sides),
    at=st.tuples(*[st.integers(-9, 9) | extremes.map(lambda n: 3 - n)] * 2),
    size=st.none() | st.tuples(sides | extremes, sides | extremes),
    crop=st.tuples(*[st.integers(0, 3)] * 4),
    flags=st.tuples(*[st.booleans()] * 3),
    alpha=st.sampled_from([1, 0.3]),
)
def test_no_argument_makes_blit_touch_other_memory(
    library, kind, format, image_size, screen, at, size, crop, flags, alpha
):
    """A stray read or write is a segmentation fault here."""
    (width, height), (at_end, upside_down, blend) = image_size, flags
    planes = (
        [noise(height, width, len(kind))] if kind in ORDERS else yuv_planes(kind, width, height)[0]
    )
    guarded = [
        fenced(plane[::-1], at_end)[::-1] if upside_down else fenced(plane, at_end)
        for plane in planes
    ]
    left, top = min(crop[0], width), min(crop[1], height)
    source = left, top, max(width - left - crop[2], 0), max(height - top - crop[3], 0)

    expected = Surface.allocate(format, *screen)
    rows = fenced_rows(screen[1])
    rows[...] = 0
    offset = 2 * mmap.PAGESIZE - expected.pitch if at_end else mmap.PAGESIZE
    got = Surface(rows.base, format, *screen, [2 * mmap.PAGESIZE], [offset])
    for surface, arrays in (got, guarded), (expected, planes):
        image, order = (arrays[0], kind) if kind in ORDERS else (YuvImage(kind, arrays), None)
        surface.blit(image, at, order=order, size=size, source=source, blend=blend, alpha=alpha)
    np.testing.assert_array_equal(got.to_rgba(), expected.to_rgba())


@pytest.mark.parametrize("format", ["XRGB8888", "RGB565"])
def test_blending_reads_nothing_under_opaque_or_clear_parts(library, format):
    image = noise(4, 100, 4)
    image[..., 3] = [0] * 30 + [255] * 10 + [99] * 20 + [255] * 10 + [0] * 30
    surface, touched = Surface.allocate(format, 100, 4), np.zeros((4, 100), int)
    read_into = BufferReader.read_into

    def count(self, out, x, y):
        touched[y : y + out.shape[0], x : x + out.shape[1]] += 1
        read_into(self, out, x, y)

    with (
        mock.patch.object(BufferReader, "read_into", count),
        mock.patch.object(ops, "reads_like_a_copy", return_value=False),
    ):
        surface.blit(image, blend=True)
    np.testing.assert_array_equal(touched, image[..., 3] == 99)


@pytest.mark.parametrize("helper", ["numpy", "opencv", "libyuv"])
@pytest.mark.parametrize("format", ["XRGB8888", "RGB565"])
def test_steady_drawing_allocates_nothing_of_the_pictures_size(format, helper, monkeypatch):
    if helper != "opencv":
        monkeypatch.setattr(opencv, "load", lambda: None)
    if helper != "libyuv":
        monkeypatch.setattr(binding, "load", dict)
    surface, shadow = (Surface.allocate(format, 1920, 1080) for _ in range(2))
    image = noise(1080, 1920, 4)
    rgb = image[..., :3].copy()
    video = YuvImage("NV12", [rgb[..., 0], rgb[::2, ::2, 1:]])

    def draw():
        for source in image, rgb, rgb[::-1], image[..., :3], image[..., 0], video:
            surface.blit(source)
        surface.blit(image, premultiply=True)
        surface.blit(image, blend=True)
        surface.blit(image, size=(9, 9), blend=True)
        surface.blit(video, source=(0, 0, 1280, 720), size=(1920, 1080), alpha=0.5)
        surface.fill((1, 2, 3))
        surface.copy_from(shadow, rotation=180)

    draw()
    tracemalloc.start()
    try:
        draw()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1920 * 1080


def test_blit_leaves_the_settings_of_numpy_alone(converter):
    before = np.getbufsize()
    Surface.allocate("XRGB8888", 4, 4).blit(noise(4, 4, 3))
    assert np.getbufsize() == before
