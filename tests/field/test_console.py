"""`Console`, with real virtual terminals and a second process that wants the display."""

import faulthandler
import fcntl
import os
import signal
import struct
import subprocess
import sys
from contextlib import asynccontextmanager
from pathlib import Path

import anyio
import pytest
from anyio.streams.buffered import BufferedByteReceiveStream

import aiokms
from aiokms import Console, Presenter
from aiokms.kms.mode import encode_mode
from tests.support.cables import PATIENCE, assert_lit, display_state, in_a_guest, pausing, until
from tests.support.children import forked
from tests.support.pictures import BLUE, GREEN, RED, show
from tests.support.refresh import SMALL, gather

pytestmark = pytest.mark.anyio

OURS, RIVALS, TEXT = 1, 2, 3
KDSETMODE, KDGETMODE, KDGKBMODE, KDSKBMODE = 0x4B3A, 0x4B3B, 0x4B44, 0x4B45
VT_GETMODE, VT_SETMODE, VT_ACTIVATE, TIOCVHANGUP = 0x5601, 0x5602, 0x5606, 0x5437
VT_WAITACTIVE = 0x5607
UNICODE, OFF = 3, 4
# Whether it is in graphics mode, whether a process handles its switches, and its keyboard's mode.
PLAIN, TAKEN, MUTED = (0, 0, UNICODE), (1, 1, UNICODE), (1, 1, OFF)


def tty_ioctl(number, request, argument):
    with open(os.open(f"/dev/tty{number}", os.O_RDWR | os.O_NOCTTY), "rb", 0) as tty:
        return fcntl.ioctl(tty, request, argument)


def state_of(number):
    return tuple(
        tty_ioctl(number, each, bytes(8))[0] for each in (KDGETMODE, VT_GETMODE, KDGKBMODE)
    )


def on_screen():
    return int(Path("/sys/class/tty/tty0/active").read_text()[3:])


async def switch_to(number):
    tty_ioctl(number, VT_ACTIVATE, number)
    await until(lambda: on_screen() == number)


def handlers():
    return {number: signal.getsignal(number) for number in signal.valid_signals()}


@pytest.fixture
def _terminals():
    yield
    for number in (OURS, RIVALS, TEXT):
        tty_ioctl(number, KDSETMODE, 0)
        tty_ioctl(number, VT_SETMODE, bytes(8))
        tty_ioctl(number, KDSKBMODE, UNICODE)
    tty_ioctl(OURS, VT_ACTIVATE, OURS)
    tty_ioctl(OURS, VT_WAITACTIVE, OURS)


def on_terminals(test):
    return in_a_guest(pytest.mark.kms_kernel(pytest.mark.usefixtures("_terminals")(test)))


class Rival:
    def __init__(self, process):
        self.process = process
        self._lines = BufferedByteReceiveStream(process.stdout)

    async def says(self, text):
        with anyio.fail_after(PATIENCE):
            assert await self._lines.receive_until(b"\n", 100) == text.encode()


@asynccontextmanager
async def compositor(device):
    """It shows 800x600 on the last CRTC, which is not ours where there are two."""
    connector = device.connectors[0]
    mode = bytes(encode_mode(connector.find_mode("800x600"))).hex()
    script = Path(__file__).with_name("rival.py")
    arguments = (device.path, f"/dev/tty{RIVALS}", connector.possible_crtcs[-1].id, connector.id)
    command = [sys.executable, "-IS", *map(str, (script, *arguments)), mode]
    async with await anyio.open_process(command, stdin=subprocess.DEVNULL, stderr=None) as process:
        try:
            await (rival := Rival(process)).says("ready")
            yield rival
        finally:
            process.terminate()


