"""Who a monitor is and what it can do, from its EDID."""

from __future__ import annotations

import re
import struct
from dataclasses import dataclass

from ..errors import InvalidArgumentError
from .edid_features import hdr_support, vrr_range
from .hdr import HdrSupport

_HEADER = b"\x00\xff\xff\xff\xff\xff\xff\x00"
_IDENTITY_END = 12  # the header, the manufacturer and the product code
_BLOCK_SIZE = 128
_DESCRIPTOR_SIZE = 18
_DESCRIPTOR_OFFSETS = (54, 72, 90, 108)
_NAME_TAG = 0xFC
_SERIAL_TAG = 0xFF
_TEXT_SIZE = 13
# What stands before the hex: an offset as xxd or hexdump -C has it, or a label, as in X's log.
_HEX_LINE = re.compile(
    r"[\s>]*(?:(?P<offset>[0-9a-f]{4,8})(?::|(?=  [0-9a-f]{2} ))|.*\(\d+\):|edid[^:]*:|.*\{)?\s*"
    r"(?P<hex>(?:(?:0x)?[0-9a-f]{2}[\s,]*)+)(?P<rest>.*)"
)

_PLACEHOLDER_SERIALS = (0, 0x01010101, 0xFFFFFFFF)
# Projectors and TVs often give their aspect ratio, times a power of ten, as their size.
_PLACEHOLDER_SIZES_MM = ((160, 90), (160, 100), (1600, 900), (1600, 1000))


@dataclass(frozen=True)
class Edid:
    """A monitor's description of itself. Its texts hold printable ASCII only."""

    manufacturer: str
    """Three letters, such as "DEL", with "?" for one that is unreadable."""
    product_code: int
    name: str | None
    serial: str | None
    """The serial text, else the serial number in decimal."""
    size_mm: tuple[int, int] | None
    """The picture's (width, height); None where it is missing or cannot be true."""
    hdr: HdrSupport | None = None
    """What it takes of HDR; None if it takes none."""
    vrr_range: tuple[int, int] | None = None
    """Its lowest and highest rate in Hz under variable refresh; None if it has only fixed rates."""

    @classmethod
    def parse(cls, data: bytes | bytearray | memoryview | str) -> Edid:
        """Read what is readable, whatever the checksum and the length.

        `data` may also be text with the EDID in hex, as xrandr, modetest and edid-decode print it.
        Of several, the first is taken. Raises InvalidArgumentError if `data` does not even
        begin like an EDID.
        """
        whole = _binary(data)
        block = _base_block(whole[:_BLOCK_SIZE])
        whole = block + whole[_BLOCK_SIZE:]
        descriptors = [block[start : start + _DESCRIPTOR_SIZE] for start in _DESCRIPTOR_OFFSETS]
        product_code, number = struct.unpack_from("<HI", block, 10)
        serial_number = None if number in _PLACEHOLDER_SERIALS else str(number)
        return cls(
            manufacturer=_manufacturer(block),
            product_code=product_code,
            name=_text(descriptors, _NAME_TAG),
            serial=_text(descriptors, _SERIAL_TAG) or serial_number,
            size_mm=_size_mm(block, descriptors[0]),
            hdr=hdr_support(whole),
            vrr_range=vrr_range(whole),
        )


def _binary(data: bytes | bytearray | memoryview | str) -> bytes:
    if isinstance(data, str):
        if found := _from_hex(data):
            return found
        raise InvalidArgumentError(f"the text has no EDID in hex, which begins {_HEADER.hex()}")
    try:
        raw = memoryview(data).tobytes()
    except TypeError:
        raise InvalidArgumentError(f"an EDID is bytes or text, not {type(data).__name__}") from None
    if raw.startswith(_HEADER):
        return raw
    encoding = "utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    return _from_hex(raw.decode(encoding, "replace")) or raw


def _from_hex(text: str) -> bytes:
    """The lines of hex from an EDID's header on. Empty if there are none."""
    found = last = b""
    for line in text.lower().splitlines():
        match = _HEX_LINE.match(line)
        if match and match["offset"]:  # The bytes follow as letters, and "*" stands for repeats.
            row = _bytes(match["hex"])[:16]
            found += last * (min(int(match["offset"], 16) - len(found), 1 << 15) // 16)
        elif match and not match["rest"].strip("};"):
            row = _bytes(match["hex"])
        elif line.strip("*> \t") and found.startswith(_HEADER):
            break
        else:
            continue
        found, last = (found + row if found.startswith(_HEADER) else row), row
    return found if found.startswith(_HEADER) else b""


def _bytes(digits: str) -> bytes:
    return bytes.fromhex(re.sub(r"0x|[\s,]", "", digits))


def _base_block(block: bytes) -> bytes:
    if len(block) < _IDENTITY_END:
        raise InvalidArgumentError(f"{len(block)} bytes are too few for an EDID, which has 128")
    # Like the kernel, forgive two wrong bytes: a poor cable garbles the start of the transfer.
    wrong = sum(got != wanted for got, wanted in zip(block, _HEADER, strict=False))
    if wrong > 2 or set(block) == {0xFF}:  # a bus with nothing on it reads as all ones
        raise InvalidArgumentError(
            f"not an EDID: it begins {block[:8].hex(' ')}, not {_HEADER.hex(' ')}"
        )
    if len(block) < 16:  # part of a serial number is another number
        block = block[:_IDENTITY_END]
    return block.ljust(_BLOCK_SIZE, b"\0")


def _manufacturer(block: bytes) -> str:
    packed = int.from_bytes(block[8:10], "big")
    letters = (packed >> shift & 0x1F for shift in (10, 5, 0))
    return "".join(chr(ord("A") + n - 1) if 1 <= n <= 26 else "?" for n in letters)


def _text(descriptors: list[bytes], tag: int) -> str | None:
    """A text that fills its descriptor may go on in the next one with that tag."""
    text = ""
    for descriptor in descriptors:
        if descriptor[:2] == b"\0\0" and descriptor[3] == tag:
            line = descriptor[5:].split(b"\n")[0].split(b"\0")[0]
            part = bytes(byte for byte in line if 0x20 <= byte < 0x7F).decode()
            text += part if part != text else ""
            if text.strip() and (len(line) < _TEXT_SIZE or line.endswith(b"  ")):
                break
    return text.strip() or None


def _size_mm(block: bytes, timing: bytes) -> tuple[int, int] | None:
    """The first timing's millimetres, unless the header's centimetres contradict them."""
    coarse = block[21] * 10, block[22] * 10
    fine = (timing[14] >> 4) << 8 | timing[12], (timing[14] & 0xF) << 8 | timing[13]
    if timing[:2] == b"\0\0" or not _is_plausible(fine):
        return coarse if _is_plausible(coarse) else None
    if not _is_plausible(coarse):
        return fine
    agree = all(abs(a - b) <= max(10, b // 10) for a, b in zip(fine, coarse, strict=True))
    return fine if agree else coarse


def _is_plausible(size: tuple[int, int]) -> bool:
    shorter, longer = sorted(size)
    return shorter > 10 and longer <= 10 * shorter and size not in _PLACEHOLDER_SIZES_MM
