import json
from contextlib import ExitStack
from itertools import count, pairwise
from types import SimpleNamespace

import pytest
from anyio.from_thread import start_blocking_portal

from aiokms import VirtualDisplay, open_device
from aiokms.cli import watch
from aiokms.opener.discovery import find_device
from aiokms.testing.observer import FlipObserver, FlipTracker, Look

WATCH = "watch --device virtual"
TWO = VirtualDisplay("64x48@50", name="HDMI-A-1"), VirtualDisplay("64x48@25", name="DP-1")


@pytest.fixture
def after_lines(monkeypatch):
    """Call `actions[n]()` once n lines are printed."""

    def install(actions):
        write_lines, lines = watch.write_lines, []

        def write_and_act(new):
            write_lines(new)
            lines.extend(new)
            actions.get(len(lines), lambda: None)()

        monkeypatch.setattr(watch, "write_lines", write_and_act)

    return install


def events_of(outcome):
    return [json.loads(line) for line in outcome.output.splitlines()]


def test_a_line_for_each_vblank_while_another_program_is_master(aiokms, make_card, after_lines):
    card = make_card()
    card.take_master()
    after_lines({2: lambda: card.step(2)})
    lines = [line.split("  ") for line in aiokms(f"{WATCH} --count 3").output.splitlines()]
    first = int(lines[0][2].split()[1])
    assert [each[2] for each in lines] == [f"vblank {first + n}" for n in (0, 1, 4)]
    assert [each[4:] for each in lines] == [[], ["+20.000 ms"], ["+60.000 ms", "missed 2"]]


def test_all_displays_or_one(aiokms, make_card):
    make_card(*TWO)
    events = events_of(aiokms(f"{WATCH} --count 12 --json"))
    assert len(events) == 12
    assert {(each["connector"], each["interval_ns"]) for each in events[4:]} == {
        ("HDMI-A-1", 20_000_000),
        ("DP-1", 40_000_000),
    }
    events = events_of(aiokms(f"{WATCH} --count 3 --json --connector dp-1"))
    assert {each["connector"] for each in events} == {"DP-1"}


def test_times_from_a_timer_are_called_so(aiokms, make_card):
    make_card(vblank=False)
    assert aiokms(f"{WATCH} --count 1").output.endswith("  estimated\n")


def test_nothing_to_watch(aiokms, make_card):
    make_card(VirtualDisplay("64x48", lit=False))
    assert "no display of virtual is on" in aiokms(WATCH).complaint
    assert "Virtual-1 is off" in aiokms(f"{WATCH} --connector Virtual-1").complaint
    assert "there are: Virtual-1" in aiokms(f"{WATCH} --connector VGA-1").complaint


def test_a_lost_card(aiokms, make_card, after_lines):
    after_lines({2: make_card(*TWO).lose})
    status, _, err = aiokms(WATCH)
    assert (status, err.count("\n")) == (1, 1)
    assert "gone" in err


@pytest.mark.parametrize("is_real", [False, pytest.param(True, marks=pytest.mark.kms_kernel)])
def test_another_program_can_be_master_and_switch_the_display_off_and_on(
    aiokms, make_card, after_lines, monkeypatch, request, is_real
):
    make_card(time="real")
    where = request.config.getoption("kms_device") if is_real else "virtual"
    with start_blocking_portal() as portal, ExitStack() as stack:
        connectors = []

        def switch_off():
            device = stack.enter_context(portal.wrap_async_context_manager(open_device(where)))
            connectors.append(device.connectors[0])
            portal.call(connectors[0].set_dpms, "off")

        def switch_on(message):
            portal.call(connectors[0].set_dpms, "on")
            print(message)

        after_lines({2: switch_off})
        monkeypatch.setattr(watch, "say", switch_on)
        lines = aiokms(f"watch --device {where} --count 4").output.splitlines()
    assert lines.pop(2).endswith("went off")
    assert [" ms" in line for line in lines] == [False, True, False, True]


@pytest.mark.kms_kernel
@pytest.mark.drivers("vkms", "bochs", "virtio-gpu")
def test_on_a_real_card_that_has_a_master(aiokms, real):
    with open(find_device(real.split()[1]).path, "rb"):
        events = events_of(aiokms(f"watch {real} --count 4 --json"))
    for before, event in pairwise(events):
        assert event["sequence"] == before["sequence"] + 1 + event["missed"]
        assert event["interval_ns"] == event["timestamp_ns"] - before["timestamp_ns"] > 0
        assert event["estimated"] == ("vkms" not in real)


@pytest.mark.parametrize("form", ["", "--json"])
def test_the_flips_of_another_program(aiokms, make_card, monkeypatch, form):
    make_card()
    monkeypatch.setattr(watch, "_REPORT_SECONDS", 0.001)
    monkeypatch.setattr(watch, "time", SimpleNamespace(monotonic=count(step=0.5).__next__))

    class Replay(FlipObserver):
        def __init__(self, crtc, tracker):
            super().__init__(crtc, FlipTracker(crtc.id, int, print))
            # Flips at refreshes 2, 3 and 6, and a time with no look.
            for sequence, id in [(0, 1), (1, 2), (2, 1), (3, 1), (4, 1), (5, 2), (6, 2), (9, 2)]:
                tracker.note(Look(frozenset({(1, id)}), sequence, sequence * 20, 20))

    monkeypatch.setattr(watch, "FlipObserver", Replay)
    outcome = aiokms(f"{WATCH} --flips --count 2 {form}")
    if form:
        counts = {"flips": 3, "seconds": 0.5, "rate": 6, "dropped": 2, "unseen": 2}
        assert events_of(outcome)[0] == {"connector": "Virtual-1", **counts, "estimated": False}
    else:
        assert outcome.output.splitlines() == [
            "Virtual-1    6.0 flips/s  dropped 2  unseen 2",
            "Virtual-1    0.0 flips/s  dropped 0",
        ]
