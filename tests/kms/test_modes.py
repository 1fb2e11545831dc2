"""Timings, exact rates, and modes as people type them."""

import dataclasses
import os
import shutil
import subprocess
from random import Random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aiokms import InvalidArgumentError, Mode, ModeFlag, NotFoundError, Presenter
from aiokms.kms.mode import decode_mode, encode_mode, find_mode
from tests.support.desktop import needs


def full_hd(clock, htotal=2200, **rest):
    return Mode(clock, 1920, 2008, 2052, htotal, 1080, 1084, 1089, 1125, **rest)


P60, P59, P50 = full_hd(148500), full_hd(148352), full_hd(148500, 2640, type=1 << 3)
P24, P23 = full_hd(74251, 2750), full_hd(74176, 2750)
I60 = full_hd(74250, flags=ModeFlag.INTERLACE)
STEREO = full_hd(148500, flags=7 << 14)
XGA = Mode(65000, 1024, 1048, 1184, 1344, 768, 771, 777, 806)
NTSC = Mode(13500, 720, 739, 801, 858, 480, 488, 494, 525, ModeFlag.INTERLACE, name="NTSC")
MODES = [I60, STEREO, P59, P60, P50, P24, P23, XGA, NTSC]


@pytest.mark.parametrize(
    ("mode", "refresh", "text"),
    [
        (P60, 60, "1920x1080@60"),
        (P59, 59.9402, "1920x1080@59.94"),
        (I60, 60, "1920x1080i@60"),
        (NTSC, 59.9401, "720x480i@59.94"),
        (Mode(12588, 320, 328, 376, 400, 240, 245, 246, 262, ModeFlag.DBLSCAN), 60.0573, None),
        (full_hd(148500, vscan=3), 20, "1920x1080@20"),
        (full_hd(0), 0, "1920x1080@0"),
        (full_hd(148500, htotal=0), 0, None),
    ],
)
def test_the_refresh_rate_is_exact(mode, refresh, text):
    assert mode.refresh == pytest.approx(refresh, abs=1e-4)
    assert text in (None, str(mode))


@pytest.mark.parametrize(
    ("text", "mode"),
    [
        ("1920x1080", P50),
        ("1920X1080@60Hz", P60),
        ("1920\N{MULTIPLICATION SIGN}1080 @ 59,94", P59),
        (" 1920 x 1080 59.94 hz\n", P59),
        ("1920*1080-60", P60),
        ("1920x1080p60", P60),
        ("1920x1080@59", P59),
        ("1920x1080@60.00", P60),
        ("1920x1080@24", P24),
        ("1920x1080@23.976", P23),
        ("1920x1080@23.98", P23),
        ("1920x1080i", I60),
        ("1920x1080I@60", I60),
        ("1920x1080@60i", I60),
        ("720x480", NTSC),
        ("720x480@60", NTSC),
        ("ntsc", NTSC),
    ],
)
def test_text_as_people_type_it(text, mode):
    assert find_mode(MODES, text, "HDMI-A-1") is mode


@pytest.mark.parametrize(
    "text",
    ["800x600", "1920x1080@25", "1024x768@61", "1024x768@59.94", "1024x768i", "720x480p"],
)
def test_a_mode_that_is_merely_near_is_not_taken(text):
    with pytest.raises(NotFoundError, match=r"on HDMI-A-1; there are: .*1920x1080@59\.94"):
        find_mode(MODES, text, "HDMI-A-1")


@pytest.mark.parametrize("text", ["", "big", "1920x", "1920x1080@", "-1x5", None, (1920, 1080)])
def test_what_is_no_mode_gets_an_example_and_the_list(text):
    with pytest.raises(InvalidArgumentError, match=r"like 1920x1080.*1024x768@60"):
        find_mode(MODES, text, "HDMI-A-1")


sixteen_bits = st.integers(0, 0xFFFF)


@given(st.integers(0, 2**32 - 1), st.tuples(*[sixteen_bits] * 8), st.integers(0, 2**32 - 1))
def test_every_field_survives_the_kernels_struct(clock, timings, flags):
    mode = Mode(clock, *timings, flags, hskew=7, vscan=2, type=1 << 6, name="mine")
    assert dataclasses.astuple(decode_mode(encode_mode(mode))) == dataclasses.astuple(mode)


