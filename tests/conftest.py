"""Which tests run where. The fixtures come from aiokms's own pytest plugin."""

import gc
import os
import re
import signal

import pytest

from aiokms.opener.discovery import find_device
from aiokms.testing.plugin import uses_kernel

pytest.register_assert_rewrite("tests.support")
pytest_plugins = ["tests.support.watchdog"]

BACKENDS = {"asyncio": "asyncio", "uvloop": ("asyncio", {"use_uvloop": True}), "trio": "trio"}
GUEST_DRIVERS = {"vkms", "bochs", "virtio-gpu"}
GUESTS = {"latest", "systemd", "armhf", "arm64"}
# A quick cross-section of tests/pixels, for ARM's integers and libyuv's NEON code.
PIXELS_ON_ARM = re.compile(
    r"test_what_is_read_back_draws_the_same_pixels"
    r"|test_every_format_at_odd_sizes_and_offsets\[libyuv"
    r"|test_every_matrix_and_range\["
    r"|test_clear_pixels_change_nothing_and_opaque_ones_are_exact"
    r"|test_blit_reads_nothing_beside_its_source\[(numpy|libyuv)-\w+-67"
    r"|test_a_long_picture_does_not_drift"
    r"|test_a_turned_layer_is_scaled_after_it_is_turned"
    r"|test_gamma_maps_each_channel"
)


@pytest.fixture(params=BACKENDS)
def anyio_backend(request):
    return BACKENDS[request.param]


@pytest.fixture(autouse=True, scope="session")
def _spare_the_screen(pytestconfig):
    """Outside a guest, the best card may be the one that the developer is looking at."""
    asked_for = pytestconfig.getoption("kms_device")

    def find_asked_for(name):
        return find_device(name or asked_for)

    with pytest.MonkeyPatch.context() as patch:
        if not os.environ.get("AIOKMS_VM"):
            patch.setenv("AIOKMS_DEVICE", asked_for)
            if uses_kernel(pytestconfig):  # For the tests that unset the variable.
                patch.setattr("aiokms.opener.cards.find_device", find_asked_for)
        yield


@pytest.fixture(autouse=True, scope="session")
def _hear_ctrl_c():
    """A shell starts a background job with SIGINT ignored, and some tests send that."""
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def this_guest():
    """Which of `GUESTS` we are in: none on the host, or in the guests of `make test`."""
    names = {os.environ.get("AIOKMS_VM_KERNEL"), os.environ.get("AIOKMS_VM_ARCH")}
    return GUESTS & (names | {"systemd" if os.environ.get("AIOKMS_VM_SYSTEMD") else None})


def guests_of(item):
    names = {name for marker in item.iter_markers("guest") for name in marker.args}
    if not names <= GUESTS:
        raise pytest.UsageError(f"{item.nodeid}: the guests are {', '.join(sorted(GUESTS))}")
    return names


def runs_only_in_its_guests(item):
    return any(not marker.kwargs.get("also") for marker in item.iter_markers("guest"))


@pytest.fixture(autouse=True)
def _no_old_garbage(request):
    """Collecting what earlier tests left takes milliseconds, and would cost a frame at random."""
    if request.node.get_closest_marker("timing") and uses_kernel(request.config):
        gc.collect()


def suits_driver(item, driver):
    """A guest is slow, so it runs only the tests that a real driver adds something to."""
    marked = item.get_closest_marker
    fixtures = getattr(item, "fixturenames", ())
    if marked("kms_virtual") or "kms_card" in fixtures:
        return False
    if not marked("kms_kernel") and "kms_device" not in fixtures:
        return False
    # On any other card, which somebody asked for, run the tests that assume nothing of the driver.
    needed = {driver} if driver in GUEST_DRIVERS else GUEST_DRIVERS
    return needed <= set(marked("drivers").args if marked("drivers") else ["vkms"])


def suits_kernel(item, driver):
    if guests_of(item) and (this_guest() or runs_only_in_its_guests(item)):
        if not guests_of(item) & this_guest():
            return False
    elif not suits_driver(item, driver):
        return False
    if item.get_closest_marker("timing") and not os.environ.get("AIOKMS_VM_ICOUNT"):
        return False
    loop = item.callspec.params.get("anyio_backend") if hasattr(item, "callspec") else None
    return loop in (None, "asyncio") or bool(item.get_closest_marker("every_loop"))


def pytest_itemcollected(item):
    if item.path.parent.name == "pixels" and PIXELS_ON_ARM.match(item.name):
        item.add_marker(pytest.mark.guest("armhf", "arm64", also=True))


def pytest_collection_modifyitems(config, items):
    if not uses_kernel(config):
        for item in items:
            if (guests := guests_of(item)) and runs_only_in_its_guests(item):
                reason = f"needs the guest {' or '.join(sorted(guests))}: make test-all"
                item.add_marker(pytest.mark.skip(reason=reason))
        return
    suits = {item: suits_kernel(item, config.getoption("kms_device")) for item in items}
    config.hook.pytest_deselected(items=[item for item in items if not suits[item]])
    items[:] = [item for item in items if suits[item]]


@pytest.fixture
def kms_where(request):
    """What `open_device` takes to open the card of `kms_device` once more."""
    if uses_kernel(request.config):
        return request.config.getoption("kms_device")
    return request.getfixturevalue("kms_card")
