"""Each option of the card and of a display does what it says."""

from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

import aiokms
from aiokms import Format, InvalidArgumentError, VirtualCard, VirtualDisplay
from aiokms.uapi import constants as c
from aiokms.uapi import structs as s
from aiokms.uapi.ioctls import Ioctl
from aiokms.virtual import VirtualPlane, from_spec
from aiokms.virtual.options import Options
from tests.support.raw import (
    ASYNC,
    CURSOR,
    EVENT,
    MODESET,
    NONBLOCK,
    OVERLAY,
    TEST,
    errno_of,
    small_mode,
)

RED, GREEN = b"\0\0\xff\xff", b"\0\xff\0\xff"


def test_the_manual_names_every_option_and_method():
    manual = (Path(__file__).parents[2] / "docs/virtual-card.md").read_text()
    names = [
        field.name for kind in (Options, VirtualDisplay, VirtualPlane) for field in fields(kind)
    ]
    names += [name for name in vars(VirtualCard) if not name.startswith("_")]
    assert [name for name in names if f"`{name}" not in manual and f".{name}" not in manual] == []


def test_history_bounds_the_record_of_flips(make):
    card, client = make(history=2, record_pictures=True)
    pictures = [client.picture(fill=fill) for fill in (RED, RED, GREEN)]
    for picture in pictures:
        client.flip(picture.id, flags=0)
        card.step()
    assert [flip.framebuffer_id for flip in card.flips] == [each.id for each in pictures[1:]]
    assert [flip.picture[0, 0].tolist() for flip in card.flips] == [[255, 0, 0], [0, 255, 0]]


def test_a_flip_is_recorded_with_its_event_and_its_damage(make):
    card, client = make()
    damage = client.blob(np.array([1, 2, 11, 22], np.int32))
    changes = {"FB_ID": client.picture().id, "FB_DAMAGE_CLIPS": damage}
    client.commit({client.primary: changes}, NONBLOCK | EVENT)
    card.step()
    (flip,), (event,) = card.flips, client.unread()
    assert flip[:2] == (event.crtc_id, event.sequence)
    assert flip.timestamp_ns // 1000 * 1000 == event.time_ns
    assert (flip.damage, flip.modeset, flip.picture) == (((1, 2, 10, 20),), False, None)


def test_without_atomic_only_the_legacy_ioctls_work(make):
    card, client = make(atomic=False)
    assert errno_of(client.set_cap, "ATOMIC") == "EOPNOTSUPP"
    assert errno_of(client.commit, {}) == "EOPNOTSUPP"
    assert "FB_ID" not in client.get(client.primary)
    client.light(fill=RED)
    assert card.screen()[0, 0].tolist() == [255, 0, 0]


@pytest.mark.parametrize(("option", "refusal"), [(True, None), ("refused", "EINVAL")])
def test_async_flips_are_advertised_and_need_no_vblank(make, option, refusal):
    _, client = make(async_flips=option)
    picture = client.picture()
    assert client.cap("ASYNC_PAGE_FLIP") == client.cap("ATOMIC_ASYNC_PAGE_FLIP") == 1
    assert errno_of(client.flip, picture.id, EVENT | ASYNC) == refusal
    flip = {client.primary: {"FB_ID": picture.id}}
    assert errno_of(client.commit, flip, NONBLOCK | EVENT | ASYNC) == refusal
    assert len(client.unread()) == (0 if refusal else 2)
    assert errno_of(client.commit, {client.primary: {"CRTC_X": 1}}, ASYNC) == "EINVAL"


def test_a_flip_target_is_the_next_vblank_at_the_latest(make):
    _, client = make(flip_targets=True)
    id, now = client.picture().id, client.sequence().sequence
    assert errno_of(client.flip, id, c.MODE_PAGE_FLIP_TARGET_RELATIVE, target=2) == "EINVAL"
    assert errno_of(client.flip, id, c.MODE_PAGE_FLIP_TARGET_ABSOLUTE, target=now + 2) == "EINVAL"
    client.flip(id, c.MODE_PAGE_FLIP_TARGET_ABSOLUTE, target=now + 1)


@pytest.mark.parametrize("wanted", [False, True])
def test_prefer_shadow(make, wanted):
    assert make(prefer_shadow=wanted)[1].cap("DUMB_PREFER_SHADOW") == wanted


