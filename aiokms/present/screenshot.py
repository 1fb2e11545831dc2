"""What an output has on screen."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from ..errors import IoctlError, UnsupportedError
from ..kms.framebuffer import readable_surface
from ..pixels import Layer, Surface, compose
from ..session.parts import DeviceParts
from .output import Output
from .scene import OPAQUE, PlaneState, Scene
from .swapchain import framebuffer_of


async def screenshot(parts: DeviceParts, output: Output) -> NDArray[np.uint8]:
    config, picture = output.scanout.config, None
    output.check()
    if output.is_active and output.queue.current.scene is not None:
        with suppress(UnsupportedError, IoctlError):
            picture = await config.crtc.capture()
    if picture is None:
        output.check()
        config = output.scanout.config
        picture = await _compose(parts, output)
    return np.ascontiguousarray(np.rot90(picture, -config.rotation // 90))


def _copy(state: PlaneState) -> Layer:
    source = readable_surface(state.framebuffer)
    surface = Surface.allocate(source.format, source.width, source.height)
    surface.copy_from(source)
    return Layer(
        surface,
        state.source,
        state.destination,
        state.alpha / OPAQUE,
        rotation=state.rotation,
        encoding=state.encoding,
        full_range=state.full_range,
    )


async def _compose(parts: DeviceParts, output: Output) -> NDArray[np.uint8]:
    config, current = output.scanout.config, output.queue.current
    scene = current.scene or Scene(framebuffer_of(current.picture))
    # Copy them now: by the time a thread got to them, they could be back buffers again.
    layers = [_copy(each) for each in (scene.primary_state(config), *scene.planes)]

    def work() -> NDArray[np.uint8]:
        gamma = config.crtc.gamma if "GAMMA_LUT" in config.crtc.properties else None
        return compose(config.mode.width, config.mode.height, layers, gamma)

    return await parts.dispatcher.in_thread(work)
