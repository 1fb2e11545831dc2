"""How Y, U and V stand for red, green and blue."""

from __future__ import annotations

from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from aiokms.errors import InvalidArgumentError

Encoding: TypeAlias = Literal["bt601", "bt709", "bt2020"]

# The shares of red and of blue in luma.
_LUMA_SHARES = {"bt601": (0.299, 0.114), "bt709": (0.2126, 0.0722), "bt2020": (0.2627, 0.0593)}


class Matrix(NamedTuple):
    """Factors for samples on the 8-bit scale, once `black` is taken off Y, and 128 off U and V."""

    black: int
    luma: float
    red_v: float
    green_u: float
    green_v: float
    blue_u: float


def check_encoding(encoding: object, full_range: object) -> None:
    """Raises InvalidArgumentError for an unknown encoding, or a range that is no bool."""
    if not isinstance(encoding, str) or encoding not in _LUMA_SHARES:
        raise InvalidArgumentError(f"encoding is 'bt601', 'bt709' or 'bt2020', not {encoding!r}")
    if not isinstance(full_range, (bool, np.bool_)):
        raise InvalidArgumentError(f"full_range is True or False, not {full_range!r}")


def matrix_of(encoding: Encoding, full_range: bool) -> Matrix:
    red, blue = _LUMA_SHARES[encoding]
    green = 1 - red - blue
    black, luma, chroma = (0, 1.0, 1.0) if full_range else (16, 255 / 219, 255 / 224)
    red_v, blue_u = 2 * (1 - red) * chroma, 2 * (1 - blue) * chroma
    return Matrix(black, luma, red_v, -blue_u * blue / green, -red_v * red / green, blue_u)


DEFAULT_MATRIX = matrix_of("bt601", full_range=False)
