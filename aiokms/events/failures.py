"""From an errno to an error that says what to do."""

from __future__ import annotations

import errno
import os

from ..errors import DeviceLostError, IoctlError, NotMasterError, SwitchedOffError
from ..uapi.clients import find_holders, find_master
from ..uapi.ioctls import Ioctl

NOT_MASTER = (
    "another program, probably a compositor or an X server, is DRM master and controls the "
    "display. Switch to a free console (Ctrl+Alt+F3), stop that program, or open a lease from it"
)
# They open the card for the program that is really in control.
_SEAT_MANAGERS = ("systemd-logind", "elogind", "elogind-daemon", "seatd")
DEBUG_LOG = (
    "For the driver's own reason, run `echo 0x14 > /sys/module/drm/parameters/debug` as root, "
    "try again and read `dmesg`"
)

_NO_MEMORY = (
    "the driver is out of memory. Where it takes buffers from CMA, as on a Raspberry Pi, enlarge "
    "that pool (cma=256M on the kernel's command line), or use fewer or smaller buffers"
)
_REFUSED = f"the driver does not accept this configuration. {DEBUG_LOG}"

_CAUSES = {
    errno.EBUSY: "an earlier change is still under way, or the CRTC shows no framebuffer",
    errno.EINVAL: _REFUSED,
    errno.ENOENT: "an object is gone, or is not part of this lease",
    errno.ENOMEM: "the kernel is out of memory",
    errno.ENOSPC: "a source rectangle reaches outside its framebuffer, or bandwidth ran out",
    errno.ENOSYS: "the driver does not implement this call",
    errno.ENOTTY: "a forked child does not inherit the card, and must open it itself",
    errno.EOPNOTSUPP: "the driver does not implement this call",
    errno.ERANGE: "a size or position is out of the driver's range",
}
_CAUSES_BY_CALL = {
    (Ioctl.MODE_ATOMIC, errno.EINVAL): (
        "the driver does not accept this state; `await device.explain(request)` finds the "
        f"property at fault. {DEBUG_LOG}"
    ),
    (Ioctl.MODE_CREATE_DUMB, errno.ENOMEM): _NO_MEMORY,
    (Ioctl.MODE_CREATE_DUMB, errno.ENOSPC): _NO_MEMORY,
    (Ioctl.MODE_CREATE_LEASE, errno.EBUSY): "one of the objects is already leased",
    (Ioctl.MODE_CREATE_LEASE, errno.EINVAL): (
        "a lease needs a connector, a CRTC and a plane, and a lessee cannot lease further"
    ),
    (Ioctl.PRIME_FD_TO_HANDLE, errno.EBADF): "that fd is not open",
    (Ioctl.PRIME_FD_TO_HANDLE, errno.EINVAL): (
        "that fd is no dma-buf, or its memory is of a kind that this card cannot use"
    ),
}


def blame_master(path: str, *, search: bool = False) -> str:
    """`NOT_MASTER`, and who that is. `search` reads all of /proc if need be: not on the loop."""
    master = find_master(path)
    text = NOT_MASTER if master is None else f"{NOT_MASTER}. The master is {master}"
    if search and (master is None or master.name in _SEAT_MANAGERS):
        holders = [each for each in find_holders(path) if each != master and each.pid != 1]
        if holders:
            text += f". The card is open in {', '.join(map(str, holders))}"
    return text


def describe(error: OSError, request: Ioctl, subject: object, path: str = "") -> IoctlError:
    """Name the call, the object, the errno and the likely cause. `path` is the card's."""
    code = error.errno or errno.EIO
    message = f"{request.name} on {subject} failed with {errno.errorcode.get(code, code)}"
    if code == errno.EACCES or (request, code) == (Ioctl.SET_MASTER, errno.EBUSY):
        # AUTH_MAGIC only asks whether we are master, and nobody reads its error.
        cause = NOT_MASTER if request == Ioctl.AUTH_MAGIC else blame_master(path)
        return NotMasterError(code, f"{message}: {cause}")
    cause = _CAUSES_BY_CALL.get((request, code)) or _CAUSES.get(code) or os.strerror(code)
    return IoctlError(code, f"{message}: {cause}")


def describe_end(error: OSError, path: str) -> Exception:
    """Say why a card no longer answers at all."""
    if error.errno == errno.ESHUTDOWN:
        return SwitchedOffError("the display's window was closed")
    return DeviceLostError(
        error.errno, f"{path} is gone: it was unplugged, or its driver unbound. Open it again"
    )
