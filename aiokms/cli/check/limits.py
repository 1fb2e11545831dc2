"""Finding what the planes take, by test commits. A list of formats is only the driver's word."""

from __future__ import annotations

import errno
import math
from contextlib import AsyncExitStack
from dataclasses import dataclass, field

from aiokms.errors import IoctlError
from aiokms.kms.atomic import REFUSALS
from aiokms.kms.framebuffer import Framebuffer
from aiokms.kms.plane import Plane
from aiokms.kms.request import AtomicRequest
from aiokms.pixels import Format

from .bench import Bench

Size = tuple[int, int]

_SCALES = (4 / 3, 2, 4, 8, 16)
_LAYER_SIDE = 256
_USUAL_FORMATS = ("XRGB8888", "ARGB8888", "RGB565")
_KERNELS_ENOTSUPP = 524
_REFUSALS = (*REFUSALS, errno.EOPNOTSUPP, _KERNELS_ENOTSUPP)


@dataclass
class Limits:
    plane: Plane
    formats: list[Format] = field(default_factory=list)
    refused_formats: list[Format] = field(default_factory=list)
    scaling: tuple[float, float] = (1, 1)
    min_size: Size = (1, 1)
    resize_needs_modeset: bool = False
    fills_screen: bool = False


def planes_of(bench: Bench) -> list[Plane]:
    """The primary plane that is in use, and then those that a layer could take."""
    planes = [each for each in bench.device.planes if bench.crtc in each.possible_crtcs]
    lit = [each for each in planes if each.crtc is bench.crtc]
    primary = [each for each in lit if each.type == "primary"][:1]
    return primary + [e for e in planes if e.type != "primary" and e.crtc in (None, bench.crtc)]


