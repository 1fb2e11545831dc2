"""A DRM pixel format as a value."""

from __future__ import annotations

import re
from numbers import Integral

from aiokms.errors import InvalidArgumentError, not_found
from aiokms.pixels.catalog import SPECS, Spec

_NAME_BY_FOURCC = {spec.fourcc: name for name, spec in SPECS.items()}
_NAME_BY_CODE = {spec.code: name for name, spec in SPECS.items()}
_UNKNOWN_NAME = r"(?:\w{1,4}:)?0[xX]([0-9a-fA-F]{8})"

_WITH_ALPHA = {
    name
    for name in SPECS
    if "A" in re.split(r"[\d_]", name)[0] or name.endswith(("_A8", "Y410", "Y412", "Y416"))
}


class Format(str):
    """A pixel format. It is the string of its name too, so `format == "XRGB8888"` works."""

    __slots__ = ()

    def __new__(cls, value: str | int) -> Format:
        return super().__new__(cls, _canonical_name(value))

    @classmethod
    def parse(cls, value: str | int) -> Format:
        """Take a name in any letter case, a code such as "XR24", or a fourcc, known or not.

        Raises NotFoundError for an unknown name, InvalidArgumentError for any other wrong value.
        """
        return value if isinstance(value, cls) else cls(value)

    @property
    def name(self) -> str:
        """The kernel's name, without `DRM_FORMAT_`. An unknown format is named by its fourcc."""
        return str(self)

    @property
    def fourcc(self) -> int:
        """The number that the kernel uses."""
        return SPECS[self].fourcc if self in SPECS else int(self[-8:], 16)

    @property
    def has_alpha(self) -> bool:
        """Whether the pixels carry an opacity."""
        return self in _WITH_ALPHA

    @property
    def is_rgb(self) -> bool:
        """Whether `fill` and `blit` can draw in this format."""
        return self in SPECS and bool(SPECS[self].fields)

    @property
    def bits_per_pixel(self) -> int | None:
        """Of the first plane; None where the layout is unknown."""
        planes = SPECS[self].planes if self in SPECS else ()
        return 8 * planes[0].sample_size // planes[0].x_step if planes else None

    def __repr__(self) -> str:
        return f"Format({self.name!r})"


def spec_of(format: Format) -> Spec:
    """Raises InvalidArgumentError where the layout is unknown."""
    if format.bits_per_pixel is None:
        raise InvalidArgumentError(
            f"the memory layout of format {format} is unknown to aiokms, so it cannot be"
            " allocated or viewed; XRGB8888 works everywhere"
        )
    return SPECS[format]


def _canonical_name(value: object) -> str:
    if isinstance(value, str):
        if unknown := re.fullmatch(_UNKNOWN_NAME, value):
            return _name_of_fourcc(int(unknown[1], 16))
        name = value.strip().upper().removeprefix("DRM_FORMAT_")
        if name in SPECS:
            return name
        if name in _NAME_BY_CODE:
            return _NAME_BY_CODE[name]
        raise not_found("format", value, (name for name, spec in SPECS.items() if spec.planes))
    if isinstance(value, Integral) and not isinstance(value, bool) and 0 <= int(value) < 1 << 32:
        return _name_of_fourcc(int(value))
    raise InvalidArgumentError(
        f"a format is a name such as 'XRGB8888' or a 32-bit fourcc, not {value!r}"
    )


def _name_of_fourcc(fourcc: int) -> str:
    if fourcc in _NAME_BY_FOURCC:
        return _NAME_BY_FOURCC[fourcc]
    letters = fourcc.to_bytes(4, "little").rstrip(b" ")
    return f"{letters.decode()}:{fourcc:#010x}" if letters.isalnum() else f"{fourcc:#010x}"
