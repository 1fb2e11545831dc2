"""What other programs and the kernel's command line have left behind, and HDR."""

import numpy as np
import pytest

import aiokms
from aiokms import HdrMetadata, Presenter, VirtualDisplay
from aiokms.present.probe import pinned_rotation
from aiokms.testing import read_screen
from tests.support.cables import pausing
from tests.support.pictures import BLUE, RED, show
from tests.support.refresh import SMALL

pytestmark = pytest.mark.anyio
virtual = pytest.mark.kms_virtual

TINY = "64x48@60"
WHITE = (255, 255, 255)
NIGHT = np.linspace((0, 0, 0, 0), (65535, 45000, 26000, 0), 256).astype(np.uint16).tobytes()
LEFT_BEHIND = {
    "GAMMA_LUT": NIGHT,
    "DEGAMMA_LUT": NIGHT,
    "CTM": (np.eye(3) * 2**31).astype(np.uint64).tobytes(),
    "VRR_ENABLED": 1,
    "Colorspace": "BT2020_RGB",
    "HDR_OUTPUT_METADATA": bytes(HdrMetadata()),
}
NEUTRAL = dict.fromkeys(LEFT_BEHIND) | {"VRR_ENABLED": False, "Colorspace": "Default"}


def values(device, names):
    properties = {**device.crtcs[0].properties, **device.connectors[0].properties}
    return {name: properties[name].value for name in names}


@virtual(TINY, hdr=True)
@pytest.mark.parametrize("when", ["before", "meanwhile"])
async def test_nothing_that_another_program_left_tints_or_retimes(device, kms_card, when):
    def other_program():
        kms_card.take_master(TINY, properties=LEFT_BEHIND)
        kms_card.return_master()
        device.set_master()

    if when == "before":
        other_program()
    found = values(device, LEFT_BEHIND)
    async with Presenter(device) as presenter:
        if when == "meanwhile":
            other_program()
        await show(presenter, WHITE)
        assert (kms_card.screen() == WHITE).all()
        assert values(device, LEFT_BEHIND) == NEUTRAL
    assert values(device, LEFT_BEHIND) == found


@pytest.mark.guest("latest", also=True)
async def test_a_night_light_on_a_real_driver(kms_device, kms_where):
    crtc = kms_device.connectors[0].crtc
    if "GAMMA_LUT" not in crtc.properties:
        pytest.skip("this kernel's vkms has no gamma table")
    kms_device.drop_master()
    async with aiokms.open_device(kms_where) as other:
        await other.crtc(crtc.id).set_gamma([[0, 0, 0], [1.0, 0.7, 0.4]])
        other.drop_master()
        kms_device.set_master()
        night = crtc.properties["GAMMA_LUT"].value
        async with Presenter(kms_device, mode=SMALL) as presenter:
            await show(presenter, WHITE)
            assert (read_screen(presenter) == WHITE).all()
        assert crtc.properties["GAMMA_LUT"].value == night is not None
        await crtc.set_gamma(None)


@virtual(TINY, hdr=True)
@pytest.mark.parametrize("how", ["before entering", "property", "commit"])
async def test_what_this_program_set_stays(kms_device, kms_card, how):
    connector, crtc = kms_device.connectors[0], kms_device.crtcs[0]
    ours = {"Broadcast RGB": "Full", "GAMMA_LUT": NIGHT}
    found = values(kms_device, [*ours, "max bpc"])

    async def set_ours():
        with kms_device.create_blob(NIGHT) as blob:
            if how == "commit":
                request = aiokms.AtomicRequest().set(connector, "Broadcast RGB", "Full")
                await kms_device.commit(request.set(crtc, "GAMMA_LUT", blob), allow_modeset=True)
            else:
                await connector.properties["Broadcast RGB"].set("Full")
                await crtc.properties["GAMMA_LUT"].set(blob)

    if how == "before entering":
        await set_ours()
    async with Presenter(kms_device) as presenter:
        if how != "before entering":
            await set_ours()
        async with pausing(presenter, "unplugged"):
            kms_card.unplug()
        async with pausing(presenter, None):
            kms_card.plug()
        assert values(kms_device, ours) == ours
        kms_card.take_master(
            properties={"Broadcast RGB": 0, "GAMMA_LUT": bytes(2048), "max bpc": 8}
        )
        kms_card.return_master()
        kms_device.set_master()
        await show(presenter)
        assert values(kms_device, found) == found | ours


@virtual(VirtualDisplay([TINY, "32x32@60"], pinned="32x32@60"))
@pytest.mark.parametrize(("mode", "size"), [(None, (32, 32)), ("64x48", (64, 48))])
async def test_a_pinned_mode_is_the_default(kms_device, mode, size):
    async with Presenter(kms_device, mode=mode) as presenter:
        assert presenter.size == size


@pytest.mark.parametrize(
    ("command_line", "rotation"),
    [
        ("quiet video=DSI-1:800x480,rotate=180 ro", 180),
        ("video=DSI-1:rotate=90", 90),
        ("video=DSI-1:800x480M@60D,margin_left=8,rotate=270,reflect_x\n", 270),
        ("video=HDMI-A-1:640x480,rotate=180 video=DSI-1:800x480", 0),
        ("video=DSI-10:640x480,rotate=180", 0),
        ("video=640x480,rotate=180", 180),
        ("fbcon=rotate:2 myvideo=DSI-1:rotate=90", 0),
    ],
)
def test_a_rotation_on_the_command_line(command_line, rotation):
    assert pinned_rotation(command_line, "DSI-1") == rotation


