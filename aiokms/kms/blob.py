"""Blobs: the values of properties that are more than a number."""

from __future__ import annotations

import ctypes

from ..errors import InvalidArgumentError
from ..uapi.ioctls import Ioctl
from ..uapi.structs import drm_mode_create_blob, drm_mode_destroy_blob, drm_mode_get_blob
from .file import DrmFile
from .ids import BlobId
from .mode import Mode, encode_mode
from .resource import QuickResource


def blob_bytes(data: object) -> bytes:
    if isinstance(data, Mode):
        return bytes(encode_mode(data))
    try:
        content = memoryview(data).tobytes()  # type: ignore[arg-type]
    except TypeError:
        raise InvalidArgumentError(f"a blob holds bytes or a Mode, not {data!r}") from None
    if not content:
        raise InvalidArgumentError("a blob cannot be empty; None stands for no blob")
    return content


class Blob(QuickResource):
    """Bytes held by the kernel. A property that is set to it keeps them after `close`."""

    def __init__(self, file: DrmFile, data: bytes) -> None:
        content = ctypes.create_string_buffer(data, len(data))
        create = drm_mode_create_blob(ctypes.addressof(content), len(data))
        file.call(Ioctl.MODE_CREATEPROPBLOB, create, f"a blob of {len(data)} bytes")
        self.id = BlobId(create.blob_id)
        super().__init__(file)

    def _release(self) -> None:
        self._file.release(Ioctl.MODE_DESTROYPROPBLOB, drm_mode_destroy_blob(self.id), self)

    def __repr__(self) -> str:
        return f"<Blob {self.id}>"


def read_blob(file: DrmFile, blob_id: int) -> bytes:
    query = drm_mode_get_blob(blob_id)
    content = ctypes.create_string_buffer(0)
    while True:
        # The kernel copies only into a buffer of the exact length, and ids are reused.
        file.call(Ioctl.MODE_GETPROPBLOB, query, f"blob {blob_id}")
        if query.length == len(content):
            return content.raw
        content = ctypes.create_string_buffer(query.length)
        query.data = ctypes.addressof(content)
