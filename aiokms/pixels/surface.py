"""A picture in somebody's memory: numpy views of it, and drawing."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from aiokms.errors import InvalidArgumentError, UnsupportedError
from aiokms.pixels import transfer
from aiokms.pixels.catalog import PlaneSpec
from aiokms.pixels.decode import decode, to_8_bits
from aiokms.pixels.encode import encode, encode_color
from aiokms.pixels.encoding import DEFAULT_MATRIX, Encoding, Matrix, check_encoding, matrix_of
from aiokms.pixels.format import Format, spec_of
from aiokms.pixels.image import Image, parse_image
from aiokms.pixels.layout import check_layout, dumb_geometry, plane_layout
from aiokms.pixels.painter import Painter
from aiokms.pixels.readers import Cropped, reader_of
from aiokms.pixels.rect import (
    Rect,
    bands,
    check_source,
    clip_rect,
    grow,
    integers,
    quarter_turns,
    rotate_rect,
    slices,
)
from aiokms.pixels.scratch import aligned_zeros
from aiokms.pixels.source import Array, RgbImage, check_color, check_fraction


class Surface:
    """Views of a picture in any buffer. An mmap cannot be closed while one of them lives.

    Raises InvalidArgumentError if the format's layout is unknown, or the planes do not fit.
    """

    is_ordinary = False
    """Whether its memory is known to be quick to read, as display memory often is not."""

    def __init__(
        self,
        memory: Any,
        format: str | int,
        width: int,
        height: int,
        pitches: Sequence[int],
        offsets: Sequence[int],
    ) -> None:
        self.format = Format.parse(format)
        # Check before the first view: one held by a traceback would keep the mmap open.
        layout = check_layout(self.format, width, height, pitches, offsets, _size_of(memory))
        self._spec = spec_of(self.format)
        self.width, self.height = int(width), int(height)
        self.pitch, start = layout[0]
        everything = np.frombuffer(memory, np.uint8)
        self._rows = everything[start : start + self.pitch * self.height]
        self.planes: tuple[Array, ...] = tuple(
            self._view(everything, plane, pitch, offset)
            for plane, (pitch, offset) in zip(self._spec.planes, layout, strict=True)
        )
        self.pixels: Array = self.planes[0]

    @classmethod
    def allocate(cls, format: str | int, width: int, height: int) -> Surface:
        """A surface of zeros in ordinary memory. Raises InvalidArgumentError."""
        columns, rows, bits = dumb_geometry(format, width, height)
        pitch = columns * bits // 8
        memory = aligned_zeros(pitch * rows)
        surface = cls(memory, format, width, height, *plane_layout(format, width, height, pitch))
        surface.is_ordinary = True
        return surface

    @property
    def memory(self) -> memoryview:
        """The bytes of the first plane, `pitch` to a row, for cairo or pygame to draw in."""
        return self._rows.data

    def fill(self, color: Sequence[int], rect: Sequence[int] | None = None) -> None:
        """Set every pixel, or those in (x, y, width, height), to (r, g, b) or (r, g, b, a).

        Raises InvalidArgumentError for a wrong argument, UnsupportedError unless the format is RGB.
        """
        self.check_drawable("fill")
        pixel = encode_color(self._spec, check_color(color))
        if area := clip_rect(rect, self.width, self.height):
            transfer.fill(self.pixels[slices(area)], pixel)

    def blit(
        self,
        image: Image,
        at: Sequence[int] = (0, 0),
        *,
        order: str | None = None,
        size: Sequence[int] | None = None,
        source: Sequence[int] | None = None,
        blend: bool = False,
        alpha: float = 1.0,
        premultiply: bool = False,
        opacity: float = 1.0,
    ) -> None:
        """Draw an image with its top left corner `at` (x, y), clipped and converted.

        `order` names an array's channels where they are not RGB, RGBA or grey. `source` is the
        (x, y, width, height) of the part to draw, and `size` the (width, height) to scale it to.
        `blend` lays the image over the surface by its straight alpha, and `alpha` fades it.
        `premultiply` instead stores it with alpha scaled by `opacity`, and colours by alpha.

        Raises InvalidArgumentError for a wrong argument, UnsupportedError unless the format is RGB.
        """
        self.check_drawable("blit")
        x, y = integers(at, (2,), "a position is two integers (x, y)")
        alpha, opacity = check_fraction(alpha, "alpha"), check_fraction(opacity, "opacity")
        _check_blending(blend, alpha, premultiply, opacity)
        picture = parse_image(image, order)
        source = check_source(source, picture.width, picture.height)
        destination = x, y, *(source[2:] if size is None else _check_scaled_size(size))
        area = clip_rect(destination, self.width, self.height)
        if area is None or 0 in source[2:]:
            return
        target = self.pixels[slices(area)]
        if any(np.may_share_memory(plane, target) for plane in picture.planes):
            picture = picture.copy()
        blend = blend and picture.has_alpha
        premultiply = premultiply and (picture.has_alpha or opacity != 1)
        as_it_is = not (blend or premultiply) and alpha == 1 and destination[2:] == source[2:]
        if as_it_is and isinstance(picture, RgbImage):  # the usual blit: spare it the strips
            part = source[0] + area[0] - x, source[1] + area[1] - y, area[2], area[3]
            encode(target, self._spec, picture.array[slices(part)], picture.order)
            return
        painter = Painter(self.format, self.pixels, destination, area)
        reader = Cropped(reader_of(picture), source)
        if premultiply:
            painter.copy_premultiplied(reader, picture.has_alpha, opacity)
        elif blend or alpha != 1:
            painter.blend(reader, "coverage" if blend else "none", alpha)
        else:
            painter.copy(reader, picture.has_alpha)

    def copy_from(
        self, source: Surface, rect: Sequence[int] | None = None, *, rotation: int = 0
    ) -> None:
        """Copy `source`, or its part `rect`, turned counter-clockwise by `rotation` degrees.

        In YUV formats, `rect` grows to whole chroma samples. Raises InvalidArgumentError
        unless the turned source has this surface's format and size.
        """
        self._check_writable()
        turns = quarter_turns(rotation)
        size = (self.height, self.width) if turns % 2 else (self.width, self.height)
        if (source.format, source.width, source.height) != (self.format, *size):
            raise InvalidArgumentError(
                f"cannot copy {source} to {self} with a rotation of {rotation}:"
                f" the source must be {size[0]}x{size[1]} {self.format}"
            )
        area = clip_rect(rect, *size)
        if area and not turns and self._spec.fields:  # the usual damage: small, so spare the rest
            index = slices(area)
            self.pixels[index] = source.pixels[index]
            return
        x_step, y_step = max(self._spec.block[0], self._spec.planes[0].x_step), self._spec.block[1]
        if turns and x_step != y_step:
            raise InvalidArgumentError(
                f"{self.format} cannot be rotated: pixels come in pairs or groups"
            )
        if area is None:
            return
        area = grow(area, x_step, y_step)
        turned = rotate_rect(area, *size, rotation)
        for plane, new, old in zip(self._spec.planes, self.planes, source.planes, strict=True):
            transfer.copy(new[_samples(turned, plane)], old[_samples(area, plane)], turns)

    def to_rgb(self, *, encoding: Encoding = "bt601", full_range: bool = False) -> Array:
        """A new (height, width, 3) uint8 array. The arguments say how to read YUV.

        Raises UnsupportedError for a format that is not RGB, YUV or grey.
        """
        check_encoding(encoding, full_range)
        return self._convert(3, matrix_of(encoding, full_range))

    def to_rgba(self) -> Array:
        """Like `to_rgb`, with alpha as it is stored, or 255 where the format has none."""
        return self._convert(4, DEFAULT_MATRIX)

    def check_drawable(self, call: str) -> None:
        """Raises InvalidArgumentError if it is read-only, UnsupportedError unless it is RGB."""
        self._check_writable()
        if not self._spec.fields:
            raise UnsupportedError(
                f"{call} draws in RGB formats, not in {self.format}:"
                " write to .planes, or use a format such as XRGB8888"
            )

    def __repr__(self) -> str:
        return f"<Surface {self.width}x{self.height} {self.format}>"

    def _convert(self, count: int, matrix: Matrix) -> Array:
        result = np.empty((self.height, self.width, count), np.uint8)
        for rows in bands(self.height, self.width):
            band = result[rows]
            area = 0, rows.start, self.width, len(band)
            channels = decode(self.format, self.planes, area, matrix)
            for index in range(count):
                band[..., index] = to_8_bits(channels[index]) if index < len(channels) else 255
        return result

    def _view(self, memory: Array, plane: PlaneSpec, pitch: int, offset: int) -> Array:
        shape = *plane.shape(self.width, self.height), plane.channels
        strides = pitch, plane.sample_size, plane.item_size
        axes = 3 if plane.channels > 1 else 2
        return np.ndarray(shape[:axes], f"<u{plane.item_size}", memory, offset, strides[:axes])

    def _check_writable(self) -> None:
        if not self.pixels.flags.writeable:
            raise InvalidArgumentError(f"the memory of {self} is read-only")


def _check_blending(blend: object, alpha: float, premultiply: bool, opacity: float) -> None:
    if not isinstance(blend, (int, np.bool_)):
        raise InvalidArgumentError(f"blend is True or False, not {blend!r}")
    if opacity != 1 and not premultiply:
        raise InvalidArgumentError("opacity needs premultiply=True; alpha fades an image")
    if premultiply and (blend or alpha != 1):
        raise InvalidArgumentError("premultiply stores an image, so it takes no blend or alpha")


def _check_scaled_size(size: Sequence[int]) -> tuple[int, int]:
    width, height = integers(size, (2,), "size is two integers (width, height)")
    if width < 0 or height < 0:
        raise InvalidArgumentError(f"the size {(width, height)} has a negative width or height")
    return width, height


def _size_of(memory: Any) -> int:
    try:
        with memoryview(memory) as view:
            if view.c_contiguous:
                return view.nbytes
    except (TypeError, ValueError) as error:
        raise InvalidArgumentError(f"a surface needs a buffer: {error}") from None
    raise InvalidArgumentError("a surface needs a contiguous buffer")


def _samples(rect: Rect, plane: PlaneSpec) -> tuple[slice, slice]:
    x, y, w, h = rect
    return slices((x // plane.x_step, y // plane.y_step, w // plane.x_step, h // plane.y_step))
