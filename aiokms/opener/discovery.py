"""The DRM devices of this machine."""

from __future__ import annotations

import errno
import glob
import os
import re
from collections.abc import Iterable
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ..errors import NoDeviceError, NoPermissionError
from ..uapi.calls import call, read_version
from ..uapi.ioctls import Ioctl
from ..uapi.kernel import KernelCard
from ..uapi.names import names_connector
from ..uapi.structs import drm_mode_card_res

NODES = Path("/dev/dri")
SYSFS = Path("/sys/class/drm")
JOIN_VIDEO = "join the 'video' group (sudo usermod -aG video $USER), and log in again"

# They show nothing on a screen, or give way to the real driver once that has loaded.
_STAND_INS = ("vkms", "evdi", "simpledrm")
_DRM_NAMES = {"simple-framebuffer": "simpledrm", "vc4-drm": "vc4", "drm-clcd-pl111": "pl111"}


@dataclass(frozen=True)
class DeviceInfo:
    """A DRM device, as `list_devices` finds it."""

    path: str
    """The primary node, such as "/dev/dri/card0"."""
    render_path: str | None
    driver: str
    """Empty if it cannot be found out."""
    can_modeset: bool
    connectors: tuple[str, ...]
    """Names, such as "HDMI-A-1"."""
    connected: tuple[str, ...]
    """Those of `connectors` that have a display."""
    bus: str | None
    """Such as "pci", "platform" or "usb"."""
    bus_id: str | None
    """The address on that bus, such as "0000:00:02.0"."""
    vendor_id: int | None
    device_id: int | None
    """With `vendor_id`, the PCI id."""


def _read(path: Path) -> str:
    with suppress(OSError):
        return path.read_text(errors="replace").strip()
    return ""


def _find(folder: Path, pattern: str) -> list[Path]:
    """Unlike `Path.glob`, this does not raise if the card goes meanwhile."""
    return [folder / each for each in sorted(glob.glob(pattern, root_dir=folder))]


def _link_name(path: Path) -> str | None:
    with suppress(OSError):
        return path.resolve(strict=True).name
    return None


def _guess_driver(device: Path, has_connectors: bool) -> str:
    """sysfs names the driver on the bus, which mostly has the name of the DRM driver."""
    bus = _link_name(device / "subsystem")
    if bus == "faux":
        return "vkms" if has_connectors else device.name
    driver = _link_name(next(iter(_find(device, "virtio*/driver")), device / "driver"))
    return _DRM_NAMES.get(driver or "", driver) or (device.name if bus else "")


def _is_blanked(connector: Path) -> bool:
    return _read(connector / "status") != "disconnected" and _read(connector / "dpms") != "On"


def _ask_card(path: Path) -> tuple[str, bool] | None:
    """Return the driver's name and whether it has a CRTC, or `None` if it cannot be opened."""
    with suppress(OSError), closing(KernelCard(os.open(path, os.O_RDWR), str(path))) as card:
        driver = read_version(partial(call, card, Ioctl.VERSION))[0]
        resources = drm_mode_card_res()
        with suppress(OSError):
            call(card, Ioctl.MODE_GETRESOURCES, resources)
        return driver, resources.count_crtcs > 0
    return None


def _describe(node: Path, ask: bool) -> DeviceInfo:
    device = (SYSFS / node.name / "device").resolve()
    renders = [each.name for each in _find(device, "drm/renderD*")]
    if _link_name(device / "subsystem") == "virtio":
        device = device.parent
    bus = _link_name(device / "subsystem")
    folders = [each for each in _find(SYSFS, f"{node.name}-*") if "-Writeback-" not in each.name]
    statuses = {each.name.removeprefix(f"{node.name}-"): _read(each / "status") for each in folders}
    driver, can_modeset = _guess_driver(device, bool(statuses)), bool(statuses)
    # When the last file of a card closes, the kernel switches the console's displays on.
    if not driver or (ask and not any(map(_is_blanked, folders))):
        driver, can_modeset = _ask_card(node) or (driver, can_modeset)
    vendor_id, device_id = (
        int(text, 16) if bus == "pci" and (text := _read(device / name)) else None
        for name in ("vendor", "device")
    )
    return DeviceInfo(
        path=str(node),
        render_path=str(NODES / renders[0]) if renders else None,
        driver=driver,
        can_modeset=can_modeset,
        connectors=tuple(statuses),
        connected=tuple(name for name, status in statuses.items() if status == "connected"),
        bus=bus,
        bus_id=device.name if bus else None,
        vendor_id=vendor_id,
        device_id=device_id,
    )


def list_devices() -> list[DeviceInfo]:
    """Return the machine's DRM devices, also those that this user may not open.

    It opens a card for a moment to ask for its driver's name, unless that would wake a display.
    """
    return _list(ask=True)


def _list(ask: bool) -> list[DeviceInfo]:
    nodes = [each for each in _find(NODES, "card*") if re.fullmatch(r"card\d+", each.name)]
    return [_describe(node, ask) for node in sorted(nodes, key=lambda each: int(each.name[4:]))]


def _is_barred(device: DeviceInfo) -> bool:
    return not os.access(device.path, os.R_OK | os.W_OK, effective_ids=True)


def fold(name: str) -> str:
    return name.strip().casefold().replace("_", "-").removesuffix("-drm")


def rank_devices(name: str | None) -> list[DeviceInfo]:
    """Return the cards with this driver or connector, with the best for a display first."""
    wanted = fold(name or "")

    def is_among(connectors: Iterable[str], card: DeviceInfo) -> bool:
        return any(names_connector(wanted, each, card.path) for each in connectors)

    def fits(card: DeviceInfo) -> bool:
        if not name:
            return card.can_modeset
        return wanted == fold(card.driver) or is_among(card.connectors, card)

    # Opening a card makes us its master for a moment, and closing it can end a splash screen.
    fitting = list(filter(fits, _list(ask=False))) or list(filter(fits, list_devices()))
    return sorted(
        fitting,
        key=lambda each: (
            not is_among(each.connected, each),
            not each.connected,
            each.driver in _STAND_INS,
            _is_barred(each),
        ),
    )


def find_device(name: str | None) -> DeviceInfo:
    """Return the first of `rank_devices`, or raise why there is none."""
    if ranked := rank_devices(name):
        return ranked[0]
    devices = list_devices()
    wish = f"has the driver or connector {name!r}" if name else "can do modesetting"
    found = "; ".join(
        f"{each.path} is {each.driver or 'unknown'} ({', '.join(each.connectors) or 'no outputs'})"
        for each in devices
    )
    if barred := ", ".join(each.path for each in devices if _is_barred(each)):
        # Only an open card tells for sure what it is.
        raise NoPermissionError(
            errno.EACCES,
            f"no card is known that {wish}: {found}. No permission to open {barred}: {JOIN_VIDEO}",
        )
    nothing = f"{NODES} has none. Is a display driver loaded, and passed to this container?"
    raise NoDeviceError(
        errno.ENOENT,
        f"no card {wish}: {found + '.' if found else nothing} "
        "To run without a display, use the device 'virtual' (AIOKMS_DEVICE=virtual)",
    )
