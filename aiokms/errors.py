"""Every exception that aiokms raises."""

from __future__ import annotations

import difflib
from collections.abc import Iterable


class KmsError(Exception):
    """The base of every error that aiokms raises."""


class InvalidArgumentError(KmsError, ValueError):
    """An argument was refused before it reached the kernel. The display is unchanged."""


class NotFoundError(InvalidArgumentError, KeyError):
    """No connector, mode, format or property has that name. The message lists those that do."""

    # KeyError would print the message's repr.
    __str__ = BaseException.__str__


class UnsupportedError(KmsError):
    """The driver, or this installation, lacks what the call needs."""


class ClosedError(KmsError, RuntimeError):
    """Something can no longer be used, such as a closed device or a presented frame."""


class SwitchedOffError(ClosedError):
    """The user closed the display's window. `open_device` ends its block quietly on this."""


class FlipTimeoutError(KmsError, TimeoutError):
    """The kernel did not report a flip, a vblank or a fence in time."""


class NoDeviceError(KmsError, OSError):
    """There is no such card, it cannot do modesetting, or it cannot be opened."""


class NoPermissionError(NoDeviceError, PermissionError):
    """The card exists, and this user may not open it."""


class NoDisplayError(NoDeviceError):
    """The card works, but no display is plugged in. `open_device(wait=True)` waits for one."""


class IoctlError(KmsError, OSError):
    """The kernel refused a call. `errno` is the kernel's."""


class NotMasterError(IoctlError, PermissionError):
    """Another program, usually a compositor, controls the display."""


class CrtcOffError(IoctlError):
    """The CRTC is off, or went off during the wait, so it has no vblanks."""


class DeviceLostError(IoctlError):
    """The card was unplugged, or its driver unbound. Close the device and open it again."""


def not_found(kind: str, wanted: object, known: Iterable[str], where: str = "") -> NotFoundError:
    """Build the error for an unknown name: the nearest names first, then all of them."""
    names = list(dict.fromkeys(known))
    by_folded = {name.casefold(): name for name in names}
    near = difflib.get_close_matches(str(wanted).casefold(), by_folded, n=3)
    message = f"no {kind} {wanted!r}{where and ' on ' + where}"
    if near:
        message += f" (did you mean {' or '.join(by_folded[name] for name in near)}?)"
    return NotFoundError(f"{message}; there {'are: ' + ', '.join(names) if names else 'is none'}")


def missing_extra(extra: str, package: str, purpose: str) -> UnsupportedError:
    """Build the error for an optional dependency that is not installed."""
    return UnsupportedError(
        f"{purpose} needs {package}: install aiokms with its '{extra}' extra, aiokms[{extra}]"
    )
