"""What other programs, the kernel's command line and the driver do to a card."""

import shutil
import subprocess
from ctypes import addressof

import pytest

from aiokms import InvalidArgumentError, NoDeviceError, VirtualCard, VirtualDisplay
from aiokms.uapi import constants as c
from aiokms.uapi import structs as s
from aiokms.uapi.ioctls import Ioctl
from tests.support.leftovers import LEFTOVERS, NIGHT_LIGHT, ctm, lut
from tests.support.raw import EVENT, MODESET, NONBLOCK, TEST, errno_of, small_mode

ORANGE = b"\0\x80\xff\xff"


def modes_of(client):
    """The width, rate and type of each of the connector's modes."""
    asked = s.drm_mode_get_connector(connector_id=client.connector)
    client.call(Ioctl.MODE_GETCONNECTOR, s.drm_mode_get_connector(connector_id=client.connector))
    modes = (s.drm_mode_modeinfo * 8)()
    asked.modes_ptr, asked.count_modes = addressof(modes), len(modes)
    count = client.call(Ioctl.MODE_GETCONNECTOR, asked).count_modes
    return [(mode.hdisplay, mode.vrefresh, mode.type) for mode in modes[:count]]


def test_properties_outlast_the_program_that_set_them(connect):
    card = VirtualCard("64x48", time="manual", hdr=True)
    card.take_master(properties=LEFTOVERS)
    card.return_master()
    client = connect(card)
    found = client.get(client.crtc) | client.get(client.connector)
    for name, value in (LEFTOVERS | {"Colorspace": 9, "Broadcast RGB": 2}).items():
        assert (client.read_blob(found[name]) if isinstance(value, bytes) else found[name]) == value
    assert client.is_master()
    assert not card.leaked


def test_a_plain_card_lacks_the_properties_of_hdr(make):
    _, client = make()
    found = client.get(client.crtc) | client.get(client.connector)
    assert found.keys() & LEFTOVERS.keys() == {"GAMMA_LUT", "VRR_ENABLED"}


@pytest.mark.parametrize(
    ("properties", "seen"),
    [
        ({"GAMMA_LUT": NIGHT_LIGHT}, [255, 90, 0]),
        ({"DEGAMMA_LUT": lut(0.2, 0.5, 1)}, [51, 64, 0]),
        ({"CTM": ctm(1, -1, 0, 2, 0, 0, 0, 0.5, 0)}, [127, 255, 64]),
        ({name: LEFTOVERS[name] for name in ("DEGAMMA_LUT", "CTM", "GAMMA_LUT")}, [0, 45, 51]),
    ],
)
def test_the_colour_stages_tint_the_picture(make, properties, seen):
    card, client = make(hdr=True)
    client.light(fill=ORANGE)
    card.take_master(properties=properties)
    assert card.screen()[0, 0].tolist() == seen
    card.take_master(properties=dict.fromkeys(properties, b""))
    assert card.screen()[0, 0].tolist() == [255, 128, 0]


@pytest.mark.parametrize(
    ("properties", "message"),
    [
        ({"Gamma": b""}, "GAMMA_LUT"),
        ({"OUT_FENCE_PTR": 8}, "OUT_FENCE_PTR"),
        ({"Colorspace": "sRGB"}, "BT2020_RGB"),
        ({"max bpc": 16}, "max bpc"),
        ({"max bpc": "deep"}, "whole number"),
        ({"CTM": 1}, "bytes"),
        ({"CTM": bytes(144)}, "CTM"),
        ({"DEGAMMA_LUT": lut(1, 1, 1, size=257)}, "DEGAMMA_LUT"),
        ({"HDR_OUTPUT_METADATA": bytes(30)}, "HDR_OUTPUT_METADATA"),
    ],
)
def test_a_wrong_property_changes_nothing(make, properties, message):
    card, client = make(hdr=True)
    with pytest.raises(InvalidArgumentError, match=message):
        card.take_master("32x24", properties={"VRR_ENABLED": 1, **properties})
    assert client.is_master()
    assert (client.get(client.crtc)["VRR_ENABLED"], card.screen().shape) == (0, (48, 64, 3))


def test_signalling_changes_only_in_a_modeset(make):
    _, client = make(hdr=True)
    metadata = LEFTOVERS["HDR_OUTPUT_METADATA"]
    changes = {"Colorspace": 9, "max bpc": 10, "Broadcast RGB": 1}
    for name, value in (changes | {"HDR_OUTPUT_METADATA": client.blob(metadata)}).items():
        assert errno_of(client.commit, {client.connector: {name: value}}) == "EINVAL"
        client.commit({client.connector: {name: value}}, MODESET)
    same = {"HDR_OUTPUT_METADATA": client.blob(metadata), "left margin": 9}
    client.commit({client.connector: same})
    short = {client.connector: {"HDR_OUTPUT_METADATA": client.blob(metadata[:30])}}
    assert errno_of(client.commit, short, MODESET) == "EINVAL"


