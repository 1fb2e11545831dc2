"""A kiosk's life in random order: faults, cables, rivals and cancellations. It must recover."""

import errno
import itertools
import os
from contextlib import ExitStack, suppress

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
from tests.support.cables import PATIENCE, assert_lit, display_state, until
from tests.support.cancelling import cancel_at, stepping
from tests.support.pictures import show
from tests.support.presenter import buffers_in_use, is_settled
from tests.support.refresh import MS

EXAMPLES = 300 if os.environ.get("AIOKMS_TEST_SOAK") else 15
MODES = ("64x48@60", "80x60@50", "32x32@120")
NEVER = 10**9
# Those that can fail on a real kernel. Freeing cannot.
CALLS = (
    *("ATOMIC", "PAGE_FLIP", "SETCRTC", "CREATE_DUMB", "MAP_DUMB", "ADDFB2", "CREATEPROPBLOB"),
    *("GETRESOURCES", "GETCONNECTOR", "OBJ_GETPROPERTIES", "CRTC_QUEUE_SEQUENCE"),
)
FLIPS = ("ATOMIC", "PAGE_FLIP")


def upset(name, *arguments):
    return st.tuples(st.just(name), *(st.sampled_from(each) for each in arguments))


upsets = st.one_of(
    upset("refuse", [errno.ENOMEM, errno.ENODEV], CALLS, [1, 2, 5], [1, 3]),
    upset("refuse", [errno.EBUSY, errno.EACCES, errno.EINVAL], FLIPS, [1, 2], [1, 3, 60]),
    upset("refuse", [errno.EINTR], [None], [1, 7], [1, 20]),
    upset("drop_event"),
    upset("delay_event", [5 * MS, 100 * MS, 2500 * MS]),
    upset("unplug"),
    upset("plug", MODES),
    upset("break_link"),
    upset("switch_away", [False, True]),
    upset("switch_back"),
)
points = st.integers(0, 8)
# What happens at which of a call's await points, and at which one it is cancelled.
plans = st.tuples(st.dictionaries(points, upsets, max_size=2), st.just(NEVER) | points)


