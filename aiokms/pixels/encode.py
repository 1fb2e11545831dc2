"""From 8-bit images to the pixels of any RGB format.

The target may be write-combined memory, where a read costs as much as hundreds of writes. So
all arithmetic happens in temporaries, and the target gets whole pixels, once each.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import as_strided

from aiokms.pixels import ops
from aiokms.pixels.catalog import Spec
from aiokms.pixels.rect import bands
from aiokms.pixels.source import GREY, Array, has_packed_rows, words

# numpy stages unaligned words in a buffer, 8192 at a time. With this few, they stay in the
# first-level cache, and the CPU writes one batch out while it gathers the next.
_UFUNC_BUFFER = 2048


def encode(target: Array, spec: Spec, image: Array, order: str) -> None:
    """Store `image` in `target`, of the same size. Padding gets whatever is quickest."""
    if len(order) == 3 and image.strides[2] == -1:  # such as bgr[..., ::-1]
        image, order = image[..., ::-1], order[::-1]
    made_opaque = order.endswith("X") and "A" in spec.order
    if has_packed_rows(image) and not made_opaque:
        _encode_packed(target, spec, image, order)
        return
    for rows in bands(*image.shape[:2]):
        if has_packed_rows(image):
            band = image[rows].copy()
        else:
            band = _gather(image[rows], range(len(order)))
        if made_opaque:
            words(band)[...] |= np.uint32(0xFF000000)
        _encode_packed(target[rows], spec, band, order)


def encode_color(spec: Spec, color: Array) -> bytes:
    """The bytes of one pixel."""
    return _pack(spec, color, "RGBA").tobytes()


def _encode_packed(target: Array, spec: Spec, image: Array, order: str) -> None:
    bytewise = spec.fields[0].bits == 8
    if bytewise and spec.order.replace("X", "A") == order.replace("X", "A"):
        target[...] = image
    elif ops.convert(target, spec, image, order):
        pass
    elif bytewise and len(spec.fields) == 4:
        _TO_8888[len(order)](words(target), spec, image, order)
    else:
        for rows in bands(*image.shape[:2]):
            target[rows] = _pack(spec, image[rows], order)


def _grey_to_8888(out: Array, spec: Spec, image: Array, order: str) -> None:
    opaque = _opaque_mask(spec)
    spread = ~opaque & np.uint32(0x01010101)
    for rows in bands(*out.shape):
        band = image[rows, :, 0].astype(np.uint32)
        band *= spread
        np.bitwise_or(band, opaque, out=out[rows])


def _three_to_8888(out: Array, spec: Spec, image: Array, order: str) -> None:
    # Read each pixel as a 32-bit word, together with one byte of its neighbour. The choice of
    # neighbour and of byte order puts the colours in place, and the stray byte where alpha goes.
    swapped = order not in spec.order
    reads_left = swapped == (spec.order[3] in "XA")
    dtype, mask = ">u4" if swapped else "<u4", _opaque_mask(spec)
    height, width = out.shape
    # Reading past the outermost pixels could leave the image's memory, so they are read from a
    # padded copy: a row of them if the rows adjoin, else a column.
    outer, rest = (np.s_[:1], np.s_[1:]) if reads_left else (np.s_[-1:], np.s_[:-1])
    edge: tuple[slice, slice]
    inner: tuple[slice, slice]
    if image.flags.c_contiguous and height > 1:
        edge, inner = (outer, np.s_[:]), (rest, np.s_[:])
        source = _overlapping(image, (3 * width - 1) * reads_left, height - 1, width, dtype)
    else:
        edge, inner = (np.s_[:], outer), (np.s_[:], rest)
        shape, strides = (height, width - 1, 4), (image.strides[0], 3, 1)
        source = as_strided(image[..., 2 * reads_left :], shape, strides).view(dtype)[..., 0]
    padded = np.frombuffer(b"\0" + image[edge].tobytes() + b"\0", np.uint8)
    rows, columns = out[edge].shape
    out[edge] = _overlapping(padded, 1 - reads_left, rows, columns, dtype) | mask
    if "A" not in spec.order:
        out[inner] = source  # The stray byte lands in padding, so it can stay.
        return
    usual = np.setbufsize(_UFUNC_BUFFER)  # a setting of this thread alone
    try:
        np.bitwise_or(source, mask, out=out[inner])
    finally:
        np.setbufsize(usual)


def _overlapping(data: Array, start: int, height: int, width: int, dtype: str) -> Array:
    """A word at every third byte. numpy refuses such a view if it would leave `data`."""
    return np.ndarray((height, width), dtype, data, start, (3 * width, 3))


def _four_to_8888(out: Array, spec: Spec, image: Array, order: str) -> None:
    # Reading in the other byte order swaps red with blue, and takes alpha to the low byte.
    swapped = order[:3] not in spec.order
    source = image.view(">u4" if swapped else "<u4")[..., 0]
    if swapped == (spec.order[0] in "XA"):
        out[...] = source
        return
    left = 24 if swapped else 8
    for rows in bands(*out.shape):
        band = source[rows].astype(np.uint32)
        high = band << left
        band >>= 32 - left
        np.bitwise_or(band, high, out=out[rows])


_TO_8888 = {1: _grey_to_8888, 3: _three_to_8888, 4: _four_to_8888}


def _pack(spec: Spec, image: Array, order: str) -> Array:
    """The general way, a channel at a time, into a new array shaped like the format's view."""
    plane = spec.planes[0]
    dtype = f"<u{plane.item_size}"
    indices = [_index(order, field.channel) for field in spec.fields]
    if plane.channels > 1:
        result = _gather(image, indices)
        if plane.item_size == 2:
            result = result.astype(dtype)
            result *= 257
        return result
    result = np.zeros(image.shape[:2], dtype)
    for index, (_, shift, bits) in zip(indices, spec.fields, strict=True):
        if index is None:
            result |= ((1 << bits) - 1) << shift
            continue
        value = image[..., index].astype(dtype)
        if bits > 8:
            value *= 257  # repeats the top bits below, so that white stays white
        value >>= (16 if bits > 8 else 8) - bits
        value <<= shift
        result |= value
    return result


def _gather(image: Array, indices: Sequence[int | None]) -> Array:
    """Pick channels, None being 255. numpy is slow along a short last axis, hence the loop."""
    result = np.empty((*image.shape[:2], len(indices)), np.uint8)
    for position, index in enumerate(indices):
        result[..., position] = 255 if index is None else image[..., index]
    return result


def _index(order: str, channel: str) -> int | None:
    if channel in "XA":
        return 3 if len(order) == 4 else None
    return 0 if order == GREY else order.index(channel)


def _opaque_mask(spec: Spec) -> np.uint32:
    return np.uint32(0xFF if spec.order[0] in "XA" else 0xFF000000)
