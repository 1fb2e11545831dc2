"""Planes that are described one by one."""

from contextlib import closing

import pytest
from hypothesis import given, settings

from aiokms import Format, InvalidArgumentError, VirtualCard
from aiokms.uapi import constants as c
from aiokms.virtual import VirtualPlane
from tests.support.planes import AFBC, REAL_PLANES, plane_options
from tests.support.raw import CURSOR, MODESET, OVERLAY, TEST, Client, errno_of

RED, GREEN, CLEAR = b"\0\0\xff\xff", b"\0\xff\0\xff", b"\0\0\0\0"


@pytest.fixture
def one(make):
    """Make a card with a red screen and one overlay, and return both with its master."""

    def one(description, **options):
        card, client = make(overlays=[description], **options)
        client.light(fill=RED)
        return card, client, client.planes_of(OVERLAY)[0]

    return one


def corner(card):
    return card.screen()[0, 0].tolist()


def test_a_plane_takes_only_its_formats_and_modifiers(make):
    _, client = make(**REAL_PLANES["rockchip"])
    compressed, linear = client.planes_of(OVERLAY)
    plain = client.picture()
    layout = (64, 48, "XRGB8888", plain.handle, plain.pitch, 0, c.MODE_FB_MODIFIERS, AFBC)
    packed = plain._replace(id=client.add_fb(*layout))
    verdicts = [
        errno_of(client.commit, {plane: client.placed(picture)}, TEST)
        for plane in (compressed, linear)
        for picture in (plain, packed)
    ]
    assert verdicts == ["EINVAL", None, None, "EINVAL"]
    assert client.read_blob(client.get(compressed)["IN_FORMATS"])[-8:] == AFBC.to_bytes(8, "little")

    _, client = make(**REAL_PLANES["xilinx"])
    assert list(client.formats_of(client.planes_of(OVERLAY)[0])) == [Format("YUYV").fourcc]


@pytest.mark.parametrize(("format", "seen"), [("ARGB8888", [255, 0, 0]), ("XRGB8888", [0, 0, 0])])
def test_a_format_without_alpha_is_opaque(one, format, seen):
    card, client, plane = one(VirtualPlane(formats=[format], alpha=False, blend_modes=False))
    client.commit({plane: client.placed(client.picture(format=format, fill=CLEAR))})
    assert corner(card) == seen
    assert not {"alpha", "pixel blend mode", "COLOR_RANGE"} & client.get(plane).keys()


@pytest.mark.parametrize(
    ("overlay", "primary", "on_top"),
    [
        (VirtualPlane(), None, True),
        (VirtualPlane(beneath=True), None, False),
        (VirtualPlane(zpos=0), VirtualPlane(zpos=0), True),
        (VirtualPlane(zpos=0, beneath=True), VirtualPlane(zpos=0), False),
        (VirtualPlane(zpos=0), VirtualPlane(zpos=1), False),
        (VirtualPlane(zpos=(2, 3), beneath=True), VirtualPlane(zpos=1), True),
        (VirtualPlane(zpos=None), None, True),
        (VirtualPlane(zpos=None, beneath=True), None, False),
    ],
)
def test_the_picture_follows_the_stacking_order(one, overlay, primary, on_top):
    card, client, plane = one(overlay, primary=primary)
    client.commit({plane: client.placed(client.picture(fill=GREEN))})
    assert corner(card) == ([0, 255, 0] if on_top else [255, 0, 0])
    assert {"zpos" in client.get(each) for each in client.planes} == {overlay.zpos is not None}


def test_zpos_can_change_only_within_its_range(one):
    card, client, plane = one(VirtualPlane(zpos=(0, 2), beneath=True), primary=VirtualPlane(zpos=0))
    assert errno_of(client.commit, {client.primary: {"zpos": 0}}) == "EINVAL"
    assert errno_of(client.commit, {plane: {"zpos": 3}}) == "EINVAL"
    client.commit({plane: {**client.placed(client.picture(fill=GREEN)), "zpos": 2}})
    assert corner(card) == [0, 255, 0]


@pytest.mark.parametrize(
    ("scaling", "widths"),
    [(False, [16]), (None, [7, 8, 16, 32, 33]), ((0.5, 2), [8, 16, 32]), ((1, 4), [16, 32, 33])],
)
def test_a_plane_scales_within_its_limits(one, scaling, widths):
    _, client, plane = one(VirtualPlane(scaling=scaling), scaling=True)
    placed = client.placed(client.picture(16, 16))
    for width in 7, 8, 16, 32, 33:
        verdict = errno_of(client.commit, {plane: {**placed, "CRTC_W": width}}, TEST)
        assert verdict == (None if width in widths else "ERANGE")