class Kiosk(RuleBasedStateMachine):
    def __init__(self, backend, how):
        super().__init__()
        self.how = how
        self.stack = ExitStack()
        self.call = self.stack.enter_context(start_blocking_portal(backend)).call
        self.colors = ((n % 256, n // 256, 1) for n in itertools.count())
        self.device = self.presenter = None
        self.recoveries = 0
        self.away = self.lost = self.upset_since_start = False

    @initialize(atomic=st.booleans(), vblank=st.booleans(), notices=st.booleans())
    def open_device(self, atomic, vblank, notices):
        options = {"atomic": atomic, "vblank": vblank, "hotplug_notices": notices}
        self.card = VirtualCard(VirtualDisplay(MODES), time="auto", **options)
        self.device = self.call(aiokms.open_device(self.card).__aenter__)

    def disturb(self, name, *arguments):
        card = self.card
        # A lost or late event is no reason to leave the display otherwise than it was found.
        self.upset_since_start |= not name.endswith("_event")
        if self.lost:
            return
        if name == "refuse":
            code, call, nth, times = arguments
            card.fail_ioctl(code, call, nth=nth, times=times)
        elif name == "plug":
            card.plug(modes=arguments[0])
        elif name == "switch_away" and not self.away:
            self.away = True
            if arguments[0]:
                self.device.drop_master()
            card.take_master(MODES[2])
        elif name == "switch_back" and self.away:
            self.away = False
            card.return_master()
            self.device.set_master()
        elif not name.startswith("switch"):
            self.lost = name == "lose"
            getattr(card, name)(*arguments)

    def attempt(self, plan, work):
        """It may fail with an error of ours, or wait while paused. It may not hang."""
        (meanwhile, point), waits = plan, itertools.count()

        async def disturbed():
            def on_wait():
                if (due := meanwhile.get(next(waits))) is not None:
                    tasks.start_soon(disturb, due)

            async with anyio.create_task_group() as tasks:
                tasks.start_soon(give_up_when_paused, tasks.cancel_scope)
                with suppress(aiokms.KmsError):
                    await stepping(work(), on_wait)
                tasks.cancel_scope.cancel()

        async def disturb(what):  # In a task, as the other is not yet asleep and cannot be woken.
            self.disturb(*what)

        async def give_up_when_paused(scope):
            await until(lambda: self.presenter is not None and self.presenter.paused)
            scope.cancel()

        self.call(cancel_at, point, self.how, disturbed)

    @rule(what=upsets)
    def something_happens(self, what):
        self.call(self.disturb, *what)

    @precondition(lambda self: self.presenter is None)
    @rule(plan=plans, buffers=st.integers(2, 4), low_latency=st.booleans(), shadow=st.booleans())
    def start(self, plan, buffers, low_latency, shadow):
        async def enter():
            pacing = "low-latency" if low_latency else "vsync"
            presenter = Presenter(self.device, buffers=buffers, pacing=pacing, shadow=shadow)
            self.presenter = await presenter.__aenter__()

        self.note_the_display()
        self.attempt(plan, enter)

    def note_the_display(self):
        self.upset_since_start = True
        if not self.lost and not self.card._hardware.faults.ioctls:
            self.found, self.upset_since_start = self.call(display_state, self.device), False

    @precondition(lambda self: self.presenter is not None)
    @rule(plan=plans, steps=st.lists(st.sampled_from(["present", "submit", "drop"]), max_size=5))
    def draw(self, plan, steps):
        async def work():
            for step in steps:
                frame = await anext(self.presenter)
                frame.fill(next(self.colors))
                if step != "drop":
                    await frame.present() if step == "present" else frame.submit()

        self.attempt(plan, work)

    @precondition(lambda self: self.presenter is not None)
    @rule(plan=plans)
    def stop(self, plan):
        async def leave():
            presenter, self.presenter = self.presenter, None
            await presenter.__aexit__(None, None, None)

        self.attempt(plan, leave)
        if self.presenter is None and not self.upset_since_start:
            assert self.call(display_state, self.device) == self.found

    @precondition(lambda self: not self.lost)
    @rule()
    def recover(self):
        self.call(self.see_a_new_picture)
        self.recoveries += 1

    async def see_a_new_picture(self):
        self.card.mend()
        self.disturb("switch_back")
        self.card.plug()
        if self.presenter is None:
            self.presenter = await Presenter(self.device).__aenter__()
            self.upset_since_start = True
        presenter, connector = self.presenter, self.presenter.connector
        with anyio.fail_after(PATIENCE):
            await self.device.wait_for_connector()
            await until(lambda: is_settled(presenter))
            # Each frame that was on its way may still have an error to tell.
            for _ in range(5):
                with suppress(aiokms.FlipTimeoutError, aiokms.IoctlError):
                    await show(presenter)
            await show(presenter, color := next(self.colors))
        await assert_lit(presenter, color, self.card)
        assert presenter.mode in connector.modes
        assert connector.properties["link-status"].value == "Good"
        assert buffers_in_use(presenter) == 1

    @precondition(lambda self: self.recoveries > 3 and not self.lost)
    @rule(plan=plans)
    def lose_the_card(self, plan):
        if self.presenter is not None:
            self.draw(({**plan[0], 1: ("lose",)}, plan[1]), ["present"] * 2)
        self.call(self.disturb, "lose")
        with pytest.raises(aiokms.DeviceLostError):
            self.call(self.device.wait_for_connector)

    @invariant()
    def nothing_on_screen_was_drawn_into(self):
        assert not self.card.glitches

    @invariant()
    def nothing_leaks(self):
        if not self.lost:
            # Two swapchains of four, in the middle of a change of mode.
            most = 0 if self.presenter is None else 8
            assert len(self.card.allocated.buffers) <= most
            assert len(self.card.allocated.framebuffers) <= most

    def teardown(self):
        with self.stack:
            if self.device is not None:
                try:
                    if not self.lost:
                        self.recover()
                finally:
                    self.call(self.device.aclose)
                assert not self.card.leaked


@pytest.mark.soak
@pytest.mark.parametrize(
    ("backend", "how"), [("asyncio", "task"), ("asyncio", "scope"), ("trio", "scope")]
)
def test_a_kiosk_always_recovers(backend, how):
    run_state_machine_as_test(
        seed(f"{backend} {how}")(lambda: Kiosk(backend, how)),
        settings=settings(
            max_examples=EXAMPLES,
            stateful_step_count=20,
            deadline=None,
            database=None,
            phases=[Phase.generate],  # Threads make a run too unsteady to shrink.
            suppress_health_check=list(HealthCheck),
        ),
    )
