"""KMS objects and their properties."""

from __future__ import annotations

import errno
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from ..errors import InvalidArgumentError, IoctlError, not_found
from ..uapi import constants as drm
from ..uapi.ioctls import Ioctl
from ..uapi.structs import drm_mode_obj_set_property
from . import values
from .blob import Blob, read_blob
from .changes import UserChanges
from .definitions import Definition, Kind
from .file import DrmFile
from .ids import ObjectRef
from .queries import read_raw_values
from .resource import Handle, file_of
from .values import Raw

ROUTING = frozenset({"ACTIVE", "MODE_ID", "CRTC_ID", "FB_ID"})
NOT_STATE = frozenset({"DPMS", "FB_DAMAGE_CLIPS", "link-status", "Content Protection"})
"""These are events, or are the driver's to change, or have a call of their own."""
_MODESETTING = frozenset({"DPMS", "ACTIVE", "MODE_ID", "CRTC_ID"})


class KmsObject(Handle):
    """A connector, encoder, CRTC or plane: a handle, whose attributes ask the kernel each time.

    Such a read waits in the kernel while a modeset or a probe is under way.
    """

    id: int

    def __init__(self, file: DrmFile, changes: UserChanges, ref: ObjectRef) -> None:
        super().__init__(file)
        self._ref = ref
        self.properties: Mapping[str, Property] = _Properties(self, changes)
        """By name, as the kernel spells it. An unknown name raises `NotFoundError`."""

    def __str__(self) -> str:
        return self._ref.name

    def _details(self) -> str:
        raise NotImplementedError

    def __repr__(self) -> str:
        try:
            details = self._details()
        except (OSError, RuntimeError):
            details = "gone"
        return f"<{type(self).__name__} {self.id} {details}>"


def kms_object(value: object) -> KmsObject:
    if not isinstance(value, KmsObject):
        raise InvalidArgumentError(f"expected a Connector, a Crtc or a Plane, not {value!r}")
    return value


class Property:
    """One property of one object.

    | `kind` | `value` | can also be set to |
    |---|---|---|
    | range, signed range | `int`; `float` pixels for `SRC_*` | a fence, for `IN_FENCE_FD` |
    | boolean | `bool` | |
    | enum | the name | the number |
    | bitmask | a `frozenset` of names | one name, or the number |
    | object | the id, or `None` | the `Crtc` or `Framebuffer` |
    | blob | `bytes` or `None`; a `Mode` for `MODE_ID` | a `Blob` or its id, or any buffer |
    """

    def __init__(self, owner: KmsObject, definition: Definition, changes: UserChanges) -> None:
        self._changes = changes
        self._owner = owner
        self._definition = definition
        self.id = definition.id
        self.name = definition.name
        self.kind: Kind = definition.kind
        self.immutable = bool(definition.flags & drm.MODE_PROP_IMMUTABLE)
        self.choices: tuple[str, ...] = tuple(definition.choices)
        """The names of an enum or a bitmask."""

    @property
    def range(self) -> tuple[float, float] | None:
        """The least and the greatest value of a range."""
        if self.kind not in ("range", "signed range"):
            return None
        least, most = (decode_value(self, raw) for raw in self._definition.values or (0, 0))
        return least, most

    @property
    def raw(self) -> int:
        """The current value, as the kernel's 64 bits."""
        return raw_values_of(self._owner)[self.id]

    @property
    def value(self) -> Any:
        """The current value."""
        raw = self.raw
        while True:
            try:
                return decode_value(self, raw)
            except IoctlError as error:
                # A blob may be replaced between the two reads.
                stale, raw = raw, self.raw
                if error.errno != errno.ENOENT or raw == stale:
                    raise

    async def set(self, value: Any) -> None:
        """Set this property alone, with the legacy call. To set several, use `AtomicRequest`.

        Raises `InvalidArgumentError` for a wrong value or an immutable property, and `IoctlError`
        if the driver refuses.
        """
        raw = encode_user_value(self, value)
        asleep = self._changes.asleep
        note_dpms = partial(asleep.add if raw else asleep.discard, self._owner)
        note_options = options_recorder(self._changes, {self: raw})
        await self._changes.apply(
            [ref_of(self._owner)],
            partial(send_property, self, raw),
            modeset=self.name in _MODESETTING,
            on_success=note_dpms if self.name == "DPMS" else note_options,
        )

    def __str__(self) -> str:
        return f"{self.name} of {self._owner}"

    def __repr__(self) -> str:
        try:
            value = self.value
        except (OSError, RuntimeError):
            return f"<Property {self.name} gone>"
        shown = f"({len(value)} bytes)" if isinstance(value, bytes) else repr(value)
        if isinstance(value, frozenset):
            shown = repr(set(value)) if value else "set()"
        kind = "immutable " * self.immutable + self.kind
        if self.choices and not self.immutable:
            kind += f" of {', '.join(self.choices)}"
        elif self.range and not self.immutable:
            kind += " {} to {}".format(*map(int, self.range))
        return f"<Property {self.name} = {shown}, {kind}>"


