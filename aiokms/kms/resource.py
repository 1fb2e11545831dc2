"""The bases of the public classes that stand for kernel objects, and checks of them."""

from __future__ import annotations

from typing import ClassVar, TypeVar

from ..errors import ClosedError, InvalidArgumentError
from .checks import instance
from .file import DrmFile

H = TypeVar("H", bound="Handle")
R = TypeVar("R", bound="Resource")


class Handle:
    """Means something on one open device only."""

    _object_type: ClassVar[int | None] = None

    def __init__(self, file: DrmFile) -> None:
        self._file = file


class Resource(Handle):
    """Closed by its owner, or else with the device."""

    def __init__(self, file: DrmFile) -> None:
        super().__init__(file)
        file.resources.add(self, self._release)

    def _release(self) -> None:
        raise NotImplementedError


class QuickResource(Resource):
    """One that can be closed without sleeping in the kernel."""

    def close(self) -> None:
        """Free it. Closing twice, or after the device, does nothing."""
        close_resource(self)

    def __enter__(self: R) -> R:
        return self

    def __exit__(self, *_: object) -> None:
        close_resource(self)


def file_of(handle: Handle) -> DrmFile:
    return handle._file


def object_type_of(handle: Handle) -> int | None:
    """Its `DRM_MODE_OBJECT_*`, if properties can refer to it."""
    return handle._object_type


def is_open(resource: Resource) -> bool:
    return resource in file_of(resource).resources


def check_open(handle: Handle) -> None:
    if isinstance(handle, Resource) and not is_open(handle):
        raise ClosedError(f"{handle!r} is closed")


def close_resource(resource: Resource) -> None:
    """Free it, from any thread. For a framebuffer, that can sleep in the kernel."""
    file_of(resource).resources.close(resource)


def own(file: DrmFile, value: object, kind: type[H], name: str) -> H:
    """Check that an argument is an open object of this kind, on this device."""
    value = instance(value, kind, name)
    if file_of(value) is not file:
        raise InvalidArgumentError(
            f"{value!r} belongs to another open device. Only buffers can cross over, as dma-bufs"
        )
    check_open(value)
    return value