@pytest.mark.skipif(not shutil.which("edid-decode"), reason="needs edid-decode")
@pytest.mark.parametrize(("hdr", "vrr"), [(None, (48, 144)), (False, (48, 360))])
def test_the_edid_tells_of_hdr_and_vrr_also_after_a_replug(make, hdr, vrr):
    card, client = make(VirtualDisplay("640x480", hdr=hdr, vrr=vrr), hdr=True)
    card.plug(modes="1280x720")
    assert modes_of(client)[0][0] == 1280
    edid = client.read_blob(client.get(client.connector)["EDID"])
    text = subprocess.run(["edid-decode"], input=edid, capture_output=True, check=True).stdout
    assert f"{vrr[0]}-{vrr[1]} Hz V".encode() in text
    assert (b"SMPTE ST2084" in text, b"BT2020RGB" in text) == (hdr is None,) * 2
    assert b"should be" not in text


def test_the_console_avoids_a_non_desktop_display(make):
    _, client = make(VirtualDisplay("64x48", non_desktop=True), "64x48")
    states = [client.get(id) for id in client.connectors]
    assert [(each["non-desktop"], bool(each["CRTC_ID"])) for each in states] == [(1, 0), (0, 1)]


DRIVER, PREFERRED, USER = c.MODE_TYPE_DRIVER, c.MODE_TYPE_PREFERRED, c.MODE_TYPE_USERDEF


@pytest.mark.parametrize(
    ("pinned", "others", "width"),
    [
        ("64x48", [(64, 75, DRIVER | USER), (64, 60, DRIVER)], 64),
        ("64x48@60", [(64, 75, DRIVER), (64, 60, DRIVER | USER)], 64),
        ("72x54@50", [(72, 50, USER), (64, 75, DRIVER), (64, 60, DRIVER)], 72),
    ],
)
def test_a_pinned_mode_is_marked_and_used_by_the_console(make, pinned, others, width):
    card, client = make(VirtualDisplay(["80x60", "64x48@75", "64x48@59.94"], pinned=pinned))
    assert modes_of(client) == [(80, 60, DRIVER | PREFERRED), *others]
    assert card.screen().shape[1] == width


def test_a_card_that_is_removed_without_enodev(make):
    """The replies are those of vkms on Linux 7.3, after 0 is written to `enabled` in configfs."""
    card, client = make()
    picture = client.light()
    client.queue(600)
    assert client.file.is_present()
    card.lose(enodev=False)
    assert not client.file.is_present()
    assert len(client.unread()) == 1
    assert (client.cap("DUMB_BUFFER"), client.is_master()) == (1, True)
    assert (client.get(client.crtc)["ACTIVE"], client.get(client.primary)["FB_ID"]) == (0, 0)
    assert client.get(client.connector)["DPMS"] == 3
    assert list(client.resources()[2]) == [client.connector]
    assert modes_of(client)
    assert errno_of(client.sequence) == errno_of(client.queue) == "EINVAL"
    assert errno_of(client.flip, client.picture().id) == "EBUSY"
    flip = {client.primary: {"FB_ID": picture.id}}
    assert errno_of(client.commit, flip, NONBLOCK | EVENT) == "EINVAL"
    lit = {
        client.crtc: {"ACTIVE": 1, "MODE_ID": client.blob(small_mode())},
        client.connector: {"CRTC_ID": client.crtc},
        client.primary: client.placed(picture),
    }
    assert errno_of(client.commit, lit, MODESET | TEST) == "EINVAL"
    assert errno_of(client.set_crtc, picture.id, small_mode()) == "EINVAL"
    with pytest.raises(NoDeviceError, match="gone"):
        card.open()
    client.close()
    assert not card.screen().any()


@pytest.mark.parametrize(
    ("option", "verdict"), [(False, "EINVAL"), ("refused", "EOPNOTSUPP"), (True, None)]
)
def test_the_client_capability_for_colour_pipelines(make, connect, option, verdict):
    def ask(client, value):
        return errno_of(client.call, Ioctl.SET_CLIENT_CAP, s.drm_set_client_cap(7, value))

    card, client = make(color_pipeline=option)
    assert ask(client, 1) == verdict
    assert ask(client, 2) == ask(connect(card, atomic=False), 1) == "EINVAL"
