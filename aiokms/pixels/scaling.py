"""Bilinear scaling, built from one step that stretches a picture downwards."""

from __future__ import annotations

from aiokms.pixels import ops, rect
from aiokms.pixels.readers import Reader, Transposed
from aiokms.pixels.scratch import scratch
from aiokms.pixels.source import Array

# A step in 16.16 fixed point is rounded. Positions start afresh after this many rows, so that
# the error stays under a thirtieth of a pixel.
_RUN = 4096
_SIMD_PIXELS = 8
_HALF = 1 << 15
# An exact average rounds every tie up, and a chain of them would brighten the picture.
_TILT = 1 << 8


def scaled(reader: Reader, width: int, height: int) -> Reader:
    """Scale to any size. In shrinking, every pixel of the source counts, so nothing aliases."""
    # Scaling across costs more, so it is done where the picture has fewer rows.
    if height < reader.height:
        reader = _to_height(reader, height)
    if width != reader.width:
        reader = Transposed(_to_height(Transposed(reader), width))
    return _to_height(reader, height)


def _to_height(reader: Reader, height: int) -> Reader:
    """Enlarge to `height` times a power of two, and then average pairs of rows."""
    rows = height
    while rows < reader.height:
        rows *= 2
    if rows != reader.height:
        reader = _Stretched(reader, rows, reader.height)
    if rows > 2 * height:
        while reader.height > 2 * height:
            reader = _halved(reader)
        reader = _softened(reader)
    return reader if reader.height == height else _halved(reader)


def _halved(reader: Reader) -> Reader:
    return _Stretched(reader, reader.height // 2, reader.height, -_TILT)


def _softened(reader: Reader) -> Reader:
    """Weigh neighbours 1, 2, 1. Averages of pairs alone let fine stripes through as moiré."""
    rows = reader.height
    between = _Stretched(reader, rows + 1, rows + 1, _TILT - _HALF)
    return _Stretched(between, rows, rows, _HALF - _TILT)


class _Stretched(Reader):
    """Each row is a mix of the two that lie around its centre.

    The rows cover `span` rows of the source, from `shift` on, which is in 16.16 fixed point.
    """

    def __init__(self, inner: Reader, height: int, span: int, shift: int = 0) -> None:
        super().__init__(inner.width, height, inner)
        self._inner, self._span, self._shift = inner, span, shift
        self._step = ((span << 16) + height // 2) // height

    def read_into(self, out: Array, x: int, y: int) -> None:
        # Halving reads twice what it gives, and a chain of halvings must not outgrow a strip.
        most = max(1, (2 * rect.STRIP_PIXELS // out.shape[1] << 16) // max(self._step, 1 << 16))
        done = 0
        while done < len(out):
            count = min(most, _RUN - (y + done) % _RUN)
            self._read_run(out[done : done + count], x, y + done)
            done += count

    def read(self, x: int, y: int, width: int, height: int) -> Array:
        # Between two transpositions rows are short, and a ragged end costs more than the rest.
        wide = min(width + -width % _SIMD_PIXELS, self.width)
        left = min(x, self.width - wide)
        return super().read(left, y, wide, height)[:, x - left : x - left + width]

    def _read_run(self, out: Array, x: int, y: int) -> None:
        height, width = out.shape[:2]
        start = self._position(y)
        top, bottom = start >> 16, (start + (height - 1) * self._step >> 16) + 2
        ops.stretch(out, self._rows(x, width, top, bottom), start & 0xFFFF, self._step)

    def _position(self, row: int) -> int:
        """Where the centre of a row lies among the centres of the source's, in 16.16."""
        anchor = row - row % _RUN
        centre = ((2 * anchor + 1) * self._span << 15) // self.height
        return centre - _HALF + self._shift + (row - anchor) * self._step

    def _rows(self, x: int, width: int, top: int, bottom: int) -> Array:
        """The source's rows, with its first and its last repeated beyond its edges."""
        if top >= 0 and bottom <= self._inner.height:
            return self._inner.read(x, top, width, bottom - top)
        rows = scratch(self._inner.depth, bottom - top, width)
        first, end = max(top, 0) - top, min(bottom, self._inner.height) - top
        self._inner.read_into(rows[first:end], x, top + first)
        rows[:first], rows[end:] = rows[first], rows[end - 1]
        return rows
