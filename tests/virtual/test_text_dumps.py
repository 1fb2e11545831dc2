"""Cards rebuilt from the text of drm_info and modetest."""

import html
import os
import re
import shutil
import textwrap
from pathlib import Path
from random import Random

import anyio
import numpy as np
import pytest

import aiokms
from aiokms import InvalidArgumentError, VirtualCard
from aiokms.cli.info.dump import read_card
from aiokms.virtual.dump import Dump
from tests.support.desktop import needs
from tests.virtual.board import CONNECTORS, ENCODERS, PIPES, TABLES, TREE

pytestmark = pytest.mark.anyio

XRGB8888, C8, AFBC = 0x34325258, 0x20203843, 0x0800000000000041
FORMS = pytest.mark.parametrize("text", [TREE, TABLES], ids=["drm_info", "modetest"])
PUBLISHED = os.environ.get("AIOKMS_TEST_CARDS")


@pytest.fixture
def save(tmp_path):
    def save(text):
        (tmp_path / "card.txt").write_bytes(text.encode() if isinstance(text, str) else text)
        return tmp_path / "card.txt"

    return save


async def read_back(path, node=None):
    async with aiokms.open_device(VirtualCard.from_dump(path, node, time="auto")) as device:
        return read_card(device)


def pick(things, keys):
    return [tuple(thing[key] for key in keys.split()) for thing in things]


def choices(prop):
    return prop["raw_value"], {each["name"]: each["value"] for each in prop["spec"]}


async def show_frames(card):
    """Return the rate of the mode."""
    async with aiokms.open_device(card) as device, aiokms.Presenter(device) as presenter:
        await presenter.run(lambda frame: frame.fill((8, 16, 24)), frames=2)
        assert (card.screen(presenter.connector.name) == (8, 16, 24)).all()
        return presenter.mode.refresh


@FORMS
async def test_the_card_is_as_the_text_tells(save, text):
    card = await read_back(save(text))
    assert card["driver"]["name"] == "board"
    assert pick(card["connectors"], "id type status phy_width encoder_id encoders") == [
        (33, 10, 2, 0, 0, [32]),
        (35, 11, 1, 160, 34, [34]),
    ]
    hdmi, plane = card["connectors"][1], card["planes"][1]
    assert pick(hdmi["modes"], "name hdisplay vdisplay vrefresh flags type") == [
        ("160x90", 160, 90, 50, 0b1001, 72),
        ("128x96i", 128, 96, 60, 0b11010, 64),
    ]
    assert pick(card["encoders"], "id type crtc_id possible_crtcs") == [
        (32, 7, 0, 1),
        (34, 2, 41, 2),
    ]
    assert pick(card["crtcs"], "id fb_id mode") == [(40, 0, None), (41, 60, hdmi["modes"][0])]
    assert pick(card["planes"], "id possible_crtcs crtc_id formats") == [
        (50, 1, 0, [XRGB8888]),
        (51, 2, 41, [XRGB8888, C8]),
    ]
    properties = hdmi["properties"] | plane["properties"]
    assert pick(properties["IN_FORMATS"]["data"], "modifier formats") == [
        (AFBC, [XRGB8888]),
        (0, [XRGB8888, C8]),
    ]
    assert properties["SRC_W"]["raw_value"] == 160 << 16
    assert choices(properties["scaling mode"]) == (3, {"Full": 1, "Center": 2, "Full aspect": 3})
    assert choices(properties["rotation"]) == (1, {"rotate-0": 0, "rotate-180": 2, "reflect-y": 5})
    assert choices(properties["pixel blend mode"])[1]["None"] == 2


async def test_the_tree_tells_of_the_driver(save):
    card = await read_back(save(TREE), "card1")
    assert card["driver"]["desc"] == "A made-up board (rev 2)"
    assert pick([card["driver"]["caps"]], "CURSOR_WIDTH SYNCOBJ") == [(128, None)]
    assert pick([card["fb_size"]], "min_width max_width max_height") == [(16, 2048, 1024)]


def each_line(change):
    return lambda text: "".join(change(line) + "\n" for line in text.splitlines())


