"""The presenter's I/O: every modeset and commit of one display starts here.

The decisions are made elsewhere. `Machine` says when to probe or set the mode, `ConfigChooser`
which mode, and `FrameQueue` which update to send and when. `Scanout` builds the commits,
`Modesetter` has the steps that run in threads, and `Lookout` notices when the display changes.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial

from ..errors import (
    ClosedError,
    CrtcOffError,
    DeviceLostError,
    FlipTimeoutError,
    IoctlError,
    KmsError,
    NotMasterError,
)
from ..events.commits import FlipEvents
from ..events.tasks import Task, log
from ..events.types import VblankEvent
from ..events.waits import Signal, copy_error
from ..kms.mode import Mode
from ..kms.sync import SyncPoint
from ..session.parts import DeviceParts
from .backend import can_tear
from .config import ConfigChooser, OutputConfig, OutputRequest, Trial
from .disposal import Disposal
from .gates import Gates
from .layer import LayerStack, LayerState
from .lookout import Lookout
from .modeset import After, Before
from .modesetter import Modesetter
from .moves import MovePath
from .pacing import Pacing, Tearing
from .pauses import Pauses, log_change
from .planes import Planner
from .probe import looks_taken
from .queue import FrameQueue
from .scanout import Scanout
from .state import BUSY, Blame, Command, Event, Machine, State, blame
from .steady import SteadyPath
from .update import Options, Update


class Output:
    """One display, from `start` until `close`."""

    scanout: Scanout
    """From the first modeset on, which `config` tells."""

    def __init__(self, parts: DeviceParts, request: OutputRequest, pacing: Pacing) -> None:
        self.parts, self._dispatcher = parts, parts.dispatcher
        self._queue = FrameQueue(pacing)
        self.steady = SteadyPath(parts, self._queue)
        self.layers = LayerStack(self.steady.close)
        self.planner = Planner(parts, self)
        self.moves = MovePath(parts, self._queue, self.layers, self.planner)
        self.pauses = Pauses()
        self.config: OutputConfig | None = None
        self.error: Exception | None = None
        """Why it has ended for good."""
        self.observers: list[Callable[[], None]] = []
        """Called whenever something has changed, except on the steady path."""

        self._now_ns = parts.dispatcher.now_ns
        self._machine, self._chooser = Machine(), ConfigChooser(request)
        self._tearing = Tearing(pacing.kind == "immediate")
        self._progress = Signal(parts.dispatcher.waits)
        self._command: Task[None] | None = None
        self._command_error: Exception | None = None
        self._modesetter = Modesetter(parts, self, self._chooser)
        self._gates = Gates(self._advance)
        self._disposal = Disposal(parts.dispatcher, self.planner)
        self._lookout = Lookout(
            parts, self, self._machine, self._chooser, self._queue.scenes_in_use
        )
        self._awaited_vblank: int | None = None
        self.submit = parts.dispatcher.loop.protect(self._submit)
        self.submit_layers = parts.dispatcher.loop.protect(self._submit_layers)

    @property
    def queue(self) -> FrameQueue:
        """Getting it closes the shortcuts, which may have been running ahead of it."""
        self._close_shortcuts()
        return self._queue

    def _close_shortcuts(self) -> None:
        self.steady.close()
        self.moves.close()

    def check_shortcuts(self) -> bool:
        """Call every second, as they set no timeouts. Return whether steady frames flow."""
        self._queue.log.fold()
        self.moves.close()
        return self.steady.is_flowing()

    def is_drawing(self, index: int) -> bool:
        ticket = self.steady.drawing
        return self._queue.is_drawing(index) if ticket is None else ticket[1] == index

    @property
    def is_active(self) -> bool:
        return self._machine.state is State.ACTIVE

    def check(self) -> None:
        """Raise if the presenter or its device has ended."""
        self._dispatcher.waits.check()
        if self.error is not None:
            raise copy_error(self.error)

    # Beginning and end. Run each of the two uninterrupted, once, and not at the same time.

    async def start(self) -> None:
        """Take the display, or raise. Either way, `close` must follow."""
        parts = self.parts
        await parts.master.require(f"present on {parts.file.path}")
        self._chooser.resolve_connector(parts.objects.find_connector)
        await self._lookout.listen()
        self.check()
        self._dispatcher.waits.on_end.append(self._on_device_end)
        self._handle(Event.ENTER)
        await self._commands_done()
        first_error = self._command_error
        while self.config is None and self._chooser.can_step_down and self.error is None:
            self.notice()
            await self._commands_done()
        self.check()
        if self.config is None:
            raise first_error or ClosedError("the event loop is shutting down")
        self._tearing.learn(can_tear(parts.file))
        self._lookout.start_polling()

    async def close(self, with_device: bool) -> None:
        """Put the display back, and free everything."""
        parts, error = self.parts, ClosedError("the presenter is closed")
        self._end(Event.CLOSE, error)
        self.pauses.end(error if with_device else None)
        self._lookout.stop_listening()
        with suppress(ValueError):
            self._dispatcher.waits.on_end.remove(self._on_device_end)
        await self._commands_done()
        for update in self.queue.unwatched_failures():
            log.warning("a frame was not shown, and nobody waited for it: %s", update.error)
        self.layers.clear()
        try:
            await self._modesetter.restore()
        finally:
            parts.claims.release(self)
            self._handle(Event.RESTORED)
            await self._disposal.free_all()

    def _on_device_end(self, error: Exception) -> None:
        self._end(Event.DEVICE_LOST, error)

    def _end(self, event: Event, error: Exception) -> None:
        self.error = self.error or error
        self._handle(event)
        self._lookout.stop_polling()
        if (pending := self.queue.pending) and pending.commit:
            self.parts.commits.abandon(pending.commit)
        self.queue.abort(self.error)
        self.notify()

    # Waiting

    async def progress(self, until_ns: int | None = None) -> None:
        """Sleep until something has changed, or until a time."""
        self._close_shortcuts()
        wake = partial(self.notify)  # A new object, so that this wait has a timer of its own.
        if until_ns is not None:
            self._dispatcher.timers.start_at(until_ns, wake)
        try:
            await self._progress
        finally:
            self._dispatcher.timers.stop(wake)

    def notify(self) -> None:
        self._gates.sweep()
        self._progress.notify()
        for observer in self.observers:
            observer()

    async def wait_for_refresh(
        self, sequence: int, give_up: Callable[[], bool]
    ) -> VblankEvent | None:
        """Wait for this refresh, or else the next. `None`: it has not come."""
        vblanks = self.scanout.vblanks
        results: list[VblankEvent | KmsError] = []

        def arrived(result: VblankEvent | KmsError) -> None:
            results.append(result)
            self.notify()

        try:
            sequence = max(sequence, vblanks.last().sequence + 1)
            vblanks.call_at(sequence, arrived)
            while not results and self.is_active and not give_up():
                await self.progress()
            if results and isinstance(results[0], KmsError):
                raise copy_error(results[0])
        except (CrtcOffError, FlipTimeoutError):
            self.notice()
        finally:
            vblanks.forget(sequence, arrived)
        return next((each for each in results if isinstance(each, VblankEvent)), None)

    # Requests

    def try_mode(self, mode: Mode, as_requested: Mode | str) -> Trial:
        """Begin to try a mode, which is kept if it works."""
        trial = self._chooser.begin_trial(mode, as_requested)
        self.notice()
        return trial

    async def set_mode(self, mode: Mode, as_requested: Mode | str) -> None:
        """As `try_mode`, but wait for the result. While paused, this waits."""
        trial = self.try_mode(mode, as_requested)
        try:
            while not trial.has_ended or self._machine.state in BUSY:
                await self.progress()
                self.check()
        finally:
            if self._chooser.withdraw(trial):
                self.notice()
        if trial.error is not None:
            raise trial.error

    def set_asleep(self, asleep: bool) -> None:
        changes, connector = self.parts.user_changes, self.scanout.config.connector
        if asleep != (connector in changes.asleep):
            (changes.note_asleep if asleep else changes.note_awake)(connector)
            self.notice()

    async def settle(self) -> None:
        """Wait until it is active or paused, and not on its way from one to the other."""
        while self._machine.state in BUSY | {State.DRAINING}:
            await self.progress()
        self.check()

    # Frames

    def predict(self, now_ns: int) -> int:
        """When a frame that starts now reaches the screen."""
        with suppress(KmsError):  # The flip will meet the same error, and deal with it.
            self._read_clock(now_ns)
        return self.queue.predict(now_ns, self._tearing.works)

    def _read_clock(self, now_ns: int) -> None:
        clock, vblanks = self.queue.clock, self.scanout.vblanks
        # If a newer vblank is known, ask the kernel: extrapolating could predict a past refresh.
        if vblanks.last_sequence != clock.sequence or now_ns - clock.time_ns >= clock.period_ns:
            clock.observe(vblanks.last())

    def _submit(self, options: Options, sync_point: SyncPoint | None = None) -> Update:
        """Take the frame that is being drawn. If this raises, the frame is still open."""
        queue, layers = self.queue, self._take_layers()
        update = queue.drawing
        assert update is not None
        if sync_point is not None:
            self._gates.add(update, sync_point)
        buffer = update.ticket[0]
        if options.framebuffer is not None:
            buffer.chain.skip()
        elif damage := buffer.chain.finish(buffer, options.damage, options.paint):
            options = options._replace(damage=damage)
        queue.submit(update, options, layers, self._now_ns())
        if queue.pending is not None:
            # The flip before it may have completed during the drawing.
            self._dispatcher.drain()
            self._dispatcher.timers.run_due()
        self._advance()
        self.notify()
        return update

    def _submit_layers(self) -> Update:
        update = self.queue.submit_layers(self._take_layers(), self._now_ns())
        self._advance()
        return update

    def _take_layers(self) -> tuple[LayerState, ...]:
        self.check()
        layers = self.layers.snapshot()
        self.planner.check(layers)
        return layers

    def _advance(self) -> None:
        """Send the next update if its time has come, or arrange to be called again then."""
        queue = self.queue
        while self.is_active and queue.pending is None and (queue.queued or queue.layer_update):
            self._stop_waiting()
            if queue.queued and not self._pass_gate(queue.queued[0]):
                continue
            lacks_fence = bool(queue.queued) and self._gates.is_waiting(queue.queued[0])
            now_ns = self._now_ns()
            try:
                if lacks_fence or queue.needs_clock():
                    self._read_clock(now_ns)
                step = queue.next_step(now_ns, self._tearing.works, lacks_fence)
                if isinstance(step, Update):
                    tear = self._tearing.should_try(step)
                    picture, scene, commit = self.scanout.prepare(step, queue, self.planner, tear)
            except Exception as error:
                self._failed(error)
                continue
            if isinstance(step, Update):
                commit.expected = queue.expected_sequence()
                queue.send(picture, scene, commit, now_ns)
                self.parts.commits.submit(commit)
                return
            if step.time_ns is not None:
                self._dispatcher.timers.start_at(step.time_ns, self._advance)
            if step.sequence is not None:
                self._awaited_vblank = step.sequence
                self.scanout.vblanks.call_at(step.sequence, self._on_vblank)
            return

    def _pass_gate(self, update: Update) -> bool:
        """Give a frame the fence of its sync object. Return false if the frame has failed."""
        result = self._gates.result(update)
        if isinstance(result, Exception):
            self.queue.fail(result)
            self.notify()
        elif result is not None:
            self.queue.attach_fence(update, result.fileno())
        return not update.is_settled

    def _on_vblank(self, vblank: VblankEvent | KmsError) -> None:
        self._awaited_vblank = None
        if isinstance(vblank, KmsError):
            self._failed(vblank)
        else:
            self.queue.clock.observe(vblank)
        self._advance()

    def _stop_waiting(self) -> None:
        self._dispatcher.timers.stop(self._advance)
        if self._awaited_vblank is not None:
            self.scanout.vblanks.forget(self._awaited_vblank, self._on_vblank)
            self._awaited_vblank = None

    def _completed(self, result: FlipEvents | Exception) -> None:
        queue = self.queue
        update = queue.pending
        assert update is not None
        assert update.commit is not None
        commit = update.commit
        if isinstance(result, dict):
            self.scanout.backend.note_result(commit.result)
            self._tearing.note_flip(commit.tearing)
            queue.complete(result[self.scanout.config.crtc.id], self._now_ns(), commit.tearing)
            self.collect_garbage()
        elif commit.tearing and self._tearing.note_refusal(update, result):
            queue.refuse(None)
        else:
            self._failed(result)
        if self._machine.state is State.DRAINING:
            self._handle(Event.DRAINED)
        self._advance()
        is_quiet = self.is_active and not self._progress.wakers
        self.notify()
        if is_quiet and self.layers.is_unchanged_since(update.layers) and queue.is_steady():
            self.steady.open(self.scanout)
        elif is_quiet and not self.observers and queue.is_still(self._now_ns()):
            self.moves.open(self.scanout)

    def _failed(self, error: Exception) -> None:
        """The update that was due could not be sent, or did not complete."""
        queue = self.queue
        self._dispatcher.check_for_loss()
        if self.error is not None:
            return
        if queue.pending is not None and self.planner.note_refusal(error, queue.current.scene):
            queue.refuse(None)  # It is sent again, with fewer layers on planes.
            return
        verdict = blame(error, queue.refuse(error).retried)
        if verdict is Blame.MASTER:
            queue.refuse(None)
            self._handle(Event.NOT_MASTER)
        elif verdict is Blame.FRAME:
            queue.fail(error)
        else:
            if verdict is Blame.UNKNOWN_SCREEN:
                queue.fail(error, may_be_on_screen=True)
            self.notice()
        self.notify()

    def collect_garbage(self) -> None:
        self._disposal.collect(self.queue)

    # The state machine's commands

    def notice(self) -> None:
        """Probe the display, and set it right."""
        if self._machine.state is not State.NEW:
            self._handle(Event.NOTICE)

    def _handle(self, event: Event) -> None:
        self._close_shortcuts()
        command = self._machine.handle(event)
        if not self.is_active:
            self._stop_waiting()
        self._dispatcher.timers.stop(self.notice)
        if self.config is not None:
            self.pauses.announce(self._machine.reason, self.config, self._command_error)
        if command is Command.DRAIN:
            if self.queue.pending is None:
                self._handle(Event.DRAINED)
        elif command is Command.RETRY_LATER:
            if not self.parts.master.suspended:
                self._dispatcher.timers.start_in(self._machine.retry_ns, self.notice)
        elif command is Command.RESUME:
            self._chooser.note_success()
            if self.queue.refusal is not None:  # The display is fine, so the frame is at fault.
                self.queue.fail(self.queue.refusal)
            self._advance()
        elif command is not None:
            self._command = Task(partial(self._run, command))
        self.notify()

    async def _commands_done(self) -> None:
        while self._command is not None and not self._command.done:
            await self._command.join()

    async def _run(self, command: Command) -> None:
        steps = {
            Command.PROBE: self._probe,
            Command.MODESET: self._modeset,
            Command.SWITCH_OFF: self._switch_off,
        }
        try:
            event = await steps[command]()
        except (DeviceLostError, ClosedError) as error:
            self._end(Event.DEVICE_LOST, error)
            return
        except Exception as error:  # Such as MemoryError. Giving up would leave frames waiting.
            self._command_error = error
            event = Event.NOT_MASTER if isinstance(error, NotMasterError) else Event.FAILED
        self._handle(event)

    async def _probe(self) -> Event:
        before, queue = self.config, self.queue
        if before is None or self._machine.needs_modeset or queue.suspects_display():
            return await self._modesetter.probe(before, lambda: False)
        backend, scenes = self.scanout.backend, queue.scenes_in_use()
        return await self._modesetter.probe(
            before, lambda: backend.is_intact() and not looks_taken(self.parts, before, scenes)
        )

    async def _switch_off(self) -> Event:
        await self._modesetter.switch_off(is_asleep=self._machine.reason == "asleep")
        return Event.DONE

    async def _modeset(self) -> Event:
        """Set the chosen mode, with the picture and the layers that were last on screen."""
        config, before, hung = self._chooser.choice, None, self.queue.timeout()
        assert config is not None
        if self.config is not None:
            current = self.queue.current
            before = Before(self.config, self.scanout.swapchain, current.picture, current.scene)
        if hung and self._machine.reason is None:
            log.warning("resetting %s: %s", config.connector, hung)
        try:
            after = await self._modesetter.set_mode(config, before, bool(hung))
        except Exception as error:
            if self._chooser.note_failure(error):
                return Event.REFUSED
            raise
        self._adopt(config._replace(display=config.display._replace(link_is_bad=False)), after)
        await self._put_layers_back()
        self.collect_garbage()
        await self._disposal.finish()
        await self._modesetter.check_link(config)
        return Event.DONE

    def _adopt(self, config: OutputConfig, after: After) -> None:
        before, self.config = self.config, config
        self._chooser.note_success()
        if before is not None:
            log_change(before, config, self._chooser.request)
        if before is None or before.connector is not config.connector:
            self.parts.user_changes.note_awake(config.connector)
        self._disposal.add(after.swapchain)
        self.scanout = Scanout(config, after.backend, after.swapchain, self._completed)
        self.planner.configure(config, after.planes, after.backend)
        self.queue.note_modeset(config, after.picture, after.scene, self._now_ns())
        with suppress(KmsError):
            self.queue.clock.observe(self.scanout.vblanks.last())

    async def _put_layers_back(self) -> None:
        """Planes can be tested only in the new mode, so they are chosen once that is set."""
        current, scanout = self.queue.current, self.scanout
        if current.scene is None or not current.layers:
            return
        with suppress(KmsError):  # The picture is up, and the next frame raises the error.
            while True:
                scene, _ = self.planner.plan(current.picture, current.layers, None, [current.scene])
                work = partial(scanout.backend.set_planes, scene, current.scene)
                try:
                    if scene != current.scene:
                        await self._modesetter.in_turn(scanout.config, work, modeset=False)
                    self.queue.note_scene(scene)
                    return
                except IoctlError as error:
                    if not self.planner.note_refusal(error, current.scene):
                        raise
