"""The connectors, encoders, CRTCs and planes of one open card."""

from __future__ import annotations

import errno
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from ..errors import IoctlError, not_found
from ..uapi.names import names_connector
from .changes import UserChanges
from .file import DrmFile
from .objects import Connector, Crtc, Encoder, siblings_of
from .plane import Plane
from .properties import KmsObject
from .writeback import Writeback

K = TypeVar("K", bound=KmsObject)


class ObjectTable:
    """Has one Python object for each of the kernel's. Making it can sleep in the kernel."""

    def __init__(self, file: DrmFile, user_changes: UserChanges) -> None:
        self.file = file
        self.user_changes = user_changes
        self.writeback = Writeback(self)
        self._connectors: dict[int, Connector] = {}
        crtc_ids, encoder_ids = file.list_crtcs_and_encoders()
        self.crtcs = tuple(Crtc(self, id, i, len(crtc_ids)) for i, id in enumerate(crtc_ids))
        self.encoders = tuple(Encoder(self, id) for id in encoder_ids)
        self.planes = tuple(Plane(self, id) for id in file.list_planes())

    def all_connectors(self) -> list[Connector]:
        """This asks the kernel, since a dock's connectors come and go at any time."""
        found, known = {}, self._connectors
        for id in self.file.list_objects().connector_ids:
            try:
                found[id] = known.get(id) or known.setdefault(id, Connector(self, id))
            except IoctlError as error:
                if error.errno != errno.ENOENT:
                    raise
        self._connectors = found
        return list(found.values())

    @property
    def connectors(self) -> tuple[Connector, ...]:
        return tuple(each for each in self.all_connectors() if each.type != "Writeback")

    @property
    def writeback_connectors(self) -> tuple[Connector, ...]:
        return tuple(each for each in self.all_connectors() if each.type == "Writeback")

    def crtc_or_none(self, id: int) -> Crtc | None:
        return next((crtc for crtc in self.crtcs if crtc.id == id), None)

    def crtcs_in(self, mask: int) -> tuple[Crtc, ...]:
        return tuple(crtc for crtc in self.crtcs if mask >> crtc.index & 1)

    def find(self, kind: str, objects: Sequence[K], key: object) -> K:
        """Look one up by id, or by name in any letter case. Raises `NotFoundError`."""
        for each in objects:
            if key == each.id or names_connector(key, str(each), self.file.path):
                return each
        raise not_found(kind, key, map(str, objects), self.file.path)

    def find_connector(self, key: object) -> Connector:
        """As `find`, among the connectors for displays."""
        return self.find("connector", self.connectors, key)

    async def capture(self, crtc: Crtc) -> NDArray[np.uint8]:
        return await self.writeback.capture(crtc)


def table_of(obj: Connector | Crtc | Encoder | Plane) -> ObjectTable:
    table = siblings_of(obj)
    assert isinstance(table, ObjectTable)
    return table
