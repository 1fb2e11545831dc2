"""Connectors, modes and devices under the names that other programs give them."""

from pathlib import Path

import pytest

from aiokms import NotFoundError, Presenter, VirtualCard, VirtualDisplay, open_device
from tests.virtual.board import TREE


@pytest.mark.anyio
@pytest.mark.parametrize("name", ["HDMI-1", "hdmi-1", "card1-HDMI-A-1", " CARD1-hdmi-1"])
async def test_a_connector_as_xrandr_and_sysfs_call_it(tmp_path, name):
    (path := tmp_path / "card.txt").write_text(TREE)
    card = VirtualCard.from_dump(path, time="auto")
    async with open_device(card) as device, Presenter(device, connector=name) as presenter:
        assert presenter.connector is await device.wait_for_connector(name)
        assert presenter.connector is device.connector(name) is device.connector("HDMI-A-1")
        assert card.screen(name).shape == (90, 160, 3)
        for other in "card0-HDMI-A-1", "card0-DP-1", "HDMI-2", "HDMI-0":
            with pytest.raises(NotFoundError, match="DP-1, HDMI-A-1"):
                await device.wait_for_connector(other)
    assert "HDMI-A-1" in repr(VirtualCard(VirtualDisplay(name=name)))


@pytest.mark.parametrize("path", ["dump.json", "./card.txt"])
def test_a_dump_in_place_of_a_device_names_the_cure(aiokms, path):
    Path(path).write_text(TREE)
    assert f"use the device virtual:{path}" in aiokms(f"info --device {path}").complaint


@pytest.mark.parametrize(
    ("name", "mode"),
    [
        ("640x480-60", "640x480@60"),
        ("640x480_59.94", "640x480@59.94"),
        ("720p50", "1280x720@50"),
        ("576i50", "720x576i@50"),
        ("FHD", "1920x1080@60"),
        ("4k30", "3840x2160@30"),
    ],
)
def test_a_virtual_display_by_the_name_of_its_mode(aiokms, name, mode):
    assert f"modes: {mode} (preferred)" in aiokms(f"info --device virtual:{name}").output


def test_a_count_of_lines_that_names_no_size(aiokms):
    assert "tells no width" in aiokms("info --device virtual:1200p").complaint