def test_scaling_stretches_a_plane(make):
    card, client = make(scaling=True)
    client.light(fill=RED)
    placed = client.placed(client.picture(8, 8, fill=GREEN)) | {"CRTC_W": 32, "CRTC_H": 16}
    client.commit({client.planes_of(OVERLAY)[0]: placed})
    assert np.argwhere(card.screen()[..., 1]).max(axis=0).tolist() == [15, 31]


def test_needs_primary_wants_the_whole_screen_covered(make):
    _, client = make(needs_primary=True)
    for changes in {"CRTC_X": 1}, {"FB_ID": 0, "CRTC_ID": 0}:
        assert errno_of(client.commit, {client.primary: changes}, TEST) == "EINVAL"


@pytest.mark.parametrize(
    ("option", "refusal", "request_", "argument"),
    [
        ("dirty_fb", "ENOSYS", Ioctl.MODE_DIRTYFB, lambda _, id: s.drm_mode_fb_dirty_cmd(id)),
        ("close_fb", "EINVAL", Ioctl.MODE_CLOSEFB, lambda _, id: s.drm_mode_closefb(id)),
        (
            *("sequence_ioctls", "EINVAL", Ioctl.CRTC_GET_SEQUENCE),
            lambda crtc, _: s.drm_crtc_get_sequence(crtc),
        ),
    ],
)
@pytest.mark.parametrize("present", [False, True])
def test_an_ioctl_that_a_kernel_may_lack(make, option, refusal, request_, argument, present):
    _, client = make(**{option: present})
    found = errno_of(client.call, request_, argument(client.crtc, client.picture().id))
    assert found == (None if present else refusal)


def test_without_hotplug_notices_there_is_no_source(make):
    assert make(hotplug_notices=False)[1].file.open_hotplug() is None


def test_zero_timestamps(make):
    card, client = make(zero_timestamps=True)
    client.flip(client.picture().id)
    client.queue()
    card.step()
    assert [event.time_ns for event in client.unread()] == [0, 0]
    assert client.sequence().sequence_ns == 0


def test_only_the_32_bit_events_wrap(make):
    card, client = make(first_sequence=2**32 - 1)
    client.flip(client.picture().id)
    client.queue()
    card.step()
    assert [event.sequence for event in client.unread()] == [0, 2**32]


def test_a_padded_pitch_is_honoured_on_screen(make):
    card, client = make("50x20", pitch_alignment=256)
    picture = client.picture(50, 20, fill=np.random.default_rng(0).bytes(1024))
    client.flip(picture.id)
    card.step()
    assert picture.pitch == 256
    assert np.array_equal(card.screen(), client.rgb(picture))


def test_the_memory_limit_counts_what_is_alive(make):
    _, client = make(memory_limit=3 * 4096)
    first = client.dumb(32, 64)
    assert errno_of(client.dumb, 32, 64) == "ENOMEM"
    client.gem_close(first.handle)
    client.dumb(32, 96)


def test_only_the_given_formats_are_offered_and_taken(make):
    card, client = make(formats=["rgb565"], cursor=False)
    assert client.formats_of(client.primary) == [Format("RGB565").fourcc]
    assert errno_of(client.picture) == "EINVAL"
    client.set_crtc(client.picture(format="RGB565", fill=b"\x1f\0").id, small_mode())
    assert card.screen()[0, 0].tolist() == [0, 0, 255]


def test_the_set_of_planes(make):
    _, client = make("64x48", "64x48", overlays=1, cursor=False, rotation=False)
    assert [len(client.planes_of(kind)) for kind in range(3)] == [2, 2, 0]
    assert "rotation" not in client.get(client.primary)


def test_zpos_alpha_and_blend_mode(make):
    card, client = make()
    client.light(fill=RED)
    overlay, cursor = client.planes_of(OVERLAY)[0], client.planes_of(CURSOR)[0]
    glass = client.picture(8, 8, "ARGB8888", b"\xff\0\0\x33")

    def pixel(changes):
        client.commit(changes)
        return card.screen()[0, 0].tolist()

    assert pixel({overlay: client.placed(client.picture(fill=GREEN))}) == [0, 255, 0]
    assert pixel({client.primary: {"zpos": 2}}) == [255, 0, 0]
    assert pixel({client.primary: {"alpha": 0x3333}}) == [51, 204, 0]
    assert pixel({cursor: client.placed(glass) | {"pixel blend mode": 1}}) == [41, 163, 51]
    assert pixel({cursor: {"pixel blend mode": 2}}) == [0, 0, 255]


