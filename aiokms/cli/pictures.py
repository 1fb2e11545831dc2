"""Picture files as people have them, turned into what a screen should show. It needs Pillow."""

from __future__ import annotations

import io
import itertools
import os
import stat
from collections.abc import Generator, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageSequence, UnidentifiedImageError

from aiokms.errors import InvalidArgumentError, KmsError
from aiokms.pixels.opening import UnreadableKindError, open_picture

_MOST_PIXELS = 128_000_000
_MOST_PIXELS_IN_ALL_FRAMES = 2_000_000_000
_LONGEST_SIDE = 65_535
_MOST_PIPED_BYTES = 256 << 20
# The further frames of other formats are pages, layers, depth maps or thumbnails.
_ANIMATED = ("GIF", "PNG", "WEBP", "AVIF")
_ORIENTATION = 0x0112
_UPRIGHT = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}


class NoPictureError(InvalidArgumentError):
    """The file is something else, rather than a picture that cannot be shown."""


class Still(NamedTuple):
    """A picture, or one frame of an animation: upright, opaque and in sRGB."""

    image: Image.Image
    duration_ns: int | None
    """`None` where nothing follows it."""


class Picture:
    """A file that has been decoded to its end once. Raises `InvalidArgumentError` otherwise.

    It holds no pixels, so a slide show of any length fits in memory.
    """

    def __init__(self, path: str) -> None:
        self._path = path
        self._piped: bytes | None = None
        with self._blaming_the_file():
            status = os.stat(path)
            if not stat.S_ISREG(status.st_mode):  # It can be read only once.
                with open(path, "rb") as file:
                    self._piped = file.read(_MOST_PIPED_BYTES + 1)
                if len(self._piped) > _MOST_PIPED_BYTES:
                    raise self._error(f"it is over {_MOST_PIPED_BYTES >> 20} MiB long")
            if not (status.st_size or self._piped):
                raise self._error("it is empty", NoPictureError)
            if next(self.stills(1)).duration_ns is not None:
                for frame, _ in self._frames(1):
                    frame.load()

    def stills(self, side: int) -> Generator[Still]:
        """Endless for an animation. `side` is the most pixels that will be seen along an edge."""
        with self._blaming_the_file():
            while True:
                for frame, is_animated in self._frames(side):
                    image = _upright(frame, _in_srgb(frame))
                    yield Still(image, _duration_ns(frame) if is_animated else None)
                    if not is_animated:
                        return

    def _frames(self, side: int) -> Iterator[tuple[Image.Image, bool]]:
        with (
            open(self._path, "rb") if self._piped is None else io.BytesIO(self._piped) as file,
            open_picture(file, 2 * side) as image,
        ):
            self._check_size(image, 1)
            count = getattr(image, "n_frames", 1) if image.format in _ANIMATED else 1
            # An animated PNG may begin with a picture for programs that cannot play it.
            first = int(count > 1 and bool(image.info.get("default_image")))
            frames = ImageSequence.Iterator(image) if count > 1 else [image]
            for frame in itertools.islice(frames, first, None):
                self._check_size(frame, count)
                yield frame, count - first > 1

    def _check_size(self, image: Image.Image, frames: int) -> None:
        width, height = image.size
        if width * height > _MOST_PIXELS or max(width, height) > _LONGEST_SIDE:
            raise self._too_large(f"it is too large, at {width}x{height}")
        if width * height * frames > _MOST_PIXELS_IN_ALL_FRAMES:
            raise self._error(f"it is too large, at {frames} frames of {width}x{height}")

    def _too_large(self, reason: str) -> InvalidArgumentError:
        limits = f"{_MOST_PIXELS // 10**6} megapixels, and {_LONGEST_SIDE} along a side"
        return self._error(f"{reason}; the limits are {limits}")

    def _error(
        self, reason: str, kind: type[InvalidArgumentError] = InvalidArgumentError
    ) -> InvalidArgumentError:
        return kind(f"cannot show {self._path!r}: {reason}")

    @contextmanager
    def _blaming_the_file(self) -> Iterator[None]:
        try:
            yield
        except UnreadableKindError as error:
            raise self._error(str(error)) from None
        except KmsError:
            raise
        except Image.DecompressionBombError:
            raise self._too_large("it is too large") from None
        except MemoryError:
            raise self._error("it is too large for this machine's memory") from None
        except UnidentifiedImageError:
            reason = "it is no picture, or of a kind that Pillow cannot read"
            raise self._error(reason, NoPictureError) from None
        except Exception as error:  # A decoder that meets garbage can raise anything.
            reason = getattr(error, "strerror", None) or f"it is damaged ({error})"
            raise self._error(reason) from error


def _duration_ns(frame: Image.Image) -> int:
    milliseconds = frame.info.get("duration") or 0
    return round(1e6 * (milliseconds if milliseconds > 10 else 100))  # As browsers do.


def _upright(source: Image.Image, image: Image.Image) -> Image.Image:
    if source.format == "TIFF":  # Pillow turns these itself.
        return image
    turn = None
    with suppress(Exception):  # Broken EXIF data is no reason to refuse the picture.
        turn = _UPRIGHT.get(source.getexif().get(_ORIENTATION, 1))
    return image if turn is None else image.transpose(turn)


def _in_srgb(source: Image.Image) -> Image.Image:
    """A new RGB image, over black where it is transparent."""
    source.load()
    image = _in_8_bits(source) if source.mode[0] in "IF" else source
    alpha = None
    if image.mode in ("RGBA", "RGBa", "LA", "PA", "P") or "transparency" in image.info:
        is_grey = image.mode in ("1", "L", "LA")
        image = image.convert("RGBA")
        alpha = image.getchannel("A")
        image = image.convert("L" if is_grey else "RGB")
    image = _by_profile(image, source.info.get("icc_profile")) or image.convert("RGB")
    return image if alpha is None else Image.composite(image, Image.new("RGB", image.size), alpha)


def _in_8_bits(image: Image.Image) -> Image.Image:
    """Pillow's own conversion clips at 255, which turns most of such a picture white."""
    values = np.asarray(image)
    if image.mode.startswith("I;16") or (image.mode == "I" and image.format in ("PNG", "PPM")):
        grey = (values >> 8).astype(np.uint8)
    else:  # Nothing says what white is: 1 for floats if that will do, or else the greatest value.
        levels = np.nan_to_num(values.astype(np.float32), posinf=0, neginf=0)
        least, most = min(float(levels.min()), 0), max(float(levels.max()), 1)
        grey = np.rint(levels * (255 / (most - least)) - least * 255 / (most - least)).astype(
            np.uint8
        )
    if "transparency" in image.info:
        grey[values == image.info["transparency"]] = 0
    return Image.fromarray(grey)


def _by_profile(image: Image.Image, profile: bytes | None) -> Image.Image | None:
    """`None` without a usable profile, or where Pillow was built without colour management."""
    if profile:
        with suppress(Exception):
            from PIL import ImageCms

            own, srgb = ImageCms.getOpenProfile(io.BytesIO(profile)), ImageCms.createProfile("sRGB")
            return ImageCms.profileToProfile(image, own, srgb, outputMode="RGB")
    return None
