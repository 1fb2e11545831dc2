"""The presenter's I/O: every timer, thread and commit of one display starts here.

The decisions are made elsewhere. `Machine` says when to probe or set the mode, `ConfigChooser`
which mode, and `FrameQueue` which update to send and when. `Scanout` builds the commits.
"""

from __future__ import annotations

import errno
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar

from ..errors import (
    ClosedError,
    CrtcOffError,
    DeviceLostError,
    FlipTimeoutError,
    IoctlError,
    KmsError,
    NoDisplayError,
    NotMasterError,
)
from ..events.commits import FlipEvents
from ..events.failures import NOT_MASTER
from ..events.tasks import Task, Thread, log
from ..events.types import VblankEvent
from ..events.waits import Signal, copy_error
from ..kms.changes import Change
from ..kms.framebuffer import Framebuffer
from ..kms.objects import vblank_source
from ..kms.snapshot import Snapshot, switch_off
from ..session.parts import DeviceParts
from .backend import can_tear, wanted_settings
from .config import ConfigChooser, OutputConfig, OutputRequest
from .layer import LayerStack, LayerState
from .modeset import After, Before, set_mode
from .pacing import Pacing, Tearing
from .pauses import Pauses, log_change
from .planes import Planner
from .probe import looks_taken, read_topology, user_has_changed
from .queue import FrameQueue
from .scanout import Scanout
from .state import Blame, Command, Event, Machine, State, blame
from .steady import SteadyPath
from .swapchain import Swapchain, close_all
from .update import Options, Update

T = TypeVar("T")

