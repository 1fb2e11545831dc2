"""The colour stages of a CRTC: DEGAMMA_LUT, then CTM, then GAMMA_LUT."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

_SIGN = np.uint64(1 << 63)


class ColorStages(NamedTuple):
    """The contents of each property's blob. Empty where none is set."""

    degamma: bytes = b""
    matrix: bytes = b""
    gamma: bytes = b""

    def apply(self, picture: Any) -> Any:
        """Return an 8-bit RGB picture as it is after all three stages."""
        levels = _look_up(picture / 255, self.degamma)
        if self.matrix:
            # Each entry is a sign bit and a 31.32 fixed-point magnitude.
            raw = np.frombuffer(self.matrix, np.uint64).reshape(3, 3)
            matrix = np.where(raw & _SIGN, -1, 1) * ((raw & ~_SIGN) / 2**32)
            levels = np.clip(levels @ matrix.T, 0, 1)
        return np.rint(_look_up(levels, self.gamma) * 255).astype(np.uint8)


def table_of(blob: bytes) -> Any:
    """Return the rows of 16-bit (r, g, b) in a LUT's blob."""
    return np.frombuffer(blob, np.uint16).reshape(-1, 4)[:, :3]


def _look_up(levels: Any, blob: bytes) -> Any:
    if not blob:
        return levels
    table = table_of(blob) / 0xFFFF
    steps = np.linspace(0, 1, len(table))
    return np.stack([np.interp(levels[..., at], steps, table[:, at]) for at in range(3)], axis=-1)
