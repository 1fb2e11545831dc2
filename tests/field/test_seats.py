"""Cards from logind and seatd, and the units of docs/deployment.md, under a real systemd."""

import fcntl
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import pytest

import aiokms
from tests.input.uinput import Keyboard

ROOT = Path(__file__).parents[2]
SAID = Path("/run/app.said")
UNITS = Path("/etc/systemd/system")
SESSION = ["-pPAMName=kiosk", "-pTTYPath=/dev/tty1", "-pStandardInput=tty"]
KDGETMODE, KDGKBMODE, KEYBOARD_OFF = 0x4B3B, 0x4B44, 4
PATIENCE = 200


def under_systemd(test):
    return pytest.mark.guest("systemd")(pytest.mark.timeout(600)(test))


needs_polkit = pytest.mark.skipif(
    not Path("/usr/share/dbus-1/system-services/org.freedesktop.PolicyKit1.service").exists(),
    reason="logind gives libseat no seat without polkitd",
)


def run(*command, check=True):
    return subprocess.run(command, check=check, stdout=subprocess.PIPE, text=True).stdout.strip()


def eventually(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, run("journalctl", "-n40") + said()
        time.sleep(0.1)


def said():
    return SAID.read_text() if SAID.exists() else ""


def lines(count=0):
    """Wait for so many lines that are not about keys."""

    def read():
        return re.findall(r"^(?!key )(.*)\n", said(), re.MULTILINE)

    eventually(lambda: len(read()) >= count)
    return read()


def is_app_on_screen():
    state = Path("/sys/kernel/debug/dri/0/state").read_text()
    return bool(re.search(r"allocated by = (?!\[fbcon\])", state))


def is_terminal_usable():
    with open(os.open("/dev/tty1", os.O_RDWR | os.O_NOCTTY), "rb", 0) as tty:
        mode, keyboard = (fcntl.ioctl(tty, each, bytes(4))[0] for each in (KDGETMODE, KDGKBMODE))
    return mode == 0 and keyboard != KEYBOARD_OFF


def pid_of(unit):
    return int(run("systemctl", "show", "-PMainPID", unit))


def watches_a_closed_file(pid):
    """An epoll set keeps a file that a forked child holds, and libinput would crash on its news."""
    watched, held = set(), set()
    for info in Path(f"/proc/{pid}/fdinfo").iterdir():
        with suppress(FileNotFoundError):
            text = info.read_text()
            watched |= {int(each, 16) for each in re.findall(r"^tfd:.* ino:(\w+)", text, re.M)}
            held |= {int(each) for each in re.findall(r"^ino:\s*(\d+)", text, re.M)}
    return watched - held


def kill(unit, number=signal.SIGKILL):
    pid = pid_of(unit)
    assert pid, run("journalctl", "-n40") + said()
    os.kill(pid, number)
    return pid


def start_app(seat, *options):
    SAID.unlink(missing_ok=True)
    output = f"-pStandardOutput=file:{SAID}", "-pStandardError=inherit"
    command = sys.executable, "-u", Path(__file__).with_name("seated.py"), repr(seat)
    start = "systemd-run", "-q", "--collect", "-uapp", "-pUser=kiosk", f"-EPYTHONPATH={ROOT}"
    run(*start, *output, *options, *command)


@pytest.fixture(autouse=True)
def _tidy(request, afterwards):
    if request.node.get_closest_marker("guest"):
        afterwards.callback(run, "chvt", "1")
        afterwards.callback(run, "loginctl", "kill-user", "-sKILL", "kiosk", check=False)
        for unit in "own-seatd", "app", "kiosk":
            afterwards.callback(run, "systemctl", "stop", unit, check=False)


def start_on(manager):
    if manager == "logind":  # It lets the user on screen open the card, so ask for the seat.
        start_app(True, *SESSION)
    else:
        run("systemd-run", "-q", "--collect", "-uown-seatd", "seatd", "-u", "kiosk")
        eventually(Path("/run/seatd.sock").exists)
        start_app(None)
    assert lines(1) == ["groups [2000]"]
    assert (is_app_on_screen(), is_terminal_usable()) == (True, False)


@under_systemd
@pytest.mark.parametrize("manager", [pytest.param("logind", marks=needs_polkit), "seatd"])
def test_an_idle_app_of_a_user_in_no_group_follows_switches(manager):
    def is_heard(key):
        keyboard.press(key)
        return f"key {key}" in said()

    with Keyboard() as keyboard:
        start_on(manager)
        switches = partial(run, "chvt", "2"), partial(keyboard.press, "ctrl+alt+f2")
        for key, switch in zip("ab", switches, strict=True):
            eventually(partial(is_heard, key))
            before = len(lines())
            switch()
            assert lines(before + 1)[before:] == ["paused: not master"]
            eventually(lambda: not is_app_on_screen())
            keyboard.press("c")
            run("chvt", "1")
            assert lines(before + 2)[-1] == "resumed, active: True"
            assert is_app_on_screen()
        eventually(partial(is_heard, "f12"))
    run("udevadm", "settle")  # The app has now been told that the keyboard is gone.
    assert not watches_a_closed_file(pid_of("app"))
    kill("app", signal.SIGTERM)
    assert lines(6)[5:] == ["ended"]
    assert "key c" not in said()
    eventually(lambda: is_terminal_usable() and not is_app_on_screen())


@under_systemd
@needs_polkit
def test_logind_mends_the_terminal_of_a_killed_app_whose_worker_lives():
    start_on("logind")
    kill("app")
    eventually(lambda: is_terminal_usable() and not is_app_on_screen())
    assert "seated.py" in run("loginctl", "user-status", "--full", "kiosk")


@under_systemd
def test_the_end_of_seatd_is_the_loss_of_the_card():
    start_on("seatd")
    run("systemctl", "stop", "own-seatd")
    eventually(lambda: re.search("DeviceLostError .* the seat .* has ended", said()))


@under_systemd
def test_with_neither_the_group_nor_a_seat_the_error_names_both():
    start_app(None)
    assert re.match("NoPermissionError .*'video' group.* seat", lines(1)[0])


def install_kiosk(drop_in=""):
    """As the head of kiosk.service says, with our Python for the virtual environment."""
    shutil.rmtree("/opt/kiosk", ignore_errors=True)
    os.makedirs("/opt/kiosk")
    os.symlink(sys.prefix, "/opt/kiosk/venv")
    shutil.copy(ROOT / "examples/kiosk.py", "/opt/kiosk")
    shutil.copy(ROOT / "examples/kiosk.service", UNITS)
    (UNITS / "kiosk.service.d").mkdir(exist_ok=True)
    ours = f"[Service]\nEnvironment=PYTHONPATH={ROOT}\nBindReadOnlyPaths={ROOT}\n"
    (UNITS / "kiosk.service.d/test.conf").write_text(ours + drop_in)
    run("systemctl", "daemon-reload")


def documented(word):
    """The lines for a unit that the manual gives, by a word in them."""
    blocks = re.findall(r"```ini\n(.*?)```", (ROOT / "docs/deployment.md").read_text(), re.DOTALL)
    (block,) = (each for each in blocks if word in each)
    return block


def stop_kiosk():
    run("systemctl", "stop", "kiosk")
    assert run("systemctl", "show", "-PResult", "kiosk") == "success"
    eventually(lambda: is_terminal_usable() and not is_app_on_screen())


@under_systemd
def test_the_kiosk_service_waits_for_a_splash_comes_back_and_stops():
    install_kiosk()
    with open("/dev/dri/card0", "rb"):
        run("systemctl", "enable", "--now", "kiosk")
        eventually(lambda: "is taken" in run("journalctl", "-ukiosk"))
    eventually(is_app_on_screen)
    first = kill("kiosk")
    eventually(lambda: pid_of("kiosk") not in (0, first) and is_app_on_screen())
    stop_kiosk()
    assert "Traceback" not in run("journalctl", "-ukiosk")


@under_systemd
@pytest.mark.parametrize(
    ("word", "old", "new"),
    [
        ("TTYReset", "aiokms.Presenter(", "aiokms.Console(device, mute_keyboard=True), "),
        pytest.param("PAMName", "wait=True", "seat=True, ", marks=needs_polkit),
    ],
)
def test_the_kiosk_service_with_a_terminal_or_a_session(word, old, new):
    install_kiosk(documented(word))
    script = Path("/opt/kiosk/kiosk.py")
    script.write_text(script.read_text().replace(old, new + old))
    run("systemctl", "start", "kiosk")
    eventually(is_app_on_screen)
    assert not is_terminal_usable()
    run("chvt", "2")
    eventually(lambda: not is_app_on_screen())
    run("chvt", "1")
    eventually(is_app_on_screen)
    first = kill("kiosk")
    eventually(is_terminal_usable)
    eventually(lambda: pid_of("kiosk") not in (0, first) and is_app_on_screen())
    stop_kiosk()


@under_systemd
@pytest.mark.parametrize(
    ("line", "effect"),
    [
        ("PrivateDevices=yes", "waiting: no card can do modesetting"),
        ("RestrictAddressFamilies=AF_UNIX", "polling the connectors"),
    ],
)
def test_the_kiosk_service_in_a_sandbox(line, effect):
    install_kiosk(line)
    run("systemctl", "start", "kiosk")
    eventually(lambda: effect in run("journalctl", "-ukiosk"))
    stop_kiosk()


@pytest.mark.anyio
async def test_a_virtual_card_needs_no_seat():
    async with aiokms.open_device("virtual", seat=True) as device:
        assert device.is_master


@pytest.mark.parametrize("options", [{"seat": "seat0"}, {"seat": True, "master": False}])
def test_what_seat_does_not_take(options):
    with pytest.raises(aiokms.InvalidArgumentError, match="seat"):
        aiokms.open_device(**options)