@on_terminals
@pytest.mark.drivers("vkms", "bochs", "virtio-gpu")
@pytest.mark.every_loop
async def test_switching_to_a_compositor_and_back(kms_device, logged):
    async with (
        compositor(kms_device) as rival,
        Console(kms_device, "/dev/tty1") as console,
        Presenter(kms_device, mode=SMALL) as presenter,
        anyio.create_task_group() as tasks,
    ):
        tasks.start_soon(presenter.run, lambda frame: frame.fill(RED))
        await until(lambda: presenter.stats.frames > 1)
        async with pausing(presenter, "not master"):
            await switch_to(RIVALS)
        await rival.says("on")
        frames = presenter.stats.frames
        assert (console.active, kms_device.is_master) == (False, False)
        assert presenter.connector.crtc.mode.width == 800
        async with pausing(presenter, None):
            await switch_to(OURS)
        await rival.says("off")
        await until(lambda: presenter.stats.frames > frames + 1)
        tasks.cancel_scope.cancel()
        assert (console.active, presenter.crtc.mode.width) == (True, 640)
    assert state_of(OURS) == PLAIN
    assert [each for each in logged() if "vblanks" not in each] == [
        "leaving the screen to another terminal",
        f"presenter on {presenter.connector} paused: not master",
        "back on screen",
        f"presenter on {presenter.connector} resumed",
    ]


@on_terminals
async def test_a_still_picture_is_back_after_the_text_console(kms_device):
    text = display_state(kms_device)
    async with Console(kms_device, "/dev/tty1"), Presenter(kms_device, mode=SMALL) as presenter:
        await show(presenter, BLUE)
        await switch_to(TEXT)
        await until(lambda: display_state(kms_device) == text)
        async with pausing(presenter, None):
            await switch_to(OURS)
        await assert_lit(presenter, BLUE)
        for number in (TEXT, OURS) * 3:  # As fast as the kernel lets us.
            await switch_to(number)
        await until(lambda: kms_device.is_master)
        await show(presenter, GREEN)
        await assert_lit(presenter, GREEN)
    assert display_state(kms_device) == text


@on_terminals
async def test_it_waits_for_a_compositor_that_is_slow_to_let_go(kms_device):
    async with (
        compositor(kms_device) as rival,
        Console(kms_device, "/dev/tty1"),
        Presenter(kms_device, mode=SMALL) as presenter,
    ):
        await switch_to(RIVALS)
        await rival.says("on")
        rival.process.send_signal(signal.SIGHUP)
        await rival.says("will linger")
        await switch_to(OURS)
        await rival.says("off")
        assert presenter.paused
        async with pausing(presenter, None):
            rival.process.send_signal(signal.SIGALRM)


@on_terminals
async def test_flips_that_never_rest_do_not_hold_up_a_switch(kms_device):
    async def flip_until_refused():
        while True:
            await crtc.page_flip(framebuffer)

    connector = kms_device.connectors[0]
    crtc = connector.crtc
    async with (
        Console(kms_device, "/dev/tty1"),
        kms_device.create_framebuffer(640, 480) as framebuffer,
    ):
        await crtc.set_mode(connector.find_mode(SMALL), framebuffer, connector)
        with anyio.fail_after(PATIENCE):
            refusal, switched = await gather(flip_until_refused, lambda: switch_to(TEXT))
    assert (type(refusal), switched) == (aiokms.NotMasterError, None)


@on_terminals
async def test_coming_from_a_compositor_and_going_back(kms_device):
    async with compositor(kms_device) as rival:
        kms_device.drop_master()
        await switch_to(RIVALS)
        await rival.says("on")
        with pytest.raises(aiokms.NotMasterError, match="compositor"):
            async with Console(kms_device, f"/dev/tty{RIVALS}"):
                pass
        assert state_of(RIVALS) == TAKEN
        async with Console(kms_device, "/dev/tty3"), Presenter(kms_device, mode=SMALL):
            await rival.says("off")
            assert (on_screen(), state_of(TEXT)) == (TEXT, TAKEN)
        assert (on_screen(), state_of(TEXT)) == (RIVALS, PLAIN)
        await rival.says("on")


@on_terminals
async def test_a_terminal_that_another_program_has_is_refused(kms_device):
    async with compositor(kms_device) as rival:
        kms_device.drop_master()
        with pytest.raises(aiokms.UnsupportedError, match="another program has /dev/tty2"):
            async with Console(kms_device, "/dev/tty2"):
                pass
        await rival.says("on")
        await rival.says("off")
        assert (on_screen(), state_of(RIVALS)) == (OURS, TAKEN)


@on_terminals
async def test_a_screen_that_does_not_give_way_is_an_error(kms_device):
    tty_ioctl(OURS, KDSETMODE, 1)
    # The wait is on the card's clock, so on a virtual card it takes no real time.
    async with aiokms.open_device(aiokms.VirtualCard(time="auto")) as device:
        with pytest.raises(aiokms.UnsupportedError, match="does not give way"):
            async with Console(device, "/dev/tty3"):
                pass
    assert state_of(TEXT) == PLAIN


