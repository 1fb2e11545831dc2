"""Keeping files and mappings from forked children, such as the workers of a process pool.

Either would keep the card open, and master, for as long as the child lives. The child still has
the objects that use them, so it gets /dev/null and blank memory in their places.
"""

from __future__ import annotations

import ctypes
import mmap
import os
from contextlib import suppress
from weakref import WeakSet

_MAP_FIXED = 0x10
_READ_WRITE = mmap.PROT_READ | mmap.PROT_WRITE

_libc = ctypes.CDLL(None, use_errno=True)
# On 32-bit glibc, only mmap64 takes a card's offsets. musl has no other kind.
_mmap = getattr(_libc, "mmap64", None) or _libc.mmap
_mmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_int64]
_mmap.restype = ctypes.c_void_p

_files: dict[int, os.stat_result] = {}
_mappings: WeakSet[mmap.mmap] = WeakSet()


def withhold(fd: int) -> int:
    """Keep `fd` from children, until `forget` or `close`. Return it."""
    _files[fd] = os.fstat(fd)
    return fd


def forget(fd: int) -> None:
    _files.pop(fd, None)


def close(fd: int) -> None:
    forget(fd)
    os.close(fd)


def map_withheld(fd: int, offset: int, size: int) -> mmap.mmap:
    """Map a file for this process alone."""
    # Given the fd, Python's mmap would keep a copy of it that we cannot reach.
    memory = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
    _mappings.add(memory)
    try:
        _map_over(memory, mmap.MAP_SHARED, fd, offset)
    except OSError:
        memory.close()
        raise
    return memory


def _map_over(memory: mmap.mmap, flags: int, fd: int, offset: int) -> None:
    address = ctypes.addressof(ctypes.c_char.from_buffer(memory))
    if _mmap(address, len(memory), _READ_WRITE, flags | _MAP_FIXED, fd, offset) != address:
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code))


def _let_go() -> None:
    for memory in _mappings:
        if not memory.closed:
            _map_over(memory, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS, -1, 0)
    _mappings.clear()
    while _files:
        fd, status = _files.popitem()
        # A library may have closed it, and the number may now be another file's.
        with suppress(OSError), open(os.devnull, "r+b", 0) as null:
            if os.path.samestat(os.fstat(fd), status):
                os.dup2(null.fileno(), fd, inheritable=False)


os.register_at_fork(after_in_child=_let_go)
