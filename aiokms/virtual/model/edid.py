"""The EDID of a made-up monitor."""

from __future__ import annotations

import struct

from .modes import Timing

_HEADER = b"\x00\xff\xff\xff\xff\xff\xff\x00"
_MANUFACTURER = sum(ord(letter) - 64 << 5 * place for place, letter in enumerate(reversed("AIO")))
_SRGB_PRIMARIES = bytes.fromhex("ee91a3544c99260f5054")
_UNUSED_DESCRIPTOR = b"\0\0\0\x10".ljust(18, b"\0")
_HDR_EXTENSION = bytes(
    (
        *(0x02, 3, 15, 0),  # CTA-861, revision 3, with data blocks up to byte 15.
        *(0xE3, 5, 0xC0, 0),  # Colorimetry: BT.2020, as RGB and as YCbCr.
        *(0xE6, 6, 0x0D, 1, 128, 96, 20),  # SDR, PQ and HLG; 800 cd/m2 at most, 400 on average.
    )
)


def _text_descriptor(tag: int, text: str) -> bytes:
    return bytes((0, 0, 0, tag, 0)) + (text.encode() + b"\n").ljust(13)[:13]


def _split(first: int, second: int) -> tuple[int, int, int]:
    """Two 12-bit numbers as EDID packs them: the low bytes, then both high nibbles."""
    return first & 0xFF, second & 0xFF, first >> 8 << 4 | second >> 8


def _timing_descriptor(mode: Timing | None, size_mm: tuple[int, int]) -> bytes:
    if (
        not mode
        or max(mode.htotal, mode.vtotal, *size_mm) > 0xFFF
        or not 10 <= mode.clock < 655_360
    ):
        return _UNUSED_DESCRIPTOR
    front, pulse = mode.hsync_start - mode.hdisplay, mode.hsync_end - mode.hsync_start
    above, lines = mode.vsync_start - mode.vdisplay, mode.vsync_end - mode.vsync_start
    if max(front, pulse) > 0x3FF or max(above, lines) > 0x3F:
        return _UNUSED_DESCRIPTOR
    high_bits = front >> 8 << 6 | pulse >> 8 << 4 | above >> 4 << 2 | lines >> 4
    return struct.pack(
        "<H16B",
        mode.clock // 10,
        *_split(mode.hdisplay, mode.htotal - mode.hdisplay),
        *_split(mode.vdisplay, mode.vtotal - mode.vdisplay),
        *(front & 0xFF, pulse & 0xFF, (above & 0xF) << 4 | lines & 0xF, high_bits),
        *_split(*size_mm),
        *(0, 0, 0x1E),  # No borders; separate, positive syncs.
    )


def _range_descriptor(vrr: tuple[float, float]) -> bytes:
    lowest, highest = (min(round(hertz), 510) for hertz in vrr)
    # A flag adds 255 to a rate. The limits on the line rate and the pixel clock are the widest.
    flags = (lowest > 255) | (highest > 255) << 1 | 0x08
    rates = (hertz - 255 if hertz > 255 else hertz for hertz in (lowest, highest))
    return bytes((0, 0, 0, 0xFD, flags, *rates, 1, 255, 255, 1)) + b"\n".ljust(7)


def _with_checksum(block: bytes) -> bytes:
    return block.ljust(127, b"\0") + bytes((-sum(block) % 256,))


def make_edid(
    mode: Timing | None,
    size_mm: tuple[int, int],
    serial: int,
    *,
    vrr: tuple[float, float] | None = None,
    hdr: bool = False,
) -> bytes:
    """Return an EDID 1.4 that prefers `mode`."""
    depth = 0xB0 if hdr else 0xA0  # Digital, with 10 or 8 bits.
    centimetres = (min(round(side / 10), 255) for side in size_mm)
    block = b"".join(
        (
            _HEADER,
            struct.pack(">H", _MANUFACTURER),
            struct.pack("<HI4B", 1, serial, 1, 2024 - 1990, 1, 4),
            bytes((depth, *centimetres, 120, 0x06 | bool(vrr))),  # Gamma 2.2; sRGB; any rate.
            _SRGB_PRIMARIES,
            bytes(3) + b"\x01" * 16,  # No established or standard timings.
            _timing_descriptor(mode, size_mm),
            _text_descriptor(0xFC, "Virtual"),
            _text_descriptor(0xFF, f"{serial:08}"),
            _range_descriptor(vrr) if vrr else _UNUSED_DESCRIPTOR,
            bytes((hdr,)),  # The number of extensions.
        )
    )
    return _with_checksum(block) + (_with_checksum(_HDR_EXTENSION) if hdr else b"")