class Prober:
    """`framebuffers` closes those that it makes."""

    def __init__(self, bench: Bench, framebuffers: AsyncExitStack) -> None:
        self._bench, self._device, self._stack = bench, bench.device, framebuffers
        self._made: dict[tuple[Size, Format], Framebuffer] = {}
        self.untried_formats: list[Format] = []
        """Those that there was no memory for. The driver's word stands for them."""

    def _size_for(self, plane: Plane) -> Size:
        width, height = self._bench.mode.width, self._bench.mode.height
        if plane.type == "primary":
            return width, height
        if plane.type == "cursor":
            capability = self._bench.file.capability
            return capability("CURSOR_WIDTH") or 64, capability("CURSOR_HEIGHT") or 64
        side = _even(min(width, height, _LAYER_SIDE) - 1)
        return side, side

    async def find_limits(self, planes: list[Plane]) -> list[Limits]:
        found = [Limits(plane) for plane in planes]
        for size in dict.fromkeys(map(self._size_for, planes)):
            await self._find_formats([e for e in found if self._size_for(e.plane) == size], size)
        for limits in found:
            if limits.formats:
                await self._find_geometry(limits)
        return found

    async def _find_formats(self, alike: list[Limits], size: Size) -> None:
        """Only one framebuffer exists at a time, as a small board has room for few."""
        for format in dict.fromkeys(each for limits in alike for each in limits.plane.formats):
            if format.bits_per_pixel is None:  # aiokms cannot allocate it.
                continue
            listing = [limits for limits in alike if format in limits.plane.formats]
            try:
                async with self._device.create_framebuffer(*size, format) as framebuffer:
                    taken = [await self._takes(each.plane, framebuffer) for each in listing]
            except IoctlError as error:
                if error.errno == errno.ENOMEM:
                    self.untried_formats.append(format)
                elif error.errno not in _REFUSALS:
                    raise
                taken = [error.errno == errno.ENOMEM] * len(listing)
            for limits, is_taken in zip(listing, taken, strict=True):
                (limits.formats if is_taken else limits.refused_formats).append(format)

    async def _plain_framebuffer(self, limits: Limits) -> Framebuffer:
        usual = (each for each in limits.formats if each.name in _USUAL_FORMATS)
        size, format = key = self._size_for(limits.plane), next(usual, limits.formats[0])
        if key not in self._made:
            framebuffer = self._device.create_framebuffer(*size, format)
            self._made[key] = await self._stack.enter_async_context(framebuffer)
        return self._made[key]

    async def _passes(self, request: AtomicRequest, allow_modeset: bool = False) -> bool:
        try:
            return await self._device.test(request, allow_modeset=allow_modeset)
        except IoctlError as error:
            if error.errno not in _REFUSALS:
                raise
            return False

    async def _takes(
        self,
        plane: Plane,
        framebuffer: Framebuffer | None,
        source: Size | None = None,
        shown: Size | None = None,
    ) -> bool:
        """With no framebuffer, the plane keeps the one that it shows."""
        request, source = AtomicRequest(), source or self._size_for(plane)
        if framebuffer is not None:
            request.place(plane, self._bench.crtc, framebuffer)
        sides = (*source, *(shown or source))
        for name, side in zip(("SRC_W", "SRC_H", "CRTC_W", "CRTC_H"), sides, strict=True):
            request.set(plane, name, side)
        # The primary plane gets its format in a modeset, and some drivers insist on that.
        return await self._passes(request, allow_modeset=plane.type == "primary")

    async def _find_geometry(self, limits: Limits) -> None:
        plane, whole = limits.plane, self._size_for(limits.plane)
        framebuffer = None if plane.type == "primary" else await self._plain_framebuffer(limits)
        lowest = highest = 1.0
        for before, scale in zip((1, *_SCALES), _SCALES, strict=False):
            part = _shrunk(whole, scale)
            if highest == before and await self._takes(plane, framebuffer, part, whole):
                highest = scale
            if lowest == 1 / before and await self._takes(plane, framebuffer, whole, part):
                lowest = 1 / scale
        limits.scaling = lowest, highest
        if framebuffer is None:
            limits.fills_screen = not await self._takes(plane, None, _shrunk(whole, 2))
            return
        width, height = [await self._least_side(plane, framebuffer, axis) for axis in (0, 1)]
        limits.min_size = width, height
        if plane.type == "overlay" and width < framebuffer.width:
            limits.resize_needs_modeset = not await self._resizes(plane, framebuffer, width)

    async def _least_side(self, plane: Plane, framebuffer: Framebuffer, axis: int) -> int:
        size = [framebuffer.width, framebuffer.height]
        refused, taken = 0, size[axis]
        while taken - refused > 1:
            size[axis] = (refused + taken) // 2 if refused else 1
            if await self._takes(plane, framebuffer, (size[0], size[1])):
                taken = size[axis]
            else:
                refused = size[axis]
        return taken

    async def _resizes(self, plane: Plane, framebuffer: Framebuffer, width: int) -> bool:
        """A test alone cannot tell, so this shows the plane for a moment, as narrow as it goes."""
        narrow = 0, 0, width, framebuffer.height
        request = AtomicRequest().place(plane, self._bench.crtc, framebuffer, source=narrow)
        await self._device.commit(request)
        resizes = await self._takes(plane, framebuffer)
        off = AtomicRequest().set(plane, "FB_ID", None).set(plane, "CRTC_ID", None)
        await self._device.commit(off)
        return resizes

    async def count_at_once(self, layers: list[Limits]) -> int:
        """How many of these can lie on one another, over the primary plane."""
        request, count = AtomicRequest(), 0
        for limits in layers:
            framebuffer = await self._plain_framebuffer(limits)
            more = request.copy().place(limits.plane, self._bench.crtc, framebuffer)
            if await self._passes(more):
                request, count = more, count + 1
        return count


def _even(length: float) -> int:
    """Round up, as YUV formats need."""
    return max(2 * math.ceil(length / 2), 2)


def _shrunk(size: Size, scale: float) -> Size:
    width, height = (min(_even(side / scale), side) for side in size)
    return width, height
