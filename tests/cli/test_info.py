import copy
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from aiokms import VirtualDisplay, list_devices
from aiokms.cli.info.bus import describe_device
from tests.support.desktop import needs
from tests.virtual.board import TABLES, TREE

CHANGES_NOTHING = {"VERSION", "GET_CAP", "SET_CLIENT_CAP", "AUTH_MAGIC", "DROP_MASTER", "GEM_CLOSE"}
ESCAPE = "\x1b]0;owned\x07\x9b2J\r\u202e"


@pytest.fixture
def entry(aiokms, make_card):
    """The dump of one card, as if from another machine."""
    second = VirtualDisplay("80x60", name="DP-1", status="disconnected")
    make_card(VirtualDisplay(["160x90@50", "80x60@59.94"], name="HDMI-A-1"), second, writeback=True)
    (entry,) = json.loads(aiokms("info --device virtual --json").output).values()
    entry["driver"]["kernel"] = {"sysname": "Linux", "release": "6.6.0", "version": "#1"}
    entry["device"] = {"available_nodes": 1, "bus_type": 2, "device_data": {"compatible": ["a,b"]}}
    return entry


def save(dump):
    Path("dump.json").write_text(json.dumps(dump))
    return "--device virtual:dump.json"


def test_the_tree(aiokms, make_card):
    first = VirtualDisplay(["1920x1080@59.94", "640x480@60"], name="HDMI-A-1")
    make_card(first, VirtualDisplay(name="DP-1", status="disconnected"), formats=["RGB565"])
    out = aiokms("info --device virtual").output
    for fact in (
        ": HDMI-A-1, connected, ",
        ": DP-1, disconnected",
        "│  ├─ monitor: Virtual, AIO",
        "│  └─ modes: 1920x1080@59.94 (preferred), 640x480@60\n",
        ": 1920x1080@59.94, drives HDMI-A-1",
        "(1920x1080 RGB565) on CRTC",
        "formats: RGB565\n",
    ):
        assert fact in out
    assert "DPMS" not in out


def test_properties_on_request_and_within_the_terminal(aiokms, make_card, monkeypatch):
    make_card()
    monkeypatch.setenv("COLUMNS", "80")
    out = aiokms("info --device virtual --properties").output
    assert "DPMS = On; enum: On, Standby, Suspend, Off\n" in out
    assert "MODE_ID = 160x90@50; blob\n" in out
    assert "SRC_W = 160; range 0 to 65535\n" in out
    assert max(map(len, out.splitlines())) <= 80


@pytest.mark.parametrize("option", ["", "--properties", "--json"])
@pytest.mark.parametrize("atomic", [True, False])
def test_it_only_looks_and_needs_no_master(aiokms, make_card, option, atomic):
    card = make_card(atomic=atomic)
    alone = aiokms(f"info --device virtual {option}").output
    card.take_master()
    assert aiokms(f"info --device virtual {option}").output == alone
    assert {each for each in card.ioctls if "_GET" not in each} <= CHANGES_NOTHING


def test_without_a_card(aiokms):
    assert "no card" in aiokms("info").complaint
    assert "no card" in aiokms("info --json").complaint


def test_a_dump_of_several_cards_comes_back(aiokms, entry):
    other = copy.deepcopy(entry)
    other["driver"]["name"] = "other"
    renderer = {"driver": entry["driver"], "crtcs": []}
    dump = {"/dev/dri/card2": entry, "/dev/dri/card0": renderer, "/dev/dri/card1": other}
    device = save(dump)
    assert json.loads(aiokms(f"info --json {device}").output) == dump
    assert json.loads(aiokms(f"info --json {device}#other").output) == {"/dev/dri/card1": other}
    out = aiokms(f"info {device}").output
    assert [line.split(":")[0] for line in out.splitlines() if line.startswith("/")] == list(dump)
    assert "monitor" not in out


def test_a_dump_of_another_version_comes_back(aiokms, entry):
    entry["driver"]["kernel"]["tainted"] = 0
    entry["driver"]["caps"]["FROM_THE_FUTURE"] = 1
    del entry["driver"]["caps"]["SYNCOBJ_TIMELINE"], entry["connectors"][0]["encoder_id"]
    properties = entry["planes"][0]["properties"]
    properties["IN_FORMATS"]["value"] = properties["IN_FORMATS"]["raw_value"]
    properties["IN_FENCE_FD"]["raw_value"] = -1
    properties["FB_ID"]["data"] = None
    dump = {"/dev/dri/card0": entry}
    assert json.loads(aiokms(f"info --json {save(dump)}").output) == dump


def test_a_dump_is_read_back_from_the_card_and_not_from_the_file(aiokms, entry):
    """So it shows where a rebuilt card differs from its dump."""
    mode = entry["crtcs"][0]["mode"]
    mode["clock"] += 1  # MODE_ID counts.
    (back,) = json.loads(aiokms(f"info --json {save({'card': entry})}").output).values()
    assert back["crtcs"][0]["mode"]["clock"] == mode["clock"] - 1


def test_a_dump_through_a_pipe(entry):
    dump = {"/dev/dri/card0": entry, "/dev/dri/card1": entry}
    command = [sys.executable, "-m", "aiokms", "info", "--json", "--device=virtual:/dev/stdin"]
    back = subprocess.check_output(command, input=json.dumps(dump).encode("utf-16"))
    assert json.loads(back) == dump


