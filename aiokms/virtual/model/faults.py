"""Faults that a test has ordered, waiting to happen."""

from __future__ import annotations

from collections import Counter, deque
from dataclasses import dataclass

from ...uapi.ioctls import Ioctl
from ..abi import refusal


@dataclass(eq=False)
class IoctlFault:
    code: int
    request: Ioctl | None
    skip: int
    times: int | None


class Faults:
    def __init__(self) -> None:
        self.calls: Counter[Ioctl] = Counter()
        self.ioctls: list[IoctlFault] = []
        # For each of the next events, how late it comes. `None` is never.
        self.event_delays: deque[int | None] = deque()
        # The errno of every ioctl, once the card is gone.
        self.fatal = 0

    def strike(self, request: Ioctl) -> None:
        """Fail this call if its turn has come."""
        due = []
        for fault in self.ioctls:
            # Programs poll GET_CAP to see that the card is alive, which must not shift the count.
            if fault.request == request or (fault.request is None and request != Ioctl.GET_CAP):
                if fault.skip:
                    fault.skip -= 1
                else:
                    due.append(fault)
        if due:
            fault = due[0]
            if fault.times is not None:
                fault.times -= 1
                if not fault.times:
                    self.ioctls.remove(fault)
            raise refusal(fault.code, "a scripted fault")
