"""How objects are known to the kernel. Each kind has an id type, for type checkers."""

from typing import NamedTuple, NewType

from ..events.types import CrtcId as CrtcId

ConnectorId = NewType("ConnectorId", int)
EncoderId = NewType("EncoderId", int)
PlaneId = NewType("PlaneId", int)
FramebufferId = NewType("FramebufferId", int)
BlobId = NewType("BlobId", int)


class ObjectRef(NamedTuple):
    """A connector, encoder, CRTC or plane, for the code that lies beneath their classes."""

    type: int
    id: int
    name: str
    only_crtc_id: int = 0
    """For a plane that works on just one CRTC: that one."""
