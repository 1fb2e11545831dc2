import gc
import mmap

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aiokms.errors import InvalidArgumentError, UnsupportedError
from aiokms.pixels import Surface, clip_rect, plane_layout, rotate_rect
from tests.pixels.reference import RGB_FORMATS, Canvas, noise, pixel_bytes


@pytest.mark.parametrize(
    ("format", "dtype", "shapes"),
    [
        ("XRGB8888", "uint8", [(4, 6, 4)]),
        ("BGR888", "uint8", [(4, 6, 3)]),
        ("RGB565", "uint16", [(4, 6)]),
        ("XRGB2101010", "uint32", [(4, 6)]),
        ("ARGB16161616", "uint16", [(4, 6, 4)]),
        ("YUYV", "uint8", [(4, 6, 2)]),
        ("NV12", "uint8", [(4, 6), (2, 3, 2)]),
        ("YUV420", "uint8", [(4, 6), (2, 3), (2, 3)]),
    ],
)
def test_views(format, dtype, shapes):
    surface = Surface.allocate(format, 6, 4)
    assert [plane.shape for plane in surface.planes] == shapes
    assert surface.pixels is surface.planes[0]
    assert surface.pixels.dtype == dtype
    assert not any(plane.any() for plane in surface.planes)


def test_views_respect_pitch_and_offset():
    memory = bytearray(8 + 2 * 16)
    surface = Surface(memory, "XRGB8888", 3, 2, [16, 0, 0, 0], [8, 0, 0, 0])
    surface.pixels[1, 2] = 1, 2, 3, 4
    assert memory[32:36] == bytes([1, 2, 3, 4])
    surface.memory[16] = 9
    assert (surface.pixels[1, 0, 0], len(surface.memory)) == (9, 32)


@pytest.mark.parametrize(
    "take", [lambda s: s, lambda s: s.pixels[1:], lambda s: s.planes[0], lambda s: s.memory]
)
def test_a_view_keeps_its_mapping_open_and_nothing_else_does(take, converter):
    mapping = mmap.mmap(-1, 64)
    gc.disable()
    try:
        surface = Surface(mapping, "XRGB8888", 4, 4, [16], [0])
        surface.blit(noise(4, 4, 3))
        surface.fill((1, 2, 3))
        surface.to_rgb()
        view = take(surface)
        del surface
        with pytest.raises(BufferError):
            mapping.close()
        del view
        mapping.close()
    finally:
        gc.enable()


@pytest.mark.parametrize(
    ("pitches", "offsets", "message"),
    [
        ([15], [0], "pitch of at least 16"),
        ([16], [1], "1 to 65 of only 64"),
        ([16], [-1], "-1 to 63"),
        ([], [0], "pitches"),
        ([16], 0, "offsets"),
    ],
)
def test_a_refused_layout_leaves_the_mapping_free(pitches, offsets, message):
    with mmap.mmap(-1, 64) as mapping, pytest.raises(InvalidArgumentError, match=message):
        Surface(mapping, "XRGB8888", 4, 4, pitches, offsets)


def test_read_only_memory_can_be_read_only():
    surface = Surface(bytes([3, 2, 1, 0]), "XRGB8888", 1, 1, [4], [0])
    assert surface.to_rgba().tolist() == [[[1, 2, 3, 255]]]
    with pytest.raises(InvalidArgumentError, match="read-only"):
        surface.fill((0, 0, 0))


@pytest.mark.parametrize("format", RGB_FORMATS)
def test_what_is_read_back_draws_the_same_pixels(format):
    surface, again = (Surface.allocate(format, 16, 16) for _ in range(2))
    image = noise(16, 16, 4 if surface.format.has_alpha else 3)
    image[0, :2] = [[0], [255]]
    surface.blit(image)
    again.blit(surface.to_rgba())
    bits = pixel_bytes(format, 255, 255, 255, 255 * surface.format.has_alpha) * 256  # all but X
    mask = np.frombuffer(bits, np.uint8)
    np.testing.assert_array_equal(mask & again.memory, mask & surface.memory)
    assert surface.to_rgb()[0, :2].tolist() == [[0, 0, 0], [255, 255, 255]]
    if surface.format.bits_per_pixel >= 24:
        np.testing.assert_array_equal(surface.to_rgb(), image[..., :3])


