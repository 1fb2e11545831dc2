import json
import os
import re
import shutil
import struct
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from aiokms.errors import InvalidArgumentError
from aiokms.kms.edid import Edid
from aiokms.kms.hdr import HdrSupport
from tests.support.desktop import needs

HEADER = bytes.fromhex("00ffffffffffff00")
MONITOR = Edid("ABZ", 0x1234, "Panel 24", "SN-7", (527, 296))


def build(name=b"Panel 24", serial=b"SN-7", number=42, cm=(53, 30), mm=(527, 296)):
    block = bytearray(HEADER.ljust(128, b"\0"))
    struct.pack_into(">H", block, 8, 1 << 10 | 2 << 5 | 26)
    struct.pack_into("<HI", block, 10, 0x1234, number)
    block[21:23] = cm
    struct.pack_into("<H", block, 54, 14850)
    block[66:69] = mm[0] & 0xFF, mm[1] & 0xFF, mm[0] >> 8 << 4 | mm[1] >> 8
    for start, tag, text in (72, 0xFC, name), (108, 0xFF, serial):
        if text is not None:
            block[start : start + 18] = bytes([0, 0, 0, tag, 0]) + (text + b"\n").ljust(13)[:13]
    block[127] = -sum(block) % 256
    return bytes(block)


def test_a_sound_edid():
    assert Edid.parse(build()) == Edid.parse(memoryview(build())) == MONITOR


@pytest.mark.parametrize(
    "data",
    [build()[:127] + b"\x55", build() * 2, build() + b"junk", b"\xff" + build()[1:]],
    ids=["checksum", "doubled", "trailing bytes", "header"],
)
def test_damage_is_forgiven(data):
    assert Edid.parse(data) == MONITOR


def test_a_truncated_edid_gives_what_it_has():
    assert Edid.parse(build()[:90]) == replace(MONITOR, serial="42")
    assert Edid.parse(build()[:13]) == Edid("ABZ", 0x1234, None, None, None)


@pytest.mark.parametrize(("number", "serial"), [(42, "42"), (0, None), (0x01010101, None)])
@pytest.mark.parametrize("text", [None, b"   "])
def test_the_serial_number_stands_in_for_the_text(text, number, serial):
    assert Edid.parse(build(serial=text, number=number)).serial == serial


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (b"Thirteen long", "Thirteen long"),
        (b"A\x1b[2J\x9b\x7f", "A[2J"),
        (b"TV\0x", "TV"),
        (None, None),
    ],
)
def test_names(text, name):
    assert Edid.parse(build(name=text)).name == name


@pytest.mark.parametrize(
    ("cm", "mm", "size"),
    [
        ((0, 0), (527, 296), (527, 296)),
        ((53, 30), (0, 0), (530, 300)),
        ((53, 30), (53, 30), (530, 300)),  # centimetres where millimetres belong
        ((0, 0), (0, 0), None),
        ((79, 0), (0, 0), None),  # an aspect ratio, as EDID 1.4 writes it
        ((16, 9), (16, 9), None),
        ((160, 90), (1600, 900), None),
        ((1, 1), (0, 0), None),
    ],
)
def test_sizes(cm, mm, size):
    assert Edid.parse(build(cm=cm, mm=mm)).size_mm == size


@pytest.mark.parametrize("data", [b"", HEADER, bytes(128), b"\xff" * 128, "text", None, 128])
def test_what_is_no_edid_is_refused(data):
    with pytest.raises(InvalidArgumentError, match="EDID"):
        Edid.parse(data)


def assert_harmless(edid):
    text = edid.manufacturer + (edid.name or "") + (edid.serial or "")
    assert text.isascii()
    assert text.isprintable()
    assert edid.size_mm is None or min(edid.size_mm) > 0


@given(st.sampled_from([b"", HEADER]), st.binary(max_size=300))
def test_arbitrary_bytes(start, rest):
    try:
        assert_harmless(Edid.parse(start + rest))
    except InvalidArgumentError:
        assert not start or len(rest) < 4


