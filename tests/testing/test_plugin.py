"""The plugin, as a project with no configuration meets it."""

import re
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest

from aiokms.pixels import read_image, write_png

pytest_plugins = ["pytester"]

EXAMPLE = Path(__file__).parents[2] / "examples" / "tested_project"
PRELUDE = """
import os
import pytest
import aiokms
from aiokms.testing import assert_screen

async def show(device, color=(1, 2, 3), expected=None):
    async with aiokms.Presenter(device, mode="320x240") as presenter:
        await presenter.run(lambda frame: frame.fill(color), frames=2)
        assert_screen(presenter, expected or color)
"""


@pytest.fixture
def run(pytester):
    """Run tests. The result's `verdicts` has the last word on each."""

    def run(source, *arguments, name="test_app"):
        pytester.makepyfile(**{name: PRELUDE + textwrap.dedent(source)})
        result = pytester.runpytest_subprocess("-v", "--strict-markers", *arguments)
        result.text = result.stdout.str()
        result.verdicts = dict(re.findall(r"^\S+::test_(\S+) ([A-Z]+)", result.text, re.M))
        return result

    return run


@pytest.mark.parametrize("plugin", ["anyio", "asyncio"])
def test_the_card_of_a_test_that_has_ended_is_freed(run, plugin):
    result = run(f"""
        import gc
        import weakref

        cards = weakref.WeakSet()

        @pytest.mark.{plugin}
        @pytest.mark.parametrize("turn", range(4))
        async def test_turn(kms_device, kms_card, turn):
            await show(kms_device)
            cards.add(kms_card)
            gc.collect()
            assert len(cards) == 1
    """)
    assert set(result.verdicts.values()) == {"PASSED"}


def test_the_device_is_on_the_loop_of_whichever_plugin_runs_the_test(run):
    result = run("""
        import pytest_asyncio

        @pytest.mark.asyncio
        async def test_asyncio(kms_device): await show(kms_device)

        @pytest.mark.asyncio(loop_scope="module")
        async def test_shared_loop(kms_device): await show(kms_device)

        @pytest_asyncio.fixture
        async def presenter(kms_device):
            async with aiokms.Presenter(kms_device) as presenter:
                yield presenter

        @pytest.mark.asyncio
        async def test_through_a_fixture(presenter): await (await anext(presenter)).present()

        @pytest.mark.anyio
        async def test_anyio(kms_device): await show(kms_device)

        def test_no_loop(kms_device): pass
    """)
    passing = ["asyncio", "shared_loop", "through_a_fixture", "anyio[asyncio]", "anyio[trio]"]
    assert result.verdicts == {**dict.fromkeys(passing, "PASSED"), "no_loop": "ERROR"}
    assert "kms_device needs an event loop" in result.text


@pytest.mark.parametrize(
    ("settings", "passed"),
    [
        ("-o asyncio_mode=auto -o asyncio_default_test_loop_scope=session", 1),
        ("-o asyncio_mode=auto -p no:anyio", 1),
        ("-o anyio_mode=auto -p no:asyncio -W error", 2),
    ],
)
def test_auto_modes_and_one_plugin_alone(run, settings, passed):
    result = run("async def test_it(kms_device): await show(kms_device)", *settings.split())
    if "Unknown config option: anyio_mode" in result.text + result.stderr.str():
        pytest.skip("this anyio has no auto mode")
    result.assert_outcomes(passed=passed)


def test_a_run_that_does_not_use_it_loads_next_to_nothing(pytester):
    pytester.makepyfile("""
        import os, sys

        def test_it(request):
            assert request.config.pluginmanager.has_plugin("aiokms")
            assert not {"numpy", "pytest_asyncio", "aiokms.kms", "aiokms.uapi"} & set(sys.modules)
    """)
    pytester.runpytest_subprocess("-p", "no:asyncio", "-W", "error").assert_outcomes(passed=1)


def test_leaks_and_glitches_fail_the_test(run):
    result = run("""
        pytestmark = pytest.mark.asyncio

        async def test_framebuffer(kms_device): kms_device.create_framebuffer(31, 17)

        async def test_buffer(kms_device): kms_device.create_buffer(33, 19)

        async def test_presenter(kms_device): await aiokms.Presenter(kms_device).__aenter__()

        async def scribble(device):
            async with aiokms.Presenter(device) as presenter:
                frame = await anext(presenter)
                pixels = frame.pixels
                await frame.present()
                pixels[5, 5] = 255

        async def test_glitch(kms_device): await scribble(kms_device)

        async def test_glitch_on_its_own_device(kms_card):
            async with aiokms.open_device(kms_card) as device:
                await scribble(device)

        async def test_forgiven(kms_device, kms_card):
            await scribble(kms_device)
            kms_card.glitches.clear()
            kms_device.create_framebuffer(8, 8)
            await kms_device.aclose()

        async def test_lost(kms_device, kms_card):
            await show(kms_device)
            kms_card.lose()

        async def test_failure_is_reported_once(kms_device):
            kms_device.create_framebuffer(8, 8)
            assert False
    """)
    errors = ["framebuffer", "buffer", "presenter", "glitch", "glitch_on_its_own_device"]
    assert result.verdicts == {
        **dict.fromkeys(errors, "ERROR"),
        **dict.fromkeys(["forgiven", "lost"], "PASSED"),
        "failure_is_reported_once": "FAILED",
    }
    assert re.search(r"leaked <Framebuffer \d+ 31x17 XRGB8888>\. ", result.text)
    assert "leaked <DumbBuffer 33x19 XRGB8888>. " in result.text
    assert "was written to while it was on screen" in result.text


