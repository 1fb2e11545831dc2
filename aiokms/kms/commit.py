"""Committing an atomic request, and following it to the screen."""

from __future__ import annotations

import ctypes
from collections.abc import Generator, Mapping
from functools import partial
from typing import Any, NamedTuple

from ..errors import CrtcOffError, KmsError, UnsupportedError
from ..events.commits import FENCED_FLIP_TIMEOUT_NS, FlipEvents, KernelCommit
from ..events.types import FlipEvent
from ..events.waits import Pending
from ..uapi import constants as drm
from .atomic import Settings, send
from .fence import Fence
from .ids import CrtcId
from .objects import Crtc, vblank_source
from .properties import (
    KmsObject,
    Property,
    options_recorder,
    owner_of,
    ref_of,
)
from .queries import current_crtc_id, has_running_vblank
from .resource import file_of
from .table import ObjectTable
from .values import Raw


class Commit:
    """A commit that the kernel has accepted. Awaiting it gives `flips`, once they are all in.

    The wait raises `FlipTimeoutError` if the driver does not report back.
    """

    def __init__(self, done: Pending[None]) -> None:
        self.flips: Mapping[CrtcId, FlipEvent] = {}
        """An event for each CRTC touched that is on, or was."""
        self.fences: Mapping[CrtcId, Fence] = {}
        """With `out_fences=True`: a fence for each of those CRTCs. The caller closes them."""
        self._done = done

    def __await__(self) -> Generator[Any, None, Mapping[CrtcId, FlipEvent]]:
        yield from self._done.__await__()
        return self.flips

    def __repr__(self) -> str:
        return f"<Commit {list(self.flips.values()) if self._done.done else 'under way'}>"


def _named(table: ObjectTable, settings: Settings) -> list[KmsObject]:
    """The objects in a request, and the CRTCs that it attaches them to."""
    joined = {raw for prop, raw in settings.items() if prop.name == "CRTC_ID"}
    owners = dict.fromkeys(owner_of(prop) for prop in settings)
    return [*owners, *(crtc for crtc in table.crtcs if crtc.id in joined)]


def _is_on(crtc: Crtc, in_thread: bool) -> bool:
    if in_thread:
        # Reading a property takes the lock of every CRTC, so it would wait for other displays.
        return has_running_vblank(file_of(crtc), crtc.id) or crtc.active
    try:  # Reading a property would block the loop while any program probes a connector.
        crtc.last_vblank()
    except CrtcOffError:
        return False
    return True


class _Plan(NamedTuple):
    crtcs: list[Crtc]
    all_on: bool


def _plan(table: ObjectTable, crtc_ids: set[int]) -> _Plan:
    crtcs = [crtc for crtc in table.crtcs if crtc.id in crtc_ids]
    in_thread = bool(table.file.dispatcher.threads)
    return _Plan(crtcs, all(_is_on(crtc, in_thread) for crtc in crtcs))


class _Sender:
    """Sends one commit. It decides late which CRTCs report, as earlier commits change that."""

    def __init__(
        self,
        table: ObjectTable,
        settings: Settings,
        plan: _Plan,
        flags: int,
        out_fences: bool,
    ) -> None:
        self._table = table
        self._settings = settings
        self._flags = flags
        self.out_fences = out_fences
        self._completed: Pending[None] = Pending(table.file.dispatcher.waits)
        self.commit = Commit(self._completed)
        self.accepted: Pending[None] = Pending(table.file.dispatcher.waits)
        self._lit: list[Crtc] = []
        self._note_options = options_recorder(table.user_changes, settings)
        self.flip = KernelCommit(
            [vblank_source(crtc) for crtc in plan.crtcs],
            self._send,
            self._done,
            # A CRTC that is off sends no event, so a thread has to wait for the commit.
            blocking=not plan.all_on,
            modeset=bool(flags & drm.MODE_ATOMIC_ALLOW_MODESET),
            tearing=bool(flags & drm.MODE_PAGE_FLIP_ASYNC),
        )
        self.flip.on_sent = lambda: self.accepted.settle(None)
        if any(prop.name == "IN_FENCE_FD" for prop in settings):
            self.flip.timeout_ns = FENCED_FLIP_TIMEOUT_NS

    def _send(self, user_data: int) -> None:
        table = self._table
        settings: dict[Property, Raw] = dict(self._settings)
        # The commit affects every CRTC that it names, or that one of its objects leaves or joins.
        affected = {current_crtc_id(table.file, ref_of(each)) for each in _named(table, settings)}
        crtcs = [crtc for crtc in table.crtcs if crtc.id in affected]
        is_on = partial(_is_on, in_thread=self.flip.blocking)
        self._lit = [c for c in crtcs if settings.get(c.properties["ACTIVE"]) or is_on(c)]
        # The kernel refuses to send events if any CRTC is off and stays off.
        reports = bool(crtcs) and self._lit == crtcs
        self.flip.reporting = [vblank_source(crtc) for crtc in crtcs] if reports else []
        fds = {crtc: ctypes.c_int32(-1) for crtc in self._lit if self.out_fences}
        for crtc, fd in fds.items():
            settings[crtc.properties["OUT_FENCE_PTR"]] = ctypes.addressof(fd)
        flags = self._flags | drm.MODE_PAGE_FLIP_EVENT * reports
        if not self.flip.blocking:
            flags |= drm.MODE_ATOMIC_NONBLOCK
        send(table.file, settings, flags, user_data)
        self.commit.fences = {crtc.id: Fence(table.file, fd.value) for crtc, fd in fds.items()}

    def _done(self, result: FlipEvents | Exception) -> None:
        if isinstance(result, Exception):
            self.accepted.settle(result)
            self._completed.settle(result)
        else:
            self.commit.flips = result or {crtc.id: self._estimate(crtc) for crtc in self._lit}
            self._completed.settle(None)
            self._note_options()
        self._table.user_changes.end(self.flip)

    def _estimate(self, crtc: Crtc) -> FlipEvent:
        try:
            last = crtc.last_vblank()
        except KmsError:
            now_ns = self._table.file.dispatcher.now_ns()
            return FlipEvent(
                crtc.id, vblank_source(crtc).last_sequence or 0, now_ns, estimated=True
            )
        return FlipEvent(crtc.id, last.sequence, last.timestamp_ns, estimated=True)


async def commit(
    table: ObjectTable,
    settings: Settings,
    *,
    allow_modeset: bool = False,
    nonblocking: bool = False,
    tearing: bool = False,
    out_fences: bool = False,
) -> Commit:
    if tearing and not table.file.capability("ATOMIC_ASYNC_PAGE_FLIP"):
        raise UnsupportedError("this driver has no tearing (async) atomic commits")
    flags = drm.MODE_PAGE_FLIP_ASYNC * tearing | drm.MODE_ATOMIC_ALLOW_MODESET * allow_modeset
    objects = {ref_of(each) for each in _named(table, settings)}
    plan = await table.user_changes.line_up(objects, partial(_plan, table))
    sender = _Sender(table, settings, plan, flags, out_fences)
    table.user_changes.begin(sender.flip, objects)
    table.file.commits.submit(sender.flip)
    try:
        await (sender.accepted if nonblocking else sender.commit)
    except BaseException:
        sender.out_fences = False  # The caller will never see the fences, and so cannot close them.
        for fence in sender.commit.fences.values():
            fence.close()
        raise
    return sender.commit
