"""How commits reach the screen of one CRTC: in order, after their fences, at a refresh."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from fractions import Fraction
from math import ceil

from ...uapi import constants as c
from ...uapi.clock import TimerFd
from ..clock.timeline import AT_ONCE, Task, Timeline
from ..options import Options
from ..records import VirtualFlip
from .color import ColorStages
from .counter import VblankCounter
from .events import EventQueue
from .fences import InFence, is_ready
from .memory import Framebuffer
from .objects import Crtc
from .recorder import Recorder
from .scene import Scene

# evdi completes a flip when DisplayLink's daemon has copied the frame. This figure is made up.
_COPY_TIME_NS = 2_000_000


class Update:
    """One CRTC's share of a commit."""

    modeset = False
    at_once = False
    async_flip = False
    recorded = True
    # With variable refresh, the shortest and the longest time from one refresh to the next.
    intervals_ns: tuple[Fraction, Fraction] | None = None
    event: tuple[EventQueue, int] | None = None
    damage: tuple[tuple[int, int, int, int], ...] | None = None
    in_fences: Sequence[InFence] = ()
    out_fences: Sequence[TimerFd] = ()
    captures: Sequence[Framebuffer] = ()
    started = False
    done = False

    def __init__(self, scene: Scene) -> None:
        self.scene = scene


class Scanout:
    def __init__(
        self, crtc: Crtc, options: Options, timeline: Timeline, recorder: Recorder
    ) -> None:
        self._options = options
        self._timeline = timeline
        self._recorder = recorder
        self._crtc = crtc
        self._rate_factor = Fraction(options.rate_factor).limit_denominator(10**9)
        self.counter = VblankCounter(
            timeline,
            crtc.index,
            first_sequence=self._options.first_sequence,
            in_hardware=self._options.frame_counter,
        )
        self.scene = Scene(None, [], ColorStages(), None)
        self.queue: deque[Update] = deque()
        self.last_was_async = False
        self._is_variable = False
        self._copying: Task | None = None

    def submit(self, update: Update) -> None:
        for _, _, framebuffer in update.scene.planes:
            framebuffer.hold()
        self.queue.append(update)
        self.last_was_async = update.async_flip
        if len(self.queue) == 1:
            self._start(self._timeline.now_ns())

    def poll_fences(self) -> bool:
        """Go on if the fences allow it. Return whether one is still unsignalled."""
        if self.queue and not self.queue[0].started:
            self._start(self._timeline.now_ns())
        return bool(self.queue) and not self.queue[0].started

    def hurry(self, *, skip_fences: bool = False) -> None:
        """Complete what is queued now, without a wait for vblanks."""
        now_ns = self._timeline.now_ns()
        for update in self.queue:
            update.at_once = True
            if skip_fences:
                self._close_in_fences(update)
        for finish in self.counter.cancel(self):
            finish(*self.counter.last(now_ns))
        if self._copying:
            self._timeline.cancel(self._copying)
            self._finish_copy(now_ns)
        self.poll_fences()

    def _close_in_fences(self, update: Update) -> None:
        for fence in update.in_fences:
            fence.close()
        update.in_fences = ()

    def _start(self, now_ns: int) -> None:
        update, counter = self.queue[0], self.counter
        if update.in_fences:
            if not all(is_ready(fence.fd) for fence in update.in_fences):
                return
            self._close_in_fences(update)
        update.started = True
        if self._options.strict:
            self._recorder.watch(update.scene)
        if update.modeset:
            if counter.running:
                counter.stop(now_ns)
            if update.scene.mode:
                counter.start(update.scene.mode.period_ns / self._rate_factor, now_ns)
        last, vblank = counter.use(now_ns), self._options.vblank
        margin_ns = self._options.flip_margin_ns
        if not ((vblank or margin_ns) and counter.running):
            self._finish(*last)
            return
        target = self._next_refresh(update, now_ns)
        if update.at_once:
            self._finish(*last)
            return
        timeline = self._timeline
        if vblank in (False, "refused"):
            when_ns = now_ns + (margin_ns or _COPY_TIME_NS)
            self._copying = timeline.schedule(when_ns, self._crtc.index, self._finish_copy)
        else:
            when_ns = counter.time_of(target)
            counter.call_at(target, self._finish, self)
        if update.out_fences and not timeline.simulated:
            self._arm_out_fences(update, when_ns)

    def _next_refresh(self, update: Update, now_ns: int) -> int:
        """Return the first refresh that an update can make. With VRR, bring that one forward."""
        margin_ns = self._options.flip_margin_ns
        missed, missed_ns = self.counter.last(now_ns + max(margin_ns - 1, 0))
        if update.intervals_ns or self._is_variable:
            assert update.scene.mode
            period_ns = update.scene.mode.period_ns / self._rate_factor
            shortest, longest = update.intervals_ns or (period_ns, period_ns)
            when_ns = max(now_ns + margin_ns, missed_ns + ceil(shortest))
            self.counter.retime(missed + 1, when_ns, longest)
            self._is_variable = bool(update.intervals_ns)
        return missed + 1

    def _finish_copy(self, when_ns: int) -> None:
        self._copying = None
        self._finish(0, when_ns)

    def _arm_out_fences(self, update: Update, when_ns: int) -> None:
        """Set the out-fences to signal later. Do their work now, as no call may come by then."""
        self._capture(update)
        self._unwatch(self.scene)
        for fence in update.out_fences:
            fence.set(when_ns)

    def _capture(self, update: Update) -> None:
        for framebuffer in update.captures:
            update.scene.write_to(framebuffer)
            framebuffer.drop()
        update.captures = ()

    def _finish(self, sequence: int, when_ns: int) -> None:
        update = self.queue.popleft()
        vblank = self._options.vblank
        if vblank in (False, "flips only", "refused"):
            # With no counter to read, the kernel gives the sequence 0 and the time of sending.
            sequence = 0
            takes_time = vblank or self._options.flip_margin_ns
            if update.at_once or not (takes_time and self.counter.running):
                when_ns = self._timeline.now_ns()
        old, self.scene = self.scene, update.scene
        self._unwatch(old)
        for _, _, framebuffer in old.planes:
            framebuffer.drop()
        if update.captures:
            self._capture(update)
        for fence in update.out_fences:
            fence.set(AT_ONCE)
            fence.close()
        if update.event:
            events, user_data = update.event
            # evdi has a counter that never runs, so its events carry that counter's time: 0.
            stamp_ns = 0 if vblank == "refused" else when_ns
            events.send_vblank(c.EVENT_FLIP_COMPLETE, user_data, self._crtc.id, sequence, stamp_ns)
        update.done = self._recorder.picture_changed = True
        scene = update.scene
        if update.recorded and scene.mode:
            picture = scene.picture() if self._options.record_pictures else None
            details = (scene.primary_id, update.damage, update.modeset, picture)
            self._recorder.flips.append(VirtualFlip(self._crtc.id, sequence, when_ns, *details))
        if self.queue:
            self._start(max(when_ns, self._timeline.now_ns()))

    def _unwatch(self, scene: Scene) -> None:
        if scene.watched:
            sequence, _ = self.counter.last(self._timeline.now_ns())
            self._recorder.unwatch(scene, self._crtc.id, sequence)

    def inspect(self) -> None:
        """Look for writes into what is on screen or on its way there."""
        sequence, _ = self.counter.last(self._timeline.now_ns())
        for scene in (self.scene, *(update.scene for update in self.queue)):
            self._recorder.inspect(scene, self._crtc.id, sequence)
