"""The pytest plugin. Every pytest run loads it, so it imports the rest of aiokms only on use."""

from __future__ import annotations

import inspect
import re
import sys
import zlib
from collections.abc import AsyncIterator, Callable, Generator, Iterator
from contextlib import AbstractAsyncContextManager
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import pytest

from . import running

if TYPE_CHECKING:
    from ..session.device import Device
    from ..virtual import VirtualCard
    from .program import Program
    from .rig import Rig

_LOOP_SCOPES = ("function", "class", "module", "package", "session")
_PASSED = pytest.StashKey[bool]()
_UPDATED = pytest.StashKey[list[Path]]()
_TO_ENTER = pytest.StashKey[AbstractAsyncContextManager[Any]]()
_NEEDS_KERNEL = "needs a real card: aiokms vm -- pytest --kms-device vkms"
_LONGEST_NAME = 200
_OTHER_CARD = "kms_other_card"


def pytest_addoption(parser: pytest.Parser) -> None:
    group = parser.getgroup("aiokms")
    group.addoption(
        "--kms-device",
        default="virtual",
        metavar="DEVICE",
        help="what the fixture kms_device opens: virtual (the default), virtual:1280x720@60, "
        "virtual:DUMP.json, or a real card by its driver (vkms) or path",
    )
    group.addoption(
        "--kms-update-golden",
        action="store_true",
        help="make assert_screen write the golden images that are missing or differ",
    )


def pytest_configure(config: pytest.Config) -> None:
    for line in (
        "kms_kernel: needs a real card, and is skipped unless --kms-device names one",
        "kms_virtual(*displays, **options): needs a virtual card, built with these arguments",
    ):
        config.addinivalue_line("markers", line)
    if _kind_of_device(config) in ("", "window"):
        raise pytest.UsageError("--kms-device takes virtual[:...], or a real card's driver or path")
    if config.getoption("kms_update_golden"):
        config.stash[_UPDATED] = []
    if pytest_asyncio := sys.modules.get("pytest_asyncio"):
        for scope in _LOOP_SCOPES:
            plugin = _asyncio_plugin(pytest_asyncio.fixture, scope)
            config.pluginmanager.register(plugin, f"aiokms-asyncio-{scope}")


def _kind_of_device(config: pytest.Config) -> str:
    return str(config.getoption("kms_device")).partition(":")[0].strip().casefold()


def uses_kernel(config: pytest.Config) -> bool:
    """Whether `--kms-device` names a real card."""
    return _kind_of_device(config) != "virtual"


def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    if uses_kernel(config):
        marker, reason = "kms_virtual", "needs the virtual card"
    else:
        marker, reason = "kms_kernel", _NEEDS_KERNEL
    for item in items:
        if item.get_closest_marker(marker):
            item.add_marker(pytest.mark.skip(reason=reason))
    spec = config.getoption("kms_device")
    if not uses_kernel(config) and spec.partition(":")[2].strip():
        _mark_tests_of_other_cards(spec, items)


def _mark_tests_of_other_cards(spec: str, items: list[pytest.Item]) -> None:
    """A test that names its own displays cannot run on the card that the user has described."""
    from ..virtual import dump_in_spec

    is_dump = dump_in_spec(spec) is not None
    for item in items:
        if any(marker.args for marker in item.iter_markers("kms_virtual")):
            item.user_properties.append((_OTHER_CARD, "skipped" if is_dump else "run on those"))
            if is_dump:
                reason = f"kms_virtual gives it displays of its own, so it cannot run on {spec}"
                item.add_marker(pytest.mark.skip(reason=reason))


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_protocol(item: pytest.Item) -> Iterator[None]:
    name = re.sub(r"[^\w.]+", "-", item.nodeid, flags=re.ASCII).strip("-.")
    if len(name) > _LONGEST_NAME:
        name = f"{name[:_LONGEST_NAME]}-{zlib.crc32(name.encode()):08x}"
    # The folder that pytest started in is the one that a guest can write to.
    diff_file = item.config.invocation_params.dir / running.DIFF_FOLDER / f"{name}.png"
    updated = item.config.stash.get(_UPDATED, None)
    outer, running.test = running.test, running.RunningTest(item.path.parent, diff_file, updated)
    yield
    running.test = outer


def pytest_terminal_summary(terminalreporter: Any, config: pytest.Config) -> None:
    for path in dict.fromkeys(config.stash.get(_UPDATED, [])):
        terminalreporter.write_line(f"wrote the golden image {path}")
    fates = {
        report.nodeid: fate
        for reports in terminalreporter.stats.values()
        for report in reports
        for name, fate in getattr(report, "user_properties", ())
        if name == _OTHER_CARD
    }
    if fates:
        terminalreporter.write_line(
            f"{len(fates)} of the tests did not use --kms-device {config.getoption('kms_device')}: "
            f"kms_virtual gives them displays of their own, so they were {min(fates.values())}",
            yellow=True,
        )


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item: pytest.Item) -> Generator[None, Any, None]:
    report = (yield).get_result()
    if report.when == "call":
        item.stash[_PASSED] = report.passed