@given(st.integers(1000, 2_000_000), st.booleans())
def test_a_mode_is_found_by_its_own_text(clock, interlaced):
    mode = full_hd(clock, flags=ModeFlag.INTERLACE * interlaced)
    assert find_mode([mode], str(mode), "") is mode


def test_every_flag_can_be_read():
    mode = full_hd(148500, flags=0b101 | 8 << 14 | 2 << 19, type=1 << 3)
    assert ModeFlag.PHSYNC | ModeFlag.PVSYNC in mode.flags
    assert repr(mode) == "<Mode 1920x1080@60 16:9 side by side half preferred>"
    assert (P60.stereo, P60.aspect_ratio, STEREO.stereo) == (None, None, "top and bottom")


def test_modes_are_equal_by_their_signal():
    assert {P60, full_hd(148500, name="other", type=1 << 3), P59} == {P60, P59}


def test_numpy_integers_do_not_overflow():
    timings = np.array(dataclasses.astuple(P60)[1:9], np.uint16)
    assert Mode(np.int32(148500), *timings).refresh == 60


@pytest.mark.parametrize(
    "change", [{"clock": 148.5}, {"htotal": 70000}, {"vtotal": -1}, {"flags": "i"}, {"name": 5}]
)
def test_a_field_that_the_kernel_would_truncate_is_refused(change):
    with pytest.raises(InvalidArgumentError, match=f"^{next(iter(change))} must be"):
        dataclasses.replace(P60, **change)


def sized(width, height):
    return Mode.cvt(width, height)


UHD, CINEMA, HD = sized(3840, 2160), sized(4096, 2160), sized(1280, 720)
TALL = [sized(1920, 1200), sized(1600, 1200), sized(2560, 1600)]


@pytest.mark.parametrize(
    ("text", "mode"),
    [
        ("1080p", P50),
        ("1080P60", P60),
        ("1080p 59.94 Hz", P59),
        ("1080p@24", P24),
        ("1080i", I60),
        ("1080i60", I60),
        ("Full HD", P50),
        ("1920x1080_60.00", P60),
        ("720p60", HD),
        ("480i", NTSC),
        ("4k", UHD),
        ("4K60", UHD),
        ("2160p", UHD),
        ("1600p", TALL[2]),
    ],
)
def test_the_names_of_television(text, mode):
    assert find_mode([sized(2560, 1080), CINEMA, UHD, HD, *TALL, *MODES], text, "DP-1") is mode


def test_a_name_is_taken_only_where_it_means_one_thing():
    assert find_mode([CINEMA, HD], "4k", "DP-1") is CINEMA
    for text in "1200p", "1080p", "720p50", "720i", "8k":
        with pytest.raises(NotFoundError, match=r"1600x1200.*Mode\.cvt.*Mode\.from_modeline"):
            find_mode([*TALL, HD, sized(2560, 1080)], text, "DP-1")


def test_cvt_gives_the_standard_s_own_timings():
    normal, reduced = ModeFlag.NHSYNC | ModeFlag.PVSYNC, ModeFlag.PHSYNC | ModeFlag.NVSYNC
    assert Mode.cvt(1920, 1200) == Mode(
        193250, 1920, 2056, 2256, 2592, 1200, 1203, 1209, 1245, normal
    )
    assert Mode.cvt(1920, 1200, reduced=True) == Mode(
        154000, 1920, 1968, 2000, 2080, 1200, 1203, 1209, 1235, reduced
    )


def test_cvt_is_equal_to_the_program():
    needs(shutil.which("cvt"), "cvt")
    random = Random(0)
    sizes = [(640, 480), (800, 480), (1024, 600), (1280, 768), (1280, 1024), (1360, 768)]
    sizes += [(1366, 768), (1920, 1080), (1080, 1920), (2560, 1600), (3840, 2160), (7680, 4320)]
    count = 5000 if os.environ.get("AIOKMS_TEST_SOAK") else 100
    sizes += [(random.randrange(200, 5000), random.randrange(200, 3000)) for _ in range(count)]
    for size in sizes:
        rate = random.choice([24, 30, 50, 59.94, 75, 85, 144, 240])
        for refresh, flags in (60, []), (rate, []), (random.choice([60, 120, 240]), ["-r"]):
            text = subprocess.check_output(["cvt", *flags, *map(str, (*size, refresh))], text=True)
            assert Mode.cvt(*size, refresh, reduced=bool(flags)) == Mode.from_modeline(text), text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0, 480), "width must be from 1"),
        ((640.5, 480), "width must be an integer"),
        ((640, 480, 0), "refresh must be"),
        ((640, 480, float("nan")), "refresh must be"),
        ((640, 480, "60"), "refresh must be"),
        ((8, 8), "CVT has no mode 8x8@60"),
    ],
)
def test_what_cvt_cannot_make(arguments, message):
    with pytest.raises(InvalidArgumentError, match=message):
        Mode.cvt(*arguments)