@pytest.mark.parametrize("dump", [{}, {"name": "app"}, {"card": {"driver": {}}}, [1]])
def test_a_file_that_is_no_dump(aiokms, dump):
    assert "dump.json" in aiokms(f"info {save(dump)}").complaint
    assert "dump.json" in aiokms(f"info --json {save(dump)}").complaint


@pytest.mark.parametrize(
    "line", ["info --properties", "info --json", "demo --frames 2", "demo --frames 2 --json"]
)
def test_text_from_a_dump_is_never_a_control_code(aiokms, entry, line):
    entry["driver"]["name"] = entry["driver"]["desc"] = ESCAPE
    connector = entry["connectors"][0]
    connector["modes"][0]["name"] = ESCAPE
    choices = [{"name": ESCAPE, "value": 0}]
    connector["properties"][ESCAPE] = {"id": 999, "flags": 8, "raw_value": 0, "spec": choices}
    out = aiokms(f"{line} {save({ESCAPE: entry})}").output
    assert "owned" in out
    assert out.replace("\n", "").isprintable()
    assert "owned" in aiokms(f"{line} {save({ESCAPE: entry})}#unknown").complaint


@pytest.mark.parametrize(
    ("bus", "uevent", "expected"),
    [
        ("usb", "PRODUCT=1d50/614d/100", (1, {"vendor": 0x1D50, "product": 0x614D})),
        ("platform", "MODALIAS=platform:vkms", (2, {"compatible": ["vkms"]})),
        (
            "spi",
            "OF_COMPATIBLE_0=acme,panel\nOF_COMPATIBLE_1=panel-mipi-dbi-spi\nOF_COMPATIBLE_N=2",
            (2, {"compatible": ["acme,panel", "panel-mipi-dbi-spi"]}),
        ),
    ],
)
def test_buses_that_no_guest_has(tmp_path, bus, uevent, expected):
    (tmp_path / "drm/card0").mkdir(parents=True)
    (tmp_path / "subsystem").symlink_to(f"../bus/{bus}")
    (tmp_path / "uevent").write_text(f"DRIVER=some\n{uevent}\n")
    assert tuple(describe_device(tmp_path).values()) == (1, *expected)


def only_keys_of(ours, theirs):
    """A later drm_info has further keys, and decodes further blobs."""
    if isinstance(ours, dict):
        return {key: only_keys_of(value, theirs[key]) for key, value in ours.items()}
    if isinstance(ours, list) and len(ours) == len(theirs):
        return list(map(only_keys_of, ours, theirs))
    return None if ours is None else theirs


def without_damage(dump):
    """The console's blinking cursor makes a new blob of damage several times a second."""
    for card in dump.values():
        for plane in card["planes"]:
            if damage := plane["properties"].get("FB_DAMAGE_CLIPS"):
                damage.update(raw_value=0, data=None)
    return dump


@pytest.mark.kms_kernel
@pytest.mark.drivers("vkms", "bochs", "virtio-gpu")
def test_the_dump_is_that_of_drm_info_and_comes_back(aiokms):
    needs(shutil.which("drm_info"), "drm_info")
    ours = json.loads(aiokms("info --json").output)
    theirs = json.loads(subprocess.run(["drm_info", "-j"], capture_output=True).stdout)
    assert json.loads(aiokms(f"info --json {save(theirs)}").output) == theirs
    ours, theirs = without_damage(ours), without_damage(theirs)
    if any("ATOMIC_ASYNC_PAGE_FLIP" in each["driver"]["caps"] for each in theirs.values()):
        theirs = only_keys_of(ours, theirs)
    # As text, since to Python 1 is True.
    assert json.dumps(ours, sort_keys=True) == json.dumps(theirs, sort_keys=True)


@pytest.mark.kms_kernel
@pytest.mark.drivers("vkms", "virtio-gpu")
def test_every_real_card_is_listed_while_another_program_is_master(aiokms):
    devices = list_devices()
    with open(next(each.path for each in devices if each.can_modeset), "rb"):
        out = aiokms("info").output
    for each in devices:
        assert f"{each.path}: {each.driver}" in out
        assert f"bus: {each.bus} {each.bus_id}" in out
        assert all(name in out for name in each.connectors)


@pytest.mark.kms_kernel
def test_a_card_that_may_not_be_opened(aiokms):
    needs(os.environ.get("AIOKMS_VM"), "a guest, whose cards are root's alone")
    os.seteuid(65534)
    try:
        outcome = aiokms("info")
    finally:
        os.seteuid(0)
    assert "'video' group" in outcome.complaint


def test_a_dump_is_read_once_for_all_its_cards(aiokms):
    """A pipe can be read only once."""
    reading, writing = os.pipe()
    os.write(writing, (TREE + TREE.replace("card1", "card2")).encode())
    os.close(writing)
    outcome = aiokms(f"info --device virtual:/dev/fd/{reading}")
    os.close(reading)
    assert "/dev/dri/card1: board" in outcome.out
    assert "/dev/dri/card2: board" in outcome.out
    assert outcome.err.count("made up") == 1


@pytest.mark.parametrize("text", [TREE, TABLES], ids=["drm_info", "modetest"])
def test_text_becomes_json_for_the_same_card(aiokms, text):
    Path("card.txt").write_text(text)
    Path("card.json").write_text(aiokms("info --device virtual:card.txt --json").out)
    from_text = aiokms("info --properties --device virtual:card.txt").out
    assert aiokms("info --properties --device virtual:card.json").output == from_text
    assert "HDMI-A-1, connected" in from_text