_CHECK_NS = 1_000_000_000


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
        self.pauses = Pauses()
        self.config: OutputConfig | None = None
        self.error: Exception | None = None
        """Why it has ended for good."""

        self._now_ns = parts.dispatcher.now_ns
        self._machine, self._chooser = Machine(), ConfigChooser(request)
        self._tearing = Tearing(pacing.kind == "immediate")
        self._progress = Signal(parts.dispatcher.waits)
        self._command: Task[None] | None = None
        self._command_error: Exception | None = None
        self._saved: tuple[OutputConfig, Snapshot] | None = None
        """The objects that we may have changed, and how they were before."""
        self._swapchains: list[Swapchain] = []
        self._disposals: set[Thread[None]] = set()
        self._awaited_vblank: int | None = None
        self.submit = parts.dispatcher.loop.protect(self._submit)
        self.submit_layers = parts.dispatcher.loop.protect(self._submit_layers)

    @property
    def queue(self) -> FrameQueue:
        """Getting it closes the steady path, which may have been running ahead of it."""
        self.steady.close()
        return self._queue

    def is_drawing(self, index: int) -> bool:
        ticket = self.steady.drawing
        return self._queue.is_drawing(index) if ticket is None else ticket[1] == index

    @property
    def is_active(self) -> bool:
        return self._machine.state is State.ACTIVE

    def check(self) -> None:
        """Raise if the presenter or its device has ended."""
        if error := self._dispatcher.waits.error or self.error:
            raise copy_error(error)

    # Beginning and end. Run each of the two uninterrupted, once, and not at the same time.

    async def start(self) -> None:
        """Take the display, or raise. Either way, `close` must follow."""
        parts = self.parts
        await parts.master.require(f"present on {parts.file.path}")
        self._chooser.resolve_connector(parts.objects.find_connector)
        await parts.hotplug.add(self._on_hotplug)
        await parts.changes.add(self._on_change)
        self.check()
        self._dispatcher.waits.on_end.append(self._on_device_end)
        self._handle(Event.ENTER)
        await self._commands_done()
        first_error = self._command_error
        while self.config is None and self._chooser.can_step_down and self.error is None:
            self._notice()
            await self._commands_done()
        self.check()
        if self.config is None:
            raise first_error or ClosedError("the event loop is shutting down")
        self._tearing.learn(can_tear(parts.file))
        self._dispatcher.polls.start_in(_CHECK_NS, self._check_periodically)

    async def close(self, with_device: bool) -> None:
        """Put the display back, and free everything."""
        parts, error = self.parts, ClosedError("the presenter is closed")
        self._end(Event.CLOSE, error)
        self.pauses.end(error if with_device else None)
        parts.hotplug.remove(self._on_hotplug)
        parts.changes.remove(self._on_change)
        with suppress(ValueError):
            self._dispatcher.waits.on_end.remove(self._on_device_end)
        await self._commands_done()
        for update in self.queue.unwatched_failures():
            log.warning("a frame was not shown, and nobody waited for it: %s", update.error)
        self.layers.clear()
        try:
            await self._restore()
        finally:
            parts.claims.release(self)
            self._handle(Event.RESTORED)
            garbage = self.planner.dismantle()
            for chain in self._swapchains:
                garbage += chain.dismantle()
            await self._disposals_done()
            await self._dispatcher.in_thread(partial(close_all, garbage))

    def _on_device_end(self, error: Exception) -> None:
        self._end(Event.DEVICE_LOST, error)

    def _end(self, event: Event, error: Exception) -> None:
        self.error = self.error or error
        self._handle(event)
        self._dispatcher.polls.stop(self._check_periodically)
        if (pending := self.queue.pending) and pending.commit:
            self.parts.commits.abandon(pending.commit)
        self.queue.abort(self.error)

    # Waiting

    async def progress(self, until_ns: int | None = None) -> None:
        """Sleep until something has changed, or until a time."""
        self.steady.close()
        wake = partial(self.notify)  # A new object, so that this wait has a timer of its own.
        if until_ns is not None:
            self._dispatcher.timers.start_at(until_ns, wake)
        try:
            await self._progress
        finally:
            self._dispatcher.timers.stop(wake)

    def notify(self) -> None:
        self._progress.notify()

    async def wait_for_refresh(self, sequence: int | None) -> VblankEvent | None:
        """Wait for this refresh, or else the next. `None`: the display is not refreshing."""
        try:
            return await self.scanout.vblanks.wait(1, sequence, next_on_miss=True)
        except (CrtcOffError, FlipTimeoutError):
            self._notice()
            return None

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

    def _submit(self, options: Options) -> Update:
        """Take the frame that is being drawn. If this raises, the frame is still open."""
        queue, layers = self.queue, self._take_layers()
        update = queue.drawing
        assert update is not None
        buffer = update.ticket[0]
        if options.framebuffer is not None:
            buffer.chain.skip()
        elif damage := buffer.chain.finish(buffer, options.damage):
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
            now_ns = self._now_ns()
            try:
                if queue.needs_clock():
                    self._read_clock(now_ns)
                step = queue.next_step(now_ns, self._tearing.works)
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
            self._collect_garbage()
        elif commit.tearing and self._tearing.note_refusal(update, result):
            queue.refuse(None)
        else:
            self._failed(result)
        if self._machine.state is State.DRAINING:
            self._handle(Event.DRAINED)
        self._advance()
        if self._progress.wakers:
            self.notify()
        elif self.is_active and self.layers.is_unchanged_since(update.layers) and queue.is_steady():
            self.steady.open(self.scanout)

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
            self._notice()
        self.notify()

    def _collect_garbage(self) -> None:
        garbage = self.planner.collect(self.queue.scenes_in_use())
        for chain in self._swapchains[:-1]:
            if not self.queue.uses(chain):
                self._swapchains.remove(chain)
                garbage += chain.dismantle()
        if garbage:
            thread = self._dispatcher.start_thread(partial(_close_or_log, garbage))
            self._disposals.add(thread)
            thread.on_done.append(partial(self._disposals.discard, thread))

    async def _disposals_done(self) -> None:
        while self._disposals:
            await self._disposals.pop().join()

    # Noticing changes

    def _notice(self) -> None:
        if self._machine.state is not State.NEW:
            self._handle(Event.NOTICE)

    def _on_hotplug(self, _: object) -> None:
        displays = self.parts.hotplug.displays
        if not self.is_active or self._chooser.is_affected(self.scanout.config, displays):
            self._notice()

    def _on_change(self, change: Change) -> None:
        if change is not Change.USER_MODESET:
            self._machine.master_changed(is_master=change is Change.MASTER_REGAINED)
        elif self._can_look() and not user_has_changed(self.parts, self.scanout.config):
            self._check_display()  # It may have been another display's, which must cost no frame.
            return
        self._notice()

    def _check_periodically(self) -> None:
        """Neither a lost card nor the console taking the display sends a notice."""
        self._dispatcher.polls.start_in(_CHECK_NS, self._check_periodically)
        self._queue.log.fold()
        if self.steady.is_flowing() and self.parts.file.atomic:
            return  # Each of those commits would tell.
        self._dispatcher.check_for_loss()
        if self._can_look():
            self._check_display()

    def _can_look(self) -> bool:
        # While a thread is in a commit, the kernel would make the loop wait for it.
        return self.is_active and not self._dispatcher.threads

    def _check_display(self) -> None:
        with suppress(KmsError):
            if not looks_taken(self.parts, self.scanout.config, self._queue.scenes_in_use()):
                return
        self._notice()

    # The state machine's commands

    def _handle(self, event: Event) -> None:
        self.steady.close()
        command = self._machine.handle(event)
        if not self.is_active:
            self._stop_waiting()
        self._dispatcher.timers.stop(self._notice)
        if self.config is not None:
            self.pauses.announce(self._machine.reason, self.config, self._command_error)
        if command is Command.DRAIN:
            if self.queue.pending is None:
                self._handle(Event.DRAINED)
        elif command is Command.RETRY_LATER:
            if not self.parts.master.suspended:
                self._dispatcher.timers.start_in(self._machine.retry_ns, self._notice)
        elif command is Command.RESUME:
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
        parts, before, chooser = self.parts, self.config, self._chooser
        chooser.forget_choice()
        self._dispatcher.check_for_loss()
        self.check()
        if not parts.file.list_objects().crtc_ids:
            raise DeviceLostError(errno.ENODEV, f"the lease of {parts.file.path} was revoked")
        self._claim_master()
        displays = await parts.hotplug.scan(lambda each: before is None and chooser.may_want(each))
        topology = await self._dispatcher.in_thread(partial(read_topology, parts, displays))
        is_intact = not self._machine.needs_modeset and await self._is_intact()
        self._claim_master()
        if before and before.connector in parts.user_changes.asleep & displays.keys():
            return Event.ASLEEP
        try:
            config = chooser.choose(topology, parts.claims.held_by_others(self), before)
        except NoDisplayError:
            if before is None:
                raise
            return Event.UNPLUGGED
        parts.claims.reserve(self, config.objects)
        is_fine = is_intact and config == before and not self.queue.suspects_display()
        return Event.UNCHANGED if is_fine else Event.CHANGED

    def _claim_master(self) -> None:
        if not self.parts.master.claim():
            raise NotMasterError(errno.EACCES, NOT_MASTER)

    async def _is_intact(self) -> bool:
        scanout, scenes = self.scanout, self.queue.scenes_in_use()
        return await self._dispatcher.in_thread(
            lambda: (
                scanout.backend.is_intact() and not looks_taken(self.parts, scanout.config, scenes)
            )
        )

    async def _switch_off(self) -> Event:
        """Free the CRTC of a display that is gone. Darken one that another master has woken."""
        if self._saved is not None:
            config, is_asleep = self._saved[0], self._machine.reason == "asleep"
            crtc = config.crtc
            if await self._dispatcher.in_thread(lambda: crtc.active if is_asleep else crtc.mode):
                await self._in_turn(config, partial(switch_off, crtc))
                await self.parts.hotplug.scan()  # A dock's connector goes only now, unannounced.
        return Event.DONE

    async def _modeset(self) -> Event:
        """Set the chosen mode, with the picture and the layers that were last on screen."""
        parts, queue, chooser = self.parts, self.queue, self._chooser
        config, before, hung = chooser.choice, None, queue.timeout()
        assert config is not None
        if self.config is not None:
            current = queue.current
            before = Before(self.config, self.scanout.swapchain, current.picture, current.scene)
        if hung and self._machine.reason is None:
            log.warning("resetting %s: %s", config.connector, hung)
        settings = wanted_settings(parts, config, await self._save(config))
        work = partial(set_mode, parts, chooser.request, config, settings, before, bool(hung))
        try:
            after = await self._in_turn(config, work)
        except Exception as error:
            chooser.note_failure(error)
            raise
        self._adopt(config._replace(display=config.display._replace(link_is_bad=False)), after)
        await self._put_layers_back()
        self._collect_garbage()
        await self._disposals_done()
        if config.display.link_is_bad:
            # A modeset makes a link good with no uevent. If it fails at once, try again slowly.
            display = (await parts.hotplug.scan()).get(config.connector)
            if display is not None and display.link_is_bad:
                raise IoctlError(errno.EIO, "the display's link keeps failing: check the cable")
        return Event.DONE

    def _adopt(self, config: OutputConfig, after: After) -> None:
        before, self.config = self.config, config
        if before is not None:
            log_change(before, config, self._chooser.request.mode is not None)
        if after.swapchain not in self._swapchains:
            self._swapchains.append(after.swapchain)
        self.scanout = Scanout(config, after.backend, after.swapchain, self._completed)
        self.planner.configure(config, after.planes, after.backend)
        self.parts.user_changes.note_awake(config.connector)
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
                        await self._in_turn(scanout.config, work, modeset=False)
                    self.queue.note_scene(scene)
                    return
                except IoctlError as error:
                    if not self.planner.note_refusal(error, current.scene):
                        raise

    async def _save(self, config: OutputConfig) -> Snapshot:
        parts = self.parts
        if self._saved is None or self._saved[0].objects != config.objects:
            await self._restore()
            parts.claims.release(self, parts.claims.held_by(self) - config.objects)
            take = partial(Snapshot, parts.objects, [config.crtc])
            self._saved = config, await self._in_turn(config, take, modeset=False)
        return self._saved[1]

    async def _restore(self) -> None:
        saved, self._saved = self._saved, None
        if saved is not None:
            config, snapshot = saved
            foreign = self.parts.claims.held_by_others(self)
            with suppress(DeviceLostError, ClosedError):
                await self._in_turn(config, partial(snapshot.restore, foreign))

    async def _in_turn(
        self, config: OutputConfig, work: Callable[[], T], modeset: bool = True
    ) -> T:
        """Run ioctls in a thread, once the CRTC's earlier commits are done."""
        crtcs = [vblank_source(config.crtc)]
        return await self.parts.commits.run_blocking(crtcs, work, modeset=modeset)


def _close_or_log(framebuffers: list[Framebuffer]) -> None:
    try:
        close_all(framebuffers)
    except KmsError as error:
        log.warning("cannot free a buffer: %s", error)
