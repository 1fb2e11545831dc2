"""What a card shows, put together from the state of its planes and the memory behind them."""

from __future__ import annotations

import errno
from collections.abc import Callable
from functools import partial
from typing import Literal, TypeAlias

import numpy as np

from ..errors import CrtcOffError, InvalidArgumentError, IoctlError, UnsupportedError
from ..events.subscription import Broadcast
from ..kms.framebuffer import Framebuffer, readable_surface
from ..kms.master import Master, Role
from ..kms.objects import Crtc
from ..kms.plane import Plane
from ..kms.properties import value_of
from ..kms.queries import read_crtc
from ..kms.resource import file_of
from ..kms.table import table_of
from ..pixels import Layer, Rect, Surface, compose
from ..pixels.encoding import Encoding
from ..pixels.source import Array
from ..present.presenter import Presenter
from ..session.device import Device
from ..virtual import VirtualCard
from .foreign import copy_framebuffer

Screen: TypeAlias = Presenter | Device | Crtc | VirtualCard

_DEPTH_WITHOUT_ZPOS = {"primary": -1, "overlay": 0, "cursor": 1 << 32}
_BLENDS: dict[str, Literal["coverage", "none"]] = {"Coverage": "coverage", "None": "none"}
_ENCODINGS: dict[str, Encoding] = {"ITU-R BT.709 YCbCr": "bt709", "ITU-R BT.2020 YCbCr": "bt2020"}
_MOST_TRIES = 4


def read_screen(screen: Screen) -> Array:
    """Return what is shown, all planes included, as a (height, width, 3) RGB array.

    A `Device` stands for its first display that is on, and prefers one with a picture of its own.
    A `Presenter` gives the picture the same way up as its frames. A flip that is under way counts
    as done, except on a `VirtualCard`.

    To read what another program shows, open the device with `master=False`, as root.

    Raises `CrtcOffError` if the display is off, and `UnsupportedError` if a plane shows what cannot
    be read, such as a tiled buffer. A `VirtualCard` raises neither.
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
    whole = (0, 0, mode.width, mode.height)
    copies = [(plane, _copy(plane, crtc)) for plane in planes]
    layers = [_place(surface, plane, crtc, whole) for plane, surface in copies if surface]
    gamma = crtc.gamma if "GAMMA_LUT" in crtc.properties else None
    return partial(compose, mode.width, mode.height, layers, gamma)


def _depth(plane: Plane) -> tuple[int, int]:
    return value_of(plane, "zpos", _DEPTH_WITHOUT_ZPOS[plane.type]), plane.id


def _framebuffers(crtc: Crtc) -> dict[int | None, Framebuffer]:
    return {each.id: each for each in file_of(crtc).resources if isinstance(each, Framebuffer)}


def _copy(plane: Plane, crtc: Crtc) -> Surface | None:
    framebuffer = _framebuffers(crtc).get(plane.framebuffer_id)
    if framebuffer is None:
        return _copy_foreign(plane)
    memory = readable_surface(framebuffer)
    surface = Surface.allocate(memory.format, memory.width, memory.height)
    surface.copy_from(memory)
    return surface


def _copy_foreign(plane: Plane) -> Surface | None:
    """Return `None` if the other program has switched the plane off meanwhile."""
    file = file_of(plane)
    if Master(file, Broadcast(), Role.WATCHER).held():
        raise UnsupportedError(
            f"cannot read {plane!r}: it shows a framebuffer that this device did not make, such as "
            "the console's. A presenter puts that back when it closes: look before then, or use "
            "record_flips(device, pictures=True). To see another program, which needs the display "
            "for itself, use open_device(master=False)"
        )
    # Once a buffer has left the screen, its program may draw into it again, or free it.
    surface = None
    for tries_left in reversed(range(_MOST_TRIES)):
        if (id := plane.framebuffer_id) is None:
            return None
        try:
            surface = copy_framebuffer(file, id)
        except IoctlError as error:
            if error.errno != errno.ENOENT or not (tries_left or surface):
                raise
        else:
            if plane.framebuffer_id == id:
                break
    return surface


def _place(surface: Surface, plane: Plane, crtc: Crtc, whole: Rect) -> Layer:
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
        encoding=_ENCODINGS.get(value_of(plane, "COLOR_ENCODING"), "bt601"),
        full_range=value_of(plane, "COLOR_RANGE") == "YCbCr full range",
    )


def _rect(plane: Plane, kind: str) -> Rect:
    x, y, width, height = (int(value_of(plane, f"{kind}_{part}")) for part in "XYWH")
    return x, y, width, height