MARKED = """
    pytestmark = pytest.mark.asyncio

    @pytest.mark.kms_kernel
    async def test_kernel(): pass

    @pytest.mark.kms_virtual(atomic=False, overlays=1)
    class TestOptions:
        @pytest.mark.kms_virtual("800x480@50", overlays=0)
        async def test_virtual(self, kms_device):
            assert not kms_device.atomic
            assert "overlay" not in [plane.type for plane in kms_device.planes]
            assert kms_device.connectors[0].modes[0].width == 800

    async def test_card(kms_card):
        assert kms_card.screen().shape == (200, 400, 3)
        before = kms_card.now_ns()
        kms_card.advance(5)
        assert kms_card.now_ns() == before + 5

    async def test_default_device(kms_device):
        async with aiokms.open_device() as device:
            assert device.connectors[0].modes[0].width == 400
"""


def test_markers_on_a_virtual_card(run, monkeypatch):
    monkeypatch.setenv("AIOKMS_DEVICE", "/no/such/screen")
    result = run(MARKED, "--kms-device=virtual:400x200")
    passing = dict.fromkeys(["virtual", "card", "default_device"], "PASSED")
    assert result.verdicts == {"kernel": "SKIPPED", **passing}
    assert "1 of the tests did not use --kms-device virtual:400x200" in result.text


def test_a_test_with_displays_of_its_own_does_not_pass_for_a_dump(run, pytester):
    dump = pytester.run(sys.executable, "-m", "aiokms", "info", "--json", "--device=virtual:64x48")
    pytester.makefile(".json", board=dump.stdout.str())
    source = """
        @pytest.mark.kms_virtual("1920x1080@60")
        def test_own_displays(kms_card): pass

        @pytest.mark.kms_virtual(time="manual")
        def test_options_only(kms_card): assert kms_card.screen().shape == (48, 64, 3)

        async def test_program(kms_program): pass
    """
    result = run(source, "--kms-device=virtual:board.json")
    skipped = dict.fromkeys(["own_displays", "program"], "SKIPPED")
    assert result.verdicts == {"options_only": "PASSED", **skipped}
    assert re.search(r"1 of the tests did not use .*board.json: .* were skipped", result.text)


def test_markers_with_a_real_card_that_is_missing(run):
    result = run(MARKED, "--kms-device=/no/such/card")
    skipped = dict.fromkeys(["virtual", "card"], "SKIPPED")
    assert result.verdicts == {"kernel": "PASSED", "default_device": "ERROR", **skipped}
    assert "cannot open /no/such/card" in result.text


def test_an_empty_device_is_wrong_usage(run):
    result = run("", "--kms-device=")
    assert result.ret == pytest.ExitCode.USAGE_ERROR
    assert "--kms-device takes" in result.stderr.str()


def test_golden_images_live_beside_the_test_and_change_only_on_request(run, pytester):
    source = """
        @pytest.mark.asyncio
        @pytest.mark.parametrize("name", ["new", "stale", "torn", "right"])
        async def test_it(kms_device, name): await show(kms_device, expected=f"golden/{name}.png")
    """
    golden = pytester.path / "inner" / "golden"
    golden.mkdir(parents=True)
    picture = np.full((240, 320, 3), (1, 2, 3), np.uint8)
    write_png(golden / "right.png", picture)
    write_png(golden / "stale.png", picture * 2)
    (golden / "torn.png").write_bytes(b"\x89PNG")

    result = run(source, name="inner/test_app")
    result.assert_outcomes(failed=3, passed=1)
    assert f"--kms-update-golden` writes it to {golden / 'new.png'}" in result.text
    assert "torn.png is not a readable image" in result.text
    assert not (golden / "new.png").exists()
    diff = pytester.path / "kms-diffs" / "inner-test_app.py-test_it-stale.png"
    assert f"See {diff} (expected | screen | difference)" in result.text
    assert diff.exists()

    result = run(source, "--kms-update-golden", name="inner/test_app")
    result.assert_outcomes(passed=4)
    assert re.findall(r"wrote the golden image .*/(\w+)", result.text) == ["new", "stale", "torn"]
    assert all(np.array_equal(read_image(each), picture) for each in golden.iterdir())


def test_the_example_project_passes(pytester):
    result = pytester.runpytest_subprocess(EXAMPLE, "-p", "no:cacheprovider")
    result.assert_outcomes(passed=5, skipped=1)
