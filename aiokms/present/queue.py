"""An output's updates on their way to the screen. This module does no I/O.

A frame goes from `drawing` through `queued` and `pending` to `current`, and retires when the next
takes its place. Or it is dropped while it is drawn, or fails, or ends in `unknown`.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import repeat

from ..errors import FlipTimeoutError
from ..events.commits import KernelCommit
from ..events.types import FlipEvent, VblankEvent
from ..events.waits import wake
from ..kms.framebuffer import Framebuffer
from ..kms.mode import pace_ns
from .clock import Target
from .config import OutputConfig
from .layer import LayerState
from .pacing import Pacing
from .scene import Scene
from .schedule import Schedule, Wait
from .state import Blame, blame
from .stats import FrameLog
from .swapchain import Buffer, Picture, Swapchain
from .update import PLAIN, Options, Ticket, Update


class FrameQueue:
    current: Update
    """What is on screen, from the first modeset on. Without a `scene`, a splash still is."""

    def __init__(self, pacing: Pacing) -> None:
        self.drawing: Update | None = None
        self.queued: deque[Update] = deque()
        self.layer_update: Update | None = None
        """A change of layers alone, which waits for a frame to carry it or for its deadline."""
        self.pending: Update | None = None
        self.unknown: list[Update] = []
        """Those that may be on screen or not. Their buffers are held until a modeset."""
        self.last_frame: Update | None = None
        self.failures: deque[Update] = deque()
        """Those whose error nobody has been told of."""
        self.refusal: Exception | None = None
        """Why the first of `queued` could not be sent, while that is looked into."""
        self.unshown: Update | None = None
        """The last frame, if it was dropped or failed. The next waits for its refresh."""
        self.damage_is_valid = False

        self.schedule = Schedule()
        self.clock = self.schedule.clock
        self.log = FrameLog()
        self._pacing = pacing
        self._config: OutputConfig | None = None
        self._swap_intervals: Iterator[float] = repeat(1)
        self._next_index = 0
        self._excused_ns = math.inf
        """Refreshes before this were skipped on purpose, or by a pause, and are not missed."""

    def in_flight(self) -> list[Update]:
        return [*([self.pending] if self.pending else ()), *self.queued]

    def in_use(self) -> list[Update]:
        """All whose buffers must be left alone, oldest first."""
        drawing = [self.drawing] if self.drawing else []
        return [*self.unknown, self.current, *self.in_flight(), *drawing]

    def frames_in_flight(self) -> int:
        return sum(update.index is not None for update in self.in_flight())

    def scenes_in_use(self) -> list[Scene]:
        """All that may be on screen, now or after the pending flip."""
        updates = (*self.unknown, self.current, self.pending)
        return [update.scene for update in updates if update and update.scene]

    def uses(self, chain: Swapchain) -> bool:
        pictures = (update.picture for update in self.in_use())
        return any(isinstance(each, Buffer) and each.chain is chain for each in pictures)

    def is_drawing(self, index: int) -> bool:
        return self.drawing is not None and self.drawing.index == index

    def unfinished(self, index: int) -> Update | None:
        """The frame with this index, if its flip or its error is still to be told."""
        return next((u for u in (*self.in_flight(), *self.failures) if u.index == index), None)

    def held_until_ns(self) -> int:
        """Until when the picture must be left alone, so that the last frame has its full time."""
        frame = self.last_frame
        if frame is None or frame.swap_interval == 1:
            return 0
        return self.clock.after(self.schedule.end_of(frame), -1 + 1 / 8)

    # Drawing

    def predict(self, now_ns: int, tearing: bool) -> int:
        return self.schedule.predict(now_ns, self.last_frame, self.in_flight(), tearing)

    def next_ticket(self, buffer: Buffer, now_ns: int, time_ns: int) -> Ticket:
        sequence = max(self.clock.sequence_at(time_ns), self.clock.sequence + 1)
        return buffer, self._next_index, now_ns, sequence, time_ns

    def start(self, ticket: Ticket) -> Update:
        self.drawing = update = Update(*ticket, self.clock.epoch)
        update.ticket, self._next_index = ticket, ticket[1] + 1
        return update

    def target_for(self, sequence: int) -> Target:
        """For the frame being drawn. Keep the time too, in case the counter stops or changes."""
        frame = self.drawing
        assert frame is not None
        time_ns = self.clock.after(frame.time_ns, sequence - frame.sequence)
        return Target(time_ns, sequence, frame.epoch)

    def drop(self) -> None:
        if self.drawing is not None:
            self.unshown, self.drawing = self.drawing, None
            self.schedule.render_times.append(0)  # Or earlier slow frames would count for ever.

    def end_rest(self, vblank: VblankEvent | None) -> None:
        """The refresh of the frame that was not shown has come, or never will."""
        self.unshown = None
        if vblank is not None and self._excused_ns != math.inf:
            self._excused_ns = self.clock.after(vblank.timestamp_ns, 1)

    def submit(
        self, update: Update, options: Options, layers: tuple[LayerState, ...], now_ns: int
    ) -> None:
        self.drawing = None
        update.options, update.layers, update.submit_ns = options, layers, now_ns
        update.picture = options.framebuffer or update.picture
        update.swap_interval = options.hold or next(self._swap_intervals)
        self.schedule.render_times.append(now_ns - update.start_ns)
        self.queued.append(update)

    def submit_layers(self, layers: tuple[LayerState, ...], now_ns: int) -> Update:
        if self.layer_update is None:
            self.layer_update = Update(self.current.picture, start_ns=now_ns)
        # Frames that were submitted earlier must not bring older layers back.
        for update in self.layer_update, *self.queued:
            update.layers = layers
        return self.layer_update

    # Sending

    def needs_clock(self) -> bool:
        """Whether `next_step` depends on knowing the latest refresh."""
        if not self.queued:
            return self.layer_update is not None
        return self.schedule.due_ns(self.queued[0], self.last_frame) is not None

    def next_step(self, now_ns: int, tearing: bool, lacks_fence: bool) -> Update | Wait:
        """Return the update to send now, which is then first in `queued`, or what to wait for.

        `lacks_fence` says that the first of `queued` cannot be sent yet, whatever the time.
        """
        schedule, wait, due_ns = self.schedule, Wait(), None
        if self.queued and not lacks_fence:
            update = self.queued[0]
            update.due_ns = due_ns = schedule.due_ns(update, self.last_frame)
            tearing &= update.layers is self.current.layers and update.options.fence is None
            held = None if due_ns is None else schedule.wait_before(due_ns, now_ns, tearing)
            if held is None and not (tearing or self.layer_update or update.merged):
                held = schedule.wait_for_layers(update, now_ns, self.current)
            if held is None:
                if update.merged is None:
                    update.merged, self.layer_update = self.layer_update, None
                return update
            wait = held
        if self.layer_update is None:
            return wait
        clock = self.clock
        if due_ns is not None and due_ns < clock.after(clock.earliest(now_ns), clock.flip_latency):
            return wait  # The frame is so near that a commit before it would make it late.
        update = self.layer_update
        send_ns = schedule.time_to_send_layers(update, now_ns, self.last_frame, self.drawing)
        if send_ns > now_ns:
            return wait._replace(time_ns=min(send_ns, wait.time_ns or send_ns))
        self.layer_update = None
        self.queued.appendleft(update)
        return update

    def attach_fence(self, update: Update, fence: int) -> None:
        update.options = update.options._replace(fence=fence)

    def expected_sequence(self) -> int:
        """The refresh that the first of `queued` is meant for."""
        return self.schedule.expected_sequence(self._expected_ns(self.queued[0]))

    def send(self, picture: Picture, scene: Scene, commit: KernelCommit, now_ns: int) -> None:
        """The first of `queued` goes to the kernel."""
        self.pending = update = self.queued.popleft()
        update.picture, update.scene, update.commit, update.sent_ns = picture, scene, commit, now_ns

    def _expected_ns(self, update: Update) -> float:
        return self.schedule.expected_ns(update, self.last_frame, self._excused_ns)

    def complete(self, flip: FlipEvent, now_ns: int, tearing: bool) -> None:
        update, clock = self.pending, self.clock
        assert update is not None
        if clock.variable and (expected_ns := self._expected_ns(update)) != math.inf:
            flip = replace(flip, missed=clock.refreshes_late(flip.timestamp_ns, round(expected_ns)))
        if not tearing:  # Those are stamped between refreshes.
            clock.observe(flip)
            self.schedule.margin.observe_event(flip.timestamp_ns - now_ns)
            if update.due_ns is not None:
                took_ns = flip.timestamp_ns - update.sent_ns
                clock.observe_flip_latency(took_ns if flip.estimated else 0)
        if update.index is not None:
            if update.options.target is not None:
                update.late = flip.missed
            elif update.start_ns >= self.log.start_ns:  # Else a pause came after its prediction.
                update.late = clock.refreshes_late(flip.timestamp_ns, update.time_ns)
            self.last_frame, self._excused_ns, self.damage_is_valid = update, 0, True
        self.current, self.pending, update.epoch = update, None, clock.epoch
        self._settle(update, flip, None)
        if update.submit_ns is not None:
            self.log.add((update.ticket, update.submit_ns, flip, update.late))

    # The steady path

    def is_steady(self) -> bool:
        """Whether a plain frame has just reached the screen, and nothing else is going on."""
        shown = self.current
        return (
            self._pacing == Pacing()
            and shown.options is PLAIN
            and shown.merged is None
            and shown.index == self._next_index - 1
            and shown.picture is shown.ticket[0]
            and not (self.pending or self.queued or self.layer_update)
            and not (self.failures or self.unshown or self.clock.variable)
        )

    def catch_up(self, scene: Scene) -> None:
        """Learn of the frames that `SteadyPath` has shown. `scene` is that of the last."""
        latest = self.log.last_two()
        ticket, _, flip, _ = latest[-1]
        if flip is not self.current.flip:
            self.schedule.render_times.extend(end_ns - each[2] for each, end_ns, _, _ in latest)
            self.clock.observe(flip)
            shown = self.start(ticket)
            shown.layers, shown.scene, shown.flip = self.current.layers, scene, flip
            self.drawing, self.current, self.last_frame = None, shown, shown

    def catch_up_pending(
        self, ticket: Ticket, scene: Scene, commit: KernelCommit, sent_ns: int
    ) -> Update:
        update = self.start(ticket)
        self.submit(update, PLAIN, self.current.layers, sent_ns)
        self.send(update.picture, scene, commit, sent_ns)
        return update

    def is_still(self, now_ns: int) -> bool:
        """Whether layers alone have just reached the screen, and no frame is near."""
        is_busy = self.drawing or self.pending or self.queued or self.layer_update
        if self.current.index is not None or is_busy or self.failures or self.unshown:
            return False
        return not self.clock.variable and not self.schedule.is_animating(now_ns, self.last_frame)

    def catch_up_layers(
        self, layers: tuple[LayerState, ...], scene: Scene, flip: FlipEvent
    ) -> None:
        """Learn of the last update that `MovePath` has shown."""
        if flip is not self.current.flip:
            self.clock.observe(flip)
            self.current = shown = Update(self.current.picture, epoch=self.clock.epoch)
            shown.layers, shown.scene, shown.flip = layers, scene, flip

    def catch_up_pending_layers(
        self, layers: tuple[LayerState, ...], scene: Scene, commit: KernelCommit, sent_ns: int
    ) -> Update:
        update = Update(self.current.picture, start_ns=sent_ns)
        update.layers = layers
        self.queued.appendleft(update)
        commit.expected = self.expected_sequence()
        self.send(update.picture, scene, commit, sent_ns)
        return update

    # Failing

    def refuse(self, error: Exception | None) -> Update:
        """The update that was being sent is first in `queued` again. Return it."""
        if self.pending is not None:
            self.pending.sent_ns = 0
            if self.layer_update is not None:  # It may carry that, so it must have its layers.
                self.pending.layers = self.layer_update.layers
            self.queued.appendleft(self.pending)
        elif not self.queued and self.layer_update is not None:
            self.queued.append(self.layer_update)
            self.layer_update = None
        self.pending, self.refusal = None, error
        return self.queued[0]

    def fail(self, error: Exception, may_be_on_screen: bool = False) -> None:
        """Give up on the first of `queued`."""
        update = self.queued.popleft()
        self.refusal, self.damage_is_valid = None, False
        self.failures.append(update)
        if may_be_on_screen:
            self.unknown.append(update)
        if update.index is not None and self.drawing is None and not self.queued:
            self.unshown = update  # Or a loop that ignores errors would spin.
        self._settle(update, None, error)

    def suspects_display(self) -> bool:
        """Whether to set the mode again, even if a probe finds nothing wrong."""
        if self.refusal is None:
            return bool(self.unknown)
        is_first_flip = self.current.scene is None
        return is_first_flip or blame(self.refusal, False) is Blame.DISPLAY

    def timeout(self) -> Exception | None:
        errors = (update.error for update in self.unknown)
        return next((each for each in errors if isinstance(each, FlipTimeoutError)), None)

    def unwatched_failures(self) -> list[Update]:
        """A task that waits for a frame is told of its error itself."""
        return [update for update in self.failures if not update.wakers]

    def mark_reported(self, update: Update) -> None:
        if update in self.failures:
            self.failures.remove(update)

    def abort(self, error: Exception) -> None:
        """Give up on all updates, for good."""
        for update in *self.in_flight(), self.layer_update:
            if update is not None:
                self._settle(update, None, error)
        self.pending = self.layer_update = None
        self.queued.clear()

    def _settle(self, update: Update, flip: FlipEvent | None, error: Exception | None) -> None:
        for each in update, update.merged:
            if each is not None:
                each.flip, each.error = flip, error
                wake(each.wakers)

    # Modesets

    def note_modeset(
        self, config: OutputConfig, picture: Picture, scene: Scene | None, now_ns: int
    ) -> None:
        before, self._config = self._config, config
        layers = () if before is None else self.current.layers
        self.current = Update(picture)
        self.current.layers, self.current.scene = layers, scene
        if before is None or _timing(config) != _timing(before):
            period_ns = round(pace_ns(config.mode))
            self.clock.restart(period_ns, config.vrr)
            self._swap_intervals = self._pacing.swap_intervals(period_ns, config.vrr)
        if self.refusal is not None:
            self.queued[0].retried = True
        self.unknown.clear()
        self.refusal, self.damage_is_valid, self._excused_ns = None, False, math.inf
        self.log.begin_stretch(now_ns)

    def note_scene(self, scene: Scene) -> None:
        """The planes have been set with no flip."""
        self.current.scene = scene

    def note_picture(self, picture: Framebuffer) -> None:
        """The picture has been changed by flips with no event. The layers are as they were."""
        assert self.current.scene is not None
        self.current.picture = picture
        self.current.scene = self.current.scene._replace(primary=picture)


def _timing(config: OutputConfig) -> object:
    return config.crtc, config.mode, config.vrr
