"""What a card shows, put together from the state of its planes and the memory behind them."""

from __future__ import annotations

import errno
from collections.abc import Callable
from functools import partial
from typing import Literal, TypeAlias

import numpy as np

from ..errors import CrtcOffError, InvalidArgumentError, UnsupportedError
from ..kms.framebuffer import Framebuffer, readable_surface
from ..kms.objects import Crtc
from ..kms.plane import Plane
from ..kms.properties import value_of
from ..kms.queries import read_crtc
from ..kms.resource import file_of
from ..kms.table import table_of
from ..pixels import Layer, Rect, Surface, compose
from ..pixels.source import Array
from ..present.presenter import Presenter
from ..session.device import Device
from ..virtual import VirtualCard

Screen: TypeAlias = Presenter | Device | Crtc | VirtualCard

_DEPTH_WITHOUT_ZPOS = {"primary": -1, "overlay": 0, "cursor": 1 << 32}
_BLENDS: dict[str, Literal["coverage", "none"]] = {"Coverage": "coverage", "None": "none"}


def read_screen(screen: Screen) -> Array:
    """Return what is shown, all planes included, as a (height, width, 3) RGB array.

    A `Device` stands for its first display that is on, and prefers one with a picture of its own.
    A `Presenter` gives the picture the same way up as its frames. A flip that is under way counts
    as done, except on a `VirtualCard`.

    Raises `CrtcOffError` if the display is off, and `UnsupportedError` if a plane shows what this
    device did not make, such as the console. A `VirtualCard` raises neither.
    """
    if isinstance(screen, VirtualCard):
        return np.asarray(screen.screen())
    if isinstance(screen, Presenter):
        return np.rot90(freeze(screen.crtc)(), -screen.rotation // 90)
    if isinstance(screen, Device):
        ours = _framebuffers(screen.crtcs[0])
        screen = min(screen.crtcs, key=lambda c: (not c.active, c.framebuffer_id not in ours))
    if not isinstance(screen, Crtc):
        raise InvalidArgumentError(
            f"a screen is a Presenter, Device, Crtc or VirtualCard, not {type(screen).__name__}"
        )
    return freeze(screen)()


def freeze(crtc: Crtc) -> Callable[[], Array]:
    """Copy the pixels now, and return what composes them, which is the slower part."""
    mode = crtc.mode
    if mode is None or not crtc.active:
        raise CrtcOffError(errno.EINVAL, f"{crtc} is off, so it shows nothing")
    planes = sorted((p for p in table_of(crtc).planes if p.crtc is crtc), key=_depth)
    layers = [_copy(plane, crtc, (0, 0, mode.width, mode.height)) for plane in planes]
    gamma = crtc.gamma if "GAMMA_LUT" in crtc.properties else None
    return partial(compose, mode.width, mode.height, layers, gamma)


def _depth(plane: Plane) -> tuple[int, int]:
    return value_of(plane, "zpos", _DEPTH_WITHOUT_ZPOS[plane.type]), plane.id


def _framebuffers(crtc: Crtc) -> dict[int | None, Framebuffer]:
    return {each.id: each for each in file_of(crtc).resources if isinstance(each, Framebuffer)}


def _copy(plane: Plane, crtc: Crtc, whole: Rect) -> Layer:
    framebuffer = _framebuffers(crtc).get(plane.framebuffer_id)
    if framebuffer is None:
        raise UnsupportedError(
            f"cannot read {plane!r}: it shows a framebuffer that this device did not make, such as "
            "the console's. A presenter puts that back when it closes: look before then, or use "
            "record_flips(device, pictures=True)"
        )
    memory = readable_surface(framebuffer)
    surface = Surface.allocate(memory.format, memory.width, memory.height)
    surface.copy_from(memory)
    if file_of(crtc).atomic:
        source, destination = _rect(plane, "SRC"), _rect(plane, "CRTC")
    elif plane.type == "primary":
        state = read_crtc(file_of(crtc), crtc.id)
        source, destination = (state.x, state.y, *whole[2:]), whole
    else:
        raise UnsupportedError(f"cannot read {plane!r}: the legacy API does not tell where it is")
    turns = value_of(plane, "rotation", ())
    return Layer(
        surface,
        source,
        destination,
        alpha=value_of(plane, "alpha", 0xFFFF) / 0xFFFF,
        blend=_BLENDS.get(value_of(plane, "pixel blend mode"), "premultiplied"),
        rotation=next((angle for angle in (90, 180, 270) if f"rotate-{angle}" in turns), 0),
        reflect_x="reflect-x" in turns,
        reflect_y="reflect-y" in turns,
    )


def _rect(plane: Plane, kind: str) -> Rect:
    x, y, width, height = (int(value_of(plane, f"{kind}_{part}")) for part in "XYWH")
    return x, y, width, height
