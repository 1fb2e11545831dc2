"""`aiokms check` on the virtual card's odd drivers, and the cards that its dumps rebuild."""

import errno
import json
import os
import signal
import sys
from pathlib import Path

import anyio
import numpy as np
import pytest

import aiokms as kms
from aiokms import VirtualCard, VirtualPlane
from aiokms.cli.check import memory, trials
from aiokms.cli.check.bench import Bench
from aiokms.kms.snapshot import Snapshot
from aiokms.present.frame import Frame
from aiokms.virtual.model.events import EventQueue
from tests.support.checking import Report, check, replay
from tests.support.planes import REAL_PLANES

# A slow display and few planes keep each run short.
SLOW = "96x64@20"
SMALL = {"formats": ["XRGB8888", "ARGB8888", "RGB565", "NV12"], "overlays": 1}
ROWS = [
    *("vblank", "timestamps", "refresh rate", "steady flips", "frame counter", "timed frame"),
    *("tearing", "layers", "formats", "scaling", "memory", "restoring"),
]


@pytest.fixture
def card_with(make_card):
    return lambda mode=SLOW, **options: make_card(mode, **SMALL | options)


def tearing(legacy, atomic):
    return {"tearing": {"legacy": legacy, "atomic": atomic}}


def during(monkeypatch, row, action):
    """Call `action` as the trial for that row begins."""

    def hooked(trial):
        def run(bench):
            action()
            return trial.run(bench)

        return trial._replace(run=run) if row in trial.rows else trial

    monkeypatch.setattr(trials, "TRIALS", tuple(map(hooked, trials.TRIALS)))


def test_the_table(aiokms, card_with):
    card = card_with()
    console, start_ns = card.screen(), card.now_ns()
    title, _, *lines = aiokms("check --device virtual").output.splitlines()
    assert title == "virtual: virtual (atomic), Virtual-1 at 96x64@20 in XRGB8888"
    assert [line[6:20].strip() for line in lines if line[0] != " "] == ROWS
    assert "ok    refresh rate  20.000 Hz, where the mode says 20.000 Hz." in lines
    assert "note  tearing       The driver has no async flips." in lines
    assert max(map(len, lines)) <= 80
    assert 20 < (card.now_ns() - start_ns) / 1e9 < 30
    np.testing.assert_array_equal(card.screen(), console)


PLAIN = {
    "vblank": "counted",
    "timestamps": "right",
    "refresh_hz": 20,
    "refreshes_per_flip": 1,
    "frame_counter": True,
    "needs_primary": False,
    "most_planes": None,
    **tearing("absent", "absent"),
}
UNCOUNTED = {"refresh_hz": None, "frame_counter": None}
DRIVERS = [
    ({}, {}),
    ({"frame_counter": False}, {"frame_counter": False}),
    ({"vblank": False}, {"vblank": "none", **UNCOUNTED}),
    ({"vblank": "refused"}, {"vblank": "refused", "timestamps": "zero", **UNCOUNTED}),
    ({"vblank": "flips only"}, {"vblank": "flips only", "frame_counter": None}),
    (
        {"vblank": "flips only", "rate_factor": 1.01, "async_flips": "legacy only"},
        {"vblank": "flips only", "frame_counter": None, "refresh_hz": 20.2}
        | tearing("tears", "waits"),
    ),
    # A copy that takes as long as a refresh is no wait for one.
    ({"vblank": False, "flip_margin_ns": 49_000_000}, {"vblank": "none", **UNCOUNTED}),
    (
        {"vblank": False, "flip_margin_ns": 120_000_000},
        {"vblank": "none", "refreshes_per_flip": 3, **UNCOUNTED},
    ),
    ({"rate_factor": 0.98765}, {"refresh_hz": 19.753}),
    ({"zero_timestamps": True}, {"timestamps": "zero"}),
    ({"sequence_ioctls": False, "first_sequence": 2**32 - 150}, {}),
    ({"async_flips": True, "first_sequence": 2**33}, tearing("tears", "tears")),
    ({"async_flips": "refused"}, tearing("refused", "refused")),
    ({"async_flips": "legacy only"}, tearing("tears", "waits")),
    ({"async_flips": "buffer only"}, tearing("buffer only", "buffer only")),
    ({"atomic": False, "async_flips": True}, {"needs_primary": None, **tearing("tears", "absent")}),
    ({"needs_primary": True}, {"needs_primary": True}),
    ({"overlays": 3, "most_planes": 3}, {"most_planes": 3}),
]


