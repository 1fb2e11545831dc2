"""Opening a picture with Pillow, as phones and old programs write them. It needs Pillow."""

from __future__ import annotations

import io
import math
import zlib
from contextlib import suppress
from importlib import import_module
from typing import IO

from PIL import Image, JpegImagePlugin, UnidentifiedImageError

from aiokms.errors import InvalidArgumentError

_JPEG_START, _JPEG_SCAN, _JPEG_END = b"\xff\xd8\xff", b"\xff\xda", b"\xff\xd9"
_MOST_JPEG_PIXELS = 256_000_000
_LONGEST_DRAFT = 8000
_PNG_DEPTH = 24  # Where the header has the bits of a sample.
_HEIF_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"msf1")


class UnreadableKindError(InvalidArgumentError):
    """A picture of a known kind that cannot be read here. The message says what to do."""


def open_picture(file: IO[bytes], side: int | None = None) -> Image.Image:
    """As `Image.open`, and raises what that does.

    A JPEG is decoded at the smallest scale that leaves its longer edge `side` pixels. Without
    `side`, it is scaled only if it is too large for Pillow.
    """
    head = file.read(2048)
    file.seek(0)
    if head.startswith(_JPEG_START):
        return _open_jpeg(_with_end_marker(file), side)
    try:
        image = Image.open(file)
    except UnidentifiedImageError:
        if b"<svg" in head and b"<html" not in head.lower():
            raise UnreadableKindError(
                "it is an SVG drawing. Convert it first, such as with"
                " `rsvg-convert -w 1920 -o picture.png FILE`, from Debian's librsvg2-bin"
            ) from None
        if head[4:8] != b"ftyp" or head[8:12] not in _HEIF_BRANDS:
            raise
        _add_heif_to_pillow()
        image = Image.open(file)
    if image.format == "PNG" and image.mode == "L" and "transparency" in image.info:
        # Pillow stretches greys of 2 and 4 bits to 8, but not the one that is transparent.
        white = (1 << head[_PNG_DEPTH]) - 1
        if image.info["transparency"] <= white:
            image.info["transparency"] *= 255 // white
    return image


def _add_heif_to_pillow() -> None:
    for name in "pillow_heif", "pi_heif":
        with suppress(ImportError):
            import_module(name).register_heif_opener()
            return
    raise UnreadableKindError(
        "it is a HEIC picture, which needs pillow-heif or pi-heif:"
        " install aiokms with its 'heic' extra, aiokms[heic]"
    )


def _open_jpeg(file: IO[bytes], side: int | None) -> Image.Image:
    # Image.open would refuse a phone's 200 megapixels before a smaller scale can be asked for.
    image = JpegImagePlugin.JpegImageFile(file)
    pixels = image.width * image.height
    if pixels > _MOST_JPEG_PIXELS:
        raise Image.DecompressionBombError(f"a JPEG of {image.width}x{image.height} is too large")
    if side is not None or pixels > 2 * (Image.MAX_IMAGE_PIXELS or math.inf):
        scale = min(side or _LONGEST_DRAFT, _LONGEST_DRAFT) / max(image.size)
        image.draft(None, (math.ceil(image.width * scale), math.ceil(image.height * scale)))
    return image


def _with_end_marker(file: IO[bytes]) -> IO[bytes]:
    """Give a JPEG its end marker, if that is all that it lacks."""
    data = file.read()
    file.seek(0)
    if data.rfind(_JPEG_END) > data.rfind(_JPEG_SCAN):
        return file
    data = data.removesuffix(b"\xff")
    # Given the marker, a decoder makes up any picture data that is missing. It has needed none if
    # bytes put before the marker change nothing.
    whole, padded = data + _JPEG_END, data + b"\x5a" * 1024 + _JPEG_END
    with suppress(OSError, SyntaxError):
        if _checksum(whole) == _checksum(padded):
            return io.BytesIO(whole)
    return file


def _checksum(jpeg: bytes) -> int:
    with _open_jpeg(io.BytesIO(jpeg), _LONGEST_DRAFT // 4) as image:
        return zlib.crc32(image.tobytes())
