"""Pictures in Y, U and V."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from aiokms.errors import InvalidArgumentError
from aiokms.pixels.catalog import SPECS
from aiokms.pixels.encoding import Encoding, check_encoding
from aiokms.pixels.format import Format
from aiokms.pixels.source import Array


class YuvImage:
    """Video in arrays, shaped like the `planes` of a buffer in that `format`. It copies nothing.

    The arrays may have any strides. With an odd width or height, the size of the chroma planes
    is rounded up. `encoding` is "bt601", "bt709" or "bt2020". `full_range` says that Y runs from
    0 to 255, as in JPEG, and not from 16 to 235.

    Raises InvalidArgumentError if the format is not YUV, or the planes do not fit it, and
    NotFoundError for an unknown name.
    """

    def __init__(
        self,
        format: str | int,
        planes: Sequence[ArrayLike],
        *,
        encoding: Encoding = "bt601",
        full_range: bool = False,
    ) -> None:
        self._format = Format.parse(format)
        if self._format not in SPECS or not SPECS[self._format].yuv:
            known = ", ".join(name for name, spec in SPECS.items() if spec.yuv)
            raise InvalidArgumentError(f"a YuvImage is one of {known}, not {self._format}")
        check_encoding(encoding, full_range)
        self._encoding, self._full_range = encoding, bool(full_range)
        self._planes = _check_planes(self._format, planes, self.depth)

    @property
    def format(self) -> Format:
        """How the samples are arranged."""
        return self._format

    @property
    def planes(self) -> tuple[Array, ...]:
        """Views of the arrays that were given."""
        return self._planes

    @property
    def encoding(self) -> Encoding:
        """The matrix that turns the samples into RGB."""
        return self._encoding

    @property
    def full_range(self) -> bool:
        """Whether Y runs from 0 to 255, and not from 16 to 235."""
        return self._full_range

    @property
    def width(self) -> int:
        """In pixels."""
        return int(self._planes[0].shape[1])

    @property
    def height(self) -> int:
        """In pixels."""
        return len(self._planes[0])

    @property
    def depth(self) -> int:
        """The bits that a sample spans: 8, or 16 in P010 and its relatives."""
        return 8 * SPECS[self._format].planes[0].item_size

    @property
    def has_alpha(self) -> bool:
        """False: video is opaque."""
        return False

    def copy(self) -> YuvImage:
        """The same picture in memory of its own."""
        planes = [plane.copy() for plane in self._planes]
        return type(self)(
            self._format, planes, encoding=self._encoding, full_range=self._full_range
        )

    def __repr__(self) -> str:
        levels = "full" if self._full_range else "limited"
        return f"<YuvImage {self.width}x{self.height} {self._format} {self._encoding} {levels}>"


def _check_planes(format: Format, planes: Sequence[ArrayLike], depth: int) -> tuple[Array, ...]:
    spec = SPECS[format]
    names = spec.yuv.split()
    expected = f"{format} needs a sequence of {len(names)} arrays ({', '.join(names)})"
    try:
        arrays = tuple(np.asarray(plane).view() for plane in planes)
    except (TypeError, ValueError) as error:
        raise InvalidArgumentError(f"{expected}: {error}") from None
    if len(arrays) != len(names):
        raise InvalidArgumentError(f"{expected}, not of {len(arrays)}")
    if arrays[0].ndim < 2:
        raise InvalidArgumentError(f"{expected} of rows, not one of shape {arrays[0].shape}")
    height, width = arrays[0].shape[:2]
    dtype = np.dtype(np.uint8 if depth == 8 else np.uint16)
    for name, plane, array in zip(names, spec.planes, arrays, strict=True):
        shape = (*plane.shape(width, height), plane.channels)[: 3 if plane.channels > 1 else 2]
        if array.shape != shape or array.dtype != dtype:
            raise InvalidArgumentError(
                f"the {name} plane of a {width}x{height} {format} image is {dtype} of shape"
                f" {shape}, not {array.dtype} of shape {array.shape}"
            )
    return arrays
