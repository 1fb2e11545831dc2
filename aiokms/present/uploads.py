"""The framebuffers from which planes show our copies of images."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Set
from typing import NamedTuple

import numpy as np

from ..kms.file import DrmFile
from ..kms.framebuffer import Framebuffer, create_framebuffer, surface_of
from ..pixels import Format, Layer, Rect, YuvImage, draw, rotate_rect, write_yuv
from ..pixels.rect import slices
from .content import Content, is_yuv

Shape = tuple[int, int, Format]


class Recipe(NamedTuple):
    """What a framebuffer is to hold: a part of a content, turned, at its top left."""

    serial: int
    part: Rect
    rotation: int
    shape: Shape


class Uploads:
    def __init__(self, file: DrmFile) -> None:
        self._file = file
        self._recipes: dict[Framebuffer, Recipe] = {}
        self._unfilled: set[Framebuffer] = set()
        self._shapes: dict[int, Shape] = {}
        """What each layer had last. Spare buffers of these shapes are kept."""

    def reserve(self, recipe: Recipe, busy: set[Framebuffer]) -> Framebuffer:
        """Find or make a framebuffer, and add it to `busy`. A test commit needs no pixels in it."""
        found = next((each for each, its in self._recipes.items() if its == recipe), None)
        if found is None:
            alike = (each for each, its in self._recipes.items() if its.shape == recipe.shape)
            found = next((each for each in alike if each not in busy), None)
            found = found or create_framebuffer(self._file, *recipe.shape)
            self._recipes[found] = recipe
            self._unfilled.add(found)
        busy.add(found)
        return found

    def fill(self, framebuffer: Framebuffer, content: Content) -> None:
        if framebuffer in self._unfilled:
            _write(framebuffer, self._recipes[framebuffer], content)
            self._unfilled.remove(framebuffer)

    def note_use(self, layers: Collection[int], shown: Mapping[int, Framebuffer]) -> None:
        """Say which layers exist, and which framebuffers some of them have now."""
        self._shapes = {id: shape for id, shape in self._shapes.items() if id in layers}
        self._shapes |= {id: self._recipes[each].shape for id, each in shown.items()}

    def collect(self, busy: Set[Framebuffer]) -> list[Framebuffer]:
        """Return the framebuffers to close."""
        wanted = set(self._shapes.values())
        garbage = [
            e for e, its in self._recipes.items() if its.shape not in wanted and e not in busy
        ]
        for each in garbage:
            del self._recipes[each]
            self._unfilled.discard(each)
        return garbage


def _write(framebuffer: Framebuffer, recipe: Recipe, content: Content) -> None:
    target, source, part = surface_of(framebuffer), content.read(), recipe.part
    turned = rotate_rect((0, 0, *part[2:]), *part[2:], recipe.rotation)
    is_padded = turned[2:] != (target.width, target.height)
    if (
        target.format == source.format
        and part[2:] == (source.width, source.height)
        and not is_padded
    ):
        target.copy_from(source, rotation=recipe.rotation)
    elif is_yuv(target.format):
        write_yuv(target, YuvImage(source.format, source.planes))
    else:
        if is_padded:
            target.fill((0, 0, 0, 0))
        if is_yuv(source.format):
            video = Layer(
                source,
                part,
                turned,
                rotation=recipe.rotation,
                encoding=content.encoding,
                full_range=content.full_range,
            )
            draw(target, video)
        else:
            pixels = np.rot90(source.pixels[slices(part)], recipe.rotation // 90)
            target.blit(pixels, order="BGRA" if source.format.has_alpha else "BGRX")
