"""`aiokms check` on pl111, as a user would run it, and its report replayed on this machine."""

import json
import os

import pytest

from aiokms.testing import vm
from tests.support.checking import Report, replay

pytestmark = [
    pytest.mark.skipif(not os.environ.get("AIOKMS_TEST_ALL"), reason="is part of make test-all"),
    pytest.mark.timeout(900),  # It may have to prepare the guest.
]
BOARD = vm.Machine(arch="armhf", icount=True)
# QEMU skips refreshes of this panel at random in instruction-counted time. A replay has the same
# average rate, but not the same gaps.
UNEVEN = dict.fromkeys(["steady flips", "timed frame"])


def test_the_board_has_randomness_from_the_start(tmp_path):
    """Without it, importing numpy waits for ever."""
    command = ["python", "-c", "import os; print(os.getrandom(16, os.GRND_NONBLOCK).hex())"]
    first, second = (BOARD.run(command, cwd=tmp_path, capture=True) for _ in range(2))
    assert (first.returncode, second.returncode) == (0, 0), first.stderr
    assert first.stdout != second.stdout


def test_pl111(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = BOARD.run(["python", "-m", "aiokms", "check", "--json"], cwd=tmp_path, capture=True)
    report = Report(done.returncode, json.loads(done.stdout))
    found = report.found
    assert set(report.failed) <= {"refresh rate", *UNEVEN}
    assert report.status == bool(report.failed)
    assert (found["vblank"], found["frame_counter"]) == ("counted", False)
    assert found["needs_primary"]
    assert "No plane can show a layer" in report.rows["layers"]["text"]
    assert "XBGR1555" in report.rows["formats"]["text"]
    assert replay(report).table | UNEVEN == report.table | UNEVEN
