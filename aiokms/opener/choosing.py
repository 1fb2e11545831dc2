"""Trying the cards that fit, one after the other, for what only an open card tells."""

from __future__ import annotations

import errno
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from ..errors import (
    KmsError,
    NoDisplayError,
    NoPermissionError,
    NotMasterError,
    UnsupportedError,
)
from ..events.failures import blame_master
from ..events.tasks import Thread
from ..kms.file import DrmFile
from ..kms.master import Role
from ..session.parts import DeviceParts
from ..session.seat import SeatCard
from ..uapi.card import Card
from ..uapi.ioctls import Ioctl
from ..uapi.names import names_connector
from .cards import Nodes, open_node
from .discovery import fold
from .sockets import survey
from .waiting import is_announced, may_pass


@dataclass(frozen=True)
class Options:
    """As `open_device` takes them."""

    atomic: bool
    master: bool
    seat: bool | None
    wait: bool


async def set_up(card: Card, options: Options, borrowed: bool) -> DeviceParts:
    """Take over `card`. Like all in this module, it must not be cancelled."""
    if not options.master and not borrowed:
        with suppress(OSError):  # The kernel makes the first to open a card its master.
            card.ioctl(Ioctl.DROP_MASTER, 0)
    role = Role.WATCHER if not options.master else Role.BORROWER if borrowed else Role.OWNER
    try:
        file = DrmFile(card)
    except BaseException:
        card.close()
        raise
    try:
        return await DeviceParts.set_up(file, atomic=options.atomic, role=role)
    except BaseException:
        await file.aclose()
        raise


async def open_best(nodes: Nodes, options: Options) -> DeviceParts:
    obstacles: list[KmsError] = []
    for path in nodes.paths:
        try:
            return await _open_if_fit(path, nodes, options)
        except KmsError as error:
            if not (may_pass(error) if options.wait else isinstance(error, NoDisplayError)):
                raise
            obstacles.append(error)
    raise min(obstacles, key=is_announced)  # Whoever waits must know if there is any to poll for.


async def _open_if_fit(path: str, nodes: Nodes, options: Options) -> DeviceParts:
    parts = await _open_path(path, options)
    try:
        if options.wait:
            if options.master and not parts.master.claim():
                raise NotMasterError(errno.EACCES, f"{path} is taken: {blame_master(path)}")
            await parts.dispatcher.in_thread(partial(_require_display, parts, nodes))
        elif nodes.by_default:
            is_last = path == nodes.paths[-1]
            await parts.dispatcher.in_thread(partial(_pass_over_non_desktop, parts, is_last))
    except BaseException:
        await parts.file.aclose()
        raise
    return parts


async def _open_path(path: str, options: Options) -> DeviceParts:
    if options.seat:
        return await _open_from_seat(path, options)
    try:
        card = open_node(path)
    except NoPermissionError as denial:
        if options.seat is False or not options.master:
            raise
        try:
            return await _open_from_seat(path, options)
        except (NoPermissionError, UnsupportedError) as error:
            why = getattr(error, "strerror", error)
            raise NoPermissionError(denial.errno, f"{denial.strerror}. Besides, {why}") from None
    return await set_up(card, options, borrowed=False)


async def _open_from_seat(path: str, options: Options) -> DeviceParts:
    card = await Thread(partial(SeatCard, path)).join()
    parts = await set_up(card, options, borrowed=True)
    parts.follow(card.seat)
    return parts


def _require_display(parts: DeviceParts, nodes: Nodes) -> None:
    sockets = survey(parts, probe=True)
    name, path = fold(nodes.name or ""), parts.file.path
    named = [each for each in sockets if names_connector(name, each.name, path)]
    wanted = named or [each for each in sockets if each.for_desktop]
    if not wanted and not nodes.by_default:  # Whoever names the Touch Bar's card means it.
        wanted = sockets
    if not any(each.has_display for each in wanted):
        where = f"{named[0].name} of " if named else ""
        raise NoDisplayError(errno.ENODEV, f"{where}{path} has no display")


def _pass_over_non_desktop(parts: DeviceParts, is_last: bool) -> None:
    sockets = survey(parts, probe=False)
    displays = [each for each in sockets if each.has_display]
    # With no other card left, a free socket will do: a monitor may yet be plugged in there.
    if displays and not any(each.for_desktop for each in (sockets if is_last else displays)):
        raise NoDisplayError(
            errno.ENODEV,
            f"the only display of {parts.file.path} is marked non-desktop, as headsets are. "
            "To use it, name its card or connector",
        )
