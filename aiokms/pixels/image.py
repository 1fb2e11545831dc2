"""Every kind of image that users may give, brought down to two."""

from __future__ import annotations

from typing import TypeAlias

from aiokms.errors import InvalidArgumentError
from aiokms.pixels.pyav import VideoFrame, from_video_frame, is_video_frame
from aiokms.pixels.source import Image as StillImage
from aiokms.pixels.source import RgbImage, check_image
from aiokms.pixels.video import YuvImage

Image: TypeAlias = StillImage | YuvImage | VideoFrame | RgbImage


def parse_image(image: Image, order: str | None = None) -> RgbImage | YuvImage:
    """Check an image, and view its memory where that is possible. Raises InvalidArgumentError."""
    if is_video_frame(image):
        image = from_video_frame(image)
    if not isinstance(image, (RgbImage, YuvImage)):
        return RgbImage(*check_image(image, order))
    if order is not None:
        raise InvalidArgumentError(f"order={order!r} is for arrays: video knows its own format")
    return image


def snapshot(image: Image, order: str | None = None) -> RgbImage | YuvImage:
    """Like `parse_image`, in memory of its own, so that the caller may reuse the image."""
    return parse_image(image, order).copy()
