"""Several tasks use presenters while things go wrong, and a worker thread stops at any ioctl.

Time is moved by hand, and each step lets the loop run dry, so the order of events is the test's.
"""

import errno
import itertools
import logging
import os
import threading
from contextlib import ExitStack, suppress
from unittest import mock

import anyio
import pytest
from anyio.from_thread import start_blocking_portal
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

import aiokms
from aiokms import Presenter, VirtualCard, VirtualDisplay
from aiokms.uapi.ioctls import Ioctl
from aiokms.virtual.descriptor import Descriptor
from tests.support.pictures import plain

EXAMPLES = 1000 if os.environ.get("AIOKMS_TEST_SOAK") else 25
MS = 1_000_000
MODES = ("64x48@60", "80x60@50")
SOCKETS = ("HDMI-A-1", "HDMI-A-2")
WHITE = (255, 255, 255)
# Real time. Only a test that is failing waits so long.
PATIENCE = 60

choose = st.sampled_from
options = st.fixed_dictionaries(
    {"buffers": choose([2, 3, 4]), "pacing": choose(["vsync", "vsync", "low-latency"])}
)
faults = st.one_of(
    st.tuples(
        st.just("refuse"),
        choose([errno.ENOMEM, errno.EINVAL]),
        choose(["ATOMIC", "PAGE_FLIP", "SETPLANE", "CREATE_DUMB", "SETCRTC"]),
        choose([1, 2]),
    ),
    st.tuples(st.just("plug"), choose(SOCKETS), choose(MODES)),
    st.tuples(choose(["unplug", "break_link"]), st.just(SOCKETS[0])),
    st.tuples(choose(["drop_event", "force_console", "switch_away", "switch_back"])),
)


class Brake:
    """Stops the worker thread that makes the n-th ioctl from now."""

    def __init__(self):
        self._countdown, self._go = 0, threading.Event()
        self.held = None

    def arm(self, nth):
        self._countdown, self._go = nth, threading.Event()

    def release(self):
        self._countdown, self.held = 0, None
        self._go.set()

    def before_ioctl(self):
        if threading.current_thread().name == "aiokms" and self._countdown > 0:
            self._countdown -= 1
            if self._countdown == 0:
                go, self.held = self._go, threading.current_thread()
                assert go.wait(PATIENCE)


class Told(logging.Handler):
    def __init__(self):
        super().__init__()
        self.records = []

    def emit(self, record):
        self.records.append(record)


