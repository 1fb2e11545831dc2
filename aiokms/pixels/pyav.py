"""PyAV's `VideoFrame` as an image. It is known by its attributes, so PyAV is never imported."""

from __future__ import annotations

import re
from typing import Any, Protocol

import numpy as np

from aiokms.errors import InvalidArgumentError
from aiokms.pixels.catalog import SPECS, PlaneSpec
from aiokms.pixels.encoding import Encoding
from aiokms.pixels.source import GREY, Array, RgbImage
from aiokms.pixels.video import YuvImage


class VideoFrame(Protocol):
    @property
    def planes(self) -> Any: ...

    def to_ndarray(self) -> Any: ...


class _TenBitImage(YuvImage):
    """Planar video in the low bits of 16, as software decoders give it."""

    @property
    def depth(self) -> int:
        return 10


class _TwelveBitImage(YuvImage):
    @property
    def depth(self) -> int:
        return 12


_PLANAR = re.compile(r"yuvj?(420|422|444)p(|10le|12le)")
_CLASSES = {"": YuvImage, "10le": _TenBitImage, "12le": _TwelveBitImage}
_YUV_FORMATS = {
    **{name.lower(): name for name in ("NV12", "NV21", "NV16", "NV24", "NV42")},
    **{f"{name.lower()}422": name for name in ("YUYV", "YVYU", "UYVY")},
    **{f"{name.lower()}le": name for name in ("P010", "P012", "P016", "P210")},
}
_RGB_ORDERS = {
    "rgb24": "RGB",
    "bgr24": "BGR",
    "rgba": "RGBA",
    "bgra": "BGRA",
    "rgb0": "RGBX",
    "bgr0": "BGRX",
    "gray": GREY,
}
# FFmpeg's AVColorSpace. An untagged frame is BT.601, as it is to FFmpeg.
_ENCODINGS: dict[int, Encoding] = {1: "bt709", 7: "bt709", 9: "bt2020", 10: "bt2020"}
_FULL_RANGE = 2  # of AVColorRange


def is_video_frame(image: object) -> bool:
    return hasattr(image, "reformat") and hasattr(image, "planes")


def from_video_frame(frame: Any) -> RgbImage | YuvImage:
    """View the frame's memory. One in a rare format is first converted by PyAV.

    Raises InvalidArgumentError for a frame that cannot be read.
    """
    try:
        return _view_frame(frame) or RgbImage(frame.to_ndarray(format="rgba"), "RGBA")
    except Exception as error:  # FFmpeg's errors share no base class that we could name
        raise InvalidArgumentError(f"cannot read the video frame: {error}") from error


def _view_frame(frame: Any) -> RgbImage | YuvImage | None:
    name = frame.format.name
    if any(plane.line_size < 0 for plane in frame.planes):
        # The buffer of a flipped plane starts at its last row in memory, so it cannot be viewed.
        return _view_frame(frame.reformat(format="bgra" if name == "rgba" else "rgba"))
    if name in _RGB_ORDERS:
        order = _RGB_ORDERS[name]
        return RgbImage(_view_plane(frame, 0, PlaneSpec(1, len(order))), order)
    if planar := _PLANAR.fullmatch(name):
        format, image_class = f"YUV{planar[1]}", _CLASSES[planar[2]]
        specs = [s._replace(item_size=2 if planar[2] else 1) for s in SPECS[format].planes]
    elif name in _YUV_FORMATS:
        format, image_class = _YUV_FORMATS[name], YuvImage
        specs = list(SPECS[format].planes)
    else:
        return None
    planes = (_view_plane(frame, index, spec) for index, spec in enumerate(specs))
    return image_class(
        format,
        [plane[..., 0] if plane.shape[2] == 1 else plane for plane in planes],
        encoding=_ENCODINGS.get(getattr(frame, "colorspace", 0), "bt601"),
        full_range=name.startswith("yuvj") or getattr(frame, "color_range", 0) == _FULL_RANGE,
    )


def _view_plane(frame: Any, index: int, spec: PlaneSpec) -> Array:
    plane = frame.planes[index]
    shape = *spec.shape(frame.width, frame.height), spec.channels
    strides = plane.line_size, spec.sample_size, spec.item_size
    return np.ndarray(shape, f"<u{spec.item_size}", np.frombuffer(plane, np.uint8), 0, strides)