@pytest.mark.parametrize(("options", "oddities"), DRIVERS, ids=[str(each) for each, _ in DRIVERS])
def test_a_driver_is_told_apart_and_replayed(aiokms, card_with, options, oddities):
    card_with(**options)
    report = check("--device=virtual")
    assert {name: report.found.get(name) for name in PLAIN} == PLAIN | oddities
    assert (report.status, report.failed) == (0, [])
    assert replay(report).table == report.table


@pytest.mark.parametrize(
    ("planes", "row", "told"),
    [
        (REAL_PLANES["rockchip"], "layers", "takes no plain buffer"),
        (REAL_PLANES["rockchip"], "formats", "none; listed, but refused: XRGB8888 ARGB8888"),
        (REAL_PLANES["rockchip"], "scaling", "from x0.125 to x8"),
        (REAL_PLANES["xilinx"], "formats", ": YUYV"),
        (REAL_PLANES["imx6"], "layers", "resized only in a modeset"),
        (REAL_PLANES["vkms"], "layers", "as small as 10x10"),
        ({"overlays": [VirtualPlane(min_size=(13, 4))]}, "layers", "as small as 13x4"),
        ({"overlays": [VirtualPlane(scaling=(1, 5))]}, "scaling", "from x1 to x4"),
        ({"primary": VirtualPlane(scaling=(0.6, 1.5))}, "scaling", "from x0.75 to x1.33"),
        (
            {"primary": VirtualPlane(resize_needs_modeset=True)},
            "formats",
            "1: XRGB8888 ARGB8888 RGB565 NV12",
        ),
        ({"overlays": 6, "most_planes": 4}, "layers", "7 planes can show a layer, but only 3 at"),
        ({"overlays": 0, "cursor": False}, "layers", "No plane can show a layer"),
        ({"atomic": False}, "formats", "a legacy driver has no test commits"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_odd_planes_are_told_and_replayed(card_with, planes, row, told):
    card_with("96x64@5", **planes)
    report = check("--device=virtual")
    assert told in report.rows[row]["text"]
    assert report.status == 0
    assert replay(report).table == report.table


@pytest.mark.parametrize(
    ("options", "row", "told", "advice"),
    [
        ({"rate_factor": 0.9}, "refresh rate", "18.000 Hz, where the mode says 20", "pixel clock"),
        ({"flip_margin_ns": 60_000_000}, "steady flips", "Only 1 in 2 refreshes", "every=2"),
    ],
)
def test_a_fault_of_the_board_fails_and_is_replayed(card_with, options, row, told, advice):
    card_with(**options)
    report = check("--device=virtual")
    assert (report.status, report.failed) == (1, [row])
    assert told in report.rows[row]["text"]
    assert advice in report.rows[row]["advice"]
    assert replay(report).table == report.table


def test_a_failure_is_named_on_stderr_and_the_table_says_what_to_do(aiokms, card_with):
    card_with(rate_factor=2)
    status, out, err = aiokms("check --device virtual")
    assert (status, err) == (1, "aiokms: the check failed at: refresh rate\n")
    assert "FAIL  refresh rate  40.000 Hz" in out
    assert out.count("What to do:") == 1


def delay_some_events(card):
    for _ in range(5):
        card.delay_event(70_000_000)


@pytest.mark.parametrize(
    ("row", "fault", "told"),
    [
        ("vblank", lambda card: card.fail_ioctl(errno.EIO, "WAIT_VBLANK"), "Input/output"),
        ("timestamps", VirtualCard.drop_event, "its event never came"),
        ("steady flips", VirtualCard.drop_event, "did not complete"),
        ("steady flips", delay_some_events, "frames came late"),
        ("tearing", lambda card: card.fail_ioctl(errno.EIO, "MODE_PAGE_FLIP"), "Input/output"),
        (
            "memory",
            lambda card: card.fail_ioctl(errno.ENOMEM, "MODE_CREATE_DUMB", times=9),
            "memory",
        ),
        ("timed frame", lambda card: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_one_failure_does_not_stop_the_others(card_with, monkeypatch, row, fault, told):
    card = card_with(async_flips=True)
    during(monkeypatch, row, lambda: fault(card))
    report = check("--device=virtual")
    assert (report.status, report.failed, list(report.rows)) == (1, [row], ROWS)
    assert told in report.rows[row]["text"]
    assert report.rows[row]["advice"]
    VirtualCard.from_dump(report.save())


def test_timestamps_from_another_clock_fail(card_with, monkeypatch):
    card_with()
    monkeypatch.setattr(EventQueue, "stamp", lambda _, when_ns: when_ns - 300_000_000)
    row = check("--device=virtual").rows["timestamps"]
    assert (row["verdict"], "-300.0 ms" in row["text"]) == ("FAIL", True)


def test_a_timed_frame_that_comes_late_fails(card_with, monkeypatch):
    card_with()
    present = Frame.present

    def present_late(frame, time_ns=None):
        return present(frame, time_ns=time_ns and time_ns + 4 * 10**9)

    monkeypatch.setattr(Frame, "present", present_late)
    report = check("--device=virtual")
    assert report.failed == ["timed frame"]
    assert "4000 ms too late" in report.rows["timed frame"]["text"]


def test_memory_that_forgets_fails(card_with, monkeypatch):
    card_with()
    monkeypatch.setattr(memory.np, "copyto", lambda destination, _: destination.fill(0))
    assert check("--device=virtual").failed == ["memory"]


def test_the_speeds_of_a_virtual_card_are_not_passed_off_as_a_boards(card_with):
    card_with()
    report = check("--device=virtual")
    assert report.found["memory_mb_per_s"].keys() == {"write", "read", "ordinary"}
    assert "this machine's speeds, and not a board's" in report.rows["memory"]["text"]


def test_a_board_with_no_room_for_a_third_buffer_passes(card_with):
    frame_size = 256 * 256 * 4
    card_with("256x256@5", overlays=0, cursor=False, memory_limit=frame_size * 11 // 4)
    report = check("--device=virtual")
    assert (report.failed, report.found["untried_formats"]) == ([], ["ARGB8888", "XRGB8888"])
    assert "no room for a third buffer, to try ARGB8888 XRGB8888" in report.rows["memory"]["text"]
    assert replay(report).table == report.table


def test_a_display_that_is_not_put_back_fails(card_with, monkeypatch):
    card_with()
    monkeypatch.setattr(Snapshot, "restore", lambda *_: None)
    report = check("--device=virtual")
    assert report.failed == ["restoring"]
    assert "plane 1 framebuffer" in report.rows["restoring"]["text"]


@pytest.mark.parametrize(
    ("fault", "told"), [(VirtualCard.unplug, "unplugged"), (VirtualCard.lose, "gone")]
)
def test_it_ends_with_a_report_when_the_hardware_goes(card_with, monkeypatch, fault, told):
    card = card_with()
    during(monkeypatch, "steady flips", lambda: fault(card))
    report = check("--device=virtual")
    assert (report.status, list(report.rows)) == (1, ROWS)
    assert report.failed[0] == "steady flips"
    assert told in report.rows["timed frame"]["text"]


@pytest.mark.parametrize("row", ["timestamps", "frame counter", "tearing", "layers", "memory"])
def test_ctrl_c_leaves_the_display_as_found(card_with, monkeypatch, row):
    card = card_with(async_flips=True)
    console = card.screen()
    during(monkeypatch, row, lambda: signal.raise_signal(signal.SIGINT))
    report = check("--device=virtual")
    assert (report.status, report.failed) == (130, [])
    assert list(report.rows)[: ROWS.index(row)] == ROWS[: ROWS.index(row)]
    assert list(report.rows)[ROWS.index(row) :] in (["restoring"], [row, "restoring"])
    np.testing.assert_array_equal(card.screen(), console)


def test_progress_shows_on_the_terminal_and_on_the_screen(aiokms, card_with, monkeypatch):
    card, bars, show = card_with(), [], Bench.show_progress

    async def show_and_look(bench, done):
        await show(bench, done)
        bars.append(int((card.screen()[..., 2] == 255).sum()))

    monkeypatch.setattr(Bench, "show_progress", show_and_look)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    status, out, err = aiokms("check --device virtual --json")
    assert (status, list(json.loads(out))) == (0, ["virtual"])
    assert "\r\x1b[Kchecking 4/9 steady flips; about 22 s left" in err
    assert "ok    restoring" in err.rpartition("\r\x1b[K")[2]
    assert bars == sorted(bars)
    assert bars[0] == 0 < bars[-1]


def test_the_dump_is_that_of_info_with_the_findings_added(aiokms, card_with):
    card_with()
    plain = json.loads(aiokms("info --json --device virtual").output)
    report = check("--device=virtual")
    assert report.dump == {"virtual": plain["virtual"] | {"aiokms_check": report.found}}
    assert json.loads(aiokms(f"info --json --device virtual:{report.save()}").output) == report.dump


@pytest.fixture
def dump_with(aiokms, card_with):
    """Write a dump with these findings, and return its path."""

    def write(found):
        card_with()
        dump = json.loads(aiokms("info --json --device virtual").output)
        dump["virtual"]["aiokms_check"] = found
        return Report(0, dump).save()

    return write


@pytest.mark.parametrize(
    ("found", "complaint"),
    [
        ([], ": expected an object"),
        ({"vblank": True}, '.vblank: expected one of "counted", "none"'),
        ({"timestamps": []}, ".timestamps: expected one of"),
        ({"frame_counter": "no"}, ".frame_counter: expected true or false"),
        ({"refresh_hz": 60}, ': "mode_hz" is missing'),
        ({"refresh_hz": 60, "mode_hz": 0}, ".mode_hz: expected a number from"),
        ({"refresh_hz": float("nan"), "mode_hz": 60}, ".refresh_hz: expected a number from"),
        ({"refreshes_per_flip": 0, "mode_hz": 60}, ".refreshes_per_flip: expected a whole"),
        ({"most_planes": 0}, ".most_planes: expected a whole"),
        ({"tearing": {"atomic": "yes"}}, ".tearing.atomic: expected one of"),
        ({"planes": [{"id": 999}]}, ".planes[0].id: the card has no plane 999"),
        ({"planes": [{"id": 1, "refused_formats": ["?"]}]}, ".planes[0].refused_formats[0]: no"),
        ({"planes": [{"id": 1, "scaling": {"lowest": 2}}]}, ".planes[0].scaling.lowest: exp"),
        ({"planes": [{"id": 1, "min_size": {"width": 0}}]}, ".planes[0].min_size.width: exp"),
    ],
)
def test_a_wrong_finding_is_named(aiokms, dump_with, found, complaint):
    said = aiokms(f"check --device virtual:{dump_with(found)}").complaint
    assert f"board.json at .virtual.aiokms_check{complaint}" in said


@pytest.mark.parametrize(
    "calls", [("waits", "waits"), ("tears", "refused"), ("buffer only", "absent")]
)
def test_any_pair_of_async_flips_is_played(dump_with, calls):
    report = Report(0, json.loads(Path(dump_with(tearing(*calls))).read_text()))
    assert replay(report).found["tearing"] == tearing(*calls)["tearing"]


def test_a_format_that_is_listed_and_refused_is_played(dump_with):
    path = dump_with({"planes": [{"id": 1, "refused_formats": ["RGB565"]}]})

    async def light(format):
        card = VirtualCard.from_dump(path, time="auto")
        async with kms.open_device(card) as device, kms.Presenter(device, format=format) as shown:
            await (await anext(shown)).present()

    anyio.run(light, "ARGB8888")
    with pytest.raises(kms.IoctlError):
        anyio.run(light, "RGB565")


def test_options_come_before_findings(dump_with):
    found = {"vblank": "none", "planes": [{"id": 1, "scaling": {"lowest": 1, "highest": 1}}]}
    report = Report(0, json.loads(Path(dump_with(found | tearing("tears", "tears"))).read_text()))
    played = replay(report, vblank=True, scaling=True, async_flips="refused").found
    assert played["vblank"] == "counted"
    assert played["planes"][0]["scaling"]["highest"] == 16
    assert played["tearing"] == {"legacy": "refused", "atomic": "refused"}


def test_of_several_cards_the_checked_one_is_replayed(dump_with):
    checked = json.loads(Path(dump_with({})).read_text())["virtual"]
    other = {key: value for key, value in checked.items() if key != "aiokms_check"}
    report = Report(0, {"/dev/dri/card0": other, "/dev/dri/card1": checked})
    assert "aiokms_check" in replay(report).dump["/dev/dri/card1"]


@pytest.mark.parametrize("option", [{"rate_factor": 0}, {"rate_factor": "1"}, {"most_planes": 0}])
def test_wrong_options_of_the_card(option):
    with pytest.raises(kms.InvalidArgumentError, match=next(iter(option))):
        VirtualCard(**option)


@pytest.mark.skipif("AIOKMS_TEST_CARDS" not in os.environ, reason="needs AIOKMS_TEST_CARDS")
def test_published_cards_pass_and_are_replayed():
    folder = Path(os.environ["AIOKMS_TEST_CARDS"])
    paths = sorted(folder.glob("*.*.txt"))
    assert paths
    for path in paths:
        options = ["--connector=DSI-1"] * ("touchbar" in path.name)
        report = check(*options, card=VirtualCard.from_dump(path, time="auto", strict=False))
        assert report.failed == [], path
        assert replay(report, *options).table == report.table, path