@given(st.dictionaries(st.integers(8, 127), st.integers(0, 255)), st.integers(12, 200))
def test_mutated_bytes(changes, length):
    data = bytes(changes.get(index, byte) for index, byte in enumerate(build()))
    assert_harmless(Edid.parse(data[:length]))


@pytest.mark.skipif(not os.environ.get("AIOKMS_TEST_EDIDS"), reason="AIOKMS_TEST_EDIDS is not set")
def test_real_monitors():
    folder = Path(os.environ["AIOKMS_TEST_EDIDS"])
    expected = json.loads((folder / "expected.json").read_text())
    assert expected
    for name, fields in expected.items():
        edid = Edid.parse((folder / f"{name}.edid").read_bytes())
        assert {field: getattr(edid, field) for field in fields} == fields, name
        assert_harmless(edid)


def with_descriptor(edid, start, tag, contents):
    return edid[:start] + bytes([0, 0, 0, tag]) + contents.ljust(14) + edid[start + 18 :]


@pytest.mark.parametrize(
    ("first", "second", "name"),
    [
        (b"Thirteen long", b"er\n", "Thirteen longer"),
        (b"Twelve chars ", b"more\n", "Twelve chars more"),
        (b"Thirteen long", b"Thirteen long", "Thirteen long"),
        (b"Short", b"Other\n", "Short"),
    ],
)
def test_a_name_that_goes_on_in_a_second_descriptor(first, second, name):
    assert Edid.parse(with_descriptor(build(name=first), 90, 0xFC, b"\0" + second)).name == name


def extension(*blocks):
    data = b"".join(bytes([tag << 5 | len(body)]) + body for tag, body in blocks)
    return (bytes([2, 3, 4 + len(data), 0]) + data).ljust(128, b"\0")


HDR = (7, bytes([6, 0b1101, 1, 128, 96, 51]))
TELEVISION = build() + extension((7, b"\x05\x80\0"), HDR)


def test_what_a_display_takes_of_hdr():
    assert Edid.parse(TELEVISION).hdr == HdrSupport(
        ("sdr", "pq", "hlg"), True, 800, 400, pytest.approx(0.32)
    )
    assert Edid.parse(build() + extension((7, b"\6\4\1"))).hdr == HdrSupport(("pq",), False)
    assert Edid.parse(build() + extension((7, b"\6\1\1"))).hdr is None


FORUM = bytes([1, 120, 0, 0, 0, 1 << 6 | 40, 104])


@pytest.mark.parametrize(
    ("block", "rates"),
    [
        ((3, b"\xd8\x5d\xc4" + FORUM), (40, 360)),
        ((7, b"\x79\0\0" + FORUM), (40, 360)),
        ((3, b"\xd8\x5d\xc4" + FORUM[:5] + bytes(2)), None),
        ((3, b"\x1a\0\0\1\1" + bytes([48, 75, 0])), (48, 75)),
    ],
)
def test_the_vrr_range_over_hdmi(block, rates):
    assert Edid.parse(build() + extension(block)).vrr_range == rates


@pytest.mark.parametrize(
    ("revision", "continuous", "formula", "rates"),
    [(4, 1, 1, (48, 360)), (3, 1, 1, None), (4, 0, 1, None), (4, 1, 4, None)],
)
def test_range_limits_mean_vrr_only_as_the_kernel_has_it(revision, continuous, formula, rates):
    data = bytearray(with_descriptor(build(), 90, 0xFD, bytes([2, 48, 105, 30, 90, 60, formula])))
    data[18], data[19], data[24] = 1, revision, continuous
    assert Edid.parse(data).vrr_range == rates


@given(st.sampled_from([b"\2\3", b"\x70\x20"]), st.binary(max_size=200))
def test_an_arbitrary_extension(start, rest):
    assert replace(Edid.parse(build() + start + rest), hdr=None, vrr_range=None) == MONITOR


def rows(form, width=16):
    starts = range(0, len(TELEVISION), width)
    return "".join(form(start, TELEVISION[start : start + width]) + "\n" for start in starts)