@pytest.fixture
def _kms_rig(request: pytest.FixtureRequest) -> Iterator[Rig]:
    from .rig import Rig

    spec = request.config.getoption("kms_device")
    if uses_kernel(request.config):
        rig = Rig(spec)
    else:
        displays: tuple[Any, ...] = ()
        options: dict[str, Any] = {}
        for marker in request.node.iter_markers("kms_virtual"):  # The closest comes first.
            displays, options = displays or marker.args, {**marker.kwargs, **options}
        rig = Rig.virtual(spec, displays, options)
    with pytest.MonkeyPatch.context() as patch:
        # Code under test that calls open_device() itself must not find the developer's screen.
        patch.setenv("AIOKMS_DEVICE", spec)
        yield rig
    # A test that stopped half-way had no chance to tidy up.
    if request.node.stash.get(_PASSED, False) and (problems := rig.problems()):
        pytest.fail("\n".join(problems), pytrace=False)


@pytest.fixture
def kms_card(_kms_rig: Rig) -> VirtualCard:
    """The `VirtualCard` behind `kms_device`. Skips the test on a real card."""
    if _kms_rig.card is None:
        pytest.skip("needs the virtual card")
    return _kms_rig.card


@pytest.fixture
def kms_device(request: pytest.FixtureRequest, _kms_rig: Rig) -> Device:
    """An open `Device`: a virtual card, or the one named by --kms-device.

    The test fails if it leaks framebuffers or buffers, or draws into one that is on screen.
    """
    device: Device = _enter_on_loop(request, "kms_device", _kms_rig)
    return device


@pytest.fixture
def kms_program(request: pytest.FixtureRequest, monkeypatch: pytest.MonkeyPatch) -> Program:
    """Runs a program on the real card of --kms-device: `await kms_program.start("kmscube")`.

    The test fails if the program ends early. It is skipped on a virtual card.
    """
    from .program import Program

    if not uses_kernel(request.config):
        pytest.skip(f"another process cannot see a virtual card, so this {_NEEDS_KERNEL}")
    if "kms_device" in request.fixturenames:
        pytest.fail(
            "kms_device would keep the display from the program: use kms_program.device instead",
            pytrace=False,
        )
    spec = request.config.getoption("kms_device")
    monkeypatch.setenv("AIOKMS_DEVICE", spec)
    program: Program = _enter_on_loop(request, "kms_program", Program(spec))
    return program


def _enter_on_loop(
    request: pytest.FixtureRequest, fixture: str, manager: AbstractAsyncContextManager[Any]
) -> Any:
    """A device belongs to the test's event loop, so the plugin that runs the test must open it."""
    marker = request.node.get_closest_marker("asyncio")
    if marker and request.config.pluginmanager.has_plugin("aiokms-asyncio-function"):
        scope = marker.kwargs.get("loop_scope") or marker.kwargs.get("scope")
        name = f"_kms_entered_asyncio_{scope or _default_loop_scope(request.config)}"
    elif "anyio_backend" in request.fixturenames:
        name = "_kms_entered_anyio"
    else:
        pytest.fail(
            f"{fixture} needs an event loop: write `async def`, and mark the test with "
            "@pytest.mark.anyio, or with @pytest.mark.asyncio if pytest-asyncio is installed",
            pytrace=False,
        )
    request.node.stash[_TO_ENTER] = manager
    try:
        return request.getfixturevalue(name)
    finally:
        del request.node.stash[_TO_ENTER]  # pytest keeps every test, and a card is large.


@pytest.fixture
def _kms_manager(request: pytest.FixtureRequest) -> AbstractAsyncContextManager[Any]:
    return request.node.stash[_TO_ENTER]  # type: ignore[no-any-return]


@pytest.fixture
async def _kms_entered_anyio(_kms_manager: AbstractAsyncContextManager[Any]) -> AsyncIterator[Any]:
    async with _kms_manager as value:
        yield value


def _default_loop_scope(config: pytest.Config) -> str:
    try:
        return str(config.getini("asyncio_default_test_loop_scope"))
    except ValueError:  # pytest-asyncio has this setting since 0.26.
        return "function"


def _asyncio_plugin(fixture: Callable[..., Any], scope: str) -> ModuleType:
    """Return a plugin with a pytest-asyncio fixture, for tests whose loop has this scope."""

    async def entered(_kms_manager: AbstractAsyncContextManager[Any]) -> AsyncIterator[Any]:
        async with _kms_manager as value:
            yield value

    name = f"_kms_entered_asyncio_{scope}"
    # A fixture can choose its loop since pytest-asyncio 0.24.
    choice = {"loop_scope": scope} if "loop_scope" in inspect.signature(fixture).parameters else {}
    plugin = ModuleType(name)
    setattr(plugin, name, fixture(name=name, **choice)(entered))
    return plugin
