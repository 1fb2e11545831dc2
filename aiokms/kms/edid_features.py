"""What a display can do, from its EDID: HDR and variable refresh."""

from __future__ import annotations

from collections.abc import Iterator

from .hdr import TRANSFERS, HdrSupport

_BLOCK_SIZE = 128
_CTA, _DISPLAY_ID = 0x02, 0x70
_CTA_IN_DISPLAY_ID = 0x81
_VENDOR, _EXTENDED = 3, 7
_COLORIMETRY, _HDR, _HDMI_FORUM_SINK = b"\x05", b"\x06", b"\x79"
_HDMI_FORUM, _AMD = b"\xd8\x5d\xc4", b"\x1a\x00\x00"
_BT2020_RGB = 0x80
_RANGE_LIMITS = b"\0\0\0\xfd"
_LIMITS_ONLY = 1


def hdr_support(edid: bytes) -> HdrSupport | None:
    extended = {data[:1]: data[1:] for tag, data in _data_blocks(edid) if tag == _EXTENDED}
    hdr = extended.get(_HDR, b"")
    flags, _, most, average, least = hdr[:5].ljust(5, b"\0")
    transfers = tuple(name for bit, name in enumerate(TRANSFERS) if flags >> bit & 1)
    if transfers in ((), ("sdr",)):
        return None
    bt2020 = any(byte & _BT2020_RGB for byte in extended.get(_COLORIMETRY, b"")[:1])
    peak = _luminance(most)
    darkest = peak * (least / 255) ** 2 / 100 if peak and len(hdr) >= 5 else None
    return HdrSupport(transfers, bt2020, peak, _luminance(average), darkest)


def _luminance(code: int) -> float | None:
    return 50 * 2 ** (code / 32) if code else None


def vrr_range(edid: bytes) -> tuple[int, int] | None:
    return next(((low, high) for low, high in _ranges(edid) if 0 < low < high), None)


def _ranges(edid: bytes) -> Iterator[tuple[int, int]]:
    """As DisplayPort's Adaptive-Sync, HDMI's VRR and AMD's FreeSync tell them, in that order."""
    # Nearly every EDID has range limits. Like the kernel, take them for VRR only in this case.
    if edid[18:20] >= b"\1\4" and edid[24] & 1:
        for start in range(54, 126, 18):
            limits = edid[start : start + 18]
            if limits[:4] == _RANGE_LIMITS and limits[10] == _LIMITS_ONLY:
                yield limits[5] + 255 * (limits[4] & 1), limits[6] + 255 * (limits[4] >> 1 & 1)
    blocks = list(_data_blocks(edid))
    for tag, data in blocks:
        is_forum = (tag, data[:3]) == (_VENDOR, _HDMI_FORUM)
        if (is_forum or (tag, data[:1]) == (_EXTENDED, _HDMI_FORUM_SINK)) and len(data) >= 10:
            yield data[8] & 0x3F, data[8] >> 6 << 8 | data[9]
    for tag, data in blocks:
        if (tag, data[:3]) == (_VENDOR, _AMD) and len(data) >= 7:
            # Version 3 has a second field for the maximum, with room for more than 255 Hz.
            wide = (data[14] & 3) << 8 | data[13] if data[3] >= 3 and len(data) >= 15 else 0
            yield data[5], wide or data[6]


def _data_blocks(edid: bytes) -> Iterator[tuple[int, bytes]]:
    """The tag and the contents of each CTA-861 data block."""
    for area in _data_areas(edid):
        start = 0
        while start < len(area):
            end = start + 1 + (area[start] & 0x1F)
            if end <= len(area):
                yield area[start] >> 5, area[start + 1 : end]
            start = end


def _data_areas(edid: bytes) -> Iterator[bytes]:
    # The count of extensions in the base block is not to be trusted: HDMI 2.1 overrides it.
    for first in range(_BLOCK_SIZE, len(edid) - 4, _BLOCK_SIZE):
        block = edid[first : first + _BLOCK_SIZE - 1]
        if block[0] == _CTA and block[1] >= 3:
            yield block[4 : block[2]]
        elif block[0] == _DISPLAY_ID:
            rest = block[5 : 5 + block[2]]
            while len(rest) >= 3:
                if rest[0] == _CTA_IN_DISPLAY_ID:
                    yield rest[3 : 3 + rest[2]]
                rest = rest[3 + rest[2] :]
