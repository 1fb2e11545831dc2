"""What showing a layer takes: placing it, filling its buffer with video, and drawing it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np

from aiokms.errors import InvalidArgumentError, UnsupportedError
from aiokms.pixels.catalog import SPECS
from aiokms.pixels.composition import Layer
from aiokms.pixels.decode import samples_of
from aiokms.pixels.format import Format
from aiokms.pixels.painter import Painter
from aiokms.pixels.readers import (
    BufferReader,
    Cropped,
    Flipped,
    Mirrored,
    Reader,
    RgbReader,
    YuvReader,
    narrow,
    turned,
)
from aiokms.pixels.rect import (
    Rect,
    bands,
    check_rect,
    check_size,
    clip_rect,
    intersect,
    quarter_turns,
)
from aiokms.pixels.source import Array, RgbImage
from aiokms.pixels.surface import Surface
from aiokms.pixels.video import YuvImage

Fit: TypeAlias = Literal["contain", "cover", "stretch", "none"]

_ORDERS = {"XRGB8888": "BGRX", "ARGB8888": "BGRA"}


def fit(image_size: Sequence[int], area_size: Sequence[int], how: Fit) -> tuple[Rect, Rect]:
    """The (source, destination) that centre an image in an area. Neither leaves its picture.

    Raises InvalidArgumentError for an unknown way to fit, or an empty size.
    """
    image, area = check_size(*image_size), check_size(*area_size)
    if how == "contain":
        source, destination = image, _largest_within(area, shape=image)
    elif how == "cover":
        source, destination = _largest_within(image, shape=area), area
    elif how == "stretch":
        source, destination = image, area
    elif how == "none":
        source = destination = min(image[0], area[0]), min(image[1], area[1])
    else:
        raise InvalidArgumentError(f"fit is 'contain', 'cover', 'stretch' or 'none', not {how!r}")
    return _centred(source, image), _centred(destination, area)


def _largest_within(size: tuple[int, int], shape: tuple[int, int]) -> tuple[int, int]:
    scale = min(size[0] / shape[0], size[1] / shape[1])
    return max(1, round(shape[0] * scale)), max(1, round(shape[1] * scale))


def _centred(size: tuple[int, int], within: tuple[int, int]) -> Rect:
    return (within[0] - size[0]) // 2, (within[1] - size[1]) // 2, *size


def draw(target: Surface, layer: Layer, clip: Sequence[int] | None = None) -> None:
    """Lay a layer, whose memory is not the target's, over the part `clip` of an RGB surface.

    Drawing in several clips gives exactly the pixels of drawing once. Scaling is bilinear.
    Raises InvalidArgumentError for a wrong clip, UnsupportedError for a format without colours.
    """
    target.check_drawable("draw")
    picture = layer_reader(layer)
    area = clip_rect(clip, target.width, target.height)
    destination = check_rect(layer.destination)
    area = area and intersect(destination, area)
    if area is None or not (picture.width and picture.height):
        return
    blend = layer.blend if layer.surface.format.has_alpha else "none"
    Painter(target.format, target.pixels, destination, area).blend(picture, blend, layer.alpha)


def layer_reader(layer: Layer) -> Reader:
    surface = layer.surface
    spec = SPECS[surface.format]
    reader: Reader
    if spec.yuv:
        reader = YuvReader(
            YuvImage(
                surface.format, surface.planes, encoding=layer.encoding, full_range=layer.full_range
            )
        )
    elif surface.is_ordinary and surface.format in _ORDERS:
        reader = RgbReader(RgbImage(surface.pixels, _ORDERS[surface.format]))
    elif spec.fields or spec.grey_bits:
        reader = BufferReader(surface.format, surface.planes, surface.width, surface.height)
    else:
        raise UnsupportedError(f"aiokms cannot convert {surface.format} to RGB")
    reader = Cropped(reader, check_rect(layer.source))
    reader = Mirrored(reader) if layer.reflect_x else reader
    reader = Flipped(reader) if layer.reflect_y else reader
    return turned(reader, quarter_turns(layer.rotation))


def yuv_formats_for(image: YuvImage) -> list[Format]:
    """The formats with the image's chroma resolution, the most alike first."""
    own, item_size = SPECS[image.format], image.planes[0].itemsize
    names = [name for name, spec in SPECS.items() if spec.yuv and spec.block == own.block]
    names.sort(
        key=lambda name: (SPECS[name].planes[0].item_size != item_size, name != image.format)
    )
    return [Format(name) for name in names]


def write_yuv(target: Surface, image: YuvImage) -> None:
    """Store video at the top left of a surface in any YUV format, and repeat its edge once.

    The encoding and the range stay as they are. Raises InvalidArgumentError unless the surface
    is YUV, and at least as large as the image.
    """
    new, old = SPECS[target.format], SPECS[image.format]
    if not new.yuv or target.width < image.width or target.height < image.height:
        raise InvalidArgumentError(f"{target} cannot hold {image}")
    if not (image.width and image.height):
        return
    width, height = min(target.width, image.width + 1), min(target.height, image.height + 1)
    depth = 8 * target.pixels.itemsize
    for names, spec, plane in zip(new.yuv.split(), new.planes, target.planes, strict=True):
        rows, columns = spec.shape(width + -width % new.block[0], height)
        for strip in bands(rows, columns):
            out = plane[:rows][strip, :columns]
            # Display memory wants whole rows, so interleaved samples meet in a copy first.
            staged = out if len(names) == 1 else np.empty_like(out)
            for name in set(names):
                steps = ((1, 1), (1, 1)) if name == "Y" else (new.block, old.block)
                part = samples_of(names, [staged], name)
                samples = _resample(
                    samples_of(old.yuv, image.planes, name), strip.start, part, *steps
                )
                part[...] = _to_depth(samples, image.depth, depth)
            if staged is not out:
                out[...] = staged


def _resample(
    samples: Array, top: int, like: Array, new: tuple[int, int], old: tuple[int, int]
) -> Array:
    """The nearest samples to those of `like`, which starts at row `top`, in blocks of `new`."""
    if not samples.shape[1]:  # A packed image one pixel wide has only half of its chroma.
        return np.full(like.shape, 128, np.uint8)
    for axis, start in (0, top), (1, 0):
        stop, steps = start + like.shape[axis], (new[1 - axis], old[1 - axis])
        if steps[0] == steps[1] and stop <= samples.shape[axis]:
            samples = samples[start:stop] if axis == 0 else samples[:, start:stop]
        else:
            nearest = (np.arange(start, stop) * steps[0] // steps[1]).clip(
                0, samples.shape[axis] - 1
            )
            samples = samples[nearest] if axis == 0 else samples[:, nearest]
    return samples


def _to_depth(samples: Array, old: int, new: int) -> Array:
    if new > old:
        return samples.astype(np.uint16) << new - old
    return samples if new == old else narrow(samples, old - new)
