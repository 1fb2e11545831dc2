"""HDR metadata. tests/uapi/test_abi.py holds its structs to the kernel's header."""

import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from aiokms import InvalidArgumentError
from aiokms.kms.hdr import HdrMetadata

LAYOUT = struct.Struct("=I2B12H2x")


def test_the_default_is_hdr10():
    bt2020, d65 = (35400, 14600, 8500, 39850, 6550, 2300), (15635, 16450)
    assert LAYOUT.unpack(bytes(HdrMetadata())) == (0, 2, 0, *bt2020, *d65, 1000, 50, 0, 0)


def test_a_blob_is_read_in_real_units():
    p3 = 34000, 16000, 13250, 34500, 7500, 3000
    blob = LAYOUT.pack(0, 3, 0, *p3, 15700, 17550, 4000, 1, 1200, 300)
    assert HdrMetadata.parse(memoryview(blob)) == HdrMetadata(
        "hlg",
        primaries=[(0.68, 0.32), (0.265, 0.69), (0.15, 0.06)],
        white_point=(0.314, 0.351),
        max_luminance=4000,
        min_luminance=0.0001,
        max_content_light=1200,
        max_frame_average=300,
    )


@given(st.integers(0, 3), st.tuples(*[st.integers(0, 50000)] * 8, *[st.integers(0, 65535)] * 4))
def test_a_blob_comes_back(transfer, numbers):
    blob = LAYOUT.pack(0, transfer, 0, *numbers)
    assert bytes(HdrMetadata.parse(blob)) == blob


def test_values_are_rounded_as_the_blob_will_have_them():
    metadata = HdrMetadata(max_luminance=616.884, min_luminance=0.00038)
    assert (metadata.max_luminance, metadata.min_luminance) == (617, 0.0004)
    assert {HdrMetadata.parse(bytes(metadata))} == {metadata}


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"transfer": "hdr10"}, "hdr10.*pq"),
        ({"primaries": [(0.7, 0.3)]}, "three"),
        ({"primaries": [(35400, 14600)] * 3}, "primary must be from 0 to 1"),
        ({"white_point": 6500}, "white_point must be an"),
        ({"min_luminance": 50}, "min_luminance must be from 0 to 6.5535"),
        ({"max_luminance": float("nan")}, "max_luminance must be"),
        ({"max_content_light": None}, "max_content_light must be"),
    ],
)
def test_a_value_that_does_not_fit(fields, message):
    with pytest.raises(InvalidArgumentError, match=message):
        HdrMetadata(**fields)


@pytest.mark.parametrize("blob", [b"", bytes(31), bytes(33), bytes([7]) * 32, "text", 32])
def test_what_is_no_such_blob(blob):
    with pytest.raises(InvalidArgumentError, match="HDR metadata"):
        HdrMetadata.parse(blob)
