"""What a CRTC shows, and the picture that makes."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

from ...pixels import Format, Layer, Surface, compose
from ...pixels.catalog import SPECS
from ...pixels.encoding import Encoding
from .color import ColorStages, table_of
from .memory import Framebuffer
from .modes import Timing
from .objects import (
    CURSOR,
    DESTINATION,
    FULL_RANGE,
    OVERLAY,
    PRIMARY,
    ROTATIONS,
    SOURCE,
    Plane,
    State,
)

_REFLECT_X, _REFLECT_Y = 0x10, 0x20
_RGB_BITS = (1 << 48) - 1
_DEPTH_WITHOUT_ZPOS = {PRIMARY: -1, OVERLAY: 0, CURSOR: 1 << 32}
_BLENDS: tuple[Literal["premultiplied", "coverage", "none"], ...]
_BLENDS = ("premultiplied", "coverage", "none")
_ENCODINGS: tuple[Encoding, ...] = ("bt601", "bt709", "bt2020")


class Scene:
    """A mode of `None` means that the CRTC is off."""

    __slots__ = ("background", "color", "mode", "planes", "primary_id", "watched")

    def __init__(
        self,
        mode: Timing | None,
        planes: list[tuple[Plane, State, Framebuffer]],
        color: ColorStages,
        primary_id: int | None,
        background: int = 0,
    ) -> None:
        self.background = background
        self.mode = mode
        self.planes = planes
        self.color = color
        self.primary_id = primary_id
        self.watched = False

    def picture(self) -> Any:
        return self.freeze()()

    def freeze(self) -> Callable[[], Any]:
        """Copy the pixels now, and return what composes them, which needs no lock."""
        assert self.mode
        ordered = sorted(self.planes, key=lambda entry: (_depth(entry[1]), entry[0].id))
        layers = [layer for _, state, fb in ordered if (layer := _layer(state, fb))]
        if self.background & _RGB_BITS:
            layers.insert(0, _background(self.background, self.mode))
        blend = partial(compose, self.mode.hdisplay, self.mode.vdisplay, layers)
        color = self.color
        if color.degamma or color.matrix:
            return lambda: color.apply(blend())
        # Gamma alone is what vkms has, and `compose` matches its arithmetic to the last bit.
        return partial(blend, table_of(color.gamma) if color.gamma else None)

    def write_to(self, framebuffer: Framebuffer) -> None:
        """Store the picture, as a writeback connector does."""
        buffer, offset, pitch, _ = framebuffer.extents[0]
        size = framebuffer.width, framebuffer.height
        Surface(buffer.memory, framebuffer.fourcc, *size, [pitch], [offset]).blit(self.picture())


def _background(argb: int, mode: Timing) -> Layer:
    """BACKGROUND_COLOR lies under all planes. Its alpha is not seen on a screen."""
    pixel = Surface(argb.to_bytes(8, "little"), "XRGB16161616", 1, 1, [8], [0])
    return Layer(pixel, source=(0, 0, 1, 1), destination=(0, 0, mode.hdisplay, mode.vdisplay))


def _depth(state: State) -> int:
    return state.get("zpos", _DEPTH_WITHOUT_ZPOS.get(state["type"], 0))


def _layer(state: State, framebuffer: Framebuffer) -> Layer | None:
    """Return `None` for a format whose colours we cannot read."""
    spec = SPECS.get(Format.parse(framebuffer.fourcc))
    if spec is None or not (spec.fields or spec.yuv or spec.grey_bits):
        return None
    # The kernel lets a subsampled format have an odd size. The last row or column is left out.
    width = framebuffer.width // spec.block[0] * spec.block[0]
    height = framebuffer.height // spec.block[1] * spec.block[1]
    x, y, w, h = (state[name] >> 16 for name in SOURCE)
    if x >= width or y >= height:
        return None
    # The planes may lie in different buffers, and a surface takes one.
    parts = [buffer.memory[offset:end] for buffer, offset, _, end in framebuffer.extents]
    offsets = [sum(map(len, parts[:index])) for index in range(len(parts))]
    pitches = [extent.pitch for extent in framebuffer.extents]
    left, top, across, down = (state[name] for name in DESTINATION)
    rotation = state["rotation"]
    return Layer(
        Surface(b"".join(parts), framebuffer.fourcc, width, height, pitches, offsets),
        source=(x, y, min(w, width - x), min(h, height - y)),
        destination=(left, top, across, down),
        alpha=min(state["alpha"] / 0xFFFF, 1),
        blend=_BLENDS[min(state.get("pixel blend mode", 0), 2)],
        rotation=90 * max((rotation & ROTATIONS).bit_length() - 1, 0),
        reflect_x=bool(rotation & _REFLECT_X),
        reflect_y=bool(rotation & _REFLECT_Y),
        encoding=_ENCODINGS[min(state.get("COLOR_ENCODING", 0), 2)],
        full_range=state.get("COLOR_RANGE") == FULL_RANGE,
    )
