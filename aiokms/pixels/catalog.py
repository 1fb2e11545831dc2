"""The DRM formats that we know by name, and how each lies in memory."""

from __future__ import annotations

from typing import NamedTuple


class PlaneSpec(NamedTuple):
    """One plane: samples of `channels` little-endian integers, each `item_size` bytes wide."""

    item_size: int
    channels: int = 1
    x_step: int = 1  # pixels to a sample, across
    y_step: int = 1  # and down

    @property
    def sample_size(self) -> int:
        return self.item_size * self.channels

    def shape(self, width: int, height: int) -> tuple[int, int]:
        """The rows and columns of samples in a picture. The last ones may be partly used."""
        return -(-height // self.y_step), -(-width // self.x_step)


class Field(NamedTuple):
    """Where a channel sits in an RGB pixel that is read as one little-endian number."""

    channel: str  # R, G, B, A, or X for padding
    shift: int
    bits: int


class Spec(NamedTuple):
    code: str
    planes: tuple[PlaneSpec, ...] = ()  # empty where only the name is known
    fields: tuple[Field, ...] = ()  # RGB only; lowest bits first
    order: str = ""  # the channels of those fields, such as "BGRX"
    yuv: str = ""  # YUV only: the samples of each plane, such as "Y UV"
    block: tuple[int, int] = (1, 1)  # the pixels that share their chroma
    grey_bits: int = 0  # grey only; where pixels share a byte, the leftmost has its top bits

    @property
    def fourcc(self) -> int:
        return int.from_bytes(self.code.ljust(4).encode(), "little")


def _rgb(code: str, channels: str, *widths: int) -> Spec:
    """Describe a format as its name does: from the highest bits down."""
    fields, shift = [], 0
    for channel, bits in zip(channels[::-1], widths[::-1], strict=True):
        fields.append(Field(channel, shift, bits))
        shift += bits
    whole_items = set(widths) in ({8}, {16})
    plane = PlaneSpec(widths[0] // 8, len(widths)) if whole_items else PlaneSpec(shift // 8)
    return Spec(code, (plane,), tuple(fields), channels[::-1])


def _yuv(code: str, samples: str, x_step: int, y_step: int, item_size: int = 1) -> Spec:
    luma, *chroma = samples.split()
    first = PlaneSpec(item_size, 1 if luma == "Y" else 2)
    rest = (PlaneSpec(item_size, len(names), x_step, y_step) for names in chroma)
    return Spec(code, (first, *rest), yuv=samples, block=(x_step, y_step))


def _four_channel_formats() -> dict[str, Spec]:
    """These come in families, whose codes are two channel letters and a number."""
    specs = {}
    for number, color, extra in (
        ("24", 8, 8),
        ("30", 10, 2),
        ("48", 16, 16),
        ("15", 5, 1),
        ("12", 4, 4),
    ):
        for channels in "XRGB", "XBGR", "ARGB", "ABGR", "RGBX", "BGRX", "RGBA", "BGRA":
            extra_first = channels[0] in "XA"
            if color == 16 and not extra_first:
                continue
            widths = [extra if channel in "XA" else color for channel in channels]
            letters = channels[:2] if extra_first else channels[0] + channels[3]
            name = channels + "".join(map(str, widths))
            specs[name] = _rgb(letters + number, channels, *widths)
    return specs


_NAMES_ONLY = """
    C1 C2 C4 D1 D2 D4 D8 R10 R12 RG88 GR88 RG1616:RG32 GR1616:GR32
    AXBXGXRX106106106106:AB10 AYUV AVUY8888:AVUY XYUV8888:XYUV XVUY8888:XVUY VUY888:VU24
    VUY101010:VU30 Y210 Y212 Y216 Y410 Y412 Y416 XVYU2101010:XV30 XVYU12_16161616:XV36
    XVYU16161616:XV48 Y0L0 X0L0 Y0L2 X0L2 YUV420_8BIT:YU08 YUV420_10BIT:YU10
    XRGB8888_A8:XRA8 XBGR8888_A8:XBA8 RGBX8888_A8:RXA8 BGRX8888_A8:BXA8 RGB888_A8:R8A8
    BGR888_A8:B8A8 RGB565_A8:R5A8 BGR565_A8:B5A8 NV15 NV20 NV30 P030
    Q401 Q410 YUV410:YUV9 YVU410:YVU9 YUV411:YU11 YVU411:YV11
"""

SPECS: dict[str, Spec] = {
    **_four_channel_formats(),
    "RGB888": _rgb("RG24", "RGB", 8, 8, 8),
    "BGR888": _rgb("BG24", "BGR", 8, 8, 8),
    "RGB565": _rgb("RG16", "RGB", 5, 6, 5),
    "BGR565": _rgb("BG16", "BGR", 5, 6, 5),
    "RGB332": _rgb("RGB8", "RGB", 3, 3, 2),
    "BGR233": _rgb("BGR8", "BGR", 2, 3, 3),
    "NV12": _yuv("NV12", "Y UV", 2, 2),
    "NV21": _yuv("NV21", "Y VU", 2, 2),
    "NV16": _yuv("NV16", "Y UV", 2, 1),
    "NV61": _yuv("NV61", "Y VU", 2, 1),
    "NV24": _yuv("NV24", "Y UV", 1, 1),
    "NV42": _yuv("NV42", "Y VU", 1, 1),
    "YUV420": _yuv("YU12", "Y U V", 2, 2),
    "YVU420": _yuv("YV12", "Y V U", 2, 2),
    "YUV422": _yuv("YU16", "Y U V", 2, 1),
    "YVU422": _yuv("YV16", "Y V U", 2, 1),
    "YUV444": _yuv("YU24", "Y U V", 1, 1),
    "YVU444": _yuv("YV24", "Y V U", 1, 1),
    **{name: _yuv(name, name, 2, 1) for name in ("YUYV", "YVYU", "UYVY", "VYUY")},
    # The 10 or 12 bits of these are the top ones of 16.
    **{name: _yuv(name, "Y UV", 2, 2, 2) for name in ("P010", "P012", "P016")},
    "P210": _yuv("P210", "Y UV", 2, 1, 2),
    **{
        f"R{bits}": Spec(f"R{bits}", (PlaneSpec(1, x_step=8 // bits),), grey_bits=bits)
        for bits in (1, 2, 4, 8)
    },
    # These have views of their raw samples, and no conversion.
    "C8": Spec("C8", (PlaneSpec(1),)),
    "R16": Spec("R16", (PlaneSpec(2),)),
    **{
        f"{channels}16161616F": Spec(f"{channels[:2]}4H", (PlaneSpec(2, 4),))
        for channels in ("XRGB", "XBGR", "ARGB", "ABGR")
    },
    **{entry.split(":")[0]: Spec(entry.split(":")[-1]) for entry in _NAMES_ONLY.split()},
}
