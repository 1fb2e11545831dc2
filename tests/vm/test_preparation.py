"""Choosing packages, filling the cache and ordering modules, with no network and no QEMU."""

import lzma
import platform
from concurrent.futures import ThreadPoolExecutor

import pytest

from aiokms.errors import InvalidArgumentError, NotFoundError, UnsupportedError
from aiokms.testing import vm
from aiokms.testing.vm import debian, host, kernel, modules, qemu
from aiokms.testing.vm.boards import BOARDS

PC = BOARDS["amd64"]


def debian_packages(metapackage, release, common, kbuild):
    image = f"linux-image-{release}"
    return {
        metapackage: {"Depends": f"{image} (= 7-1)", "Version": "7-1"},
        image: {"Depends": "kmod, linux-base (>= 4.3~), initramfs-tools | linux-initramfs-tool"},
        f"linux-headers-{release}": {
            "Depends": f"{common} (= 7-1), {image} (= 7-1) | {image}-unsigned, {kbuild}, gcc-12"
        },
    }


DEBIAN_12_DEFAULT = (
    "linux-image-amd64",
    "6.1.0-9-amd64",
    "linux-headers-6.1.0-9-common",
    "linux-kbuild-6.1",
)
DEBIAN_12_NEWER = (
    "linux-image-6.12-amd64",
    "6.12.9+deb12-amd64",
    "linux-headers-6.12.9+deb12-common",
    "linux-kbuild-6.12.9+deb12",
)
DEBIAN_13_DEFAULT = (
    "linux-image-amd64",
    "6.12.9+deb13-amd64",
    "linux-headers-6.12.9+deb13-common",
    "linux-kbuild-6.12.9+deb13",
)
DEBIAN_12 = debian_packages(*DEBIAN_12_DEFAULT) | debian_packages(*DEBIAN_12_NEWER)
DEBIAN_13 = debian_packages(*DEBIAN_13_DEFAULT)


class FakeApt:
    """Its lists may be out of date, in which case the mirror lacks what they name."""

    def __init__(self, lists, mirror=None):
        self.lists, self.mirror = lists, mirror or lists
        self.updates = 0

    def describe(self, package):
        return self.lists.get(package, {})

    def use_fresh_lists(self):
        self.lists = self.mirror
        self.updates += 1

    def discard_downloads(self):
        pass

    def download(self, packages):
        if packages[0] not in self.mirror:
            raise vm.VmError("404")


@pytest.mark.parametrize(
    ("lists", "series", "expected"),
    [
        (DEBIAN_12, "6.1", DEBIAN_12_DEFAULT),
        (DEBIAN_12, "6.12", DEBIAN_12_NEWER),
        (DEBIAN_13, "6.12", DEBIAN_13_DEFAULT),
    ],
)
def test_packages_of_each_debian(lists, series, expected):
    _, release, common, kbuild = expected
    own = [f"linux-image-{release}", f"linux-headers-{release}", common, f"{kbuild}:amd64"]
    assert debian.choose_packages(FakeApt(lists), series, PC) == (
        release,
        [*own, f"linux-source-{series}=7-1", "busybox-static"],
    )


def test_6_12_is_not_taken_for_6_1():
    with pytest.raises(UnsupportedError, match=r"no Linux 6\.1 here, only 6\.12\.9"):
        debian.choose_packages(FakeApt(DEBIAN_13), "6.1", PC)


def test_the_latest_kernel_is_of_whatever_series_is_newer():
    release = "7.0.2+deb13-amd64"
    lists = debian_packages(
        "linux-image-amd64", release, "linux-headers-7-common", "linux-kbuild-7"
    )
    found, packages = debian.choose_packages(FakeApt(lists), "latest", PC)
    assert (found, "linux-source-7.0=7-1" in packages) == (release, True)


@pytest.mark.parametrize("lists", [DEBIAN_12, DEBIAN_13])
def test_without_a_newer_kernel_there_is_no_latest(lists):
    with pytest.raises(debian.SeriesNotOfferedError, match=r"no Linux newer than 6\.12 here"):
        debian.choose_packages(FakeApt(lists), "latest", PC)


@pytest.mark.parametrize(
    ("lists", "updates"), [(DEBIAN_13, 0), ({}, 1), (DEBIAN_12, 1)], ids=["good", "absent", "stale"]
)
def test_lists_are_fetched_only_when_needed(lists, updates):
    apt = FakeApt(lists, mirror=DEBIAN_13)
    assert debian.download_kernel(apt, "6.12", PC) == "6.12.9+deb13-amd64"
    assert apt.updates == updates


