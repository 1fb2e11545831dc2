"""Properties as a compositor leaves them, for `VirtualCard(hdr=True).take_master`."""

import struct

import numpy as np


def lut(red, green, blue, size=256):
    """A straight table that ends at these shares of full scale."""
    rows = np.linspace(0, 0xFFFF, size)[:, None] * (red, green, blue, 0)
    return np.rint(rows).astype(np.uint16).tobytes()


def ctm(*entries):
    return struct.pack("=9Q", *((each < 0) << 63 | round(abs(each) * 2**32) for each in entries))


NIGHT_LIGHT = lut(1, 0.7, 0.4)
LEFTOVERS = {
    "GAMMA_LUT": NIGHT_LIGHT,
    "DEGAMMA_LUT": lut(0.5, 0.5, 0.5),
    "CTM": ctm(0, 0, 1, 0, 1, 0, 1, 0, 0),
    "Colorspace": "BT2020_RGB",
    "HDR_OUTPUT_METADATA": struct.pack("=I2B26x", 0, 2, 0),  # The transfer function is PQ.
    "max bpc": 12,
    "Broadcast RGB": "Limited 16:235",
    **{f"{side} margin": 32 for side in ("left", "right", "top", "bottom")},
    "VRR_ENABLED": 1,
}