TABBED = rows(lambda _, row: "\t\t" + row.hex())
HEX_TEXTS = {
    "one line": TELEVISION.hex().upper(),
    "xrandr": f"DP-1 connected 60\n\tEDID: \n{TABBED}\tBorder: 0\n\tEDID:\n{build(b'Other').hex()}",
    "modetest": f"35\t34\tconnected\n\t1 EDID:\n\t\tblobs:\n\n\t\tvalue:\n{TABBED}\t2 DPMS:\n",
    "edid-decode": "edid-decode (hex):\n\n" + rows(lambda _, row: row.hex(" ") + "\n") + "---\n",
    "X's log": rows(lambda _, row: "[  9.1] (II) modeset(0): \t" + row.hex()),
    "xxd": rows(lambda start, row: f"{start:08x}: {row.hex(' ', 2)}  ab: cd.........."),
    "hexdump": re.sub(
        r"(?m)^000000[a-e]0(  00( 00){15}).*\n",
        lambda row: row[0] if row[0].startswith("000000a") else "*\n",
        rows(lambda start, row: f"{start:08x}  {row.hex(' ')}  |................|"),
    ),
    "C": "u8 edid[] = {\n" + rows(lambda _, row: "".join(f"{n:#04x}, " for n in row), 8) + "};",
}


@pytest.mark.parametrize("form", HEX_TEXTS)
@pytest.mark.parametrize("encoding", [None, "utf-8", "utf-8-sig", "utf-16"])
def test_an_edid_in_hex(form, encoding):
    text = HEX_TEXTS[form]
    data = text.replace("\n", "\r\n").encode(encoding) if encoding else text
    assert Edid.parse(data) == Edid.parse(TELEVISION)


@pytest.mark.skipif(not os.environ.get("AIOKMS_TEST_FILES"), reason="AIOKMS_TEST_FILES is not set")
def test_a_real_name_in_two_descriptors():
    data = Path(os.environ["AIOKMS_TEST_FILES"], "apple-cinema.edid").read_bytes()
    assert Edid.parse(data).name == "Cinema Display"


def features_by_edid_decode(text):
    def number(label):
        found = re.search(rf"Desired content {label} luminance: \d+ \(([\d.]+)", text)
        return found and pytest.approx(float(found[1]), abs=0.001)

    words = {"sdr": "gamma - SDR", "hdr-gamma": "gamma - HDR", "pq": "ST2084", "hlg": "Log-Gamma"}
    transfers = tuple(name for name in words if words[name] in text)
    luminances = map(number, ("max", "max frame-average", "min"))
    hdr = HdrSupport(transfers, "BT2020RGB" in text, *luminances) if transfers[1:] else None
    ranges = (
        r"(?s)continuous frequency.*\((?:Bare|Range) Limits(?: Only)?\): (\d+)-(\d+) Hz",
        r"VRRmin: (\d+) Hz\s+VRRmax: (\d+) Hz",
        r"Minimum Refresh Rate: (\d+) Hz\s+Maximum Refresh Rate: (\d+) Hz",
    )
    found = next(filter(None, (re.search(each, text) for each in ranges)), None)
    return hdr, found and (int(found[1]), int(found[2]))


@pytest.mark.skipif(not os.environ.get("AIOKMS_TEST_EDIDS"), reason="AIOKMS_TEST_EDIDS is not set")
def test_hdr_and_vrr_of_real_monitors_agree_with_edid_decode():
    needs(shutil.which("edid-decode"), "edid-decode")
    edids = []
    for path in Path(os.environ["AIOKMS_TEST_EDIDS"]).glob("*.edid"):
        text = subprocess.run(["edid-decode", path], capture_output=True, text=True).stdout
        edids.append(edid := Edid.parse(path.read_bytes()))
        hdr, rates = features_by_edid_decode(text)
        if edid.name == "Odyssey G60SD":  # Debian 12's edid-decode lacks AMD's wider field.
            rates = rates[0], 360
        assert (edid.hdr, edid.vrr_range) == (hdr, rates), path.name
        assert Edid.parse(text) == edid
    assert any(edid.hdr for edid in edids)
    assert any(edid.vrr_range for edid in edids)
