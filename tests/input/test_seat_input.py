"""Input for a service that is not root: from logind, from seatd, and by the group "input"."""

import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

from aiokms.input.terminal import active_terminal
from tests.input.uinput import Keyboard
from tests.support.desktop import eventually

pytestmark = [pytest.mark.guest("systemd"), pytest.mark.timeout(300)]

ROOT = Path(__file__).parents[2]
SAID = Path("/run/typed")
TERMINAL = ["-pTTYPath=/dev/tty1", "-pStandardInput=tty"]
SERVICES = {
    "logind": ["-pUser=kiosk", "-pPAMName=kiosk", *TERMINAL],
    "seatd": ["-pUser=kiosk"],
    "group": ["-pUser=viewer", *TERMINAL],
}
APP = """
import asyncio, sys, aiokms

async def main():
    async with (
        aiokms.open_device("vkms", **({} if sys.argv[1] == "group" else {"seat": True})) as device,
        aiokms.Presenter(device, mode="640x480") as presenter,
        presenter.input() as events,
    ):
        print("started", flush=True)
        async for event in events:
            if event.name == "escape":
                break
            if event.phase != "repeat" and event.name not in ("f12", "f2"):
                print(event.phase, event.name, *event.text, flush=True)
            elif event.name == "f12":
                print("reading", flush=True)
    print("ended")

asyncio.run(main())
"""


def start(stack, unit, *command):
    subprocess.run(["systemd-run", "-q", "--collect", f"-u{unit}", *command], check=True)
    stack.callback(subprocess.run, ["systemctl", "stop", unit], capture_output=True)


def said():
    return SAID.read_text().splitlines() if SAID.exists() else []


def wait_until_it_reads(keyboard):
    while said()[-1:] != ["reading"]:
        assert "Traceback" not in "".join(said()), said()
        keyboard.press("f12")
        time.sleep(0.3)


@pytest.mark.parametrize("manager", SERVICES)
def test_keys_arrive_and_switch_terminals(manager):
    SAID.unlink(missing_ok=True)
    with ExitStack() as stack:
        stack.callback(subprocess.run, ["chvt", "1"])
        keyboard = stack.enter_context(Keyboard())
        if manager == "seatd":
            start(stack, "typing-seatd", "seatd", "-u", "kiosk")
            eventually(Path("/run/seatd.sock").exists)
        if manager == "group":  # Nothing keeps it from starting behind another terminal.
            subprocess.run(["chvt", "2"], check=True)
        options = [*SERVICES[manager], f"-EPYTHONPATH={ROOT}"]
        options += [f"-pStandardOutput=file:{SAID}", "-pStandardError=inherit"]
        start(stack, "typing", *options, sys.executable, "-c", APP, manager)
        assert eventually(said) == ["started"]
        if manager == "group":
            keyboard.press(*"secret")
            subprocess.run(["chvt", "1"], check=True)
        wait_until_it_reads(keyboard)
        keyboard.hold("ctrl", "alt")
        eventually(lambda: "down left_alt" in said())
        keyboard.hold("f2")
        eventually(lambda: active_terminal() == "tty2" and "up left_ctrl" in said())
        keyboard.hold("ctrl", "alt", "f2", down=False)
        keyboard.press(*"secret")
        subprocess.run(["chvt", "1"], check=True)
        wait_until_it_reads(keyboard)
        keyboard.press("a", "escape")
        eventually(lambda: "ended" in said())
    assert [line for line in said()[1:] if line != "reading"] == [
        *("down left_ctrl", "down left_alt", "up left_alt", "up left_ctrl"),
        *("down a a", "up a", "ended"),
    ]
