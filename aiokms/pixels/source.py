"""What users draw with, images and colours, checked and turned into arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from aiokms.errors import InvalidArgumentError
from aiokms.pixels.rect import integers

Array: TypeAlias = NDArray[Any]


class PillowImage(Protocol):
    @property
    def mode(self) -> str: ...

    def convert(self, mode: str, /) -> Any: ...


Image: TypeAlias = Array | PillowImage

GREY = "L"
_ORDER_BY_CHANNELS = {1: GREY, 3: "RGB", 4: "RGBA"}
_ORDER_BY_NAME = {
    **{name: name for name in ("RGB", "BGR", "RGBA", "BGRA", "RGBX", "BGRX")},
    **dict.fromkeys(("GREY", "GRAY", "L"), GREY),
}


@dataclass(frozen=True, eq=False)
class RgbImage:
    """(height, width, channels) bytes, and the `order` of the channels in memory."""

    array: Array
    order: str

    @property
    def width(self) -> int:
        return int(self.array.shape[1])

    @property
    def height(self) -> int:
        return len(self.array)

    @property
    def has_alpha(self) -> bool:
        return self.order.endswith("A")

    @property
    def planes(self) -> tuple[Array, ...]:
        return (self.array,)

    def copy(self) -> RgbImage:
        return RgbImage(self.array.copy(), self.order)


def words(pixels: Array) -> Array:
    """View pixels of four bytes as one number each."""
    return pixels.view("<u4")[..., 0]


def has_packed_rows(image: Array) -> bool:
    channels = image.shape[2]
    return bool(image.strides[1] == channels and (channels == 1 or image.strides[2] == 1))


def check_color(color: Sequence[int]) -> Array:
    """Return a colour as an RGBA image of one pixel. Raises InvalidArgumentError."""
    expected = "a colour is (r, g, b) or (r, g, b, a), in integers from 0 to 255"
    values = integers(color, (3, 4), expected)
    if min(values) < 0 or max(values) > 255:
        raise InvalidArgumentError(f"{expected}, not {values}")
    return np.array([[(*values, 255)[:4]]], np.uint8)


def check_fraction(value: object, name: str) -> float:
    """Raises InvalidArgumentError unless `value` is a number from 0 to 1."""
    if not isinstance(value, (float, Real)) or not 0 <= float(value) <= 1:
        raise InvalidArgumentError(f"{name} is a number from 0 to 1, not {value!r}")
    return float(value)


def check_image(image: object, order: str | None) -> tuple[Array, str]:
    """Return (height, width, channels) bytes and their order. Raises InvalidArgumentError."""
    array, own_order = _as_array(image)
    if array.dtype != np.uint8:
        raise InvalidArgumentError(
            f"an image holds uint8, not {array.dtype}: scale it to 0..255, then .astype('uint8')"
        )
    shape = array.shape
    if array.ndim == 2:
        array = array[..., None]
    if array.ndim != 3 or array.shape[2] not in _ORDER_BY_CHANNELS:
        raise InvalidArgumentError(
            f"an image has the shape (height, width) or (height, width, 1, 3 or 4), not {shape}"
        )
    if order is None:
        return array, own_order or _ORDER_BY_CHANNELS[array.shape[2]]
    known = _ORDER_BY_NAME.get(order.upper()) if isinstance(order, str) else None
    if known is None:
        raise InvalidArgumentError(f"order is one of {', '.join(_ORDER_BY_NAME)}, not {order!r}")
    if len(known) != array.shape[2]:
        raise InvalidArgumentError(f"order={order!r} does not fit an image of shape {shape}")
    return array, known


def _as_array(image: Any) -> tuple[Array, str | None]:
    if isinstance(image, np.ndarray):
        return np.asarray(image), None
    try:
        if hasattr(image, "getbands"):
            return _from_pillow(image)
        array = np.asarray(image)
    except (OSError, ValueError) as error:
        raise InvalidArgumentError(f"cannot read the image: {error}") from error
    if array.ndim == 0:
        raise InvalidArgumentError(
            f"an image is a numpy array, a YuvImage, a PyAV frame or a Pillow image,"
            f" not {type(image).__name__}"
        )
    return array, None


def _from_pillow(image: Any) -> tuple[Array, str]:
    image.load()  # numpy would hide the error of a truncated file
    if image.mode.startswith("I;16"):  # convert() would clip these, not scale them
        return (np.asarray(image) >> 8).astype(np.uint8), GREY
    if image.mode == "La":  # its one conversion
        image = image.convert("LA")
    if image.mode in ("LA", "PA", "P", "RGBa") or "transparency" in image.info:
        image = image.convert("RGBA")
    elif image.mode not in _ORDER_BY_NAME:
        image = image.convert("RGB")
    return np.asarray(image), image.mode
