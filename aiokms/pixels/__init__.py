"""Pixel formats, pitch-aware numpy views and conversion. Nothing here knows a device."""

from aiokms.pixels.composition import Layer, compose
from aiokms.pixels.encoding import Encoding
from aiokms.pixels.files import read_image, write_png
from aiokms.pixels.format import Format
from aiokms.pixels.image import Image, parse_image, snapshot
from aiokms.pixels.layers import Fit, draw, fit, write_yuv, yuv_formats_for
from aiokms.pixels.layout import dumb_geometry, plane_layout
from aiokms.pixels.rect import Rect, clip_rect, rotate_rect
from aiokms.pixels.source import RgbImage
from aiokms.pixels.surface import Surface
from aiokms.pixels.video import YuvImage

__all__ = [
    "Encoding",
    "Fit",
    "Format",
    "Image",
    "Layer",
    "Rect",
    "RgbImage",
    "Surface",
    "YuvImage",
    "clip_rect",
    "compose",
    "draw",
    "dumb_geometry",
    "fit",
    "parse_image",
    "plane_layout",
    "read_image",
    "rotate_rect",
    "snapshot",
    "write_png",
    "write_yuv",
    "yuv_formats_for",
]
