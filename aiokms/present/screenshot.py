"""What a presenter has on screen."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from ..errors import IoctlError, UnsupportedError
from ..kms.framebuffer import readable_surface
from ..pixels import Layer, Surface, compose
from .pipeline import Pipeline
from .scanout import OPAQUE, Placement, primary


async def screenshot(pipeline: Pipeline, rotation: int) -> NDArray[np.uint8]:
    pipeline.check()
    picture = await _capture(pipeline)
    if picture is None:
        picture = await _compose(pipeline)
    return np.ascontiguousarray(np.rot90(picture, -rotation // 90))


async def _capture(pipeline: Pipeline) -> NDArray[np.uint8] | None:
    if not pipeline.halted:
        with suppress(UnsupportedError, IoctlError):
            return await pipeline.scanout.output.crtc.capture()
    return None


def _copy(placement: Placement) -> Layer:
    source = readable_surface(placement.framebuffer)
    surface = Surface.allocate(source.format, source.width, source.height)
    surface.copy_from(source)
    alpha = placement.alpha / OPAQUE
    return Layer(
        surface, placement.source, placement.destination, alpha, rotation=placement.rotation
    )


async def _compose(pipeline: Pipeline) -> NDArray[np.uint8]:
    pipeline.check()
    output = pipeline.scanout.output
    width, height = output.mode.width, output.mode.height
    shown = pipeline.front.framebuffer if pipeline.front else pipeline.external
    assert shown is not None
    # Copied here and now: by the time a thread got to them, they could be back buffers again.
    layers = [_copy(each) for each in (primary(output, shown), *pipeline.layers)]
    gamma = output.crtc.gamma if "GAMMA_LUT" in output.crtc.properties else None
    return await pipeline.parts.dispatcher.in_thread(lambda: compose(width, height, layers, gamma))
