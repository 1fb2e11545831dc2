"""A test that hangs or crashes fails by itself, and the rest of the suite runs."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]

# Only the tests that never end have a limit, so the machine's speed does not matter.
SUITE = """
import os, signal, threading
import anyio, pytest

short = pytest.mark.timeout(0.5)

@pytest.fixture(params=["asyncio", "trio"])
def anyio_backend(request):
    return request.param

def test_before():
    pass

@short
@pytest.mark.anyio
async def test_shielded_cleanup():
    try:
        await anyio.sleep_forever()
    finally:
        with anyio.CancelScope(shield=True):
            await anyio.sleep_forever()

@short
def test_deaf_to_signals():
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGALRM])
    threading.Event().wait()

@pytest.fixture
def endless_teardown():
    yield
    threading.Event().wait()

@short
def test_teardown_after_a_failure(endless_teardown):
    assert 1 + 1 == 3

def test_crash():
    os.kill(os.getpid(), signal.SIGSEGV)

def test_skipped():
    pytest.skip("for a reason")

def test_after():
    pass
"""


def run_suite(folder, *options):
    (folder / "test_suite.py").write_text(SUITE)
    plugins = ["-p", "aiokms.testing.plugin", "-p", "anyio", "-p", "timeout"]
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-v", *plugins, "-p", "tests.support.watchdog", *options],
        cwd=folder,
        env={"PYTHONPATH": str(ROOT), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"},
        capture_output=True,
        text=True,
    )
    done.verdicts = dict(re.findall(r"^test_suite.py::test_(\S+) ([A-Z]+)", done.stdout, re.M))
    return done


@pytest.fixture(scope="module")
def suite(tmp_path_factory):
    return run_suite(tmp_path_factory.mktemp("suite"))


def test_each_test_gets_its_own_verdict(suite):
    assert suite.verdicts == {
        "before": "PASSED",
        "shielded_cleanup[asyncio]": "FAILED",
        "shielded_cleanup[trio]": "FAILED",
        "deaf_to_signals": "FAILED",
        "teardown_after_a_failure": "FAILED",
        "crash": "FAILED",
        "skipped": "SKIPPED",
        "after": "PASSED",
    }
    assert suite.returncode == pytest.ExitCode.TESTS_FAILED


def test_the_report_says_what_happened_and_where(suite):
    assert len(re.findall("^the test ran out of time$", suite.stdout, re.M)) == 4
    assert re.search(r"process died\s+Fatal Python error: Segm.* in test_crash", suite.stdout, re.S)


def test_the_first_failure_can_end_the_run(tmp_path):
    done = run_suite(tmp_path, "-x", "-k", "before or crash or test_after")
    assert done.verdicts == {"before": "PASSED", "crash": "FAILED"}
