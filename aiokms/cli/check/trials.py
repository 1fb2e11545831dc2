"""Running the trials in turn, such that none can stop the others."""

from __future__ import annotations

import errno
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from typing import NamedTuple

from aiokms.errors import DeviceLostError, KmsError, NotMasterError, SwitchedOffError

from ..terminal import describe
from . import flips, memory, planes, refresh
from .bench import SECOND, Bench
from .table import REPORT, Row

_TIME_LIMIT_NS = 30 * SECOND
_LEAVE_IT = "Leave the display plugged in, stay on this console, and check again."


class Trial(NamedTuple):
    rows: tuple[str, ...]
    run: Callable[[Bench], AsyncIterator[Row]]
    seconds: float
    """About how long it takes."""


# The later ones go by what the earlier ones have found.
TRIALS = (
    Trial(("vblank",), refresh.try_vblank, 0.5),
    Trial(("timestamps",), refresh.try_timestamps, 0.5),
    Trial(("refresh rate",), refresh.try_rate, 4),
    Trial(("steady flips",), flips.try_steady, 5),
    Trial(("frame counter",), refresh.try_counter, 7),
    Trial(("timed frame",), flips.try_timed_frame, 7.5),
    Trial(("tearing",), flips.try_tearing, 0.5),
    Trial(("layers", "formats", "scaling"), planes.try_planes, 1),
    Trial(("memory",), memory.try_memory, 0.5),
)


async def run_trials(bench: Bench, rows: list[Row], tell: Callable[[str], None]) -> None:
    """Add to `rows` as they come, so that a cancellation keeps them. `tell` takes the progress."""
    total = left = sum(trial.seconds for trial in TRIALS)
    for number, trial in enumerate(TRIALS, 1):
        tell(f"{number}/{len(TRIALS)} {', '.join(trial.rows)}; about {left:.0f} s left")
        rows += await _run(bench, trial, 1 - left / total)
        left -= trial.seconds


async def _run(bench: Bench, trial: Trial, progress: float) -> list[Row]:
    try:
        with bench.move_on_after(_TIME_LIMIT_NS):
            if not bench.presenter.paused:
                with suppress(KmsError):  # A trial that needs flips will meet the error itself.
                    await bench.show_progress(progress)
                return [row async for row in trial.run(bench)]
    except SwitchedOffError:
        raise
    except Exception as error:  # Even a bug of ours must leave the user with a report to send.
        return [failure(name, error) for name in trial.rows]
    if bench.presenter.paused:
        text, advice = "The display was unplugged or taken away.", _LEAVE_IT
    else:
        text, advice = f"The trial did not end within {_TIME_LIMIT_NS // SECOND} s.", REPORT
    return [Row(name, "FAIL", text, advice) for name in trial.rows]


def failure(name: str, error: Exception) -> Row:
    if isinstance(error, DeviceLostError):
        advice = "Look in `dmesg` for why the card went, and check again once it is back."
    elif isinstance(error, NotMasterError):
        advice = _LEAVE_IT
    elif isinstance(error, OSError) and error.errno == errno.ENOMEM:
        advice = "Try a smaller --mode, or add cma=128M to the kernel's command line."
    else:
        advice = f"Look for errors of the driver in `dmesg`. {REPORT}"
    text = describe(error) if isinstance(error, KmsError | OSError) else repr(error)
    return Row(name, "FAIL", text, advice)
