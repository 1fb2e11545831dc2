"""Cards rebuilt from dumps."""

import base64
import json
import os
import re
import shutil
import subprocess
from contextlib import suppress
from functools import reduce
from operator import getitem
from random import Random

import numpy as np
import pytest

import aiokms
from aiokms import InvalidArgumentError, NoDeviceError, VirtualCard
from aiokms.cli.info.dump import read_card
from aiokms.virtual import from_spec
from tests.support.desktop import needs
from tests.support.raw import errno_of
from tests.virtual.laptop import NODE, laptop, newer, oldest, without_atomic

TEXT = json.dumps({NODE: laptop()}, indent=2)
WIDE = re.sub(r'"max": 1[26]\b', f'"max": {2**64 - 1}', TEXT)
COLOUR_BLOBS = "GAMMA_LUT", "CTM"
WARNINGS = "drmModeGetResources: Operation not supported\n[warn] {card0} is odd\n"


@pytest.fixture
def save(tmp_path):
    def save(content):
        if isinstance(content, dict):
            content = json.dumps({NODE: content} if "driver" in content else content)
        path = tmp_path / "dump.json"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


async def read_back(card):
    async with aiokms.open_device(card) as device:
        return read_card(device)


@pytest.mark.anyio
async def test_the_ioctls_give_the_dump_back_also_after_an_app_has_run(save):
    card, expected = VirtualCard.from_dump(save(laptop()), time="auto"), laptop()
    colours = []
    for has_run in False, True:
        found = await read_back(card)
        async with aiokms.open_device(card) as device:
            colours.append([device.crtcs[0].properties[name].value for name in COLOUR_BLOBS])
        assert all(colours[0])
        assert colours[-1] == colours[0]
        for name in COLOUR_BLOBS if has_run else ():  # A presenter puts them back as new blobs.
            now, before = (each["crtcs"][0]["properties"][name] for each in (found, expected))
            before["raw_value"] = now["raw_value"]
        for key in "fb_size", "connectors", "encoders", "crtcs", "planes":
            assert found[key] == expected[key]
        for key in "name", "desc", "version", "client_caps", "caps":
            assert found["driver"][key] == expected["driver"][key]
        async with aiokms.open_device(card) as device, aiokms.Presenter(device) as presenter:
            await presenter.run(lambda frame: frame.fill((1, 2, 3)), frames=2)


@pytest.mark.anyio
@pytest.mark.parametrize("version", [laptop, oldest, newer, without_atomic])
async def test_an_app_runs_on_both_displays_and_the_console_comes_back(save, version):
    card = VirtualCard.from_dump(save(version()), time="auto")
    console = card.screen()
    assert (console.shape, console[0, 0].tolist()) == ((90, 160, 3), [170] * 3)
    async with (
        aiokms.open_device(card) as device,
        aiokms.Presenter(device, connector="eDP-1") as panel,
        aiokms.Presenter(device, connector="DP-2") as dock,
    ):
        assert (device.path, panel.crtc.id, dock.crtc.id) == (NODE, 40, 41)
        await panel.run(lambda frame: frame.fill((10, 20, 30)), frames=2)
        await dock.run(lambda frame: frame.fill((40, 50, 60)), frames=2)
        assert card.flips[-1].timestamp_ns - card.flips[-2].timestamp_ns == 20_000_000
        assert (card.screen("eDP-1") == (10, 20, 30)).all()
        assert (card.screen("DP-2") == (40, 50, 60)).all()
    assert np.array_equal(card.screen(), console)
    assert not card.screen("DP-2").any()
    assert not card.leaked


def test_the_limits_in_a_dump_are_enforced(save, connect):
    client = connect(VirtualCard.from_dump(save(laptop()), time="manual"))
    assert errno_of(client.commit, {30: {"rotation": 2}}) == "EINVAL"
    assert errno_of(client.picture, format="RGB565") == "EINVAL"
    assert errno_of(client.set_crtc, 110, client.get_crtc().mode, [72], 40) == "EINVAL"
    # A plane in the dump is scaled, so the hardware can do that.
    client.commit({32: {"CRTC_W": 100}})


def test_options_add_what_a_dump_does_not_tell(save, connect):
    path = save(laptop())
    card = VirtualCard.from_dump(path, vblank=False, atomic=False, pitch_alignment=512)
    client = connect(card, atomic=False)
    assert errno_of(client.sequence) == errno_of(client.set_cap, "ATOMIC") == "EOPNOTSUPP"
    assert client.dumb().pitch == 512
    with pytest.raises(InvalidArgumentError, match="overlays is not for a dump"):
        VirtualCard.from_dump(path, overlays=1)


def test_a_panel_without_a_pixel_clock_has_no_vblank(save, connect):
    card = laptop()
    card["connectors"][0]["modes"][0]["clock"] = 1
    assert errno_of(connect(VirtualCard.from_dump(save(card))).sequence) == "EOPNOTSUPP"