CHANGES = {
    "prompts": lambda text: f"pi@pi:~ $ sudo it\n{text}pi@pi:~ $ exit\nConnection to pi closed.",
    "fenced": lambda text: f"Here it is:\n```\n{text}```\nThanks!",
    "no last newline": str.strip,
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "wrong code page": lambda text: text.encode().decode("cp437"),
    "saved as latin-1": lambda text: text.encode("latin-1", "replace"),
    "spaces for tabs": str.expandtabs,
    "no indentation": each_line(lambda line: " ".join(line.split())),
    "double spaced": each_line(lambda line: line + "  \n"),
    "quoted": each_line(lambda line: "> > " + line),
    "coloured": each_line(lambda line: f"\x1b[0;32m{line}\x1b[0m"),
    "logged": each_line(lambda line: "[2024-05-01 10:00:00.123] " + line),
    "html": each_line(lambda line: html.escape(line).replace(" ", "&nbsp;") + "<br>"),
    "wrapped": each_line(lambda line: textwrap.fill(line, 72, break_on_hyphens=False)),
    "twice": lambda text: text + text,
}


@FORMS
@pytest.mark.parametrize("change", CHANGES)
async def test_text_as_people_post_it(save, text, change):
    expected = await read_back(save(text))
    assert await read_back(save(CHANGES[change](text))) == expected


async def test_several_commands_on_one_card_and_on_two(save):
    expected = await read_back(save(TABLES))
    runs = {"p": PIPES, "c": CONNECTORS, "e": ENCODERS}
    session = "".join(f"$ modetest -M board -{flag}\n{text}" for flag, text in runs.items())
    other = CONNECTORS.replace("HDMI-A-1", "DSI-2")
    path = save(f"{session}$ modetest -M panel -c\n{other}")
    assert await read_back(path, "board") == expected
    assert "panel: DP-1, DSI-2" in repr(VirtualCard.from_dump(path, "panel"))
    assert len(Dump(save(CONNECTORS + other)).cards) == 2


async def test_modetest_adds_timings_and_edids_to_the_tree(save):
    edid = bytes(range(128))
    lines = "".join(f"\t\t\t{edid[start : start + 16].hex()}\n" for start in range(0, 128, 16))
    path = save(TREE + TABLES.replace("value:\n", "value:\n" + lines, 1))
    assert list(Dump(path).cards) == ["/dev/dri/card1"]
    card = await read_back(path)
    assert card["fb_size"]["max_width"] == 2048
    assert pick(card["connectors"][1]["modes"], "clock htotal") == [(1000, 200), (1500, 286)]
    async with aiokms.open_device(VirtualCard.from_dump(path)) as device:
        assert device.read_blob(card["connectors"][1]["properties"]["EDID"]["raw_value"]) == edid


async def test_an_old_modetest(save):
    text = re.sub(r"#\d (\S*) (\d+)\.\d+ (.*) \d+ flags", r"\1 \2 \3 flags", TABLES)
    text = re.sub(r"HDMI-A-1|DP-1", lambda name: name[0][:-2], text)
    card = VirtualCard.from_dump(save(text.replace("XR24 C8", "XR24:LINEAR C8")), time="auto")
    assert "DP-1, HDMI-A-1" in repr(card)
    assert await show_frames(card) == 50


async def test_the_tree_of_a_driver_without_atomic(save):
    text = re.sub(r".*\(atomic\).*\n", "", TREE).replace("ATOMIC supp", "ATOMIC not supp")
    card = await read_back(save(text))
    assert not card["driver"]["client_caps"]["ATOMIC"]
    assert pick(card["crtcs"], "id fb_id") == [(40, 0), (41, 60)]
    assert await show_frames(VirtualCard.from_dump(save(text), time="auto")) == 50


