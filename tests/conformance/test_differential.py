"""The same random ioctls go to vkms, and to a virtual card that is rebuilt from its dump."""

import inspect
import os
import subprocess
from collections import Counter
from contextlib import closing
from random import Random

import pytest

from aiokms import VirtualCard
from aiokms.uapi.ioctls import Ioctl
from tests.conformance.arguments import fields_of
from tests.conformance.operations import WEIGHTS, Operations
from tests.conformance.side import Side
from tests.support.raw import errno_of, open_kernel

SEEDS = range(20 if os.environ.get("AIOKMS_TEST_SOAK") else 2)
OPERATIONS_A_SEED = 2500
WITH_EVENTS = ("wait_vblank", "queue_sequence", "remove_picture", "screenshot")
SETTLING_NS = 20_000_000


def outcome(run, side):
    results = []
    return errno_of(lambda: results.append(run(side))) or results[0]


def summary(events):
    return sorted((each.user_data, each.type, each.crtc_id) for each in events)


def arguments_of(run):
    return {
        name: fields_of(value) if hasattr(value, "_fields_") else value
        for name, value in inspect.getclosurevars(run).nonlocals.items()
        if name not in ("self", "pixels", "table")
    }


def take_master(side):
    errno_of(side.guest.call, Ioctl.DROP_MASTER)
    side.owner.call(Ioctl.SET_MASTER)


def compare(seed, card, virtual, kernel):
    """Return how often each operation succeeded, and how often each errno came."""
    random, tally = Random(seed), Counter()
    virtual.reset()
    kernel.reset()
    operations = Operations(random, virtual.owner)
    for step in range(OPERATIONS_A_SEED):
        name, run = operations.draw()
        role = "guest" if random.random() < (0.5 if name == "master" else 0.06) else "owner"
        if name in ("new_picture", "new_blob"):
            role = "owner"
        if step % 8 == 0 and not virtual.owner.is_master():
            role, name, run = "owner", "master", take_master
        for side in virtual, kernel:
            side.client, side.changed = getattr(side, role), False

        ours, theirs = outcome(run, virtual), outcome(run, kernel)
        assert ours == theirs, (seed, step, role, name, arguments_of(run))
        tally[ours if isinstance(ours, str) else name] += 1
        tally["pictures"] += name == "screenshot" and isinstance(ours, bytes)

        if virtual.changed or name in WITH_EVENTS:
            card.advance(SETTLING_NS)
            for mine, yours in (virtual.owner, kernel.owner), (virtual.guest, kernel.guest):
                due = mine.unread()
                arrived = yours.events(len(due)) if due else yours.unread()
                assert summary(due) == summary(arrived), (seed, step, role, name, arguments_of(run))
                tally["events"] += len(due)
    virtual.client, kernel.client = virtual.owner, kernel.owner
    for thing in operations.things:
        assert virtual.state_of(thing) == kernel.state_of(thing), (seed, thing)
    return tally


@pytest.mark.kms_kernel
@pytest.mark.guest("latest", also=True)
@pytest.mark.soak
@pytest.mark.timeout(600)
@pytest.mark.skipif(os.uname().release.startswith("6.1."), reason="the card follows later kernels")
@pytest.mark.parametrize("seed", SEEDS)
def test_the_virtual_card_answers_as_vkms_does(seed, kms_where, tmp_path, record_property):
    with closing(Side(lambda: open_kernel(kms_where))) as kernel:
        dump = tmp_path / "vkms.json"
        dump.write_bytes(subprocess.check_output(["drm_info", "-j", kernel.owner.file.path]))
        card = VirtualCard.from_dump(dump, time="manual", strict=False)
        with closing(Side(card.open)) as virtual:
            tally = compare(seed, card, virtual, kernel)
    record_property("tally", dict(tally))
    assert tally.keys() >= {*WEIGHTS, "EINVAL", "ENOENT", "EACCES", "ENOSPC", "ERANGE", "EBUSY"}
    assert tally["pictures"] >= 10
    assert tally["events"] >= 50
