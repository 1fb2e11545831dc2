"""Opening the card that a path, a name, an fd or an object stands for. This can sleep."""

from __future__ import annotations

import errno
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple, Protocol, runtime_checkable

from ..errors import InvalidArgumentError, NoDeviceError, NoPermissionError
from ..kms.checks import HasFileno, descriptor
from ..uapi.card import Card
from ..uapi.kernel import KernelCard
from .discovery import JOIN_VIDEO, NODES, DeviceInfo, find_device, rank_devices

_DRM_MAJOR = 226
_SIMULATED = ("virtual", "window")


@runtime_checkable
class Hardware(Protocol):
    """What a `VirtualCard` is to the opener."""

    def open(self) -> Card: ...


Where = str | os.PathLike[str] | int | DeviceInfo | HasFileno | Hardware | None


class Nodes(NamedTuple):
    """Real cards, for `open_node`."""

    paths: list[str]
    """The best is first."""
    name: str | None = None
    """The driver or connector that was asked for."""
    by_default: bool = False


def open_card(where: Where) -> tuple[Card | Nodes, bool]:
    """Return the card or the nodes to try, and whether its open file is somebody else's."""
    if where is None:
        return _find_default(), False
    if isinstance(where, DeviceInfo):
        return _check_node(where.path), False
    if isinstance(where, os.PathLike):
        return _check_node(os.fsdecode(where)), False
    if isinstance(where, str):
        return _find_named(where), False
    if isinstance(where, Hardware):
        return where.open(), False
    if hasattr(where, "fileno") or (isinstance(where, int) and not isinstance(where, bool)):
        return _borrow(descriptor(where, "an fd")), True
    raise InvalidArgumentError(
        f"a device is a path, a driver's name, an fd, 'virtual' or a VirtualCard, not {where!r}"
    )


def _find_default() -> Card | Nodes:
    text = os.environ.get("AIOKMS_DEVICE", "").strip()
    if not text:
        return _find_nodes(None)
    try:
        return _find_named(text)
    except NoDeviceError as error:
        raise type(error)(error.errno, f"AIOKMS_DEVICE is {text!r}: {error.strerror}") from None


def _find_named(text: str) -> Card | Nodes:
    if text.partition(":")[0].strip().casefold() in _SIMULATED:
        from ..virtual import from_spec

        return from_spec(text).open()
    if "/" in text or ("." in text and os.path.isfile(text)):
        return _check_node(text)
    if text.startswith("card") and text[4:].isdigit():
        return _check_node(str(NODES / text))
    if not text.strip():
        raise InvalidArgumentError("the device's name is empty; None picks the best card")
    return _find_nodes(text)


def _find_nodes(name: str | None) -> Nodes:
    best = find_device(name).path
    _check_node(best)
    others = [each.path for each in rank_devices(name) if each.path != best]
    return Nodes([best, *others], name, by_default=name is None)


def _is_drm(status: os.stat_result) -> bool:
    return stat.S_ISCHR(status.st_mode) and os.major(status.st_rdev) == _DRM_MAJOR


def _not_drm(what: str, cure: str = "") -> NoDeviceError:
    return NoDeviceError(errno.ENOTTY, f"{what} is no DRM device; those are {NODES}/card*{cure}")


@contextmanager
def _explaining(path: str) -> Iterator[None]:
    try:
        yield
    except PermissionError as error:
        message = f"no permission to open {path}: {JOIN_VIDEO}"
        raise NoPermissionError(error.errno, message) from None
    except OSError as error:
        raise NoDeviceError(error.errno, f"cannot open {path}: {error.strerror}") from None
    except ValueError as error:
        raise InvalidArgumentError(f"{path!r} is not a valid path: {error}") from None


def _check_node(path: str) -> Nodes:
    """Check before opening, since opening another kind of device or a FIFO has side effects."""
    with _explaining(path):
        status = os.stat(path)
    if not _is_drm(status):
        cure = f". If it is a dump of a card, use the device virtual:{path}"
        raise _not_drm(path, cure * stat.S_ISREG(status.st_mode))
    return Nodes([path])


def open_node(path: str) -> Card:
    """Call this on the loop. Only the thread that opened a file may be able to use `Master`."""
    with _explaining(path):
        return KernelCard(os.open(path, os.O_RDWR), path)


def _borrow(fd: int) -> Card:
    try:
        status = os.fstat(fd)
    except OSError as error:
        raise NoDeviceError(error.errno, f"fd {fd} is not open") from None
    if _is_drm(status):
        path = f"fd {fd}"
        with suppress(OSError):
            path = os.readlink(f"/proc/self/fd/{fd}")
        return KernelCard(os.dup(fd), path)
    from ..virtual import adopt

    card = adopt(fd)
    if card is None:
        raise _not_drm(f"fd {fd}")
    return card
