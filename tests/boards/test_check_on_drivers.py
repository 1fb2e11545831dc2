"""`aiokms check` tells real drivers apart, and the card that it rebuilds gives the same table."""

import json
from pathlib import Path

import pytest

from tests.support.checking import check, replay

pytestmark = [pytest.mark.kms_kernel, pytest.mark.timing]

PRECISION = Path("/sys/module/drm/parameters/timestamp_precision_usec")
NO_TEARING = {"legacy": "absent", "atomic": "absent"}


@pytest.fixture
def check_and_replay(request, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)

    def run(*options):
        report = check(f"--device={request.config.getoption('kms_device')}", *options)
        print(json.dumps(report.found))  # pytest shows it on a failure.
        assert (report.status, report.failed) == (0, [])
        assert "virtual" not in report.rows["memory"]["text"]
        assert replay(report, *options).table == report.table
        return report

    return run


@pytest.fixture(params=[True, False], ids=["with a counter", "without"])
def has_counter(request):
    """With no precise timestamps, the kernel cannot work out what vkms's counter has missed."""
    before = PRECISION.read_text()
    PRECISION.write_text(before if request.param else "0")
    yield request.param
    PRECISION.write_text(before)


def test_vkms(has_counter, check_and_replay):
    report = check_and_replay("--mode=640x480")
    found = report.found
    assert (found["vblank"], found["frame_counter"]) == ("counted", has_counter)
    assert found["refresh_hz"] == pytest.approx(found["mode_hz"], abs=0.01)
    assert (found["tearing"], found["needs_primary"]) == (NO_TEARING, False)
    assert "all at once" in report.rows["layers"]["text"]
    assert "as small as 10x10" in report.rows["layers"]["text"]
    assert report.rows["scaling"]["text"] == "No plane scales."


@pytest.mark.drivers("bochs")
def test_bochs(check_and_replay):
    report = check_and_replay("--mode=640x480")
    assert (report.found["vblank"], report.found["needs_primary"]) == ("none", True)
    assert not report.found.keys() & {"refresh_hz", "frame_counter"}
    assert "No plane can show a layer" in report.rows["layers"]["text"]
