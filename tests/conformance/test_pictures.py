"""How planes are composed, as a writeback connector sees it."""

import numpy as np
import pytest

from aiokms.pixels import Format
from tests.support.raw import CURSOR, OVERLAY, small_mode

RED, GREEN, BLUE = b"\0\0\xff\xff", b"\0\xff\0\xff", b"\xff\0\0\xff"


def test_planes_lie_in_order_and_are_clipped_by_the_screen(client):
    client.light(fill=RED)
    lower, upper = client.planes_of(OVERLAY)[:2]
    cursor = client.picture(20, 20, "ARGB8888", b"\xff" * 4)
    client.commit(
        {
            client.planes_of(CURSOR)[0]: client.placed(cursor, 56, 40),
            upper: client.placed(client.picture(40, 30, fill=BLUE), 20, 14),
            lower: client.placed(client.picture(30, 20, fill=GREEN), -4, -2),
        }
    )
    expected = np.full((48, 64, 3), (255, 0, 0))
    expected[:18, :26], expected[14:44, 20:60], expected[40:, 56:] = (0, 255, 0), (0, 0, 255), 255
    assert np.array_equal(client.capture(client.picture()), expected)


def test_alpha_is_premultiplied(client):
    client.light(fill=RED)
    veil = client.picture(20, 20, "ARGB8888", b"\x40\x20\x00\x80")
    client.commit({client.planes_of(OVERLAY)[0]: client.placed(veil)})
    assert client.capture(client.picture())[3, 3].tolist() == [127, 32, 64]


@pytest.mark.parametrize(("rotation", "turns"), [(2, 1), (4, 2), (8, 3)])
def test_a_plane_turns_counter_clockwise(card, client, rotation, turns):
    if card.is_old_kernel:
        pytest.skip("vkms 6.1 turns no plane")
    picture = client.picture(32, 32, fill=np.random.default_rng(1).bytes(4096))
    client.set_crtc(picture.id, small_mode(32, 32))
    # vkms takes a writeback's row from the top plane, which must thus be upright.
    glass = client.picture(32, 32, "ARGB8888")
    top = client.planes_of(CURSOR)[0]
    client.commit({client.primary: {"rotation": rotation}, top: client.placed(glass)})
    captured = client.capture(client.picture(32, 32))
    assert np.array_equal(captured, np.rot90(client.rgb(picture), turns))


def test_the_gamma_table_maps_each_level(card, client):
    if card.is_old_kernel:
        pytest.skip("vkms 6.1 has no gamma table")
    client.light(fill=b"\x00\x40\xff\x00")
    client.set_gamma(range(65535, -1, -257))
    try:
        assert client.capture(client.picture())[0, 0].tolist() == [0, 191, 255]
    finally:
        client.set_gamma(range(0, 65536, 257))


def test_only_vkms_applies_a_framebuffers_offset_twice(card, client):
    stripes = client.picture(64, 96, fill=RED * 64 + GREEN * 64 + BLUE * 64)
    id = client.add_fb(64, 48, "XRGB8888", stripes.handle, stripes.pitch, offset=stripes.pitch)
    client.set_crtc(id, small_mode())
    top_row = client.capture(client.picture())[0, 0].tolist()
    assert top_row == ([0, 255, 0] if card.virtual else [0, 0, 255])


def test_there_is_one_crtc_and_the_formats_of_vkms(card, client):
    formats = {"XRGB8888", "RGB565", "XRGB16161616", "ARGB8888", "ARGB16161616"}
    offered = set(map(Format, client.formats_of(client.planes_of(OVERLAY)[0])))
    assert len(client.crtcs) == 1
    assert offered >= formats if card.virtual or card.is_new_kernel else offered == formats
