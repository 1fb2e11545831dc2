"""Telling the app and the log when a presenter pauses, resumes or changes its display."""

from __future__ import annotations

from dataclasses import dataclass

from ..events.subscription import Broadcast
from ..events.tasks import log
from .config import OutputConfig, OutputRequest
from .state import Reason


@dataclass(frozen=True)
class PauseEvent:
    """A presenter paused, or resumed."""

    paused: bool
    reason: Reason | None
    """Why: "unplugged", "not master", "asleep" or "fault" (a modeset fails). `None` on resuming."""


class Pauses(Broadcast[PauseEvent]):
    reason: Reason | None = None

    def announce(
        self, reason: Reason | None, config: OutputConfig, error: Exception | None
    ) -> None:
        """Only a change is passed on."""
        if reason == self.reason:
            return
        self.reason, name = reason, config.connector
        if reason is None:
            log.info("presenter on %s resumed", name)
        elif reason == "fault":
            log.warning("presenter on %s paused: fault (%s)", name, str(error) or repr(error))
        else:
            log.info("presenter on %s paused: %s", name, reason)
        self.publish(PauseEvent(reason is not None, reason))


def log_change(before: OutputConfig, after: OutputConfig, request: OutputRequest) -> None:
    if after.connector is not before.connector:
        log.info("presenter on %s moved to %s", before.connector, after.connector)
    if after.mode != before.mode:
        report = log.warning if request.mode and after.display != before.display else log.info
        report("mode of %s changed from %s to %s", after.connector, before.mode, after.mode)
    if before.hdr is not None and after.hdr is None:
        log.warning("the display on %s takes no HDR: colours will look wrong", after.connector)
