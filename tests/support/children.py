"""Running an app in a forked process, which in a guest is far quicker than a new Python."""

import os
import select
import signal
import traceback
from contextlib import contextmanager, suppress

from .cables import PATIENCE


class Child:
    def __init__(self, pid, lines):
        self.pid, self._lines, self.status = pid, lines, None

    def hear(self):
        assert select.select([self._lines], [], [], PATIENCE)[0], "the child says nothing"
        return self._lines.readline().decode().strip()

    def wait(self):
        """Return its exit status, or the negative number of the signal that killed it."""
        self.status = os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])
        return self.status

    def end_by(self, number):
        os.kill(self.pid, number)
        return self.wait()


@contextmanager
def forked(app):
    """Call `app(say)` in a child. What it leaves running is killed with it."""
    reading, writing = os.pipe()
    if (pid := os.fork()) == 0:
        status = 1
        try:
            os.setpgid(0, 0)
            app(lambda text: os.write(writing, f"{text}\n".encode()))
            status = 0
        except SystemExit as error:
            status = error.code
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(status)
    os.setpgid(pid, pid)
    os.close(writing)
    with open(reading, "rb", 0) as lines:
        child = Child(pid, lines)
        try:
            yield child
        finally:
            with suppress(ProcessLookupError):
                os.killpg(pid, signal.SIGKILL)
            if child.status is None:
                child.wait()
