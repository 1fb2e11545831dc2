"""Committing an atomic request, and following it to the screen."""

from __future__ import annotations

import ctypes
from collections.abc import Generator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from ..errors import CrtcOffError, KmsError, UnsupportedError
from ..events.commits import FENCED_FLIP_TIMEOUT_NS, FlipEvents, KernelCommit
from ..events.types import FlipEvent
from ..events.waits import Pending
from ..uapi import constants as drm
from .fence import Fence
from .ids import CrtcId
from .properties import KmsObject, Property
from .request import Settings, send
from .values import Raw

if TYPE_CHECKING:
    from .connection import Connection
    from .crtc import Crtc


class Commit:
    """A commit that the kernel has accepted. Awaiting it gives `flips`, once they are all in.

    The wait raises `FlipTimeoutError` if the driver does not report back.
    """

    def __init__(self, connection: Connection) -> None:
        self.flips: Mapping[CrtcId, FlipEvent] = {}
        """An event for each CRTC touched that is on, or was."""
        self.fences: Mapping[CrtcId, Fence] = {}
        """With `out_fences=True`: a fence for each of those CRTCs. The caller closes them."""
        self._done: Pending[None] = Pending(connection.dispatcher.waits)

    def __await__(self) -> Generator[Any, None, Mapping[CrtcId, FlipEvent]]:
        yield from self._done.__await__()
        return self.flips

    def __repr__(self) -> str:
        return f"<Commit {list(self.flips.values()) if self._done.done else 'under way'}>"


def _named(connection: Connection, settings: Settings) -> list[KmsObject]:
    """The objects in a request, and the CRTCs that it attaches them to."""
    joined = {raw for prop, raw in settings.items() if prop.name == "CRTC_ID"}
    owners = dict.fromkeys(prop._owner for prop in settings)
    return [*owners, *(crtc for crtc in connection.crtcs if crtc.id in joined)]


def _is_on(crtc: Crtc, in_thread: bool) -> bool:
    if in_thread:
        return crtc.active
    try:  # Reading a property would hold up the loop during any program's probe.
        crtc.last_vblank()
    except CrtcOffError:
        return False
    return True


class _Plan(NamedTuple):
    crtcs: list[Crtc]
    all_on: bool


def _plan(connection: Connection, objects: list[KmsObject]) -> _Plan:
    crtcs = connection.turns_of(objects)
    return _Plan(crtcs, all(_is_on(crtc, connection.has_workers) for crtc in crtcs))


class _Sender:
    """Which CRTCs report depends on the state, so it is settled when the commit's turn comes."""

    def __init__(
        self,
        connection: Connection,
        settings: Settings,
        plan: _Plan,
        flags: int,
        out_fences: bool,
    ) -> None:
        self._connection = connection
        self._settings = settings
        self._flags = flags
        self.out_fences = out_fences
        self.commit = Commit(connection)
        self.accepted: Pending[None] = Pending(connection.dispatcher.waits)
        self._lit: list[Crtc] = []
        self.flip = KernelCommit(
            [crtc._vblanks for crtc in plan.crtcs],
            self._send,
            self._done,
            # With a CRTC that is off, no event will tell the end, so a thread waits for it.
            blocking=not plan.all_on,
            modeset=bool(flags & drm.MODE_ATOMIC_ALLOW_MODESET),
            tearing=bool(flags & drm.MODE_PAGE_FLIP_ASYNC),
        )
        self.flip.on_sent = lambda: self.accepted.settle(None)
        if any(prop.name == "IN_FENCE_FD" for prop in settings):
            self.flip.timeout_ns = FENCED_FLIP_TIMEOUT_NS

    def _send(self, user_data: int) -> None:
        connection = self._connection
        settings: dict[Property, Raw] = dict(self._settings)
        # The kernel draws in the CRTCs that are named, left and joined.
        drawn = {c for each in _named(connection, settings) for c in connection.crtcs_under(each)}
        crtcs = [crtc for crtc in connection.crtcs if crtc in drawn]
        is_on = partial(_is_on, in_thread=self.flip.blocking)
        self._lit = [c for c in crtcs if settings.get(c.properties["ACTIVE"]) or is_on(c)]
        # The kernel refuses to send events if any CRTC is off and stays off.
        reports = bool(crtcs) and self._lit == crtcs
        self.flip.reporting = [crtc._vblanks for crtc in crtcs] if reports else []
        fds = {crtc: ctypes.c_int32(-1) for crtc in self._lit if self.out_fences}
        for crtc, fd in fds.items():
            settings[crtc.properties["OUT_FENCE_PTR"]] = ctypes.addressof(fd)
        flags = self._flags | drm.MODE_PAGE_FLIP_EVENT * reports
        if not self.flip.blocking:
            flags |= drm.MODE_ATOMIC_NONBLOCK
        send(connection, settings, flags, user_data)
        self.commit.fences = {crtc.id: Fence(connection, fd.value) for crtc, fd in fds.items()}

    def _done(self, result: FlipEvents | Exception) -> None:
        del self._connection.unfinished[self.flip]
        if isinstance(result, Exception):
            self.accepted.settle(result)
            self.commit._done.settle(result)
        else:
            self.commit.flips = result or {crtc.id: self._estimate(crtc) for crtc in self._lit}
            self.commit._done.settle(None)
        if self.flip.modeset:
            self._connection.changes.publish(None)

    def _estimate(self, crtc: Crtc) -> FlipEvent:
        try:
            last = crtc.last_vblank()
        except KmsError:
            now_ns = self._connection.dispatcher.now_ns()
            return FlipEvent(crtc.id, crtc._vblanks.last_sequence or 0, now_ns, estimated=True)
        return FlipEvent(crtc.id, last.sequence, last.timestamp_ns, estimated=True)


async def commit(
    connection: Connection,
    settings: Settings,
    *,
    allow_modeset: bool = False,
    nonblocking: bool = False,
    tearing: bool = False,
    out_fences: bool = False,
) -> Commit:
    if tearing and not connection.capability("ATOMIC_ASYNC_PAGE_FLIP"):
        raise UnsupportedError("this driver has no tearing (async) atomic commits")
    flags = drm.MODE_PAGE_FLIP_ASYNC * tearing | drm.MODE_ATOMIC_ALLOW_MODESET * allow_modeset
    objects = _named(connection, settings)
    plan = await connection.line_up(partial(_plan, connection, objects))
    sender = _Sender(connection, settings, plan, flags, out_fences)
    connection.changed_by_user = True
    connection.unfinished[sender.flip] = set(objects), plan.crtcs
    connection.commits.submit(sender.flip)
    try:
        await (sender.accepted if nonblocking else sender.commit)
    except BaseException:
        sender.out_fences = False  # Nobody will get them.
        for fence in sender.commit.fences.values():
            fence.close()
        raise
    return sender.commit