@on_terminals
@pytest.mark.parametrize(("mute", "inside"), [(False, TAKEN), (True, MUTED)])
async def test_the_keyboard_is_muted_only_on_request(kms_device, mute, inside):
    before = handlers()
    console = Console(kms_device, "/dev/tty1", mute_keyboard=mute)

    async def crash():
        async with console:
            assert state_of(OURS) == inside
            changed = {number for number, each in handlers().items() if each != before[number]}
            assert {signal.SIGRTMIN, signal.SIGRTMAX} <= changed
            assert {before[number] for number in changed} == {signal.SIG_DFL}
            raise LookupError

    with pytest.raises(LookupError):
        await crash()
    assert (state_of(OURS), handlers(), console.active) == (PLAIN, before, False)


@on_terminals
@pytest.mark.parametrize("number", [OURS, TEXT])
async def test_what_a_killed_program_left_is_mended(kms_device, number):
    mode = struct.pack("bbhhh", 1, 0, signal.SIGUSR1, signal.SIGUSR1, 0)
    leave = f"from fcntl import ioctl as i; i(0, {VT_SETMODE}, {mode}); i(0, {KDSETMODE}, 1)"
    with open(os.open(f"/dev/tty{number}", os.O_RDWR | os.O_NOCTTY)) as tty:  # noqa: ASYNC230
        await anyio.run_process([sys.executable, "-IS", "-c", leave], stdin=tty)
    tty_ioctl(number, KDSKBMODE, OFF)
    async with Console(kms_device, f"/dev/tty{number}", mute_keyboard=True):
        assert state_of(number) == MUTED
    assert state_of(number) == PLAIN


@on_terminals
async def test_it_survives_a_hang_up_and_a_stray_signal(kms_device):
    async with (
        Console(kms_device, "/dev/tty1", mute_keyboard=True),
        Presenter(kms_device, mode=SMALL) as presenter,
    ):
        async with pausing(presenter, "not master", None):
            os.kill(os.getpid(), signal.SIGRTMAX)
        tty_ioctl(OURS, TIOCVHANGUP, 0)
        assert state_of(OURS) == MUTED
        async with pausing(presenter, "not master", None):
            await switch_to(TEXT)
            await switch_to(OURS)
        tty_ioctl(OURS, TIOCVHANGUP, 0)
    assert state_of(OURS) == PLAIN


@on_terminals
async def test_leaving_while_switched_away_leaves_the_screen_alone(kms_device):
    async with compositor(kms_device) as rival:
        async with Console(kms_device, "/dev/tty1"), Presenter(kms_device, mode=SMALL):
            await switch_to(RIVALS)
            await rival.says("on")
            theirs = display_state(kms_device)
        assert (on_screen(), display_state(kms_device), state_of(OURS)) == (RIVALS, theirs, PLAIN)


@on_terminals
async def test_there_is_one_console_and_it_closes_with_its_device(kms_device):
    async with Console(kms_device, "/dev/tty1") as console:
        with pytest.raises(aiokms.UnsupportedError, match="another Console"):
            async with Console(kms_device, "/dev/tty3"):
                pass
        with pytest.raises(aiokms.ClosedError, match="only once"):
            async with console:
                pass
        await kms_device.aclose()
        assert state_of(OURS) == PLAIN


async def test_without_a_console_no_signal_is_handled(kms_where):
    before = handlers()
    async with aiokms.open_device(kms_where) as device, Presenter(device) as presenter:
        await show(presenter)
        assert handlers() == before


async def test_what_is_no_virtual_terminal_is_refused(kms_device, tmp_path):
    before, (master, slave) = handlers(), os.openpty()
    with open(master), open(slave):  # noqa: ASYNC230
        for path in (os.ttyname(slave), os.devnull, tmp_path / "missing", tmp_path):
            with pytest.raises(aiokms.UnsupportedError, match=f"cannot use {path} as a virtual"):
                async with Console(kms_device, path):
                    pass
    with pytest.raises(aiokms.InvalidArgumentError, match="/dev/tty7"):
        Console(kms_device, 7)
    assert handlers() == before


