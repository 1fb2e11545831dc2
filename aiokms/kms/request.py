"""Atomic requests: sets of property values that take effect together or not at all."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from ..errors import InvalidArgumentError
from .atomic import require_atomic
from .checks import instance
from .framebuffer import Framebuffer
from .objects import Crtc
from .plane import Plane, placement
from .properties import (
    KmsObject,
    Property,
    encode_user_value,
    kms_object,
    owner_of,
)
from .resource import Handle, check_open, file_of, own
from .table import ObjectTable
from .values import Raw


class AtomicRequest:
    """Property values to `test` or `commit` on a device. It can be used any number of times.

    An empty request is false. Iterating gives `(object, name, value)`.
    """

    def __init__(self) -> None:
        self._values: dict[Property, tuple[Any, Raw]] = {}

    def set(self, obj: KmsObject, name: str, value: Any) -> AtomicRequest:
        """Add a value, in place of an earlier one, and return this request.

        `Property` says what the values are. Raises `NotFoundError` for an unknown name,
        `InvalidArgumentError` for a wrong value or an immutable property, and `UnsupportedError`
        without atomic modesetting.
        """
        require_atomic(file_of(kms_object(obj)))
        prop = obj.properties[name]
        if name == "DPMS":
            raise InvalidArgumentError(
                "DPMS is for the legacy API: set the CRTC's ACTIVE, or use connector.set_dpms()"
            )
        self._values[prop] = value, encode_user_value(prop, value)
        return self

    def place(
        self,
        plane: Plane,
        crtc: Crtc,
        framebuffer: Framebuffer,
        *,
        source: Sequence[int] | None = None,
        destination: Sequence[int] = (0, 0),
    ) -> AtomicRequest:
        """Set a plane's `FB_ID`, `CRTC_ID`, `SRC_*` and `CRTC_*`, and return this request.

        `source` is (x, y, width, height) in the framebuffer, by default all of it. `destination`
        is (x, y) on the CRTC, with a width and height if it is to be scaled. Raises as `set`.
        """
        instance(plane, Plane, "plane")
        rects = placement(instance(framebuffer, Framebuffer, "framebuffer"), source, destination)
        placed = AtomicRequest().set(plane, "FB_ID", framebuffer).set(plane, "CRTC_ID", crtc)
        for prefix, rect in zip(("SRC", "CRTC"), rects, strict=True):
            for part, value in zip("XYWH", rect, strict=True):
                placed.set(plane, f"{prefix}_{part}", value)
        self._values |= placed._values
        return self

    def copy(self) -> AtomicRequest:
        """Return a request with the same values, which can be changed apart from this one."""
        twin = AtomicRequest()
        twin._values = self._values.copy()
        return twin

    __copy__ = copy

    def __len__(self) -> int:
        return len(self._values)

    def __iter__(self) -> Iterator[tuple[KmsObject, str, Any]]:
        return ((owner_of(prop), prop.name, value) for prop, (value, _) in self._values.items())

    def __repr__(self) -> str:
        values = (f"{prop} = {value!r:.60}" for prop, (value, _) in self._values.items())
        return f"<AtomicRequest {', '.join(values) or 'empty'}>"


def settings_in(request: AtomicRequest, table: ObjectTable) -> dict[Property, Raw]:
    """Check that a request is for this device, and return what to send."""
    require_atomic(table.file)
    settings = {}
    for prop, (value, raw) in request._values.items():
        own(table.file, owner_of(prop), KmsObject, "the object")
        if isinstance(value, Handle):
            check_open(value)  # The id of a closed one may have been reused.
        settings[prop] = raw
    for connector, crtc in table.writeback.attached.items():
        # A CRTC cannot lose its mode with a connector on it. The user did not attach this one.
        if settings.get(crtc.properties["MODE_ID"]) == 0:
            settings.setdefault(connector.properties["CRTC_ID"], 0)
    return settings
