"""Changes to what CRTCs show: put in order, sent, and followed until they are on screen."""

from __future__ import annotations

import errno
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

from ..errors import FlipTimeoutError, IoctlError
from .dispatcher import Dispatcher, FlipShortcut, next_token
from .parse import flip_prefix
from .tasks import Thread
from .types import CrtcId, FlipEvent
from .vblanks import VblankSource
from .waits import Pending

T = TypeVar("T")

FLIP_TIMEOUT_NS = 2_000_000_000
FENCED_FLIP_TIMEOUT_NS = 30_000_000_000

_BUSY_RETRY_NS = 4_000_000
_BUSY_RETRIES = 50

FlipEvents = dict[CrtcId, FlipEvent]
Done = Callable[[FlipEvents | Exception], None]


class KernelCommit:
    """One change to some CRTCs. It can be submitted again once it is done.

    `send` makes the ioctl, and is given the user data for its events. With `blocking`, it runs
    in a thread. `done` then gets an event for each CRTC in `reporting`, or the error.
    """

    def __init__(
        self,
        crtcs: Sequence[VblankSource],
        send: Callable[[int], object],
        done: Done,
        *,
        blocking: bool = False,
        modeset: bool = False,
        tearing: bool = False,
    ) -> None:
        self.crtcs = self.reporting = crtcs
        self.crtc_mask = sum({crtc.mask for crtc in crtcs})
        self.send = send
        self.done = done
        self.blocking = blocking or modeset
        self.modeset = modeset
        self.tearing = tearing
        self.expected: int | None = None
        """The refresh that it is meant for. By default, the one after the previous flip's."""
        self.timeout_ns = FLIP_TIMEOUT_NS
        self.on_sent: Callable[[], None] | None = None

        # The rest is written by the `CommitQueue`.
        self.token = 0
        self.sent_ns: int | None = None
        """Set while it waits for its events."""
        self.result: Any = None
        """What `send` returned, if that ran in a thread."""
        self.events: FlipEvents = {}

    @classmethod
    def silent(
        cls,
        crtcs: Sequence[VblankSource],
        work: Callable[[], object],
        done: Done,
        *,
        modeset: bool = False,
    ) -> KernelCommit:
        """Ioctls that sleep until they are done, and send no event."""
        commit = cls(crtcs, lambda _: work(), done, blocking=True, modeset=modeset)
        commit.reporting = ()
        return commit


