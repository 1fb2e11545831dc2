import numpy as np
import pytest

from aiokms.errors import InvalidArgumentError
from aiokms.pixels import Surface, YuvImage, snapshot
from tests.pixels.reference import (
    ENCODINGS,
    STRIDINGS,
    YUV_FORMATS,
    assert_close,
    noise,
    yuv_planes,
    yuv_to_rgb,
)


def shown(image, **options):
    size = options.get("source", (0, 0, image.width, image.height))[2:]
    surface = Surface.allocate("ARGB8888", *size)
    surface.blit(image, **options)
    assert (surface.pixels[..., 3] == 255).all()
    return surface.to_rgb()


@pytest.mark.parametrize("format", YUV_FORMATS)
def test_every_format_at_odd_sizes_and_offsets(library, format):
    for width, height in (38, 10), (37, 9), (1, 1):
        planes, yuv = yuv_planes(format, width, height)
        whole = shown(YuvImage(format, planes))
        assert_close(whole, yuv_to_rgb(yuv), 2)
        for x, y in (1, 1), (width - 1, height - 1):
            if x and x < width:
                part = shown(YuvImage(format, planes), source=(x, y, width - x, height - y))
                np.testing.assert_array_equal(part, whole[y:, x:])


@pytest.mark.parametrize("full_range", [False, True])
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_every_matrix_and_range(library, encoding, full_range):
    planes = np.mgrid[0:256:15, 0:256:15, 0:256:15].astype(np.uint8).reshape(3, 18, -1)
    image = YuvImage("YUV444", planes, encoding=encoding, full_range=full_range)
    assert_close(shown(image), yuv_to_rgb(np.dstack(planes), encoding, full_range).round(), 2)
    ends = np.array([[[0, 255] if full_range else [16, 235]], [[128, 128]], [[128, 128]]], np.uint8)
    image = YuvImage("YUV444", ends, encoding=encoding, full_range=full_range)
    assert shown(image).tolist() == [[[0, 0, 0], [255, 255, 255]]]


@pytest.mark.parametrize("format", ["YUV444", "NV24", "YUYV", "P010"])
def test_any_strides(library, format):
    for name, striding in STRIDINGS.items():
        planes = []
        for plane in yuv_planes(format, 16, 16)[0]:
            strided = striding(plane.reshape(*plane.shape[:2], -1))
            planes.append(strided if plane.ndim == 3 else strided[..., 0])
        image = YuvImage(format, planes)
        np.testing.assert_array_equal(shown(image), shown(image.copy()), name)


def test_a_snapshot_outlives_changes_to_the_image():
    planes, rgb = yuv_planes("NV12", 4, 4)[0], noise(4, 4, 3)
    video = YuvImage("NV12", planes, encoding="bt709", full_range=True)
    before = shown(video), rgb[..., ::-1].copy()
    kept = snapshot(video), snapshot(rgb, "BGR")
    planes[0][...], rgb[...] = 0, 0
    for image, expected in zip(kept, before, strict=True):
        np.testing.assert_array_equal(shown(image), expected)


Y, UV = noise(4, 6), noise(2, 3, 2)


@pytest.mark.parametrize(
    ("format", "planes", "options", "message"),
    [
        ("XRGB8888", [Y], {}, "one of NV12"),
        ("NV12", [Y], {}, r"2 arrays \(Y, UV\), not of 1"),
        ("NV12", None, {}, "2 arrays"),
        ("NV12", [Y.ravel(), UV], {}, r"shape \(24,\)"),
        ("NV12", [Y, UV[:1]], {}, r"UV plane of a 6x4 NV12 image is uint8 of shape \(2, 3, 2\)"),
        ("P010", [Y, UV], {}, "is uint16 .* not uint8"),
        ("NV12", [Y, UV], {"encoding": "srgb"}, "encoding is"),
        ("NV12", [Y, UV], {"full_range": "limited"}, "full_range is"),
    ],
)
def test_wrong_video_is_refused(format, planes, options, message):
    with pytest.raises(InvalidArgumentError, match=message):
        YuvImage(format, planes, **options)


def test_video_takes_no_order():
    with pytest.raises(InvalidArgumentError, match="is for arrays"):
        shown(YuvImage("NV12", [Y, UV]), order="BGR")


class TestPyAV:
    COLORS = np.array([[(20, 40, 230), (230, 30, 20)], [(30, 220, 60), (240, 240, 240)]], np.uint8)

    @pytest.fixture
    def frame(self):
        av = pytest.importorskip("av")
        picture = self.COLORS.repeat(16, 0).repeat(16, 1)[:-1, :-1]
        return av.VideoFrame.from_ndarray(picture.copy(), format="rgb24")

    @pytest.mark.parametrize(
        "format",
        [
            "yuv420p",
            "yuvj420p",
            "yuv422p",
            "yuv444p",
            "nv12",
            "nv21",
            "nv24",
            "yuyv422",
            "uyvy422",
            "p010le",
            "yuv420p10le",
            "yuv444p12le",
            "rgb24",
            "bgr24",
            "rgba",
            "bgra",
            "bgr0",
            "gbrp",
            "yuv410p",
        ],
    )
    def test_formats(self, library, frame, format):
        assert_close(shown(frame.reformat(format=format))[8::16, 8::16], self.COLORS, 3)

    @pytest.mark.parametrize(
        ("tag", "encoding"), [(1, "bt709"), (2, "bt601"), (6, "bt601"), (9, "bt2020")]
    )
    @pytest.mark.parametrize("color_range", [0, 1, 2])
    def test_tags(self, frame, tag, encoding, color_range):
        frame = frame.reformat(format="yuv444p")
        yuv = np.dstack(frame.to_ndarray())
        frame.colorspace, frame.color_range = tag, color_range
        assert_close(shown(frame), yuv_to_rgb(yuv, encoding, color_range == 2), 2)

    @pytest.mark.parametrize("format", ["yuv420p", "rgba"])
    def test_a_frame_with_negative_strides(self, frame, format):
        graph = pytest.importorskip("av.filter").Graph()
        source = graph.add_buffer(width=31, height=31, format=format, time_base=1)
        graph.link_nodes(source, graph.add("vflip"), graph.add("buffersink")).configure()
        graph.push(frame.reformat(format=format))
        flipped = graph.pull()
        assert flipped.planes[0].line_size < 0
        assert_close(shown(flipped)[8::16, 8::16], self.COLORS[::-1], 3)