@pytest.fixture
def empty_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(platform, "machine", lambda: "x86_64")
    monkeypatch.setattr(platform, "freedesktop_os_release", lambda: {"ID": "debian"})
    monkeypatch.setattr(host, "_present", lambda need: True)
    return tmp_path / "aiokms"


def test_many_callers_share_one_build(empty_cache, monkeypatch):
    builds = []

    def build(series, board, target):
        builds.append(kernel.cached(series))
        (target / "release").write_text("6.12.9")

    monkeypatch.setattr(kernel, "_build", build)
    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(lambda _: vm.prepare().release, range(8))) == {"6.12.9"}
    assert builds == [None]


def test_an_interrupted_build_leaves_nothing(empty_cache, monkeypatch):
    def build(series, board, target):
        (target / "vmlinux").touch()
        raise KeyboardInterrupt

    monkeypatch.setattr(kernel, "_build", build)
    with pytest.raises(KeyboardInterrupt):
        vm.prepare()
    assert [path.suffix for path in empty_cache.iterdir()] == [".lock"]


@pytest.mark.parametrize(
    ("owner", "name", "replacement", "message"),
    [
        (platform, "machine", lambda: "aarch64", "needs x86-64 Linux; this is aarch64"),
        (platform, "freedesktop_os_release", lambda: {"ID": "fedora"}, "needs Debian 12 or 13"),
        (host, "_present", lambda need: need[0] not in "qz", "install .* qemu-system-x86 zstd$"),
    ],
)
def test_unsuitable_hosts(owner, name, replacement, message, empty_cache, monkeypatch):
    monkeypatch.setattr(owner, name, replacement)
    with pytest.raises(UnsupportedError, match=message):
        vm.prepare()
    assert not empty_cache.exists()


@pytest.fixture
def module_folder(tmp_path):
    (tmp_path / "modules.builtin").write_text("kernel/drivers/virtio-pci.ko\n")
    (tmp_path / "drm.ko.xz").write_bytes(lzma.compress(b"\0depends=\0"))
    (tmp_path / "drm_helper.ko").write_bytes(b"\0depends=drm\0")
    (tmp_path / "vkms.ko").write_bytes(
        b"\0parmtype=a:bool\0parmtype=b:int\0depends=drm-helper,drm\0"
    )
    return tmp_path


def test_modules_load_once_and_after_their_dependencies(module_folder):
    order = modules.load_order(module_folder, ["virtio_pci", "vkms:a=1,b=2", "drm", "vkms:a=0"])
    assert [(module.name, module.options) for module in order] == [
        ("drm", {}),
        ("drm_helper", {}),
        ("vkms", {"a": "0", "b": "2"}),
    ]


@pytest.mark.parametrize(
    ("spec", "error", "message"),
    [
        ("vksm", NotFoundError, "did you mean vkms"),
        ("vkms:c=1", NotFoundError, "there are: a, b"),
        ("virtio-pci:a=1", InvalidArgumentError, "built in"),
    ],
)
def test_bad_modules(spec, error, message, module_folder):
    with pytest.raises(error, match=message):
        modules.load_order(module_folder, [spec])


@pytest.mark.parametrize(
    ("command", "options", "message"),
    [
        ("ls -l", {}, "must be a list"),
        ([], {}, "empty"),
        (["ls"], {"cwd": "/no/such/folder"}, "not a folder"),
        (["ls"], {"cwd": "/"}, "start from another folder"),
        (["ls"], {"env": {"A B": "1"}}, "name of a variable"),
    ],
)
def test_bad_jobs(command, options, message):
    with pytest.raises(InvalidArgumentError, match=message):
        vm.Machine().run(command, **options)


def test_warnings_are_cut_out_of_the_log_with_their_backtraces():
    first = "[ 2.0] WARNING: CPU: 0 at drm.c:1\n[ 2.0] Call Trace:\n[ 2.0] ---[ end trace 0 ]---"
    second = "[ 4.0] BUG: kernel NULL pointer dereference\n[ 4.0] Oops: 0000"
    log = f"[ 1.0] DEBUG: fine\n{first}\n[ 3.0] fine\n{second}"
    assert qemu.kernel_warnings(log) == [first, second]
