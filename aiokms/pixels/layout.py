"""Where the planes of a picture lie in one buffer."""

from __future__ import annotations

import math
from collections.abc import Sequence

from aiokms.errors import InvalidArgumentError
from aiokms.pixels.catalog import Spec
from aiokms.pixels.format import Format, spec_of
from aiokms.pixels.rect import check_size, integers


def dumb_geometry(format: str | int, width: int, height: int) -> tuple[int, int, int]:
    """The (width, height, bits per pixel) of a dumb buffer that holds all the planes.

    Raises InvalidArgumentError for an unknown layout, or a size that the format cannot have.
    """
    spec, width, height = _check(Format.parse(format), width, height)
    first = spec.planes[0]
    columns = first.shape(width, height)[1]
    size = sum(math.prod(plane.shape(width, height)) * plane.sample_size for plane in spec.planes)
    return columns, -(-size // (columns * first.sample_size)), 8 * first.sample_size


def plane_layout(
    format: str | int, width: int, height: int, pitch: int
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The (pitches, offsets) of the planes, given the pitch of the dumb buffer.

    Raises InvalidArgumentError as `dumb_geometry` does, and for a pitch shorter than a row.
    """
    format = Format.parse(format)
    spec, width, height = _check(format, width, height)
    pitches, offsets, end = [], [], 0
    first = spec.planes[0]
    for plane in spec.planes:
        pitches.append(
            pitch * plane.sample_size * first.x_step // (first.sample_size * plane.x_step)
        )
        offsets.append(end)
        end += pitches[-1] * (height // plane.y_step)
    check_layout(format, width, height, pitches, offsets, end)
    return tuple(pitches), tuple(offsets)


def check_layout(
    format: Format,
    width: int,
    height: int,
    pitches: Sequence[int],
    offsets: Sequence[int],
    size: int,
) -> list[tuple[int, int]]:
    """Return each plane's (pitch, offset). Entries past the format's planes are ignored.

    Raises InvalidArgumentError unless every plane lies within `size` bytes.
    """
    spec, width, height = _check(format, width, height)
    count = len(spec.planes)
    lengths = tuple(range(count, 5))
    pitches = integers(pitches, lengths, f"{format} needs a sequence of {count} integer pitches")
    offsets = integers(offsets, lengths, f"{format} needs a sequence of {count} integer offsets")
    for index, plane in enumerate(spec.planes):
        pitch, offset = pitches[index], offsets[index]
        what = f"plane {index} of a {width}x{height} {format} picture"
        row = plane.shape(width, height)[1] * plane.sample_size
        if pitch < row:
            raise InvalidArgumentError(f"{what} needs a pitch of at least {row}, not {pitch}")
        end = offset + pitch * (height // plane.y_step - 1) + row
        if offset < 0 or end > size:
            raise InvalidArgumentError(f"{what} spans bytes {offset} to {end} of only {size}")
    return list(zip(pitches[:count], offsets[:count], strict=True))


def _check(format: Format, width: int, height: int) -> tuple[Spec, int, int]:
    spec = spec_of(format)
    width, height = check_size(width, height)
    x_step, y_step = spec.block
    if width % x_step or height % y_step:
        raise InvalidArgumentError(
            f"{format} shares colour between pixels, so it needs an even"
            f" {'width and height' if y_step > 1 else 'width'}, not {width}x{height}"
        )
    return spec, width, height