@pytest.mark.parametrize(
    ("format", "code"),
    [
        ("NV12", "NV12"),
        ("NV21", "NV21"),
        ("YUV420", "I420"),
        ("YVU420", "YV12"),
        ("YUYV", "YUY2"),
        ("UYVY", "UYVY"),
    ],
)
def test_yuv_is_read_as_opencv_reads_it(format, code, converter):
    cv2 = pytest.importorskip("cv2")
    packed = format in ("YUYV", "UYVY")
    data = (noise(8, 12, 2) if packed else noise(12, 12)).clip(16, 235)
    pitches, offsets = plane_layout(format, 12, 8, 24 if packed else 12)
    got = Surface(data, format, 12, 8, pitches, offsets).to_rgb()
    np.testing.assert_allclose(
        got, cv2.cvtColor(data, getattr(cv2, f"COLOR_YUV2RGB_{code}")), atol=1
    )


def test_indexed_colour_cannot_be_converted():
    with pytest.raises(UnsupportedError, match="C8"):
        Surface.allocate("C8", 2, 2).to_rgb()


@settings(deadline=None)
@given(
    format=st.sampled_from(["XRGB8888", "RGB888", "RGB565", "XRGB16161616"]),
    size=st.tuples(st.integers(1, 9), st.sampled_from([1, 2, 7, 300])),
    rect=st.none() | st.tuples(*[st.integers(-3, 9)] * 2, *[st.integers(0, 9)] * 2),
    turns=st.integers(0, 3),
)
def test_copy_from_changes_the_turned_rectangle_only(format, size, rect, turns):
    source = Canvas(format, *size, padding=8).surface
    target = Surface.allocate(format, *(size[::-1] if turns % 2 else size))
    target.copy_from(source, rect, rotation=90 * turns)
    x, y, w, h = clip_rect(rect, *size) or (0, 0, 0, 0)
    expected = np.zeros_like(source.pixels)
    expected[y : y + h, x : x + w] = source.pixels[y : y + h, x : x + w]
    np.testing.assert_array_equal(target.pixels, np.rot90(expected, turns))


@pytest.mark.parametrize("turns", [1, 3])
def test_a_large_picture_is_turned_whole(library, turns):
    source = Canvas("XRGB8888", 512, 1030).surface
    target = Surface.allocate("XRGB8888", 1030, 512)
    target.copy_from(source, rotation=90 * turns)
    np.testing.assert_array_equal(target.pixels, np.rot90(source.pixels, turns))


def test_copy_from_takes_whole_chroma_samples():
    source = Surface(noise(24), "NV12", 4, 4, [4, 4], [0, 16])
    target = Surface.allocate("NV12", 4, 4)
    target.copy_from(source, (3, 1, 1, 1), rotation=90)
    np.testing.assert_array_equal(target.to_rgb()[:2, :2], np.rot90(source.to_rgb()[:2, 2:]))
    assert np.count_nonzero(target.pixels[2:]) + np.count_nonzero(target.pixels[:, 2:]) == 0


@pytest.mark.parametrize(
    ("format", "rotation", "message"),
    [
        ("NV12", 0, "must be 4x2 YUYV"),
        ("YUYV", 90, "must be 2x4"),
        ("YUYV", 45, "not 45"),
        ("YUYV", 180, "pairs"),
    ],
)
def test_copy_from_refuses_what_does_not_fit(format, rotation, message):
    with pytest.raises(InvalidArgumentError, match=message):
        Surface.allocate("YUYV", 4, 2).copy_from(Surface.allocate(format, 4, 2), rotation=rotation)


def test_rectangles():
    assert clip_rect((-2, 3, 5, 50), 10, 8) == (0, 3, 3, 5)
    assert clip_rect((10, 0, 5, 5), 10, 8) is None
    assert rotate_rect((8, 0, 2, 1), 10, 8, 90) == (0, 0, 1, 2)  # top right goes to top left