async def test_it_is_refused_off_the_main_thread():
    async def enter():
        async with aiokms.open_device("virtual") as device, Console(device, os.devnull):
            pass

    with pytest.raises(aiokms.UnsupportedError, match="main thread"):
        await anyio.to_thread.run_sync(anyio.run, enter)


async def hold_the_terminal(where, say, tty=OURS):
    async with (
        aiokms.open_device(where) as device,
        Console(device, f"/dev/tty{tty}", mute_keyboard=True),
        Presenter(device, mode=SMALL) as presenter,
    ):
        await show(presenter, RED)
        say("showing")
        await anyio.sleep_forever()


@on_terminals
@pytest.mark.parametrize(
    ("loop", "number", "tty"),
    [
        (("asyncio", {}), signal.SIGTERM, OURS),
        (("asyncio", {"use_uvloop": True}), signal.SIGHUP, OURS),
        (("trio", {}), signal.SIGUSR1, TEXT),
    ],
)
def test_a_signal_that_kills_leaves_a_usable_terminal(kms_where, loop, number, tty):
    def app(say):
        anyio.run(hold_the_terminal, kms_where, say, tty, backend=loop[0], backend_options=loop[1])

    with forked(app) as child:
        assert (child.hear(), state_of(tty)) == ("showing", MUTED)
        assert (child.end_by(number), state_of(tty)) == (-number, PLAIN)
    anyio.run(until, lambda: on_screen() == OURS)


@on_terminals
async def test_no_handler_of_the_app_is_displaced(kms_device, afterwards):
    heard = []

    def handle(number, handler=lambda number, _: heard.append(number)):
        afterwards.callback(signal.signal, number, signal.getsignal(number))
        signal.signal(number, handler)

    handle(signal.SIGTERM)
    handle(signal.SIGHUP, signal.SIG_IGN)
    faulthandler.register(signal.SIGUSR2, sys.__stderr__)  # Python does not know of this one.
    afterwards.callback(faulthandler.unregister, signal.SIGUSR2)
    afterwards.callback(signal.signal, signal.SIGUSR1, signal.SIG_DFL)
    async with Console(kms_device, "/dev/tty1"):
        signal.signal(signal.SIGUSR1, signal.getsignal(signal.SIGTERM))
        for number in signal.SIGTERM, signal.SIGHUP, signal.SIGUSR2:
            signal.raise_signal(number)
        assert state_of(OURS) == TAKEN
    signal.raise_signal(signal.SIGUSR1)
    assert heard == [signal.SIGTERM, signal.SIGUSR1]


@on_terminals
@pytest.mark.parametrize("ends_on", [OURS, TEXT])
def test_it_holds_again_after_a_child_has_had_the_terminal(kms_where, ends_on):
    def game(say):
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGCONT])
        say("ready")
        signal.sigwait([signal.SIGCONT])
        anyio.run(hold_the_terminal, kms_where, say)

    async def menu(child):
        async with (
            aiokms.open_device(kms_where) as device,
            Console(device, "/dev/tty1", mute_keyboard=True),
            Presenter(device, mode=SMALL) as presenter,
        ):
            await show(presenter, BLUE)
            device.drop_master()
            os.kill(child.pid, signal.SIGCONT)
            assert await anyio.to_thread.run_sync(child.hear) == "showing"
            await switch_to(ends_on)
            child.end_by(signal.SIGTERM)
            assert state_of(OURS) == PLAIN
            device.set_master()
            await until(lambda: state_of(OURS) == MUTED)
            await switch_to(TEXT)
            await until(lambda: not device.is_master)
            async with pausing(presenter, None):
                await switch_to(OURS)
            await assert_lit(presenter, BLUE)

    with forked(game) as child:
        assert child.hear() == "ready"
        anyio.run(menu, child)
    assert state_of(OURS) == PLAIN


@on_terminals
async def test_a_switch_back_does_not_take_the_master_that_the_app_dropped(kms_device, logged):
    async with Console(kms_device, "/dev/tty1"):
        kms_device.drop_master()
        # The last switch is allowed only once the return before it has been dealt with.
        for number in TEXT, OURS, TEXT:
            await switch_to(number)
        assert "back on screen" not in logged()
