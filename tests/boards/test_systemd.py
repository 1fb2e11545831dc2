"""What `aiokms vm --systemd` promises to the tests of seats, input and services."""

import ctypes
import subprocess
import sys

import pytest

from tests.input.uinput import Keyboard

pytestmark = pytest.mark.guest("systemd")

SESSION = ["-pUser=kiosk", "-pPAMName=kiosk", "-pTTYPath=/dev/tty1", "-pStandardInput=tty"]


def output(*command):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def test_no_unit_has_failed():
    assert output("systemctl", "--failed", "--no-legend") == ""


def test_the_card_makes_seat0_graphical():
    assert output("loginctl", "show-seat", "seat0", "-pCanGraphical") == "CanGraphical=yes\n"


def test_a_user_in_no_group_gets_a_session_and_runs_our_python():
    program = "import os; print(os.getuid(), os.environ['XDG_SEAT'], os.listdir('/dev/dri'))"
    run = ["systemd-run", "--quiet", "--wait", *SESSION, "-pStandardOutput=file:/run/said"]
    output(*run, sys.executable, "-c", program)
    said = output("cat", "/run/said")
    assert said.startswith("2000 seat0 ")
    assert "card0" in said


def test_udev_tags_a_new_input_device():
    with Keyboard() as keyboard:
        output("udevadm", "settle")
        assert "ID_INPUT_KEYBOARD=1" in output("udevadm", "info", keyboard.path)


@pytest.mark.parametrize(
    ("library", "function"),
    [
        ("libinput.so.10", "libinput_udev_create_context"),
        ("libxkbcommon.so.0", "xkb_context_new"),
        ("libseat.so.1", "libseat_open_seat"),
    ],
)
def test_libraries_load(library, function):
    assert hasattr(ctypes.CDLL(library), function)


def test_seatd_starts():
    output("systemctl", "start", "seatd")
    try:
        assert output("systemctl", "is-active", "seatd") == "active\n"
    finally:
        output("systemctl", "stop", "seatd")
