"""A pytest plugin: a test that hangs or crashes fails by itself, and the others still run.

pytest-timeout raises an exception in the test, which trio, a shielded cleanup or a blocked thread
can each outlast. So the tests run in a forked worker, which sends its reports here. When a test's
time is up the worker is killed, and a new one starts with the next test. Unlike a worker of
pytest-xdist, a fork need not import and collect again, which would take a guest many seconds.
"""

import ctypes
import faulthandler
import os
import signal
import sys
import tempfile
import time
import traceback
from multiprocessing import Pipe

import pytest

# How long a worker gets to write its stacks or to tidy up, before it is killed outright.
LAST_WORDS_SECONDS = 10
PR_SET_PDEATHSIG = 1


class Worker:
    """The plugin that tells the parent what happens in the worker."""

    def __init__(self, config, parent):
        self._config, self._parent = config, parent

    @pytest.hookimpl(tryfirst=True)
    def pytest_timeout_set_timer(self, settings):
        self._parent.send(("limit", settings.timeout))
        return True

    def pytest_runtest_logreport(self, report):
        data = self._config.hook.pytest_report_to_serializable(config=self._config, report=report)
        self._parent.send(("report", data))


@pytest.hookimpl(tryfirst=True)
def pytest_runtestloop(session):
    option = session.config.option
    # These need the terminal or our own state, and xdist has workers already.
    alone = option.collectonly or option.usepdb or option.trace or option.kms_update_golden
    spread = getattr(option, "numprocesses", None) or hasattr(session.config, "workerinput")
    if alone or spread or option.setupshow or session.testsfailed or not session.items:
        return None

    # Made here, the folder of `tmp_path` is one for all workers, and is cleared away in due course.
    session.config._tmp_path_factory.getbasetemp()
    waiting = list(session.items)
    while waiting and not (session.shouldfail or session.shouldstop):
        ours, theirs = Pipe()
        sys.stdout.flush()
        with tempfile.TemporaryFile("w+") as stacks, ours:
            with theirs:
                if (pid := os.fork()) == 0:
                    ours.close()
                    work(session, waiting, theirs, stacks)
            waiting = watch(session, waiting, pid, ours, stacks)
    if session.shouldfail:
        raise session.Failed(session.shouldfail)
    if session.shouldstop:
        raise session.Interrupted(session.shouldstop)
    return True


def work(session, items, parent, stacks):
    """Run the tests, and end the process."""
    config = session.config
    try:
        if sys.platform == "linux":
            ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
        config.pluginmanager.unregister(name="terminalreporter")
        config.pluginmanager.register(Worker(config, parent))
        faulthandler.enable(stacks)
        for number, item in enumerate(items):
            parent.send(("start", number))
            following = items[number + 1] if number + 1 < len(items) else None
            config.hook.pytest_runtest_protocol(item=item, nextitem=following)
            if session.shouldfail or session.shouldstop:
                break
        parent.send(("done", None))
    except (KeyboardInterrupt, pytest.exit.Exception) as error:
        config.pluginmanager.get_plugin("runner").pytest_sessionfinish(session)  # fixtures' ends
        parent.send(("interrupted", repr(error)))
    except BaseException:
        traceback.print_exc(file=stacks)
        stacks.flush()
    finally:
        os._exit(0)


def watch(session, items, pid, worker, stacks):
    """Pass on a worker's reports until it ends, and return the tests that it left."""
    config = session.config
    number, deadline, problem = 0, None, "the test's process died"
    try:
        while worker.poll(None if deadline is None else max(0, deadline - time.monotonic())):
            kind, value = worker.recv()
            if kind == "start":
                number, deadline = value, None
                item = items[number]
                config.hook.pytest_runtest_logstart(nodeid=item.nodeid, location=item.location)
            elif kind == "limit":
                deadline = time.monotonic() + value
            elif kind == "report":
                report = config.hook.pytest_report_from_serializable(config=config, data=value)
                config.hook.pytest_runtest_logreport(report=report)
                if report.when == "teardown":
                    config.hook.pytest_runtest_logfinish(nodeid=item.nodeid, location=item.location)
            else:
                session.shouldstop = value or session.shouldstop
                return []
        problem = "the test ran out of time"
        os.kill(pid, signal.SIGABRT)
        worker.poll(LAST_WORDS_SECONDS)
    except EOFError:
        pass
    except KeyboardInterrupt:
        # The worker has had the Ctrl-C too, and its fixtures may have a display to restore.
        worker.poll(LAST_WORDS_SECONDS)
        raise
    finally:
        os.kill(pid, signal.SIGKILL)
        os.waitpid(pid, 0)

    stacks.seek(0)
    fail(items[number], f"{problem}\n\n{stacks.read()}")
    return items[number + 1 :]


def fail(item, text):
    report = pytest.TestReport(item.nodeid, item.location, {}, "failed", text, "call")
    item.ihook.pytest_runtest_logreport(report=report)
    item.ihook.pytest_runtest_logfinish(nodeid=item.nodeid, location=item.location)