NUMBERS = "38.25  800 832 912 1024  600 603 607 624"


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (f'# 800x600 59.86 Hz (CVT)\nModeline "a_60.00"   {NUMBERS} -hsync +vsync\n', "a_60.00"),
        (f'\r\n  # 800x600 (GTF)\r\n  Modeline "a b"  {NUMBERS}  -HSync +Vsync\r\n\r\n', "a b"),
        (f'\tModeLine\t"800"\t{NUMBERS} -hsync +vsync # the projector', "800"),
        (f"$ xrandr --newmode 800x600 {NUMBERS} -hsync +vsync", "800x600"),
        (f"xrandr --newmode 'a' \\\n {NUMBERS} -hsync +vsync\nxrandr --addmode VGA-1 a", "a"),
        (f'[ 9.1] (II) modeset(0): Modeline "a"x59.9 {NUMBERS} -hsync +vsync (37.4 kHz eP)', "a"),
        (f"\u201ca\u201d {NUMBERS.replace('.', ',')} \u2013hsync +vsync", "a"),
        (f"{NUMBERS} -hsync +vsync", ""),
        (f"Modeline {NUMBERS} -hsync +vsync", ""),
        (
            "  800x600 (0x4a) 38.250MHz -HSync +VSync *current +preferred\n"
            "        h: width   800 start  832 end  912 total 1024 skew    0 clock  37.35KHz\n"
            "        v: height  600 start  603 end  607 total  624           clock  59.86Hz\n",
            "800x600",
        ),
        (
            'Mode "a"\n DotClock 38.25\n HTimings 800 832 912 1024\n VTimings 600 603 607 624\n'
            ' Flags "-HSync" "+VSync"\nEndMode',
            "a",
        ),
    ],
    ids=range(11),
)
def test_modelines_as_programs_write_them(text, name):
    mode = Mode.from_modeline(text)
    assert mode == Mode(38250, 800, 832, 912, 1024, 600, 603, 607, 624, ModeFlag(0b0110))
    assert mode.name == name


def test_the_rarer_flags_of_a_modeline():
    assert Mode.from_modeline("13.5 720 739 801 858 480 488 494 525 Interlace") == NTSC
    mode = Mode.from_modeline(f"{NUMBERS} DoubleScan Composite -CSync HSkew 4 VScan 2")
    assert mode.flags == ModeFlag.DBLSCAN | ModeFlag.CSYNC | ModeFlag.NCSYNC | ModeFlag.HSKEW
    assert (mode.hskew, mode.vscan) == (4, 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("800x600", "is no modeline"),
        ('"a" 800 832 912 1024 600 603 607 624', "is no modeline"),
        (f'"a" {NUMBERS} 625', "is no modeline"),
        (f"{NUMBERS} +hsnyc", "unknown flag '.hsnyc'"),
        (f"{NUMBERS}\n{NUMBERS} interlace", "has 2 modelines"),
        (NUMBERS.replace("832", "32"), "rising order.* 800, 32, 912, 1024"),
        (NUMBERS.replace("38.25", "0"), "clock"),
        (None, "must be a str"),
    ],
)
def test_a_wrong_modeline(text, message):
    with pytest.raises(InvalidArgumentError, match=message):
        Mode.from_modeline(text)


@pytest.mark.anyio
@pytest.mark.drivers("vkms", "bochs", "virtio-gpu")
async def test_a_presenter_takes_a_mode_that_is_not_listed(kms_device):
    mode = Mode.cvt(704, 416, 50, reduced=True)
    async with Presenter(kms_device, mode=mode) as presenter:
        await presenter.run(lambda frame: frame.fill((1, 2, 3)), frames=2)
        assert mode not in presenter.connector.modes
        assert (presenter.size, presenter.crtc.mode) == ((704, 416), mode)
