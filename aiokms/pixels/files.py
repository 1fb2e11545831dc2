"""Image files. Writing PNG needs nothing; reading needs Pillow."""

from __future__ import annotations

import io
import os
import struct
import zlib

import numpy as np

from aiokms.errors import InvalidArgumentError, missing_extra
from aiokms.pixels.source import Array, Image, check_image
from aiokms.pixels.surface import Surface

_PNG_COLOR_TYPES = {1: 0, 3: 2, 4: 6}


def write_png(path: str | os.PathLike[str], rgb: Image) -> None:
    """Save an RGB, RGBA or grey image.

    Raises InvalidArgumentError for a wrong image, before the file is touched, and OSError.
    """
    array, order = check_image(rgb, None)
    if order == "RGBX":
        array = array[..., :3]
    height, width, channels = array.shape
    if not array.size:
        raise InvalidArgumentError(f"a PNG is at least 1x1, not {width}x{height}")
    # Filter 2 stores each row as its difference from the one above, which suits gradients.
    rows = np.full((height, 1 + width * channels), 2, np.uint8)
    flat = array.reshape(height, -1)
    rows[0, 1:] = flat[0]
    np.subtract(flat[1:], flat[:-1], out=rows[1:, 1:])
    header = struct.pack(">IIBBxxx", width, height, 8, _PNG_COLOR_TYPES[channels])
    chunks = _chunk(b"IHDR", header), _chunk(b"IDAT", zlib.compress(rows.data)), _chunk(b"IEND")
    with open(path, "wb") as file:
        file.writelines((b"\x89PNG\r\n\x1a\n", *chunks))


def read_image(path: str | os.PathLike[str]) -> Array:
    """Load an image file as a (height, width, 3) uint8 RGB array. Alpha is dropped.

    HEIC needs the `heic` extra. A JPEG that Pillow finds too large comes at half its size.
    Raises UnsupportedError without Pillow, OSError if the file cannot be opened, and
    InvalidArgumentError if it holds no readable image.
    """
    try:
        from PIL import Image as pillow

        from aiokms.pixels.opening import open_picture
    except ImportError as error:
        raise missing_extra("images", "Pillow", "reading an image file") from error
    with open(path, "rb") as file:
        try:
            image = open_picture(file if file.seekable() else io.BytesIO(file.read()))
            image.load()
        except (OSError, ValueError, SyntaxError, EOFError, pillow.DecompressionBombError) as error:
            raise InvalidArgumentError(f"{path} is not a readable image: {error}") from error
        surface = Surface.allocate("BGR888", *image.size)  # R, G, B in memory
        surface.blit(image)
    return surface.pixels


def _chunk(kind: bytes, data: bytes = b"") -> bytes:
    return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
