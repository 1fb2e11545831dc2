"""The few looks inside a presenter that tests need."""

from collections import deque

from aiokms.present.state import State
from aiokms.present.swapchain import framebuffer_of


def driver_of(presenter):
    return presenter._parts.version[0]


def framebuffer_on_screen(presenter):
    return framebuffer_of(presenter._output.queue.current.picture)


def framebuffer_of_frame(frame):
    return frame._buffer.framebuffer


def buffers_in_use(presenter):
    return len({update.picture for update in presenter._output.queue.in_use()})


def is_settled(presenter):
    """Whether no probe, modeset or pause is under way."""
    return presenter._output._machine.state is State.ACTIVE


def shorten_history(presenter, frames):
    """So that a short warm-up fills the statistics."""
    log = presenter._output.queue.log
    log._stretch_starts = deque(maxlen=frames)
    log._columns = [deque(maxlen=frames) for _ in log._columns]
