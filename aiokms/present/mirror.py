"""One display that shows what another does, as often as it can, and never holds that one up.

It is an `Output` of its own. Whenever that is idle, it is given the newest picture: the very
buffer if its planes can show that, or else a copy that a thread has scaled.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from ..errors import KmsError, UnsupportedError
from ..events.tasks import log
from ..kms.atomic import REFUSALS
from ..kms.framebuffer import Framebuffer
from .copier import Copier
from .fitting import Fitting
from .layer import LayerState
from .lockstep import Lockstep
from .output import Output
from .replica import Job, Original, Replica
from .scanout import Scanout
from .swapchain import Buffer, Swapchain, framebuffer_of
from .update import Options, Update

MOST_BORROWED = 2
"""One on screen, and one that is on its way there or is being read."""
_SAME_RATE = 0.005
_COMMIT_NS = 2_000_000
# Leaving the lockstep costs the mirror a picture, so it begins only when it is likely to last.
_FRAMES_BEFORE_LOCKSTEP = 8


class _Pairing:
    """What holds until either display has its next modeset."""

    def __init__(self, first: Scanout, mirror: Scanout) -> None:
        self.first, self.mirror = first, mirror
        self.fitting = Fitting(first.config, mirror.config)
        self.replica = Replica(self.fitting)
        keeps_up = mirror.config.mode.refresh > first.config.mode.refresh * (1 - _SAME_RATE)
        self.is_alike = keeps_up and self.fitting.is_direct
        self.too_many_layers: int | None = None
        """With so many, the planes could not show the picture."""


class Mirror:
    """`output` has started. `can_lend` says whether a swapchain has its spare buffers."""

    def __init__(
        self, first: Output, output: Output, can_lend: Callable[[Swapchain], bool]
    ) -> None:
        self.output, self._first, self._can_lend = output, first, can_lend
        self._dispatcher = output.parts.dispatcher
        self._pairing = _Pairing(first.scanout, output.scanout)
        self._lockstep = Lockstep(output, self)
        self._borrowed: set[Buffer] = set()
        self._taken: Update | None = None
        """The update of the first display that was last dealt with."""
        self._is_behind = True
        self._is_advancing = self._is_closed = False
        self._failures = self._frames_in_step = 0
        self._offered_ns: float = 0
        self._copier = Copier(output, self._on_copied)
        self._copy: Framebuffer | None = None
        """One that is finished, and has yet to be sent."""
        self._sent: Update | None = None
        self._last_warning = ""
        first.observers.append(self.catch_up)
        first.steady.escorts.append(self._lockstep)
        output.observers.append(self._on_progress)

    async def close(self, with_device: bool) -> None:
        """Put the display back. Run it uninterrupted, and once."""
        self._is_closed = True
        self._lockstep.stop()
        self._dispatcher.timers.stop(self._advance)
        try:
            await self._copier.finish()
            await self.output.close(with_device)
        finally:
            self._first.observers.remove(self.catch_up)
            self._first.steady.escorts.remove(self._lockstep)
            self._keep_only(set())

    # Deciding when

    def catch_up(self) -> None:
        """Call when the first display may show something new."""
        current, lockstep = self._first.queue.current, self._lockstep
        if current is self._taken:
            return
        buffer = self._only_change(current) if lockstep.is_running else None
        if buffer is not None and (buffer is lockstep.buffers[-1] or lockstep.follow(buffer)):
            self._taken = current
            return
        if not self._is_behind:
            flip_ns = current.flip.timestamp_ns if current.flip else 0
            now_ns = max(self._dispatcher.now_ns(), flip_ns)
            self._is_behind, self._offered_ns = True, math.inf if self._is_idle() else now_ns
        if self._copier.job is not None:
            self._copier.job.note_on_screen(self._original().framebuffers())
        self._advance()

    def _on_progress(self) -> None:
        if self._lockstep.is_running or self._pairing.mirror is not self.output.scanout:
            self._is_behind = True
        self._advance(may_skip=True)

    def _on_copied(self, result: Framebuffer | Exception | None) -> None:
        if isinstance(result, Exception):
            self._failed(result)
        else:
            self._copy, self._is_behind = result, True
        self._advance()

    def _is_idle(self) -> bool:
        output, has_ended = self.output, self._is_closed or self._first.error is not None
        return output.is_active and not (has_ended or self._copier.job or output.queue.in_flight())

    def _advance(self, may_skip: bool = False) -> None:
        """Send the newest picture, if the mirror is ready for one. Whatever fails is logged."""
        if self._is_advancing or self._is_closed:
            return
        self._is_advancing = True
        try:
            self._dispatcher.timers.stop(self._advance)
            self._lockstep.stop()
            self._review()
            while self._is_behind and self._is_idle() and not (may_skip and self._skip()):
                try:
                    if not self._send_newest():
                        break
                except (KmsError, MemoryError) as error:
                    self._failed(error)
                self._review()
        finally:
            self._is_advancing = False

    def _skip(self) -> bool:
        """Leave out a picture if the next will come in time for the same refresh.

        Otherwise a mirror that was late once would stay a whole frame behind for good.
        """
        pairing, first = self._pairing, self._first.queue
        if not (pairing.is_alike and first.current.flip):
            return False
        flip_ns, now_ns = first.current.flip.timestamp_ns, self._dispatcher.now_ns()
        next_ns = flip_ns + first.clock.period_ns
        is_animating = first.pending or first.drawing
        if self._copy or not (is_animating and flip_ns + _COMMIT_NS < now_ns < next_ns):
            return False
        self._dispatcher.timers.start_at(next_ns + _COMMIT_NS, self._advance)
        return True

    def _review(self) -> None:
        """Learn of failed flips, and give back the buffers that have left the screen."""
        queue, lockstep = self.output.queue, self._lockstep
        for update in queue.unwatched_failures():
            queue.mark_reported(update)
            assert update.error is not None
            if self._failures and getattr(update.error, "errno", None) in REFUSALS:
                # Planes may be to blame, so copy from now on.
                self._pairing.too_many_layers = len(self._first.queue.current.layers)
            self._failed(update.error)
        self._borrowed.update(lockstep.buffers)
        if self._sent is not None and self._sent.flip is not None:
            self._sent, self._failures, lockstep.buffers = None, 0, ()
        if self._pairing.mirror is not self.output.scanout:
            lockstep.buffers = ()
        used = {each.framebuffer for each in lockstep.buffers}
        for update in queue.in_use():
            used |= Original(None, framebuffer_of(update.picture), update.layers).framebuffers()
        self._keep_only(used | ({self._copier.job.frame} if self._copier.job else set()))

    def _keep_only(self, used: set[Framebuffer]) -> None:
        self._borrowed.update(self._lockstep.buffers)
        for buffer in [each for each in self._borrowed if each.framebuffer not in used]:
            self._borrowed.remove(buffer)
            buffer.borrowers.discard(self)
            if self._first.is_active and buffer.chain is not self._first.scanout.swapchain:
                self._first.collect_garbage()

    def _failed(self, error: Exception) -> None:
        """Try the picture twice more, and then wait for the next."""
        self._failures += 1
        self._is_behind = self._failures <= 2 or self._first.queue.current is not self._taken
        if self._failures > 2:
            self._warn(error)

    def _warn(self, error: Exception) -> None:
        if self.output.error is None and str(error) != self._last_warning:
            self._last_warning = str(error)
            log.warning("cannot mirror to %s: %s", self.output.scanout.config.connector, error)

    # Deciding how

    def _original(self) -> Original:
        queue = self._first.queue
        frame = framebuffer_of(queue.current.picture)
        return Original((queue.last_frame, frame), frame, queue.current.layers)

    def _send_newest(self) -> bool:
        """Return false if there is none that the mirror can have yet."""
        first, output, current = self._first, self.output, self._first.queue.current
        copy, self._copy = self._copy, None
        if copy is not None and self._pairing.mirror is output.scanout:
            self._is_behind = current is not self._taken
            self._submit(copy, ())
            return True
        picture = current.picture
        is_ours = isinstance(picture, Buffer)
        if current.scene is None or (is_ours and not self._can_lend(first.scanout.swapchain)):
            return False
        if self._pairing.first is not first.scanout or self._pairing.mirror is not output.scanout:
            self._pairing = _Pairing(first.scanout, output.scanout)
        self._taken = current
        if self._lockstep.buffers:
            # To borrow no third buffer, first learn by an event that the older one is free.
            self._submit(framebuffer_of(output.queue.current.picture), output.queue.current.layers)
            return True
        self._is_behind, original = False, self._original()
        if self._begin_lockstep(current):
            return True
        if isinstance(picture, Buffer):
            self._borrowed.add(picture)
            picture.borrowers.add(self)
        # Only our own buffers can be kept for longer than the first display shows them.
        if not (is_ours and len(original.framebuffers()) == 1 and self._share(original)):
            self._start_copy(original)
        return True

    def _only_change(self, current: Update) -> Buffer | None:
        """The first display's buffer, if a flip to that is all that the mirror needs."""
        picture, has_same_layers = (
            current.picture,
            current.layers == self.output.queue.current.layers,
        )
        is_paired = self._pairing.first is self._first.scanout
        return picture if is_paired and has_same_layers and isinstance(picture, Buffer) else None

    def _begin_lockstep(self, current: Update) -> bool:
        pairing, lockstep, ours = self._pairing, self._lockstep, self.output.queue.current
        shown = next((each for each in self._borrowed if each.framebuffer is ours.picture), None)
        buffer = self._only_change(current)
        was_ready = ours.flip is not None and ours.flip.timestamp_ns <= self._offered_ns
        if not (shown and buffer and buffer is not shown and was_ready and pairing.is_alike):
            self._frames_in_step = 0
            return False
        self._frames_in_step += 1
        if self._frames_in_step < _FRAMES_BEFORE_LOCKSTEP:
            return False
        self._frames_in_step = 0
        return lockstep.start(shown) and lockstep.follow(buffer)

    def _share(self, original: Original) -> bool:
        """Show it on planes alone, if they can."""
        pairing, fitting = self._pairing, self._pairing.fitting
        if pairing.too_many_layers == len(original.layers):
            return False
        primary: Framebuffer | None = original.frame
        layers: Sequence[LayerState] | None = original.layers
        if not fitting.is_direct:
            layers = fitting.as_layers(original.frame, fitting.place(original.layers))
            primary = self._copier.backdrop(fitting.area)
        if layers is None or primary is None:
            return False
        if layers and not self._fits_on_planes(primary, layers):
            pairing.too_many_layers = len(original.layers)
            return False
        self._submit(primary, layers)
        return True

    def _fits_on_planes(self, primary: Framebuffer, layers: Sequence[LayerState]) -> bool:
        output = self.output
        try:
            plan = output.planner.draft(primary, layers, None, output.queue.scenes_in_use(), True)
        except UnsupportedError:
            return False
        return plan.paint is None

    def _start_copy(self, original: Original) -> None:
        pairing = self._pairing
        job = Job(original, pairing.fitting, {each.framebuffer for each in self._borrowed})
        if job.obstacle is not None:
            self._warn(job.obstacle)
        self._copier.start(pairing.replica, job, pairing.fitting.area)

    def _submit(self, primary: Framebuffer, layers: Sequence[LayerState]) -> None:
        output, now_ns = self.output, self._dispatcher.now_ns()
        if output.layers.states() != list(layers):
            output.layers.clear()
            for layer in layers:
                output.layers.put(layer)
        queue = output.queue
        queue.start(queue.next_ticket(output.scanout.swapchain.first_buffer(), now_ns, now_ns))
        try:
            self._sent = output.submit(Options(framebuffer=primary))
        finally:
            queue.drop()