@virtual(VirtualDisplay(TINY, name="DSI-1", non_desktop=True), VirtualDisplay(TINY, name="eDP-1"))
async def test_a_touch_bar_is_taken_only_by_name(kms_device):
    assert (await kms_device.wait_for_connector()).name == "eDP-1"
    async with Presenter(kms_device) as panel:
        with pytest.raises(aiokms.NoDisplayError, match="DSI-1 is a headset or touch bar"):
            await Presenter(kms_device)
        async with Presenter(kms_device, connector="DSI-1") as bar:
            assert (panel.connector.name, bar.connector.name) == ("eDP-1", "DSI-1")


@virtual(
    VirtualDisplay(["1920x1080", "1280x720", "320x240", TINY], lit=False), memory_limit=1 << 20
)
async def test_a_first_mode_that_is_too_large_steps_down(device, kms_card):
    async with Presenter(device) as presenter:
        assert (presenter.size, presenter.paused) == ((320, 240), False)
    with pytest.raises(aiokms.IoctlError, match=r"1920x1080.*ENOMEM"):
        await Presenter(device, mode="1920x1080")
    assert not kms_card.allocated


@pytest.mark.guest("latest", also=True)
@pytest.mark.drivers("vkms", "bochs", "virtio-gpu")
async def test_a_splash_stays_until_the_first_frame(device):
    crtc = device.connectors[0].crtc
    splash = crtc.framebuffer_id
    async with Presenter(device, mode=crtc.mode) as presenter:
        frame = await anext(presenter)
        await crtc.wait_vblank(70)
        assert crtc.framebuffer_id == splash
        frame.fill(BLUE)
        await frame.present()
        assert (read_screen(presenter) == BLUE).all()
    assert crtc.framebuffer_id == splash


@virtual(TINY)
@pytest.mark.parametrize("then", ["switches off", "changes the mode"])
async def test_a_splash_may_go_before_the_first_frame(device, kms_card, then):
    async with Presenter(device) as presenter:
        frame = await anext(presenter)
        if then == "switches off":
            await presenter.crtc.disable()
        else:
            kms_card.take_master("32x32@60")
            kms_card.return_master()
        frame.fill(RED)
        await frame.present()
        if not device.atomic:  # A page flip does not notice another mode. The periodic check does.
            await presenter.run(lambda frame: frame.fill(RED), frames=70)
        assert kms_card.screen().shape == (48, 64, 3)
        assert (kms_card.screen() == RED).all()


HDR = ("Colorspace", "HDR_OUTPUT_METADATA", "max bpc")
DEEP = ["XRGB8888", "XRGB2101010"]


@virtual(TINY, hdr=True, formats=DEEP)
async def test_hdr_is_set_together_and_put_back(device, kms_card, caplog):
    metadata, found = HdrMetadata("pq", max_luminance=600), values(device, HDR)
    wanted = dict(zip(HDR, ("BT2020_RGB", bytes(metadata), 10), strict=True))
    async with Presenter(device, hdr=metadata) as presenter:
        await show(presenter, RED)
        assert (presenter.format, values(device, HDR)) == ("XRGB2101010", wanted)
        assert (kms_card.screen() == RED).all()

        edid = presenter.connector.properties["EDID"].value
        for plugged, expected in (edid[:126] + b"\0\0", found), (edid, wanted):
            async with pausing(presenter, "unplugged"):
                kms_card.unplug()
            async with pausing(presenter, None):
                kms_card.plug(edid=plugged)
            assert values(device, HDR) == expected
    assert values(device, HDR) == found
    assert ["takes no HDR" in message for message in caplog.messages] == [True]


@pytest.mark.guest("latest", also=True)
async def test_hdr_on_a_card_without_it(kms_device):
    with pytest.raises(aiokms.UnsupportedError, match="card cannot send HDR metadata on Virtual-"):
        await Presenter(kms_device, hdr=HdrMetadata())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        pytest.param(
            {},
            "display on Virtual-1 does not say",
            marks=virtual(VirtualDisplay(TINY, hdr=False), hdr=True),
        ),
        pytest.param({}, "at best XRGB8888", marks=virtual(TINY, hdr=True, formats=DEEP[:1])),
        pytest.param({"format": "XRGB8888"}, "format= is XRGB8888", marks=virtual(TINY, hdr=True)),
        pytest.param(
            {"hdr": HdrMetadata("hdr-gamma")},
            "does not take 'hdr-gamma'",
            marks=virtual(TINY, hdr=True),
        ),
    ],
)
async def test_hdr_says_what_is_lacking(kms_device, kms_card, options, message):
    before = len(kms_card.flips)
    with pytest.raises(aiokms.UnsupportedError, match=message):
        await Presenter(kms_device, **{"hdr": HdrMetadata()} | options)
    assert len(kms_card.flips) == before
