"""Finding cards: in a made-up /dev and /sys, and in real ones."""

import errno
import os
import re
from pathlib import Path

import pytest

import aiokms
from aiokms import NoDeviceError
from aiokms.opener import discovery
from aiokms.opener.discovery import find_device
from tests.support.cables import in_a_guest
from tests.support.kms import every_driver


@pytest.fixture
def add_card(tmp_path, monkeypatch):
    """The nodes are plain files, which answer no ioctl, so all is learned from sysfs."""
    nodes, sysfs = tmp_path / "dri", tmp_path / "drm"
    nodes.mkdir(), sysfs.mkdir()
    monkeypatch.setattr(discovery, "NODES", nodes)
    monkeypatch.setattr(discovery, "SYSFS", sysfs)

    def link(path, name):
        (tmp_path / name).mkdir(exist_ok=True)
        path.symlink_to(tmp_path / name)

    def add(number, driver, connectors=(), bus="platform", render=None):
        device = sysfs / f"card{number}" / "device"
        device.parent.mkdir()
        (nodes / f"card{number}").touch()
        link(device, f"0000:0{number}:00.0")
        link(device / "driver", driver)
        link(device / "subsystem", bus)
        (device / "vendor").write_text("0x8086\n")
        (device / "device").write_text("0x46a6\n")
        if render:
            (device / "drm" / render).mkdir(parents=True)
        for name, status in dict(connectors).items():
            (sysfs / f"card{number}-{name}").mkdir()
            (sysfs / f"card{number}-{name}" / "status").write_text(f"{status}\n")
        return str(nodes / f"card{number}")

    return add


def test_cards_are_listed_in_order_with_their_nodes_and_ids(add_card):
    outputs = {"HDMI-A-1": "disconnected", "Writeback-1": "unknown", "eDP-1": "connected"}
    add_card(10, "v3d", {"DSI-1": "connected"})
    path = add_card(1, "i915", outputs, "pci", "renderD128")
    add_card(2, "v3d")
    first, second, last = aiokms.list_devices()
    assert first == aiokms.DeviceInfo(
        path=path,
        render_path=path.replace("card1", "renderD128"),
        driver="i915",
        can_modeset=True,
        connectors=("HDMI-A-1", "eDP-1"),
        connected=("eDP-1",),
        bus="pci",
        bus_id="0000:01:00.0",
        vendor_id=0x8086,
        device_id=0x46A6,
    )
    assert (second.can_modeset, second.render_path, second.vendor_id) == (False, None, None)
    assert last.path.endswith("card10")


@pytest.mark.parametrize("code", [errno.ENOENT, errno.ENODEV])
@pytest.mark.parametrize("folder", ["dri", "drm", "0000:01:00.0", "0000:01:00.0/drm"])
def test_a_card_may_go_just_as_one_of_its_folders_is_read(
    add_card, tmp_path, monkeypatch, folder, code
):
    """simpledrm does, when the real driver loads."""
    add_card(1, "simple-framebuffer", {"Unknown-1": "connected"}, render="renderD128")
    scandir, refused = os.scandir, []

    def vanishing(path):
        if Path(path) == tmp_path / folder:
            refused.append(path)
            raise OSError(code, os.strerror(code))
        return scandir(path)

    with monkeypatch.context() as patch:
        patch.setattr(os, "scandir", vanishing)
        found = aiokms.list_devices()
    assert refused
    assert len(found) == (folder != "dri")


def test_the_best_card_has_a_display_and_a_real_driver(add_card):
    add_card(0, "v3d")
    dark = add_card(1, "amdgpu", {"DP-1": "disconnected"})
    assert find_device(None).path == dark
    stand_in = add_card(2, "vkms", {"Virtual-1": "connected"})
    assert find_device(None).path == stand_in
    lit = add_card(3, "vc4-drm", {"HDMI-A-1": "connected"})
    assert find_device(None).path == lit
    for name, path in {"VC4": lit, "hdmi-a-1": lit, "dp-1": dark, "vkms": stand_in}.items():
        assert find_device(name).path == path
    second = add_card(4, "udl", {"HDMI-A-1": "disconnected"})
    for name, path in {"HDMI-1": lit, "card3-HDMI-A-1": lit, "card4-HDMI-A-1": second}.items():
        assert find_device(name).path == path


def test_an_unknown_name_lists_what_there_is(add_card):
    add_card(0, "v3d")
    with pytest.raises(NoDeviceError, match=r"can do modesetting: .*card0 is v3d \(no outputs\)"):
        find_device(None)
    add_card(1, "vc4", {"HDMI-A-1": "connected"})
    with pytest.raises(NoDeviceError, match=r"'i915': .*card1 is vc4 \(HDMI-A-1\)"):
        find_device("i915")


@pytest.mark.anyio
async def test_without_a_card_it_never_falls_back_to_a_virtual_one(add_card, monkeypatch):
    monkeypatch.setenv("AIOKMS_DEVICE", "")
    discovery.NODES.rmdir()
    assert aiokms.list_devices() == []
    with pytest.raises(NoDeviceError, match=r"has none.*AIOKMS_DEVICE=virtual") as caught:
        await aiokms.open_device()
    assert caught.value.errno == errno.ENOENT


def test_a_barred_card_of_which_sysfs_tells_nothing_names_the_video_group(add_card, monkeypatch):
    (discovery.NODES / "card0").touch()
    monkeypatch.setattr(os, "access", lambda *_, **__: False)
    with pytest.raises(PermissionError, match=r"card0: join the 'video' group"):
        find_device(None)


@every_driver
@pytest.mark.kms_kernel
def test_real_cards_have_their_bus_and_ids(request):
    driver = request.config.getoption("kms_device")
    card = find_device(driver)
    assert card in aiokms.list_devices()
    assert (card.bus, card.vendor_id, card.device_id, bool(card.render_path)) == {
        "vkms": ("platform", None, None, False),
        "bochs": ("pci", 0x1234, 0x1111, False),
        "virtio-gpu": ("pci", 0x1AF4, 0x1050, True),
    }[driver]
    assert re.fullmatch(r"vkms|0000:00:\w\w\.0", card.bus_id)
    assert (card.can_modeset, card.connected) == (True, card.connectors[:1])


@pytest.mark.kms_kernel
def test_a_card0_that_only_renders_is_passed_over():
    first = aiokms.list_devices()[0]
    if first.driver != "vgem":
        pytest.skip("needs vgem as card0")
    assert (first.can_modeset, first.connectors) == (False, ())
    assert find_device(None).driver == "vkms"


@every_driver
@in_a_guest
@pytest.mark.kms_kernel
def test_listing_the_cards_leaves_a_blanked_screen_dark(request):
    awake = aiokms.list_devices()
    card = find_device(request.config.getoption("kms_device"))
    dpms = discovery.SYSFS / f"{Path(card.path).name}-{card.connected[0]}" / "dpms"
    blank = Path("/sys/class/graphics/fb0/blank")
    blank.write_text("4")
    try:
        assert aiokms.list_devices() == awake
        assert dpms.read_text() == "Off\n"
    finally:
        blank.write_text("0")
