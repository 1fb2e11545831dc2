"""The device and its connectors, encoders, CRTCs and planes."""

import errno
import re
import struct
import threading
from pathlib import Path

import pytest

import aiokms
from aiokms import VirtualDisplay
from aiokms.kms.display import probe_display
from aiokms.kms.queries import parse_in_formats
from aiokms.uapi.ioctls import Ioctl
from tests.support.kms import TINY, every_driver, intercept

pytestmark = pytest.mark.anyio


@every_driver
async def test_the_device_describes_its_driver(kms_device):
    version, limits = kms_device.version, kms_device.size_limits
    assert re.fullmatch(r"[\w-]+", version.name)
    assert (len(version.number), bool(version.description)) == (3, True)
    assert repr(kms_device) == f"<Device {kms_device.path} {version.name}>"
    assert limits.min_width <= 64 < 2048 <= limits.max_width
    assert kms_device.capabilities["DUMB_BUFFER"] == kms_device.capabilities["TIMESTAMP_MONOTONIC"]
    assert kms_device.capabilities["DUMB_BUFFER"] == 1
    assert kms_device.atomic
    assert kms_device.client_capabilities["UNIVERSAL_PLANES"] == 1


async def test_client_capabilities_can_be_set(kms_device):
    kms_device.set_client_capability("stereo_3d")
    with pytest.raises(aiokms.NotFoundError, match="did you mean STEREO_3D"):
        kms_device.set_client_capability("STEREO3D")
    with pytest.raises(aiokms.IoctlError, match="STEREO_3D"):
        kms_device.set_client_capability("STEREO_3D", 5)
    assert kms_device.client_capabilities["STEREO_3D"] == 1


@every_driver
async def test_the_objects_point_at_each_other(either):
    connector, crtc, plane = either.connector, either.crtc, either.plane
    encoder = connector.encoder
    assert connector.crtc is encoder.crtc is plane.crtc is crtc
    assert (crtc.connectors, connector.encoders) == ((connector,), (encoder,))
    assert crtc in set(connector.possible_crtcs) & set(plane.possible_crtcs)
    assert encoder in encoder.possible_clones
    assert crtc.framebuffer_id == plane.framebuffer_id == either.first.id
    assert crtc.active

    await crtc.disable()
    assert {connector.crtc, connector.encoder, encoder.crtc, plane.crtc, crtc.mode} == {None}
    assert {crtc.framebuffer_id, plane.framebuffer_id} == {None}
    assert (crtc.active, crtc.connectors) == (False, ())


async def test_reprs_are_short_and_tell_the_state(output):
    connector, crtc, plane, device = output.connector, output.crtc, output.plane, output.device
    assert repr(connector) == f"<Connector {connector.id} {connector.name} connected>"
    assert repr(connector.encoder) == f"<Encoder {connector.encoder.id} Virtual>"
    assert repr(crtc) == f"<Crtc {crtc.id} 128x96@60>"
    assert repr(plane) == f"<Plane {plane.id} primary on CRTC {crtc.id}>"
    assert repr(output.first) == f"<Framebuffer {output.first.id} 128x96 XRGB8888>"
    await device.aclose()
    assert repr(crtc) == f"<Crtc {crtc.id} gone>"
    assert repr(crtc.properties["ACTIVE"]) == "<Property ACTIVE gone>"
    assert repr(device) == f"<Device {device.path} closed>"
    with pytest.raises(aiokms.ClosedError):
        _ = crtc.mode


@every_driver
@pytest.mark.kms_kernel
async def test_connectors_agree_with_sysfs(kms_device):
    card = Path(kms_device.path).name
    for connector in kms_device.connectors:
        folder = Path(f"/sys/class/drm/{card}-{connector.name}")
        status, modes, edid = ((folder / n).read_bytes() for n in ("status", "modes", "edid"))
        assert connector.status == status.decode().strip()
        assert [mode.name for mode in connector.modes] == modes.decode().split()
        assert connector.edid == (aiokms.Edid.parse(edid) if edid else None)
        assert (connector.type, connector.subpixel) == ("Virtual", "unknown")


@pytest.mark.kms_virtual(
    VirtualDisplay("1920x1080", name="HDMI-A-1"),
    VirtualDisplay("720x576i@50", name="Composite-1", status="unknown", edid=b"rubbish" * 20),
    VirtualDisplay(name="eDP-1", status="disconnected"),
)
async def test_connectors_of_every_status(kms_device):
    hdmi, composite, panel = kms_device.connectors
    assert (hdmi.name, hdmi.type, hdmi.size_mm) == ("HDMI-A-1", "HDMI-A", (508, 286))
    assert hdmi.edid.size_mm == hdmi.size_mm
    assert (composite.status, composite.edid) == ("unknown", None)
    assert (panel.status, panel.modes, panel.size_mm) == ("disconnected", (), None)
    with pytest.raises(aiokms.NotFoundError, match="on eDP-1; it has none"):
        panel.find_mode("800x600")