def test_an_edid_is_made_up_unless_the_dump_has_it(save, connect):
    card = laptop()
    card["connectors"][2]["properties"]["EDID"]["data"] = base64.b64encode(b"edid").decode()
    client = connect(VirtualCard.from_dump(save(card)))
    assert aiokms.Edid.parse(client.read_blob(100)).name == "Virtual"
    assert client.read_blob(101) == b"edid"


def test_a_dump_made_under_a_running_compositor(save, connect):
    card = laptop()
    primary, overlay, _ = card["planes"]
    primary["properties"]["FB_ID"] |= {"raw_value": 121, "data": None}  # Now the id of a blob.
    overlay["properties"]["FB_ID"]["raw_value"] = 0
    client = connect(VirtualCard.from_dump(save(card)))
    assert client.get(30)["FB_ID"] not in (0, 121)
    assert client.get(32)["CRTC_ID"] == 0


def test_one_of_several_cards(save):
    headless, second = laptop(), laptop()
    headless["connectors"], headless["driver"]["name"] = [], "headless"
    path = save({"/dev/dri/card0": headless, NODE: laptop(), "/dev/dri/card2": second, "x": None})

    def picked(suffix):
        file = from_spec(f"virtual:{path}{suffix}").open()
        file.close()
        return file.path[-1]

    suffixes = "", "#card2", "#/dev/dri/card2", "#HEADLESS"
    assert list(map(picked, suffixes)) == ["1", "2", "2", "0"]
    with pytest.raises(InvalidArgumentError, match="card0, headless, card1, lapdrm, card2"):
        picked("#i915")


SURROUNDINGS = [
    ("", ""),
    (WARNINGS, "\n"),
    ("```json\n", "\n```\n"),
    ("\x1b[1;32mpi@pi\x1b[0m:~ $ drm_info -j\n", "pi@pi:~ $ exit\nConnection to pi closed.\n"),
    ('My settings:\n{"gpu_mem": 128}\n{"and so on\n[code]', "[/code]\nAny idea? {thanks}"),
]


@pytest.mark.parametrize(("above", "below"), SURROUNDINGS, ids=range(len(SURROUNDINGS)))
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "latin-1"])
def test_a_dump_as_people_save_it(save, encoding, newline, above, below):
    text = (above + TEXT.replace("made-up", "m\xe4de-up") + below).replace("\n", newline)
    assert "lapdrm: eDP-1, DP-1, DP-2" in repr(VirtualCard.from_dump(save(text.encode(encoding))))


@pytest.mark.anyio
@pytest.mark.parametrize("rounded", ["18446744073709552000", "1.8446744073709552e+19"])
async def test_a_dump_whose_numbers_were_floats_on_the_way(save, rounded):
    found = await read_back(VirtualCard.from_dump(save(WIDE.replace(str(2**64 - 1), rounded))))
    assert found["connectors"][0]["properties"]["max bpc"]["spec"]["max"] == 2**64 - 1


def test_modifiers_that_jq_has_rounded_are_warned_of(save, caplog):
    needs(shutil.which("jq"), "jq")
    text = subprocess.run(["jq", "-C", "."], input=WIDE, capture_output=True, text=True).stdout
    assert "lapdrm: eDP-1" in repr(VirtualCard.from_dump(save(text)))
    assert ("rounded its modifiers" in caplog.text) == (str(2**64 - 1) not in text)


@pytest.mark.anyio
@pytest.mark.parametrize("is_lost", [False, True])
async def test_a_bare_card_as_drmdb_has_it(save, is_lost):
    card = {key: value for key, value in laptop().items() if key != "fb_size"}
    text = re.sub(
        r'"vsync_start": (\d+)', '"vsync_total": ' + ("0" if is_lost else r"\1"), json.dumps(card)
    )
    text = re.sub(r'"flags": \d+, (?="type": \d+, "atomic")|"encoder_id": \d+, ', "", text)
    text = re.sub(r'"fb": (null|\{[^[]*\[.*?\]\}), ', "", text)
    text = re.sub(r'"(crtc|fb)_id"', r'"\1"', text)
    assert '"flags": 20' not in text
    whole = await read_back(VirtualCard.from_dump(save(text)))
    assert whole["planes"] == card["planes"]
    found = whole["connectors"][0]["modes"][0]
    mode = card["connectors"][0]["modes"][0]
    assert found == mode | {"vsync_start": mode["vdisplay" if is_lost else "vsync_start"]}


@pytest.mark.skipif(not os.environ.get("AIOKMS_TEST_FILES"), reason="AIOKMS_TEST_FILES is not set")
def test_a_sample_in_the_form_of_drmdb():
    path = os.path.join(os.environ["AIOKMS_TEST_FILES"], "drmdb-form.json")
    assert VirtualCard.from_dump(path).screen("DP-1").shape == (1080, 1920, 3)