async def test_the_properties_of_a_colour_pipeline_are_not_the_plane_s(save):
    pipeline = """\
├───"COLOR_PIPELINE" (atomic): enum {Bypass, Color Pipeline 90} = Bypass
│   └───Color Pipeline 90
│       └───Color Operation 90
│           └───Properties
│               ├───"TYPE" (immutable): enum {1D Curve, 1D LUT} = 1D LUT
│               └───"NEXT" (atomic, immutable): object colorop = 0
└───"alpha": range [0, UINT16_MAX] = 65535
"""
    names = Dump(save(TREE + pipeline)).cards["/dev/dri/card1"].value["planes"][1]["properties"]
    assert {"alpha", "TYPE", "NEXT"} & names.keys() == {"alpha"}
    assert await show_frames(VirtualCard.from_dump(save(TREE + pipeline), time="auto")) == 50


async def test_an_old_vendor_kernel_that_has_no_rotation_set(save, caplog):
    """Rockchip's Linux 4.4 reports 0, which later kernels refuse."""
    card = VirtualCard.from_dump(
        save(TABLES.replace("20\n\t\tvalue: 1", "20\n\t\tvalue: 0")), time="auto"
    )
    console = card.screen()
    assert await show_frames(card) == 50
    assert np.array_equal(card.screen(), console)
    assert len(caplog.messages) == 1


async def test_modifiers_whose_hex_was_cut_out(save):
    expected = await read_back(save(TABLES))
    assert await read_back(save(re.sub(r"[0-9a-f]{32}", "...", TABLES))) == expected


@pytest.mark.parametrize(
    ("text", "made_up"),
    [
        (TREE, "drm_info.*the modes' timings"),
        (TABLES, "modetest.*capabilities and limits, .*atomic properties"),
        (CONNECTORS, "CRTCs, encoders, the mode in use, planes"),
        (ENCODERS + CONNECTORS, "CRTCs, the mode in use, planes"),
        (PIPES, "connectors, encoders, modes"),
        (TREE[: TREE.index("├───Encoders\n")], "CRTCs, encoders, the mode in use, planes"),
        (TREE[TREE.index("├───CRTCs\n") :], "connectors"),
    ],
    ids=range(7),
)
async def test_what_is_missing_is_made_up_and_said_once(save, caplog, text, made_up):
    card = VirtualCard.from_dump(save(text), time="auto")
    [message] = caplog.messages
    assert re.search(f"card.txt is the text of .*{made_up}.*drm_info -j", message)
    assert await show_frames(card) == 50


@pytest.mark.parametrize(
    "text",
    [
        TREE.replace("@50.00", "@0.07"),
        TABLES.replace(
            "50.00 160 170 180 200 90 92 94 100 1000", "0.07 160 160 160 160 90 90 90 90 1"
        ),
    ],
    ids=["drm_info", "modetest"],
)
async def test_a_panel_on_spi_keeps_its_clock(save, text):
    assert (await read_back(save(text)))["crtcs"][1]["mode"]["clock"] == 1


@FORMS
@pytest.mark.soak
async def test_text_that_is_cut_anywhere_makes_a_card_that_works(save, text):
    start = text.index("1000 flags" if text is TABLES else "128\u00d796")
    for end in range(start, len(text), 5 if os.environ.get("AIOKMS_TEST_SOAK") else 197):
        card = VirtualCard.from_dump(save(text[:end]), time="auto")
        assert await show_frames(card) == 50, text[end - 60 : end]


@FORMS
@pytest.mark.soak
def test_damaged_text_is_refused_or_makes_a_card(save, text):
    random, working = Random(0), 0
    junk = ["0", "1", "8", "41", "60", "99999", "9" * 30, "-1", "x", ""]
    for _ in range(2000 if os.environ.get("AIOKMS_TEST_SOAK") else 50):
        lines = text.splitlines()
        for _ in range(3):
            place = random.randrange(len(lines))
            del lines[place : place + random.choice([0, 1, 1, 10])]
            place = random.randrange(len(lines))
            lines[place] = re.sub(r"\d+", lambda n: random.choice([n[0], *junk]), lines[place])
        try:
            VirtualCard.from_dump(save("\n".join(lines)), time="manual").open().close()
        except InvalidArgumentError:
            continue
        working += 1
    assert working > 25


def published():
    paths = sorted(Path(PUBLISHED).glob("*.*.txt")) if PUBLISHED else []
    return [pytest.param(path, id=path.name) for path in paths]


