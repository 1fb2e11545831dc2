import copy
import pickle

import pytest
from hypothesis import given
from hypothesis import strategies as st

from aiokms.errors import InvalidArgumentError, NotFoundError
from aiokms.pixels import Format, dumb_geometry, plane_layout
from aiokms.pixels.catalog import SPECS


@pytest.mark.parametrize("value", ["xrgb8888", "DRM_FORMAT_XRGB8888", "XR24", "xr24", 0x34325258])
def test_every_spelling_gives_one_value(value):
    format = Format.parse(value)
    assert (format.name, format.fourcc, str(format)) == ("XRGB8888", 0x34325258, "XRGB8888")
    assert repr(format) == "Format('XRGB8888')"
    assert format == "XRGB8888"
    assert "XRGB8888" in {format}
    assert Format.parse(format) is format


def test_no_two_formats_share_a_fourcc():
    assert [Format(Format(name).fourcc) for name in SPECS] == list(SPECS)


@given(st.integers(0, 2**32 - 1))
def test_any_fourcc_is_a_value(fourcc):
    format = Format.parse(fourcc)
    assert format.name.isprintable()
    for twin in Format(format.name), copy.deepcopy(format), pickle.loads(pickle.dumps(format)):
        assert twin.fourcc == fourcc


@pytest.mark.parametrize(
    ("value", "facts"),
    [
        ("AR24", ("ARGB8888", True, True, 32)),
        ("RX30", ("RGBX1010102", False, True, 32)),
        ("AB48", ("ABGR16161616", True, True, 64)),
        ("RG16", ("RGB565", False, True, 16)),
        ("YU12", ("YUV420", False, False, 8)),
        ("YUYV", ("YUYV", False, False, 16)),
        ("C8  ", ("C8", False, False, 8)),
        ("AYUV", ("AYUV", True, False, None)),
        (0x44434241, ("ABCD:0x44434241", False, False, None)),
    ],
)
def test_facts(value, facts):
    format = Format.parse(value)
    assert (format.name, format.has_alpha, format.is_rgb, format.bits_per_pixel) == facts


def test_a_format_is_immutable():
    with pytest.raises(AttributeError):
        Format("NV12").fourcc = 1


def test_an_unknown_name_suggests_near_ones():
    with pytest.raises(NotFoundError, match="did you mean XRGB8888"):
        Format.parse("XRGB888")


@pytest.mark.parametrize("value", [None, -1, 2**32, 1.0, True, b"XR24"])
def test_other_values_are_refused(value):
    with pytest.raises(InvalidArgumentError, match="a format is a name"):
        Format.parse(value)


@pytest.mark.parametrize(
    ("format", "geometry", "layout"),
    [
        ("XRGB8888", (10, 6, 32), ((64,), (0,))),
        ("YUYV", (10, 6, 16), ((64,), (0,))),
        ("NV12", (10, 9, 8), ((64, 64), (0, 384))),
        ("NV24", (10, 18, 8), ((64, 128), (0, 384))),
        ("P010", (10, 9, 16), ((64, 64), (0, 384))),
        ("R1", (2, 6, 8), ((64,), (0,))),
        ("YUV420", (10, 9, 8), ((64, 32, 32), (0, 384, 480))),
    ],
)
def test_planes_share_one_dumb_buffer(format, geometry, layout):
    assert dumb_geometry(format, 10, 6) == geometry
    assert plane_layout(format, 10, 6, 64) == layout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("NV12", 4, 3), "even width and height, not 4x3"),
        (("YUYV", 3, 3), "even width, not 3x3"),
        (("P030", 4, 4), "P030 is unknown"),
        ((7, 4, 4), "0x00000007 is unknown"),
        (("XRGB8888", 0, 4), "at least 1x1"),
        (("XRGB8888", 4.0, 4), "two integers"),
    ],
)
def test_impossible_pictures_are_refused(arguments, message):
    with pytest.raises(InvalidArgumentError, match=message):
        dumb_geometry(*arguments)
    with pytest.raises(InvalidArgumentError, match=message):
        plane_layout(*arguments, 64)