class App(RuleBasedStateMachine):
    def __init__(self, backend):
        super().__init__()
        self.stack, self.brake, self.log = ExitStack(), Brake(), Told()
        ioctl = Descriptor.ioctl

        def braking(*arguments):
            self.brake.before_ioctl()
            return ioctl(*arguments)

        self.stack.enter_context(mock.patch.object(Descriptor, "ioctl", braking))
        logging.getLogger("aiokms").addHandler(self.log)
        self.stack.callback(logging.getLogger("aiokms").removeHandler, self.log)
        self.portal = self.stack.enter_context(start_blocking_portal(backend))
        self.colors = ((n % 256, n // 256, 77) for n in itertools.count())
        self.tasks, self.listeners, self.crashes = {}, [], []
        self.device = self.presenter = self.layer = None
        self.layer_with = {}
        """By a frame's colour, where the layer may be while that frame is on screen."""
        self.away = self.upset = self.is_closed = False

    @initialize(atomic=st.booleans(), options=options, entered=st.booleans())
    def open_device(self, atomic, options, entered):
        displays = [
            VirtualDisplay(MODES, name=SOCKETS[0]),
            VirtualDisplay(MODES, name=SOCKETS[1], status="disconnected"),
        ]
        self.card = VirtualCard(*displays, time="manual", atomic=atomic)
        self.console = self.card.screen()
        # While this is open, the kernel itself restores nothing.
        witness = self.card.open()
        witness.ioctl(Ioctl.DROP_MASTER, 0)
        self.stack.callback(witness.close)
        self.device = self.portal.call(aiokms.open_device(self.card).__aenter__)
        if entered:
            self.enter(options)
            self.draw(["present"], "now")
            self.let_time_pass(1)

    # Running tasks

    def start(self, name, work):
        """It may fail with an error of ours, and with no other."""

        async def task():
            try:
                with scope, suppress(aiokms.KmsError):
                    await work()
            except Exception as error:
                self.crashes.append(error)
            finally:
                del self.tasks[scope]

        scope = self.portal.call(anyio.CancelScope)
        self.tasks[scope] = name
        self.portal.start_task_soon(task)
        self.portal.call(self.run_dry)

    async def run_dry(self):
        quiet_rounds = 0
        with anyio.fail_after(PATIENCE):
            while quiet_rounds < 25:
                workers = [t for t in threading.enumerate() if t.name == "aiokms"]
                is_busy = any(each is not self.brake.held for each in workers)
                quiet_rounds = 0 if is_busy else quiet_rounds + 1
                await anyio.sleep(0.0002 if is_busy else 0)

    def do(self, action, *arguments):
        self.portal.call(action, *arguments)
        self.portal.call(self.run_dry)

    def paint(self, frame):
        frame.fill(color := next(self.colors))
        return color

    def note_submitted(self, color):
        self.layer_with[color] = {self.layer.position if self.layer else None}

    # What the app does

    @precondition(lambda self: "enter" not in self.tasks.values() and self.presenter is None)
    @rule(options=options)
    def enter(self, options):
        async def work():
            self.presenter = await Presenter(self.device, **options).__aenter__()
            self.layer = None

        self.start("enter", work)

    @precondition(lambda self: self.presenter)
    @rule(
        steps=st.lists(choose(["present", "submit", "drop", "slow"]), min_size=1, max_size=4),
        when=choose(["now", "now", "soon"]),
    )
    def draw(self, steps, when):
        async def work(presenter=self.presenter):
            for step in steps:
                frame = await anext(presenter)
                color = self.paint(frame)
                self.card.advance(40 * MS * (step == "slow"))
                target = {"time_ns": self.card.now_ns() + 50 * MS} if when == "soon" else {}
                if step != "drop":
                    self.note_submitted(color)
                    await frame.present(**target) if step == "present" else frame.submit(**target)

        self.start("draw", work)

    @precondition(lambda self: self.presenter)
    @rule(frames=st.integers(1, 3))
    def run(self, frames):
        async def render(frame):
            pixels, color = frame.pixels, self.paint(frame)
            with suppress(aiokms.CrtcOffError):
                await presenter.crtc.wait_vblank()
            pixels[-1, -1] ^= 1
            self.note_submitted(color)
            rendered.append(frame.index)

        async def work():
            await presenter.run(render, frames=frames)
            shown = {each.index for each in presenter.stats.recent}
            assert rendered[-1] in shown, "run() returned, and its frame was not shown"

        presenter, rendered = self.presenter, []
        self.start("run", work)

    @precondition(lambda self: self.presenter)
    @rule(size=st.integers(2, 5), x=choose([4, 12, 20]), at_once=st.booleans())
    def change_the_layer(self, size, x, at_once):
        async def work(presenter=self.presenter):
            self.layer = self.layer or presenter.add_layer()
            self.layer.show(plain(size, size, WHITE))
            self.layer.position = (x, 4)
            if at_once:
                for places in self.layer_with.values():
                    places.add((x, 4))
                await presenter.update()

        self.start("layer", work)

    @precondition(lambda self: self.presenter)
    @rule(what=choose(["screenshot", "sleep", "wake", *MODES]))
    def ask_for(self, what):
        async def work(presenter=self.presenter):
            await (presenter.set_mode(what) if what in MODES else getattr(presenter, what)())

        self.start(what, work)

    @precondition(lambda self: self.presenter)
    @rule()
    def listen(self):
        async def work(presenter=self.presenter):
            async with presenter.pauses() as pauses:
                async for _ in pauses:
                    pass

        self.start(("listen", self.presenter), work)

    @precondition(lambda self: self.tasks)
    @rule(which=st.integers(0, 5))
    def cancel(self, which):
        scopes = list(self.tasks)
        self.do(scopes[which % len(scopes)].cancel)

    @precondition(lambda self: self.presenter)
    @rule()
    def leave(self):
        presenter, self.presenter, self.layer = self.presenter, None, None
        self.start("leave", lambda: presenter.__aexit__(None, None, None))

    @precondition(lambda self: len(self.tasks) > 1 or self.brake.held)
    @rule()
    def close_the_device(self):
        self.is_closed = True
        self.start("close", self.device.aclose)

    # What happens to it

    @precondition(lambda self: not self.brake.held)
    @rule(nth=st.integers(1, 20) | st.integers(1, 400))
    def hold_a_worker(self, nth):
        self.brake.arm(nth)

    @precondition(lambda self: self.brake.held)
    @rule()
    def let_the_worker_go(self):
        self.do(self.brake.release)

    @rule(refreshes=choose([1, 1, 2, 5]))
    def let_time_pass(self, refreshes):
        for _ in range(refreshes):
            self.do(self.card.advance, 17 * MS)

    @rule(fault=faults, nth=st.none() | st.integers(1, 400))
    def something_goes_wrong(self, fault, nth):
        if nth is not None and not self.brake.held:
            self.brake.arm(nth)
        self.do(self.disturb, *fault)

    def disturb(self, name, *arguments):
        self.upset |= name != "drop_event"
        if name == "refuse":
            code, call, nth = arguments
            self.card.fail_ioctl(code, call, nth=nth)
        elif not name.startswith("switch"):
            getattr(self.card, name)(*arguments)
        elif self.away != (name == "switch_away") and not self.is_closed:
            self.away = not self.away
            if self.away:
                self.device.drop_master()
                self.card.take_master(MODES[1])
            else:
                self.card.return_master()
                self.device.set_master()

    # What must hold

    @invariant()
    def nothing_crashed_and_no_buffer_on_screen_was_written(self):
        if self.crashes:
            raise self.crashes[0]
        assert not [each.getMessage() for each in self.log.records if each.levelno >= logging.ERROR]
        assert not self.card.glitches, "a buffer on screen was written"

    def unfinished(self):
        return [name for name in self.tasks.values() if name != ("listen", self.presenter)]

    def let_all_end(self):
        self.do(self.brake.release)
        self.card.mend()
        self.do(self.disturb, "switch_back")
        self.do(self.card.plug, SOCKETS[0])
        for step_ms in [17] * 30 + [250] * 80:
            if self.presenter and not self.is_closed and "wake" not in self.tasks.values():
                self.ask_for("wake")
            if not self.unfinished() and not (self.presenter and self.presenter.paused):
                break
            self.do(self.card.advance, step_ms * MS)
        assert self.is_closed or not (self.presenter and self.presenter.paused), "it stays paused"
        assert self.is_closed or not self.unfinished(), "a wait did not end"
        assert not (self.is_closed and self.tasks), "a wait outlived the device"

    @precondition(lambda self: self.presenter and not self.is_closed)
    @rule()
    def recover(self):
        self.let_all_end()
        for _ in range(3):  # For submitted frames, their timeouts and the periodic check.
            self.do(self.card.advance, 1100 * MS)
            self.let_time_pass(5)
        self.let_all_end()
        if self.presenter is not None:
            self.check_the_layer()
            self.check_new_frames()

    def screen(self):
        return self.card.screen(self.presenter.connector.name)

    def check_the_layer(self):
        screen = self.screen()
        lit = [(x, 4) for x in (4, 12, 20) if tuple(screen[4, x]) == WHITE]
        places = self.layer_with.get(tuple(screen[0, 0].tolist()))
        assert places is None or (lit[0] if lit else None) in places, "not this frame's layer"

    def check_new_frames(self):
        async def work(presenter=self.presenter):
            while len(said) < 6:
                with suppress(aiokms.FlipTimeoutError, aiokms.IoctlError):  # Of earlier frames.
                    frame = await anext(presenter)
                    self.note_submitted(color := self.paint(frame))
                    said.append((frame.time_ns, frame.submit(), color))
            for predicted_ns, pending, _ in said[3:]:
                error_ns = (await pending).timestamp_ns - predicted_ns
                assert abs(error_ns) < MS, "frame.time_ns stays wrong"
            assert tuple(self.screen()[0, 0]) == said[-1][2]
            self.check_the_layer()
            said.clear()

        said = []
        self.start("check", work)
        for _ in range(300):
            if "check" in self.tasks.values():
                self.do(self.card.advance, MS if said else 5 * MS)
        self.nothing_crashed_and_no_buffer_on_screen_was_written()
        assert (self.unfinished(), said) == ([], []), "new frames do not reach the screen"

    def teardown(self):
        with self.stack:
            try:
                if self.device is not None:
                    self.end()
            finally:
                self.brake.release()
                for scope in list(self.tasks):
                    self.portal.call(scope.cancel)

    def end(self):
        if self.presenter and not self.is_closed:
            self.recover()
        self.let_all_end()
        if self.presenter is not None:
            self.leave()
            self.let_all_end()
        assert not self.card.allocated, "the presenter left buffers behind"
        assert self.upset or (self.card.screen() == self.console).all(), "the console is not back"
        self.close_the_device()
        self.let_all_end()
        assert not self.card.leaked
        self.nothing_crashed_and_no_buffer_on_screen_was_written()


@pytest.mark.soak
@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_whatever_happens_in_whatever_order(backend):
    run_state_machine_as_test(
        seed(backend)(lambda: App(backend)),
        settings=settings(
            max_examples=EXAMPLES,
            stateful_step_count=25,
            deadline=None,
            database=None,
            phases=[Phase.generate],
            suppress_health_check=list(HealthCheck),
        ),
    )