@pytest.mark.skipif(not PUBLISHED, reason="AIOKMS_TEST_CARDS names no folder of published cards")
@pytest.mark.parametrize("path", published())
async def test_a_presenter_on_a_published_card(path):
    dump = Dump(path)
    for node in dump.cards:
        card = VirtualCard.from_dump(dump, node, time="auto")
        async with aiokms.open_device(card) as device:
            name = next(each.name for each in device.connectors if each.modes)
            console, before = card.screen(name), read_card(device)
            async with aiokms.Presenter(device, connector=name) as presenter:
                await presenter.run(lambda frame: frame.fill((8, 16, 24)), frames=4)
                assert (card.screen(name) == (8, 16, 24)).all()
                intervals = np.diff([flip.timestamp_ns for flip in card.flips[-3:]])
                assert intervals == pytest.approx(1e9 / presenter.mode.refresh, abs=2)
                overlays = [plane for plane in device.planes if plane.type == "overlay"]
                if any(presenter.crtc in plane.possible_crtcs for plane in overlays):
                    layer = presenter.add_layer()
                    layer.show(np.full((32, 32, 4), 255, np.uint8))
                    layer.position = 8, 8
                    await presenter.run(lambda frame: frame.fill((0, 0, 0)), frames=2)
                    assert card.screen(name)[7:9, 8].tolist() == [[0] * 3, [255] * 3]
            assert np.array_equal(card.screen(name), console)
            assert pick(read_card(device)["crtcs"], "fb_id mode") == pick(
                before["crtcs"], "fb_id mode"
            )
        assert not card.leaked
        assert not card.glitches


def comparable(card, *, is_tree):
    """What the text tells of a card. The tree has no timings, and modetest no writeback."""

    def mode(fields):
        if not fields:
            return None
        if is_tree:
            rate = fields["clock"] * 1000 / fields["htotal"] / fields["vtotal"]
            return *pick([fields], "hdisplay vdisplay flags type"), pytest.approx(rate, abs=0.011)
        return fields | {"flags": fields["flags"] & 0x3FFF}

    def properties(thing):
        return {
            name: (prop["flags"], prop["spec"], prop["data"] if name == "IN_FORMATS" else None)
            + (() if prop["value"] is None else (prop["value"],))
            for name, prop in thing["properties"].items()
        }

    connectors = [each for each in card["connectors"] if is_tree or each["type"] != 18]
    # The kernel hides these from a client that is atomic and knows no hotspots, as drm_info is.
    planes = [each for each in card["planes"] if "HOTSPOT_X" not in each["properties"]]
    return {
        "driver": is_tree and (card["driver"], card["fb_size"]),
        "connectors": pick(connectors, "id type status phy_width phy_height encoder_id encoders"),
        "modes": [mode(each) for connector in connectors for each in connector["modes"]],
        "encoders": card["encoders"],
        "crtcs": [(each["id"], each["fb_id"], mode(each["mode"])) for each in card["crtcs"]],
        "planes": pick(planes, "id possible_crtcs crtc_id fb_id formats"),
        "properties": list(map(properties, connectors + card["crtcs"] + planes)),
    }


@pytest.mark.kms_kernel
@pytest.mark.drivers("vkms", "bochs", "virtio-gpu")
@pytest.mark.parametrize(
    "command", ["drm_info {node}", "modetest -aM {name}", "modetest -M {name}"]
)
async def test_the_text_of_a_real_card_gives_the_card_that_its_json_gives(save, kms_where, command):
    needs(shutil.which("drm_info") and shutil.which("modetest"), "drm_info and modetest")

    async def card_of(command):
        words = command.format(node=node, name=name).split()
        return await read_back(save((await anyio.run_process(words)).stdout))

    async with aiokms.open_device(kms_where) as device:
        node, name = device.path, device.version.name
    is_tree = command.startswith("drm_info")
    expected = comparable(await card_of("drm_info -j {node}"), is_tree=is_tree)
    found = comparable(await card_of(command), is_tree=is_tree)
    if command.startswith("modetest -M"):
        # This atomic property is neither listed nor on every driver.
        for each in expected["properties"]:
            each.pop("FB_DAMAGE_CLIPS", None)
    assert found == expected
