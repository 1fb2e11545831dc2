"""The ioctls for memory: dumb buffers, PRIME and blobs."""

from __future__ import annotations

import errno
import mmap
import os

from ...uapi import structs as s
from ..abi import INT_MAX, U32_MAX, invalid, read_bytes, refusal, write_bytes
from ..driver.file import File
from ..model.memory import Blob, Buffer, identity_of


def _round_up(value: int, step: int) -> int:
    return -(-value // step) * step


def create_dumb(file: File, arg: s.drm_mode_create_dumb) -> None:
    hardware = file.hardware
    row = arg.width * -(-arg.bpp // 8)
    if not 0 < _round_up(row * arg.height, mmap.PAGESIZE) <= U32_MAX or arg.bpp > U32_MAX - 8:
        raise invalid("a dumb buffer's size is zero, or overflows")
    # Newer kernels give a pixel whole bytes, unless it is one of an indexed format.
    is_packed = hardware.options.linux == "6.12" or arg.bpp in (1, 2, 4)
    pitch = _round_up(
        -(-arg.width * arg.bpp // 8) if is_packed else row, hardware.options.pitch_alignment
    )
    size = _round_up(pitch * arg.height, mmap.PAGESIZE)
    limit = hardware.options.memory_limit
    if limit is not None and size + sum(each.charged for each in hardware.buffers.values()) > limit:
        raise refusal(errno.ENOMEM, "the card's memory is used up")
    buffer = hardware.new_buffer(size)
    buffer.charged = size
    arg.handle, arg.pitch, arg.size = file.new_handle(buffer), pitch, size


def _find(file: File, handle: int) -> Buffer:
    if handle not in file.handles:
        raise refusal(errno.ENOENT, f"there is no handle {handle}")
    return file.handles[handle]


def map_dumb(file: File, arg: s.drm_mode_map_dumb) -> None:
    buffer = _find(file, arg.handle)
    if buffer.imported:
        raise invalid("an imported buffer is mapped through its own fd")
    arg.offset = buffer.offset


def map_buffer(file: File, offset: int, size: int) -> mmap.mmap:
    if file.hardware.faults.fatal:
        raise refusal(errno.ENODEV, "the card is gone")
    buffer = file.hardware.buffers.get(offset)
    if buffer is None or not 0 < size <= _round_up(buffer.size, mmap.PAGESIZE):
        raise invalid("no buffer is at that offset, or it is smaller")
    if buffer not in file.handles.values():
        raise refusal(errno.EACCES, "the file has no handle on that buffer")
    mapping = mmap.mmap(buffer.share(), min(size, buffer.size))
    file.mappings.add(mapping)
    return mapping


def gem_close(file: File, arg: s.drm_gem_close) -> None:
    buffer = file.handles.pop(arg.handle, None)
    if buffer is None:
        raise invalid(f"there is no handle {arg.handle}")
    if file.prime_handles.get(buffer) == arg.handle:
        del file.prime_handles[buffer]
    buffer.drop()


def export(file: File, arg: s.drm_prime_handle) -> None:
    if arg.flags & ~(os.O_CLOEXEC | os.O_RDWR):
        raise invalid("unknown flags")
    buffer = _find(file, arg.handle)
    arg.fd = os.dup(buffer.share())
    os.set_inheritable(arg.fd, not arg.flags & os.O_CLOEXEC)
    file.prime_handles.setdefault(buffer, arg.handle)


def import_(file: File, arg: s.drm_prime_handle) -> None:
    identity = identity_of(arg.fd)
    known = (each for each in file.hardware.buffers.values() if each.identity == identity)
    buffer = next(known, None)
    if buffer is None:
        size = os.fstat(arg.fd).st_size
        target = os.readlink(f"/proc/self/fd/{arg.fd}")
        if not (size and target.startswith(("/memfd:", "/dmabuf:"))):
            raise invalid(f"fd {arg.fd} is neither a dma-buf nor a memfd")
        fd = os.dup(arg.fd)
        buffer = file.hardware.new_buffer(size)
        buffer.imported = True
        buffer.attach(fd)
    if buffer not in file.prime_handles:
        file.prime_handles[buffer] = file.new_handle(buffer)
    arg.handle = file.prime_handles[buffer]


def create_blob(file: File, arg: s.drm_mode_create_blob) -> None:
    if not 0 < arg.length < INT_MAX - 128:
        raise invalid("a blob is empty, or too long")
    blob = file.hardware.new_blob(read_bytes(arg.data, arg.length))
    blob.hold()
    file.blobs[blob.id] = blob
    arg.blob_id = blob.id


def get_blob(file: File, arg: s.drm_mode_get_blob) -> None:
    data = file.find(Blob, arg.blob_id).data
    if arg.length == len(data):
        write_bytes(arg.data, data)
    arg.length = len(data)


def destroy_blob(file: File, arg: s.drm_mode_destroy_blob) -> None:
    blob = file.find(Blob, arg.blob_id)
    if file.blobs.pop(blob.id, None) is None:
        raise refusal(errno.EPERM, f"blob {blob.id} is not this file's")
    blob.drop()
