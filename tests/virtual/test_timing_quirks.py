"""The options that play the timing of physical drivers."""

import json

import numpy as np
import pytest

from aiokms import InvalidArgumentError, VirtualCard, VirtualDisplay
from aiokms.uapi import constants as c
from tests.support.raw import ASYNC, EVENT, NONBLOCK, OVERLAY, errno_of, readable, small_mode
from tests.virtual.laptop import NODE, laptop

MS, SECOND = 10**6, 10**9
RED = b"\0\0\xff\xff"


def last(client):
    reply = client.sequence()
    return reply.sequence, reply.sequence_ns


def flip_takes(card, client, picture, flags=0, atomic=False):
    """Flip, and return the milliseconds until its event, and the event."""
    start = card.now_ns()
    if atomic:
        client.commit({client.primary: {"FB_ID": picture.id}}, NONBLOCK | EVENT | flags)
    else:
        client.flip(picture.id, EVENT | flags)
    while not (events := client.unread()):
        assert card.now_ns() - start < SECOND
        card.advance(MS)
    return (card.now_ns() - start) // MS, *events


def test_without_a_frame_counter_idle_vblanks_are_lost(make):
    card, client = make("64x48@50", frame_counter=False)
    count, start = last(client)
    card.advance(9 * SECOND + 5 * MS)
    assert last(client) == last(client) == (count + 250, start + 5 * SECOND)
    assert client.wait_vblank(c.VBLANK_RELATIVE, 0).sequence == count + 250
    took, event = flip_takes(card, client, client.picture())
    assert (took, event.sequence, event.time_ns) == (15, count + 251, start + 9020 * MS)
    card.step()
    assert last(client) == (count + 252, start + 9040 * MS)


def test_a_query_or_a_waiter_keeps_the_interrupt_on(make):
    card, client = make("64x48@50", frame_counter=False)
    count, _ = last(client)
    for _ in range(3):
        card.advance(4 * SECOND)
        assert last(client)[1] == card.now_ns()
    client.queue(500)
    card.advance(20 * SECOND)
    assert last(client) == (count + 600 + 500 + 250, card.now_ns() - 5 * SECOND)


def test_a_frame_counter_loses_nothing(make):
    card, client = make("64x48@50")
    count, _ = last(client)
    card.advance(9 * SECOND)
    assert last(client) == (count + 450, card.now_ns())


@pytest.mark.parametrize(("vblank", "code"), [("flips only", "EOPNOTSUPP"), ("refused", "EINVAL")])
def test_the_vblank_ioctls_fail(make, vblank, code):
    _, client = make(vblank=vblank)
    assert errno_of(client.sequence) == errno_of(client.queue) == code
    assert errno_of(client.wait_vblank, c.VBLANK_RELATIVE, 0) == code


def test_with_flips_only_the_event_comes_at_the_refresh(make):
    card, client = make("64x48@50", vblank="flips only")
    card.advance(27 * MS)
    took, event = flip_takes(card, client, client.picture())
    assert (took, event.sequence, event.time_ns) == (13, 0, card.now_ns())


def test_with_vblank_refused_a_flip_takes_a_copy(make):
    card, client = make("64x48@50", vblank="refused")
    picture = client.light(fill=RED)
    for _ in range(2):
        took, event = flip_takes(card, client, picture)
        assert (took, event.sequence, event.time_ns) == (2, 0, 0)
    assert card.flips[-1].timestamp_ns == card.now_ns()
    assert card.screen()[0, 0].tolist() == [255, 0, 0]


@pytest.mark.parametrize(("early_ns", "refreshes"), [(3 * MS, 1), (3 * MS - 1, 2)])
def test_a_commit_within_the_margin_misses_the_refresh(make, early_ns, refreshes):
    card, client = make("64x48@50", flip_margin_ns=3 * MS)
    count, _ = last(client)
    card.advance(20 * MS - early_ns)
    assert flip_takes(card, client, client.picture())[1].sequence == count + refreshes


def with_vrr(make, mode="64x48@50", vrr=(25, 100), **options):
    card, client = make(VirtualDisplay(mode, vrr=vrr), **options)
    assert client.get(client.connector)["vrr_capable"] == 1
    client.commit({client.crtc: {"VRR_ENABLED": 1}}, NONBLOCK)
    card.step()
    return card, client


@pytest.mark.parametrize(
    ("after_ms", "took_ms", "refreshes"),
    [(0, 20, 1), (5, 15, 1), (20, 0, 1), (33, 0, 1), (41, 19, 2), (110, 0, 3)],
)
def test_with_vrr_a_flip_starts_the_refresh(make, after_ms, took_ms, refreshes):
    card, client = with_vrr(make)
    count, _ = last(client)
    card.advance(after_ms * MS)
    took, event = flip_takes(card, client, client.picture())
    assert (took, event.sequence, event.time_ns) == (took_ms, count + refreshes, card.now_ns())


def test_with_vrr_a_flip_brings_waiting_events_forward(make):
    card, client = with_vrr(make)
    count, start = last(client)
    client.queue(2)
    client.flip(client.picture().id, 0)
    card.advance(10 * MS)
    assert last(client) == (count, start)
    card.advance(SECOND)
    assert [event.time_ns - start for event in client.unread()] == [(20 + 40) * MS]


