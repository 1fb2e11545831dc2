"""Leases: a part of a card, handed to another program as a device of its own."""

from __future__ import annotations

import ctypes
import os
from collections.abc import Sequence

from ..errors import InvalidArgumentError
from ..uapi.ioctls import Ioctl
from ..uapi.structs import drm_mode_create_lease, drm_mode_revoke_lease
from .claims import Claims
from .file import DrmFile
from .objects import Connector, Crtc
from .plane import Plane
from .properties import KmsObject
from .resource import QuickResource, check_open


class Lease(QuickResource):
    """A part of a card that is lent to another user. Get one from `Device.create_lease`.

    Pass it to `open_device`, or in another process its `fileno()`. `close` revokes it, and raises
    `NotMasterError` unless the device that made it is master.
    """

    def __init__(self, file: DrmFile, claims: Claims, objects: Sequence[KmsObject]) -> None:
        subject = ", ".join(map(str, objects)) or "nothing"
        if {type(each) for each in objects} != {Connector, Crtc, Plane}:
            raise InvalidArgumentError(
                f"a lease takes connectors, CRTCs and planes, at least one of each, not {subject}"
            )
        claims.reserve(self, objects, "lease")
        ids = (ctypes.c_uint32 * len(objects))(*(each.id for each in objects))
        create = drm_mode_create_lease(ctypes.addressof(ids), len(ids), os.O_CLOEXEC)
        try:
            file.call(Ioctl.MODE_CREATE_LEASE, create, subject)
        except BaseException:
            claims.release(self)
            raise
        self.id: int = create.lessee_id
        self.objects = tuple(objects)
        self._fd: int = create.fd
        self._claims = claims
        super().__init__(file)

    def fileno(self) -> int:
        """The lessee's fd. Raises `ClosedError` once the lease is revoked."""
        check_open(self)
        return self._fd

    def _release(self) -> None:
        try:
            self._file.release(Ioctl.MODE_REVOKE_LEASE, drm_mode_revoke_lease(self.id), self)
        finally:
            self._claims.release(self)
            os.close(self._fd)

    def __repr__(self) -> str:
        return f"<Lease {self.id} of {', '.join(map(str, self.objects))}>"
