"""The services of an ordinary Debian system: systemd, udev, D-Bus, logind and seatd."""

from __future__ import annotations

from pathlib import Path

from aiokms.testing.vm.boards import HOST_ARCH
from aiokms.testing.vm.userland import Files, Userland

MODULES = ("evdev", "uinput")
KERNEL_ARGS = (
    "systemd.unit=aiokms-vm.service",
    "systemd.show_status=false",
    "systemd.default_timeout_start_sec=600",  # The host may be busy.
    "fstab=no",
)

_PACKAGES = (
    *("systemd", "udev", "dbus", "libpam-systemd", "polkitd", "seatd", "kbd"),
    *("libseat1", "libinput10", "libxkbcommon0", "xkb-data"),
)
# The host's services and settings must not start or apply in the guest.
_OWN_FOLDERS = (
    *("/etc/dbus-1", "/etc/pam.d", "/etc/sysctl.d", "/etc/systemd", "/etc/udev"),
    *("/usr/lib/systemd", "/usr/lib/sysusers.d", "/usr/lib/udev", "/usr/share/dbus-1"),
)
_MASKED = (
    # These would empty /tmp, and the shared folder may be in there.
    "systemd-tmpfiles-setup.service",
    "systemd-tmpfiles-clean.timer",
    # These are slow, or have nothing to work on.
    *("ldconfig.service", "modprobe@.service", "kmod-static-nodes.service"),
    *("systemd-binfmt.service", "systemd-firstboot.service", "systemd-modules-load.service"),
    *("systemd-journal-catalog-update.service", "systemd-journal-flush.service"),
    *("systemd-random-seed.service", "systemd-remount-fs.service", "systemd-update-utmp.service"),
    *("systemd-tmpfiles-setup-dev.service", "systemd-hwdb-update.service"),
    *("dev-hugepages.mount", "dev-mqueue.mount", "proc-sys-fs-binfmt_misc.automount"),
    *("sys-fs-fuse-connections.mount", "sys-kernel-tracing.mount", "systemd-pstore.service"),
    *("systemd-sysctl.service", "systemd-update-done.service", "systemd-repart.service"),
)

# init.sh waits for a line from this, and then runs the command.
_READY = """\
[Unit]
Wants=dbus.service systemd-logind.service systemd-user-sessions.service
After=dbus.service systemd-logind.service systemd-user-sessions.service
After=systemd-udev-trigger.service

[Service]
Type=oneshot
RemainAfterExit=yes
ExecStart=sh -c 'udevadm settle --timeout 600; echo >/run/aiokms-vm/booted'
"""
_COLDPLUG = """\
[Service]
ExecStart=
ExecStart=udevadm trigger -c add -s drm -s graphics -s input -s misc -s video4linux
"""
_PAM = """\
auth required pam_permit.so
account required pam_permit.so
session required pam_loginuid.so
session required pam_systemd.so
"""
_USERS = """\
g kvm
g render
g sgx
u kiosk 2000 - /var/tmp /bin/sh
u viewer 2001 - /var/tmp /bin/sh
m viewer video
m viewer input
"""


def _files(root: Path) -> Files:
    return {
        "etc/passwd": "root:x:0:0:root:/root:/bin/sh\n",
        "etc/group": "root:x:0:\n",
        "etc/shadow": "",
        "etc/gshadow": "",
        "etc/nsswitch.conf": "",
        "etc/machine-id": f"{'a10' * 10}00\n",
        "usr/lib/sysusers.d/aiokms-vm.conf": _USERS,
        # `other` serves every name that a unit may give as its PAMName.
        "etc/pam.d/other": _PAM,
        "etc/systemd/system/aiokms-vm.service": _READY,
        "etc/systemd/system/systemd-sysusers.service.d/always.conf": (
            "[Unit]\nConditionNeedsUpdate=\n"
        ),
        # udev takes seconds over the hundreds of devices that no display or seat needs.
        "etc/systemd/system/systemd-udev-trigger.service.d/few.conf": _COLDPLUG,
        # A user's own systemd takes seconds to start, and a session works without it.
        "etc/systemd/system/user@.service": "[Service]\nExecStart=true\nRemainAfterExit=yes\n",
        **{f"etc/systemd/system/{unit}": Path("/dev/null") for unit in _MASKED},
    }


USERLAND = Userland(
    name="systemd", arch=HOST_ARCH, packages=_PACKAGES, own_folders=_OWN_FOLDERS, files=_files
)
