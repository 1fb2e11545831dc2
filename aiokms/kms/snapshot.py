"""Remembering what a card shows, and putting it back."""

from __future__ import annotations

from collections.abc import Mapping, Sequence, Set
from contextlib import suppress
from typing import Any

from ..errors import DeviceLostError, IoctlError, NotMasterError
from ..events.tasks import log
from ..uapi import constants as drm
from ..uapi.ioctls import Ioctl
from . import legacy
from .atomic import send, settings_of
from .gamma import read_gamma
from .mode import decode_mode
from .objects import Connector, Crtc
from .plane import Plane
from .properties import (
    NOT_STATE,
    ROUTING,
    KmsObject,
    Property,
    is_option,
    lasting_value,
    owner_of,
    raw_values_of,
    send_property,
)
from .queries import read_crtc
from .resource import file_of
from .table import ObjectTable, table_of
from .values import Raw

PLANE_OFF = {"CRTC_ID": None, "FB_ID": None}


def _users(table: ObjectTable) -> list[Connector | Plane]:
    return [*table.connectors, *table.writeback_connectors, *table.planes]


def detach_all(crtc: Crtc) -> dict[Property, Raw]:
    """The settings that take every connector and plane off a CRTC."""
    settings: dict[Property, Raw] = {}
    for user in _users(table_of(crtc)):
        if user.crtc is crtc:
            settings |= settings_of(user, PLANE_OFF if isinstance(user, Plane) else {"CRTC_ID": 0})
    return settings


def switch_off(crtc: Crtc) -> None:
    # Only the legacy call can take off a dock's connector that is no longer listed.
    if file_of(crtc).atomic and crtc.connectors:
        off = detach_all(crtc) | settings_of(crtc, {"ACTIVE": False, "MODE_ID": None})
        send(file_of(crtc), off, drm.MODE_ATOMIC_ALLOW_MODESET)
    else:
        clear_planes(crtc)
        legacy.set_crtc(file_of(crtc), crtc.id, None)


def clear_planes(crtc: Crtc) -> None:
    for plane in table_of(crtc).planes:
        if plane.type != "primary" and plane.crtc is crtc:
            legacy.set_plane(file_of(plane), plane.id)


def _remember(obj: KmsObject) -> dict[Property, Raw]:
    settings: dict[Property, Raw] = {}
    raws = raw_values_of(obj)
    for name, prop in obj.properties.items():
        if name not in NOT_STATE and not prop.immutable:
            settings[prop] = lasting_value(prop, raws[prop.id])
    return settings


def differing(settings: Mapping[Property, Raw]) -> dict[Property, Raw]:
    """Those that would change something. A driver may refuse even values that it reports."""
    now = {owner: _remember(owner) for owner in set(map(owner_of, settings))}
    return {prop: raw for prop, raw in settings.items() if raw != now[owner_of(prop)].get(prop)}


def _undo(remembered: Mapping[Property, Raw]) -> dict[Property, Raw]:
    changed = differing(remembered)
    return {p: raw for p, raw in remembered.items() if p.name in ROUTING or p in changed}


class Snapshot:
    """The state of some CRTCs. Taking it and restoring it can both sleep in the kernel."""

    def __init__(self, table: ObjectTable, crtcs: Sequence[Crtc]) -> None:
        self.crtcs = crtcs
        self._table = table
        self._users = {user: crtc for user in _users(table) if (crtc := user.crtc) in crtcs}
        idle = [each for each in _users(table) if each.crtc is None]
        self._settings = {obj: _remember(obj) for obj in [*crtcs, *self._users, *idle]}
        self._legacy: dict[Crtc, Any] = {}
        if not table.file.atomic:
            self._legacy = {
                crtc: (read_crtc(table.file, crtc.id), read_gamma(crtc)) for crtc in crtcs
            }

    def options_of(self, obj: Connector | Crtc) -> dict[Property, Raw]:
        return {prop: raw for prop, raw in self._settings.get(obj, {}).items() if is_option(prop)}

    def restore(self, foreign: Set[KmsObject] = frozenset()) -> None:
        """Put the state back. A CRTC whose old picture or display is gone is switched off.

        The objects in `foreign`, which others have claimed, are left alone.
        """
        with suppress(NotMasterError, DeviceLostError):  # The display is no longer ours.
            try:
                restore = self._restore_atomic if self._table.file.atomic else self._restore_legacy
                try:
                    restore(foreign)
                except IoctlError:  # Try twice: a brief lack of memory must not blank the console.
                    restore(foreign)
            except (NotMasterError, DeviceLostError):
                raise
            except IoctlError as error:
                log.info("what the display showed before cannot be put back: %s", error)
                for crtc in self.crtcs:
                    with suppress(IoctlError):
                        switch_off(crtc)
                with suppress(IoctlError):
                    self._restore_options(foreign)

    def _restore_options(self, foreign: Set[KmsObject]) -> None:
        for prop, raw in self._changes(foreign).items():
            if is_option(prop):
                with suppress(IoctlError):
                    send_property(prop, raw)

    def _is_free(self, obj: KmsObject, foreign: Set[KmsObject]) -> bool:
        """Whether it has not gone to another presenter or a lease meanwhile."""
        crtc = obj.crtc if isinstance(obj, Connector | Plane) else obj
        return obj not in foreign and (crtc is None or crtc in self.crtcs)

    def _changes(self, foreign: Set[KmsObject]) -> dict[Property, Raw]:
        present = {*self.crtcs, *_users(self._table)}  # A dock's connectors may be gone.
        changes: dict[Property, Raw] = {}
        for obj, remembered in self._settings.items():
            if obj in present and self._is_free(obj, foreign):
                changes |= _undo(remembered)
        return changes

    def _restore_atomic(self, foreign: Set[KmsObject]) -> None:
        settings: dict[Property, Raw] = {}
        for crtc in self.crtcs:
            settings |= detach_all(crtc)
        send(self._table.file, settings | self._changes(foreign), drm.MODE_ATOMIC_ALLOW_MODESET)

    def _restore_legacy(self, foreign: Set[KmsObject]) -> None:
        for prop, raw in self._changes(foreign).items():
            if prop.name not in ROUTING:
                with suppress(IoctlError):  # One refused value must not stop the modeset.
                    send_property(prop, raw)
        for crtc, (state, gamma) in self._legacy.items():
            users = [user for user, was_on in self._users.items() if was_on is crtc]
            clear_planes(crtc)
            if state.mode_valid:
                ids = [
                    u.id for u in users if isinstance(u, Connector) and self._is_free(u, foreign)
                ]
                mode = decode_mode(state.mode)
                legacy.set_crtc(file_of(crtc), crtc.id, mode, state.fb_id, ids, (state.x, state.y))
            else:
                legacy.set_crtc(file_of(crtc), crtc.id, None)
            if gamma is not None and "GAMMA_LUT" not in crtc.properties:
                with suppress(IoctlError):  # Some drivers have a table, and no way to load it.
                    legacy.transfer_gamma(file_of(crtc), crtc.id, Ioctl.MODE_SETGAMMA, gamma)