@pytest.mark.parametrize(("clones", "refusal"), [(False, "EINVAL"), (True, None)])
def test_one_crtc_drives_two_displays_only_with_clones(make, clones, refusal):
    _, client = make("64x48", "64x48", crtcs=1, clones=clones)
    second = {client.connectors[1]: {"CRTC_ID": client.crtc}}
    assert len(client.crtcs) == 1
    assert errno_of(client.commit, second, MODESET) == refusal


@pytest.mark.anyio
async def test_displays():
    edid = b"\0\xff\xff\xff\xff\xff\xff\0".ljust(128, b"\1")
    card = VirtualCard(
        VirtualDisplay(["1280x720@59.94", "1920x1080i"], name="hdmi-a-2"),
        VirtualDisplay("480x800", name="DSI", orientation="left side up", lit=False, edid=b""),
        VirtualDisplay(name="Composite", status="unknown", edid=edid),
        VirtualDisplay(status="disconnected"),
    )
    async with aiokms.open_device(card) as device:
        hdmi, panel, composite, absent = device.connectors
        assert [each.name for each in device.connectors] == [
            *("HDMI-A-2", "DSI-1", "Composite-1", "Virtual-1")
        ]
        assert [round(float(mode.refresh), 2) for mode in hdmi.modes] == [59.94, 60]
        assert hdmi.edid.name == "Virtual"
        assert panel.properties["panel orientation"].value == "Left Side Up"
        assert (panel.edid, panel.crtc) == (None, None)
        assert (composite.status, composite.edid.product_code) == ("unknown", 0x101)
        assert (absent.status, len(absent.modes)) == ("disconnected", 0)
    assert card.screen("HDMI-A-2")[0, 0].tolist() == [170] * 3
    assert card.screen("dsi-1").shape == (800, 480, 3)
    assert not card.screen("dsi-1").any()


@pytest.mark.parametrize(
    ("text", "shape"),
    [
        ("virtual", (768, 1024)),
        (" Virtual : 320X200 @ 59,94Hz", (200, 320)),
        ("virtual:8\u00d79", (9, 8)),
    ],
)
def test_a_card_from_text(text, shape):
    assert from_spec(text).screen().shape[:2] == shape


@pytest.mark.parametrize(
    ("displays", "options", "message"),
    [
        (["wide"], {}, "'wide' is no mode"),
        ([(640, 480)], {}, "is no mode"),
        (["9000x9000"], {}, "1 to 8192"),
        (["640x480@0"], {}, "1 to 1000 Hz"),
        (["64x48"] * 32, {}, "room for 31"),
        ([VirtualDisplay(name="HDMI")], {}, "did you mean HDMI-B or HDMI-A"),
        ([VirtualDisplay(name="DP-1")] * 2, {}, "two connectors are named DP-1"),
        ([VirtualDisplay(status="on")], {}, "no status 'on'"),
        ([VirtualDisplay(orientation=90)], {}, "Left Side Up"),
        ([VirtualDisplay(edid="00ff")], {}, "bytes, not str"),
        ([], {"overlay": 1}, "did you mean overlays"),
        ([], {"time": "fast"}, "real, auto, manual"),
        ([], {"atomic": "no"}, "atomic is True or False"),
        ([], {"async_flips": "yes"}, "async_flips"),
        ([], {"overlays": True}, "overlays must be a whole number from 0 to 30"),
        ([], {"pitch_alignment": 0}, "pitch_alignment"),
        ([], {"formats": []}, "at least one format"),
        ([], {"formats": 565}, "a list of names"),
        ([], {"formats": ["RGB556"]}, "did you mean"),
    ],
)
def test_a_wrong_argument_is_named(displays, options, message):
    with pytest.raises(InvalidArgumentError, match=message):
        VirtualCard(*displays, **options)