async def test_objects_are_found_by_id_and_by_name(kms_device):
    connector = kms_device.connectors[0]
    for key in connector.id, connector.name.upper(), f" {connector.name.lower()}":
        assert kms_device.connector(key) is connector
    for kind in "encoder", "crtc", "plane":
        last = getattr(kms_device, kind + "s")[-1]
        assert getattr(kms_device, kind)(last.id) is last
    with pytest.raises(aiokms.NotFoundError, match=f"no connector 'HDMI-1'.*{connector.name}"):
        kms_device.connector("HDMI-1")
    with pytest.raises(aiokms.NotFoundError, match="there are: CRTC"):
        kms_device.crtc(connector.id)


async def test_planes_tell_their_type_formats_and_modifiers(kms_device):
    assert {plane.type for plane in kms_device.planes} == {"primary", "overlay", "cursor"}
    for plane in kms_device.planes:
        assert {"XRGB8888", "ARGB8888"} & set(plane.formats)
        assert plane.modifiers == dict.fromkeys(plane.formats, (0,))


def test_modifiers_of_more_than_64_formats_and_of_unknown_ones():
    codes = [0x1000 + index for index in range(70)]
    blob = struct.pack("=6I70I", 1, 0, 70, 24, 2, 304, *codes)
    blob += struct.pack("=QIIQ", 0b11, 0, 0, 0) + struct.pack("=QIIQ", 0b100010, 64, 0, 1 << 56)
    found = {format.fourcc: each for format, each in parse_in_formats(blob).items() if each}
    assert found == {0x1000: (0,), 0x1001: (0,), 0x1041: (1 << 56,), 0x1045: (1 << 56,)}


@every_driver
async def test_only_probe_probes_and_it_does_so_off_the_loop(kms_device):
    probers = []

    def note(request, argument):
        if request == Ioctl.MODE_GETCONNECTOR and not argument.count_modes:
            probers.append(threading.current_thread())

    intercept(kms_device, note)
    for connector in kms_device.connectors:
        for name in dir(connector):
            repr(getattr(connector, name)) if name[0] != "_" else None
    assert not probers
    await connector.probe()
    assert len(probers) == 1
    assert probers != [threading.current_thread()]


@pytest.mark.kms_virtual("640x480")
async def test_modes_are_read_again_if_their_number_grows_meanwhile(kms_device, kms_card):
    connector = kms_device.connectors[0]
    displays = [[f"{width}x480" for width in range(640, 640 + count)] for count in (60, 50, 40)]

    def replug(request, argument):
        if request == Ioctl.MODE_GETCONNECTOR and argument.count_modes and displays:
            kms_card.plug(modes=displays.pop())
            probe_display(connector)

    intercept(kms_device, replug)
    assert sorted(mode.width for mode in connector.modes) == list(range(640, 700))


@pytest.mark.kms_virtual("640x480", crtcs=2)
async def test_connectors_of_a_dock_come_and_go(kms_device, kms_card):
    (first,) = kms_device.connectors
    docked = kms_device.connector(kms_card.add_connector(VirtualDisplay(name="DP-3")))
    assert kms_device.connectors == (first, docked)
    kms_card.fail_ioctl(errno.ENOENT, "GETCONNECTOR")
    kms_card.add_connector(VirtualDisplay(name="DP-4"))
    assert kms_device.connectors == (first, docked)
    kms_card.remove_connector("DP-3")
    assert [each.name for each in kms_device.connectors] == [first.name, "DP-4"]
    assert repr(docked) == f"<Connector {docked.id} gone>"


@pytest.mark.parametrize("code", [errno.EINTR, errno.EAGAIN])
async def test_interrupted_calls_are_repeated_but_not_for_ever(kms_device, kms_card, code):
    crtc = kms_device.crtcs[0]
    mode = crtc.mode
    kms_card.fail_ioctl(code, "GETCRTC", times=20)
    assert crtc.mode == mode
    kms_card.fail_ioctl(code, "GETCRTC", times=None)
    with pytest.raises(aiokms.IoctlError, match=f"MODE_GETCRTC on {crtc} failed") as caught:
        _ = crtc.mode
    assert caught.value.errno == code


@every_driver
async def test_the_drivers_modes_have_their_standard_timings(kms_device):
    connector = kms_device.connectors[0]
    mode = connector.find_mode("640X480 @ 59,94 Hz")
    assert (mode.width, mode.height, round(mode.refresh, 2)) == (640, 480, 59.94)
    assert sum(each.preferred for each in connector.modes) == 1
    assert all(str(connector.find_mode(str(each))) == str(each) for each in connector.modes[:5])


@every_driver
async def test_a_mode_of_our_own_comes_back_from_the_driver(output):
    assert output.crtc.mode == output.crtc.properties["MODE_ID"].value == TINY
    assert (output.crtc.mode.name, TINY.refresh) == ("128x96", 60)
