"""What every ioctl needs: the caller's memory, and a way to refuse."""

from __future__ import annotations

import ctypes
import errno
import logging
import os
from collections.abc import Sequence
from typing import Any

U32_MAX = 2**32 - 1
U64_MAX = 2**64 - 1
INT_MAX = 2**31 - 1

# Arrays longer than any real one. They are indexed item by item, as the kernel reads them.
U32S = ctypes.c_uint32 * 2**24
U64S = ctypes.c_uint64 * 2**24

_log = logging.getLogger("aiokms.virtual")


def refusal(code: int, reason: str) -> OSError:
    """Build the kernel's bare error. As in the kernel, the reason goes to the debug log only."""
    _log.debug("%s: %s", errno.errorcode.get(code, code), reason)
    return OSError(code, os.strerror(code))


def invalid(reason: str) -> OSError:
    return refusal(errno.EINVAL, reason)


def memory_at(address: int | None, array_type: Any) -> Any:
    """View the caller's memory. A null pointer gives EFAULT; other bad ones go undetected."""
    if not address:
        raise refusal(errno.EFAULT, "a null pointer")
    return array_type.from_address(address)


def read_items(address: int, item: Any, count: int) -> list[Any]:
    return list(memory_at(address, item * count)) if count else []


def read_bytes(address: int, length: int) -> bytes:
    return bytes(memory_at(address, ctypes.c_char * length))


def write_bytes(address: int | None, data: bytes) -> None:
    if data:
        memory_at(address, ctypes.c_char * len(data)).raw = data


def write_some(address: int, room: int, item: Any, values: Sequence[Any]) -> int:
    """Write as many values as fit. Return how many there are."""
    count = min(room, len(values))
    if count:
        memory_at(address, item * count)[:] = values[:count]
    return len(values)


def write_all(address: int, room: int, item: Any, values: Sequence[Any]) -> int:
    """Write the values only if they all fit. Return how many there are."""
    return write_some(address, room if room >= len(values) else 0, item, values)


def signed(value: int, bits: int = 64) -> int:
    half = 1 << bits - 1
    return (value + half) % (2 * half) - half
