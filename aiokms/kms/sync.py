"""Sync objects: places for fences, which can be waited on before the fences exist."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from functools import partial

from anyio.lowlevel import checkpoint, checkpoint_if_cancelled

from ..errors import ClosedError, InvalidArgumentError, KmsError
from ..events.commits import FENCED_FLIP_TIMEOUT_NS
from ..events.waits import Pending
from .checks import HasFileno, descriptor, integer
from .fence import Fence
from .resource import QuickResource, Resource, check_open
from .sync_watch import SyncWatch
from .syncobj import Progress, Syncobj

_DEFAULT_TIMEOUT = FENCED_FLIP_TIMEOUT_NS / 1e9
_FOR_EVER = 10**9  # Seconds. A 32-bit timer holds little more.


class SyncPoint:
    """One point on the timeline of a `SyncObject`. Get it from `SyncObject.at`.

    It is empty at first. It is *submitted* once it, or a later point, has been given a fence, and
    *signalled* once that fence and all earlier ones have signalled.
    """

    def __init__(
        self, owner: Resource, syncobj: Syncobj, watches: set[SyncWatch], point: int
    ) -> None:
        self._owner, self._syncobj, self._watches, self._point = owner, syncobj, watches, point

    @property
    def submitted(self) -> bool:
        """Whether it has a fence."""
        return self._open().progress(self._point) >= Progress.SUBMITTED

    @property
    def signalled(self) -> bool:
        """Whether it has a fence, and that has signalled."""
        return self._open().progress(self._point) is Progress.SIGNALLED

    def signal(self) -> None:
        """Give it a fence that has already signalled."""
        self._open().signal(self._point)

    def attach(self, fence: int | HasFileno | SyncPoint) -> None:
        """Give it the fence of a sync file, or the one that another sync object or point has now.

        A sync file stays yours. Raises `IoctlError` if the fd is none, or the other is empty.
        """
        target = self._open()
        if not isinstance(fence, SyncPoint):
            target.import_sync_file(descriptor(fence, "fence"), self._point)
            return
        source, point = _locate(fence)
        if source.file is target.file and target.has_timeline:
            source.transfer(point, target, self._point)
        else:
            with fence.export_fence() as sync_file:
                target.import_sync_file(sync_file.fileno(), self._point)

    def export_fence(self) -> Fence:
        """Return its fence as a sync file, for you to close. Raises `IoctlError` if it is empty."""
        syncobj = self._open()
        return Fence(syncobj.file, syncobj.export_sync_file(self._point))

    async def wait(
        self,
        *,
        submitted: bool = False,
        timeout: float | None = _DEFAULT_TIMEOUT,  # noqa: ASYNC109 - every wait ends by default
    ) -> None:
        """Return once it has signalled; or with `submitted`, once it has a fence.

        Raises `FlipTimeoutError` after `timeout` seconds of real time, unless that is `None`; and
        `ClosedError` if the sync object or the device is closed meanwhile.
        """
        goal = Progress.SUBMITTED if submitted else Progress.SIGNALLED
        timeout_ns = _nanoseconds(timeout)
        await checkpoint_if_cancelled()
        syncobj = self._open()
        if syncobj.progress(self._point) >= goal:
            await checkpoint()
            return
        outcome: Pending[None] = Pending(syncobj.file.dispatcher.waits)
        watch = _watch(self, goal, timeout_ns, outcome.settle)
        try:
            await outcome
        finally:
            watch.cancel()

    def _open(self) -> Syncobj:
        self._syncobj.file.dispatcher.waits.check()
        check_open(self._owner)
        return self._syncobj

    def __repr__(self) -> str:
        return f"<SyncPoint {self._point} of {self._syncobj}>"


class SyncObject(QuickResource, SyncPoint):
    """A DRM sync object. Get one from `Device.create_sync_object` or `import_sync_object`.

    Use it in one of two ways. A binary one holds a single fence, and has the methods of a
    `SyncPoint` itself. A timeline holds a fence for each of its points, which `at` gives.
    """

    def __init__(self, syncobj: Syncobj) -> None:
        SyncPoint.__init__(self, self, syncobj, set(), 0)
        QuickResource.__init__(self, syncobj.file)

    @property
    def handle(self) -> int:
        """Its number on `Device.fileno()`, for the driver's own ioctls."""
        return self._open().handle

    def at(self, point: int) -> SyncPoint:
        """Return a point of its timeline. They count from 1.

        Raises `UnsupportedError` if the driver has only binary sync objects.
        """
        point = integer(point, "a point on a timeline", 1, (1 << 64) - 1)
        return SyncPoint(self, self._timeline(), self._watches, point)

    @property
    def last_signalled(self) -> int:
        """The highest point that has signalled, or 0. Raises as `at`."""
        return self._timeline().last_point(Progress.SIGNALLED)

    @property
    def last_submitted(self) -> int:
        """The highest point that has a fence, or 0. Raises as `at`."""
        return self._timeline().last_point(Progress.SUBMITTED)

    def reset(self) -> None:
        """Take out all its fences, so that it is empty again."""
        self._open().reset()

    def export(self) -> int:
        """Return a new fd of the whole object, for Vulkan or another process. You close it."""
        return self._open().export()

    def _timeline(self) -> Syncobj:
        self._open().require_timeline()
        return self._syncobj

    def _release(self) -> None:
        for watch in list(self._watches):
            watch.end(ClosedError(f"{self!r} is closed"))
        self._syncobj.close()

    def __repr__(self) -> str:
        return f"<SyncObject {self._syncobj.handle}>"


def when_submitted(
    point: SyncPoint, on_fence: Callable[[Fence | Exception], None]
) -> Callable[[], None]:
    """Call back once, later and on the loop, with the point's fence or with why there is none.

    The callback owns the fence. Return what withdraws the request.
    """
    ended = partial(_hand_over, point, on_fence)
    return _watch(point, Progress.SUBMITTED, FENCED_FLIP_TIMEOUT_NS, ended).cancel


def _hand_over(
    point: SyncPoint, on_fence: Callable[[Fence | Exception], None], error: Exception | None
) -> None:
    try:
        result = error or point.export_fence()
    except (KmsError, OSError) as failure:
        result = failure
    on_fence(result)


def _locate(point: SyncPoint) -> tuple[Syncobj, int]:
    return point._open(), point._point


def _watch(
    point: SyncPoint,
    goal: Progress,
    timeout_ns: int | None,
    on_end: Callable[[Exception | None], None],
) -> SyncWatch:
    return SyncWatch(*_locate(point), goal, timeout_ns, on_end, point._watches)


def _nanoseconds(timeout: float | None) -> int | None:
    if timeout is None:
        return None
    if not (isinstance(timeout, numbers.Real) and timeout >= 0):
        raise InvalidArgumentError(f"timeout must be a number of seconds or None, not {timeout!r}")
    return None if timeout > _FOR_EVER else round(float(timeout) * 1e9)