@pytest.mark.parametrize(("x", "verdict"), [(0, None), (-12, None), (-13, "EINVAL"), (-16, None)])
def test_the_least_size_is_of_the_visible_part(one, x, verdict):
    _, client, plane = one(VirtualPlane(min_size=(4, 4)))
    assert errno_of(client.commit, {plane: client.placed(client.picture(16, 16), x)}) == verdict


def test_a_card_has_a_smallest_framebuffer(make):
    _, client = make(**REAL_PLANES["vkms"])
    assert [errno_of(client.picture, side, side) for side in (8, 10)] == ["EINVAL", None]


def test_a_visible_size_that_changes_only_in_a_modeset(one):
    card, client, plane = one(VirtualPlane(resize_needs_modeset=True))
    client.commit({plane: client.placed(client.picture(16, 16))})
    client.commit({plane: {"CRTC_X": 48}})
    assert errno_of(client.commit, {plane: {"CRTC_X": 49}}) == "EINVAL"
    other_format = client.picture(16, 16, "ARGB8888")
    assert errno_of(client.commit, {plane: {"FB_ID": other_format.id}}) == "EINVAL"
    client.commit({plane: {"CRTC_X": 49}}, MODESET)
    assert card.flips[-1].modeset
    client.commit({plane: {"FB_ID": 0, "CRTC_ID": 0}})


def test_rotation_is_a_matter_of_each_plane(make):
    turning = VirtualPlane(rotation=True)
    _, client = make(rotation=False, overlays=[VirtualPlane(), turning], cursor=turning)
    found = [plane for plane in client.planes if "rotation" in client.get(plane)]
    assert found == [client.planes_of(OVERLAY)[1], *client.planes_of(CURSOR)]


@pytest.mark.parametrize(
    ("values", "seen"),
    [
        ({}, [173, 115, 71]),
        ({"COLOR_RANGE": 0}, [181, 116, 66]),
        ({"COLOR_ENCODING": 1}, [178, 119, 69]),
        ({"COLOR_ENCODING": 2}, [175, 115, 68]),
    ],
)
def test_yuv_is_read_by_its_encoding_and_range(one, values, seen):
    card, client, plane = one(VirtualPlane(formats=["YUYV"]))
    picture = client.picture(format="YUYV", fill=bytes((128, 96, 128, 160)))
    client.commit({plane: client.placed(picture) | values})
    assert corner(card) == pytest.approx(seen, abs=1)


@pytest.mark.parametrize("name", REAL_PLANES)
def test_the_planes_of_real_drivers_make_a_card(make, name):
    _, client = make("64x48", "64x48", **REAL_PLANES[name])
    assert len(client.planes_of(OVERLAY)) == 2 * len(REAL_PLANES[name]["overlays"])


@settings(max_examples=40, deadline=None)
@given(plane_options())
def test_any_drawn_card_shows_its_primary_plane(options):
    card = VirtualCard("64x48", time="manual", **options)
    with closing(Client(card.open())) as client:
        client.light(fill=RED)
        assert corner(card) == [255, 0, 0]
        assert len(client.planes_of(OVERLAY)) == len(options["overlays"])


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (lambda: VirtualPlane(zpos=32), "zpos"),
        (lambda: VirtualPlane(zpos=(2, 1)), "zpos"),
        (lambda: VirtualPlane(zpos="top"), "zpos"),
        (lambda: VirtualPlane(modifiers=[]), "modifiers"),
        (lambda: VirtualPlane(modifiers=["AFBC"]), "modifier"),
        (lambda: VirtualPlane(scaling=(2, 1)), "scaling"),
        (lambda: VirtualPlane(min_size=4), "min_size"),
        (lambda: VirtualPlane(rotation=90), "rotation"),
        (lambda: VirtualCard(overlays=[{}]), "list of VirtualPlane"),
        (lambda: VirtualCard(overlays=[VirtualPlane(formats=[])]), "at least one format"),
        (lambda: VirtualCard(overlays=[VirtualPlane(zpos=None), VirtualPlane(zpos=1)]), "every"),
        (lambda: VirtualCard(primary=VirtualPlane(modifiers=[AFBC])), "linear"),
        (lambda: VirtualCard("64x48", primary=VirtualPlane(min_size=(99, 1))), "console of 64x48"),
    ],
)
def test_a_wrong_description_is_named(wrong, message):
    with pytest.raises(InvalidArgumentError, match=message):
        wrong()