def test_with_vrr_a_flip_within_the_margin_waits_for_the_repeated_frame(make):
    card, client = with_vrr(make, flip_margin_ns=3 * MS)
    card.advance(38 * MS)
    assert flip_takes(card, client, client.picture())[0] == 22


@pytest.mark.parametrize(("vrr", "idle_ms", "flip_ms"), [((25, 40), 40, 25), ((60, 90), 20, 20)])
def test_the_range_and_the_mode_both_limit_vrr(make, vrr, idle_ms, flip_ms):
    card, client = with_vrr(make, vrr=vrr)
    start = card.now_ns()
    card.step()
    assert card.now_ns() - start == idle_ms * MS
    assert flip_takes(card, client, client.picture())[0] == flip_ms


def test_with_vrr_off_again_the_rate_is_fixed(make):
    card, client = with_vrr(make)
    client.commit({client.crtc: {"VRR_ENABLED": 0}}, NONBLOCK)
    card.step()
    card.advance(33 * MS)
    assert flip_takes(card, client, client.picture())[0] == 7


def test_a_display_can_lack_vrr(make):
    _, client = make(VirtualDisplay("64x48", vrr=False))
    assert client.get(client.connector)["vrr_capable"] == 0


def test_legacy_only_async_flips(make):
    card, client = make("64x48@50", async_flips="legacy only")
    assert client.cap("ASYNC_PAGE_FLIP") == client.cap("ATOMIC_ASYNC_PAGE_FLIP") == 1
    picture = client.picture()
    assert flip_takes(card, client, picture, ASYNC, atomic=True)[0] == 20
    assert flip_takes(card, client, picture, ASYNC)[0] == 0
    assert errno_of(client.commit, {client.primary: {"CRTC_X": 1}}, ASYNC) == "EINVAL"


@pytest.mark.parametrize("atomic", [True, False])
def test_buffer_only_async_flips(make, atomic):
    card, client = make("64x48@50", async_flips="buffer only")
    picture, wider = client.picture(), client.picture(width=80)
    assert [flip_takes(card, client, picture, ASYNC, atomic)[0] for _ in range(3)] == [20, 0, 0]
    assert errno_of(flip_takes, card, client, wider, ASYNC, atomic) == "EINVAL"
    assert flip_takes(card, client, wider, 0, atomic)[0] == 20
    assert [flip_takes(card, client, picture, ASYNC, atomic)[0] for _ in range(2)] == [20, 0]


@pytest.mark.parametrize(("option", "code"), [(True, None), ("buffer only", "EINVAL")])
def test_an_unchanged_overlay_in_an_async_flip(make, option, code):
    _, client = make(async_flips=option)
    overlay = {client.planes_of(OVERLAY)[0]: client.placed(client.picture(16, 16))}
    client.commit(overlay)
    flip = {client.primary: {"FB_ID": client.picture().id}}
    assert errno_of(client.commit, flip | overlay, ASYNC) == code
    client.commit(flip, ASYNC)


def test_the_console_is_forced_on_despite_master(make):
    card, client = make("80x60")
    console, notices = card.screen(), client.file.open_hotplug()
    picture, overlay = client.light(fill=RED), client.planes_of(OVERLAY)[0]
    client.commit({overlay: client.placed(picture), client.crtc: {"VRR_ENABLED": 1}})
    client.flip(picture.id)
    card.force_console()
    assert np.array_equal(card.screen(), console)
    assert client.is_master()
    assert (len(client.unread()), readable(notices)) == (1, False)
    notices.close()
    assert (client.get(overlay)["FB_ID"], client.get(client.crtc)["VRR_ENABLED"]) == (0, 1)
    assert errno_of(client.flip, picture.id) == "ENOSPC"
    client.set_crtc(picture.id, small_mode())
    assert card.screen()[0, 0].tolist() == [255, 0, 0]


@pytest.fixture
def dump(tmp_path):
    path = tmp_path / "dump.json"
    path.write_text(json.dumps({NODE: laptop()}))
    return path


def test_a_dump_takes_the_options(dump, connect):
    options = {"vblank": "flips only", "frame_counter": False, "flip_margin_ns": MS}
    card = VirtualCard.from_dump(
        dump, time="manual", async_flips="legacy only", vrr=(25, 60), **options
    )
    client = connect(card)
    assert errno_of(client.sequence) == "EOPNOTSUPP"
    client.commit({client.crtc: {"VRR_ENABLED": 1}}, NONBLOCK)
    card.step()
    card.advance(30 * MS)
    client.commit({client.crtc: {"VRR_ENABLED": 1}}, NONBLOCK)
    card.step()
    assert card.flips[-1].timestamp_ns - card.flips[-2].timestamp_ns == 31 * MS


@pytest.mark.parametrize(
    "options",
    [{"vblank": "x"}, {"async_flips": "x"}, {"flip_margin_ns": -1}, {"vrr": (60, 48)}, {"vrr": 1}],
)
def test_bad_values_are_refused(options, dump):
    (name,) = options
    with pytest.raises(InvalidArgumentError, match=name):
        VirtualCard(**options)
    with pytest.raises(InvalidArgumentError, match=name):
        VirtualCard.from_dump(dump, **options)
    with pytest.raises(InvalidArgumentError, match="vrr"):
        VirtualCard(VirtualDisplay(vrr=True))