def test_the_json_of_several_runs_is_joined(save):
    second = TEXT.replace(NODE, "/dev/dri/card7").replace("lapdrm", "other")
    path = save(f"$ drm_info -j {NODE}\n{TEXT}\n$ drm_info -j /dev/dri/card7\n{second}\n")
    assert "lapdrm" in repr(VirtualCard.from_dump(path))
    assert "other" in repr(VirtualCard.from_dump(path, "card7"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no line that starts a JSON object"),
        (b"\x89PNG\0\1\xff", "no line that starts a JSON object"),
        ("Node: /dev/dri/card0\n\u251c\u2500Driver: i915", "no connector or CRTC"),
        ("Connector 0 (32) HDMI-A-1 (connected)\n  Encoder 0 (31) TMDS", "kmsprint.*drm_info -j"),
        ("# cat state\nplane[31]: plane-0\n\tcrtc=(null)\n\tfb=0", "debugfs.*drm_info -j"),
        ("{\n}\n", "there is no card in it"),
        ('{"name": "a package"}', "at .name: expected an object"),
        (WARNINGS + TEXT[:300], r"line \d+, column \d+: the dump is cut short"),
        (WARNINGS + TEXT.replace('"lapdrm"', "lapdrm"), "line 6, column 15: Expecting value"),
        (b" " * (16 << 20) + b"{}", "over 16 MiB"),
        ('{"a":' + "[" * 1_000_000, "nested more than 32 deep"),
        ('{"a":' + "[" * 40 + "]" * 40 + "}", "nested more than 32 deep"),
        ('{"a":' + "9" * 1_000_000 + "}", "number of absurd size"),
        (TEXT.replace('"minor": 6', '"minor": NaN'), "version.minor: .* found NaN"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_a_file_that_is_no_dump(save, content, message):
    with pytest.raises(InvalidArgumentError, match=rf"dump\.json.*{message}"):
        VirtualCard.from_dump(save(content))


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        (
            "connectors.0.modes.1.clock",
            "fast",
            r'connectors\[0\].modes\[1\].clock: .* found "fast"',
        ),
        ("connectors.0.modes.1.htotal", 1, r"modes\[1\]: .* out of order"),
        ("connectors.0.modes.0.hdisplay", 60000, "hdisplay: .* from 0 to 16384"),
        ("connectors.0.modes.0.clock", 2**31 - 1, "rate of 21474836 Hz"),
        ("connectors.0.modes", [{}] * 5000, "length is 5000"),
        ("connectors.1.encoders", [40], r"encoders\[0\]: the card has no encoder 40"),
        ("connectors.0.properties.CRTC_ID.raw_value", 9, "the card has no crtc 9"),
        ("connectors.1.properties.max bpc.spec", None, r'\["max bpc"\].spec: expected an object'),
        ("crtcs", [], "has no CRTC"),
        ("crtcs.0", {}, r'crtcs\[0\]: "id" is missing'),
        ("crtcs.0.gamma_size", 2**31, "gamma_size: expected a whole number"),
        ("crtcs.0.properties.MODE_ID.raw_value", 0, "active and has no mode"),
        ("planes.1.id", 40, r"planes\[1\].id: another object has the id 40"),
        ("planes.0.properties.CRTC_W.raw_value", -1, "CRTC_W.*from 0 to 2147483647"),
        ("planes.0.properties.CRTC_H.raw_value", 2**62, "CRTC_H.*from 0 to 2147483647"),
        ("planes.0.properties.FB_ID.flags", 16, "another kind of property"),
        ("planes.0.properties.FB_ID.data.planes.0.pitch", 2**31, "more than 1 GiB"),
        ("planes.0.properties.FB_ID.data.planes.0.pitch", 8, "pitch: .* from 640 to"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_error_names_the_place(save, place, value, message):
    card = laptop()
    *path, last = (int(key) if key.isdigit() else key for key in place.split("."))
    reduce(getitem, path, card)[last] = value
    with pytest.raises(InvalidArgumentError, match=rf'dump\.json at \["{NODE}"\].*{message}'):
        VirtualCard.from_dump(save(card))


def test_a_file_that_cannot_be_read(tmp_path):
    for path, reason in (tmp_path / "none.json", "No such file"), (tmp_path, "Is a directory"):
        with pytest.raises(NoDeviceError, match=reason):
            from_spec(f"virtual:{path}")
    for no_path in laptop(), 0:
        with pytest.raises(InvalidArgumentError, match="by its path"):
            VirtualCard.from_dump(no_path)


def places(value):
    for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
        yield value, key
        if isinstance(inner, (dict, list)):
            yield from places(inner)


@pytest.mark.soak
@pytest.mark.parametrize("version", [laptop, oldest, without_atomic])
def test_a_damaged_dump_is_refused_or_makes_a_card_that_works(save, version):
    random, working = Random(0), 0
    junk = [None, 0, 1, 2, 16, 30, 40, 60, 110, 120, -1, 2**32 - 1, 2**64, 1.5, "x", [], {}, True]
    for _ in range(5000 if os.environ.get("AIOKMS_TEST_SOAK") else 100):
        dump = json.loads(json.dumps(version()))
        for container, key in random.sample(list(places(dump)), 3):
            container[key] = random.choice(junk)
        card = None
        with suppress(InvalidArgumentError):
            card = VirtualCard.from_dump(save({NODE: dump}), time="manual")
        if card and dump["connectors"]:
            working += 1
            before = card.screen()
            card.open().close()
            assert card.screen().shape == before.shape
    assert working > 5