class CommitQueue:
    """Lets one commit at a time be pending on each CRTC, in the order of their submission."""

    def __init__(self, dispatcher: Dispatcher, sources: dict[CrtcId, VblankSource]) -> None:
        self._dispatcher = dispatcher
        self._now_ns = dispatcher.now_ns
        self._sources = sources
        # Every frame moves the timeout, and an alarm of our own does that most cheaply.
        self._alarm = dispatcher.open_alarm(self._check_timeouts)
        self._waiting: list[KernelCommit] = []
        self._pending: dict[int, KernelCommit] = {}
        self._busy_crtcs = 0
        self._borrowed: dict[int, tuple[VblankSource, Callable[[], None]]] = {}
        self._retries: dict[KernelCommit, Callable[[], None]] = {}
        self._early_events: dict[int, list[tuple[int, int, int]]] = {}
        """For each commit whose thread is still in the ioctl, the events that have come."""
        dispatcher.on_flip = self._on_flip
        self.submit = dispatcher.loop.protect(self._submit)

    def _submit(self, commit: KernelCommit) -> None:
        for source, recall in list(self._borrowed.values()):
            if source.mask & commit.crtc_mask:
                recall()
        if self._waiting or self._busy_crtcs & commit.crtc_mask:
            self._waiting.append(commit)
            self._advance()
        else:
            self._start(commit)

    async def run(self, make: Callable[[Done], KernelCommit]) -> FlipEvents:
        """Submit the commit that `make(done)` gives, and wait for it."""
        self._dispatcher.waits.check()
        pending: Pending[FlipEvents] = Pending(self._dispatcher.waits)
        self.submit(make(pending.settle))
        return await pending

    async def run_blocking(
        self, crtcs: Sequence[VblankSource], work: Callable[[], T], *, modeset: bool = False
    ) -> T:
        """Run ioctls that send no event, in a thread, when it is their turn on `crtcs`."""
        self._dispatcher.waits.check()
        pending: Pending[FlipEvents] = Pending(self._dispatcher.waits)
        commit = KernelCommit.silent(crtcs, work, pending.settle, modeset=modeset)
        self.submit(commit)
        await pending
        result: T = commit.result
        return result

    def abandon(self, commit: KernelCommit) -> None:
        """Stop following a commit. If the kernel has it, a blocking commit still waits for it."""
        commit.done = lambda _: None
        if commit in self._waiting:
            self._waiting.remove(commit)
        elif commit.token in self._early_events:
            commit.reporting = ()
        elif commit.token in self._pending:
            if commit in self._retries:
                self._dispatcher.timers.stop(self._retries.pop(commit))
            self._finish(commit, {})

    def borrow(
        self, source: VblankSource, on_flip: FlipShortcut, recall: Callable[[], None]
    ) -> int:
        """Let the caller flip an idle CRTC by itself. Return the user data for that, or 0 if busy.

        `recall` must `give_back` the CRTC, and is called when a commit needs it.
        """
        if self._waiting or self._busy_crtcs & source.mask:
            return 0
        token = next_token()
        self._borrowed[token] = source, recall
        self._dispatcher.flip_shortcuts[flip_prefix(token)] = on_flip
        return token

    def give_back(self, token: int, last_flip: FlipEvent) -> None:
        del self._dispatcher.flip_shortcuts[flip_prefix(token)]
        self._borrowed.pop(token)[0].note_flip(last_flip)

    def follow(
        self, commit: KernelCommit, token: int, sent_ns: int, refusal: Exception | None
    ) -> None:
        """Take over the flip that a borrower has sent, or has failed to."""
        self._mark_pending(commit, token)
        if refusal is None:
            self._await_events(commit, sent_ns)
        else:
            self._refused(commit, refusal, 0)

    def _advance(self) -> None:
        # Starting a commit can finish it and so come back here, so search anew each time.
        while self._dispatcher.waits.error is None and (commit := self._next_in_line()):
            self._waiting.remove(commit)
            self._start(commit)

    def _next_in_line(self) -> KernelCommit | None:
        blocked = self._busy_crtcs
        for commit in self._waiting:
            if not commit.crtc_mask & blocked:
                return commit
            blocked |= commit.crtc_mask
        return None

    def _mark_pending(self, commit: KernelCommit, token: int) -> None:
        self._busy_crtcs |= commit.crtc_mask
        commit.token = token
        self._pending[token] = commit

    def _start(self, commit: KernelCommit) -> None:
        self._mark_pending(commit, next_token())
        if commit.blocking:
            self._send_in_thread(commit)
        else:
            self._send(commit)

    def _send(self, commit: KernelCommit, retries: int = 0) -> None:
        try:
            commit.send(commit.token)
        except Exception as error:
            self._refused(commit, error, retries)
        else:
            self._await_events(commit, self._now_ns())

    def _refused(self, commit: KernelCommit, error: Exception, retries: int) -> None:
        # The kernel may still be busy with a flip of the previous master, or of the console.
        is_busy = isinstance(error, IoctlError) and error.errno == errno.EBUSY
        if is_busy and retries < _BUSY_RETRIES:
            self._retries[commit] = partial(self._retry, commit, retries + 1)
            self._dispatcher.timers.start_in(_BUSY_RETRY_NS, self._retries[commit])
        else:
            self._finish(commit, error)

    def _retry(self, commit: KernelCommit, retries: int) -> None:
        del self._retries[commit]
        self._send(commit, retries)

    def _send_in_thread(self, commit: KernelCommit) -> None:
        self._early_events[commit.token] = []
        if commit.modeset:
            for crtc in commit.crtcs:
                crtc.begin_modeset()
        thread = self._dispatcher.start_thread(partial(commit.send, commit.token))
        thread.on_done.append(partial(self._thread_ended, commit, thread))

    def _thread_ended(self, commit: KernelCommit, thread: Thread[Any]) -> None:
        if commit.modeset:
            for crtc in commit.crtcs:
                crtc.end_modeset()
        early_events = self._early_events.pop(commit.token)
        if thread.error is not None:
            self._finish(commit, thread.error)
            return
        commit.result, token = thread.result(), commit.token
        self._await_events(commit, self._now_ns())
        for event in early_events:
            self._on_flip(token, *event)

    def _await_events(self, commit: KernelCommit, sent_ns: int) -> None:
        if commit.on_sent is not None:
            commit.on_sent()
        if commit.reporting:
            commit.events, commit.sent_ns = {}, sent_ns
            self._alarm.ring_by(sent_ns + commit.timeout_ns)
        else:
            self._finish(commit, {})

    def _check_timeouts(self) -> None:
        self._alarm.acknowledge()
        now = self._now_ns()
        self._dispatcher.drain()  # The event may have come while the loop was held up.
        for commit in list(self._pending.values()):
            if commit.sent_ns is None:
                continue
            if commit.sent_ns + commit.timeout_ns > now:
                self._alarm.ring_by(commit.sent_ns + commit.timeout_ns)
            else:
                self._finish(commit, self._dispatcher.find_end() or _timeout(commit))

    def _on_flip(self, token: int, crtc_id: int, sequence: int, time_ns: int) -> None:
        commit = self._pending.get(token)
        if token in self._early_events:
            self._early_events[token].append((crtc_id, sequence, time_ns))
            return
        if not crtc_id and commit is not None:  # Before Linux 4.12, events named no CRTC.
            crtc_id = commit.reporting[len(commit.events)].crtc_id
        source = self._sources.get(crtc_id)  # type: ignore[call-overload]
        if source is None:
            return
        # A modeset may also report on CRTCs that the driver added to it.
        if commit is None or source not in commit.reporting:
            source.flip_event(sequence, time_ns, None)
        elif source.has_counter():
            self._record(commit, source.flip_event(sequence, time_ns, commit.expected))
        else:
            self._pace_by_timer(commit, source, time_ns or self._now_ns())

    def _pace_by_timer(self, commit: KernelCommit, source: VblankSource, done_ns: int) -> None:
        token, sent_ns = commit.token, commit.sent_ns or done_ns
        if len(commit.reporting) == 1:
            commit.sent_ns = None  # The kernel has answered, so it cannot time out any more.

        def record(event: FlipEvent) -> None:
            if token in self._pending:
                self._record(commit, event)

        source.pace_flip(sent_ns, done_ns, commit.expected, commit.tearing, record)

    def _record(self, commit: KernelCommit, event: FlipEvent) -> None:
        commit.events[event.crtc_id] = event
        if len(commit.events) == len(commit.reporting):
            self._finish(commit, commit.events)

    def _finish(self, commit: KernelCommit, result: FlipEvents | Exception) -> None:
        del self._pending[commit.token]
        self._busy_crtcs ^= commit.crtc_mask
        commit.sent_ns = None
        if not self._pending:
            self._alarm.relax()
        commit.done(result)
        if self._waiting:
            self._advance()


def _timeout(commit: KernelCommit) -> FlipTimeoutError:
    crtcs = ", ".join(str(each.crtc_id) for each in commit.reporting)
    return FlipTimeoutError(
        f"a flip on CRTC {crtcs} did not complete within {commit.timeout_ns / 1e9:g} s: the driver "
        "has hung or lost its event, or a fence was never signalled. See `dmesg`"
    )