class _Properties(Mapping[str, Property]):
    def __init__(self, owner: KmsObject, changes: UserChanges) -> None:
        self._changes = changes
        self._owner = owner
        self._cache: dict[bool, dict[str, Property]] = {}

    def _all(self) -> dict[str, Property]:
        owner, file = self._owner, file_of(self._owner)
        atomic = file.atomic  # The kernel hides some properties from legacy clients.
        if atomic not in self._cache:
            definitions = map(file.definition, raw_values_of(owner))
            self._cache[atomic] = {
                each.name: Property(owner, each, self._changes) for each in definitions
            }
        return self._cache[atomic]

    def __getitem__(self, name: str) -> Property:
        if name not in self:
            raise not_found("property", name, self._all(), str(self._owner))
        return self._all()[name]

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name in self._all()

    def __iter__(self) -> Iterator[str]:
        return iter(self._all())

    def __len__(self) -> int:
        return len(self._all())

    def __repr__(self) -> str:
        return "{" + ",\n ".join(map(repr, self.values())) + "}"


def ref_of(obj: KmsObject) -> ObjectRef:
    return obj._ref


def owner_of(prop: Property) -> KmsObject:
    return prop._owner


def value_of(obj: KmsObject, name: str, default: Any = None) -> Any:
    """Read a property that the object may lack."""
    return obj.properties[name].value if name in obj.properties else default


def raw_values_of(obj: KmsObject) -> dict[int, int]:
    """Read the 64 bits of all its properties in one ioctl. The keys are property ids."""
    return read_raw_values(file_of(obj), ref_of(obj))


def decode_value(prop: Property, raw: int) -> Any:
    file = file_of(owner_of(prop))
    return values.decode(file, file.definition(prop.id), raw)


def encode_value(prop: Property, value: Any) -> Raw:
    file = file_of(owner_of(prop))
    return values.encode(file, file.definition(prop.id), value, str(prop))


def encode_user_value(prop: Property, value: Any) -> Raw:
    """As `encode_value`, but refuse an address, with which a user could corrupt memory."""
    if prop.name.endswith("OUT_FENCE_PTR"):
        raise InvalidArgumentError(
            f"{prop.name} takes an address, which the kernel writes to: use "
            "commit(request, out_fences=True) or crtc.capture()"
        )
    return encode_value(prop, value)


def send_property(prop: Property, raw: Raw) -> None:
    """Set it with the legacy call, which can sleep in the kernel."""
    file, owner = file_of(owner_of(prop)), ref_of(owner_of(prop))
    if isinstance(raw, bytes):
        with Blob(file, raw) as blob:
            send_property(prop, blob.id)
    else:
        change = drm_mode_obj_set_property(raw, prop.id, owner.id, owner.type)
        file.call(Ioctl.MODE_OBJ_SETPROPERTY, change, prop)


def is_option(prop: Property) -> bool:
    """Whether it is a lasting setting of a connector or a CRTC, such as gamma or a margin."""
    is_output = ref_of(owner_of(prop)).type in (drm.MODE_OBJECT_CONNECTOR, drm.MODE_OBJECT_CRTC)
    return is_output and prop.kind != "object" and prop.name not in ROUTING | NOT_STATE


def lasting_value(prop: Property, raw: Raw) -> Raw:
    """The kernel frees a blob once no property uses it, so keep its bytes and not its id."""
    if prop.kind == "blob" and raw and isinstance(raw, int):
        return read_blob(file_of(owner_of(prop)), raw)
    return raw


def options_recorder(changes: UserChanges, settings: Mapping[Property, Raw]) -> Callable[[], None]:
    """Return what to call once these are set, so that presenters keep them through modesets."""
    options = {}
    for prop, raw in settings.items():
        if is_option(prop):
            with suppress(IoctlError):  # A wrong blob id. The change itself will be refused.
                options[prop] = lasting_value(prop, raw)

    def record() -> None:
        for prop, raw in options.items():
            changes.note_option(owner_of(prop), prop.name, raw)

    return record
