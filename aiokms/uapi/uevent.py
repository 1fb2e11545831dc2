"""The kernel's uevents, as a card's source of hotplug notices."""

from __future__ import annotations

import errno
import fcntl
import os
import socket

_NETLINK_KOBJECT_UEVENT = 15
_KERNEL_GROUP = 1
_NS_GET_USERNS = 0xB701
_INITIAL_USER_NAMESPACE = 0xEFFFFFFD


def parse_uevent(message: bytes) -> dict[str, str]:
    """Return the KEY=value pairs that follow an `action@path` header; none if that is missing."""
    header, *fields = message.decode(errors="replace").split("\0")
    if "@" not in header:
        return {}
    pairs = (field.partition("=") for field in fields)
    return {key: value for key, equals, value in pairs if equals}


def _uevents_arrive() -> bool:
    """The kernel sends them only to network namespaces that the initial user namespace owns."""
    with open("/proc/self/ns/net", "rb") as network:
        owner = fcntl.ioctl(network, _NS_GET_USERNS)
    try:
        return os.fstat(owner).st_ino == _INITIAL_USER_NAMESPACE
    finally:
        os.close(owner)


class UeventSource:
    def __init__(self, listener: socket.socket, device_number: int | None) -> None:
        self._socket = listener
        self._ours = {"SUBSYSTEM": "drm"}
        if device_number is not None:
            self._ours["MAJOR"] = str(os.major(device_number))
            self._ours["MINOR"] = str(os.minor(device_number))

    def fileno(self) -> int:
        return self._socket.fileno()

    def drain(self) -> bool:
        concerned = False
        while True:
            try:
                message, (sender, _) = self._socket.recvfrom(8192)
            except BlockingIOError:
                return concerned
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
                concerned = True  # Notices were lost, and ours may be among them.
            else:
                from_kernel = sender == 0
                concerned |= from_kernel and self._ours.items() <= parse_uevent(message).items()

    def close(self) -> None:
        self._socket.close()


def open_uevents(device_number: int | None) -> UeventSource | None:
    """Listen for one card's uevents, or for all cards'. Return `None` where they may not arrive."""
    try:
        if not _uevents_arrive():
            return None
        kind = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
        listener = socket.socket(socket.AF_NETLINK, kind, _NETLINK_KOBJECT_UEVENT)
    except OSError:
        return None
    try:
        listener.bind((0, _KERNEL_GROUP))
    except OSError:
        listener.close()
        return None
    return UeventSource(listener, device_number)
