"""What has to be closed when a device is."""

from __future__ import annotations

from collections.abc import Awaitable, Callable

from ..errors import ClosedError
from ..events.tasks import log

Closer = Callable[[], Awaitable[None]]


class DeviceExitStack:
    """Unlike `AsyncExitStack`, it lets a closer be withdrawn, and takes none once it is closing."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._closers: dict[Closer, None] = {}
        self._closing = False

    def check(self) -> None:
        """Raise `ClosedError` if closing has begun."""
        if self._closing:
            raise ClosedError(f"{self._path} is closed")

    def push(self, closer: Closer) -> None:
        """Raises as `check`, so call it before acquiring anything."""
        self.check()
        self._closers[closer] = None

    def discard(self, closer: Closer) -> None:
        self._closers.pop(closer, None)

    async def aclose(self) -> None:
        """Run every closer, newest first, and then raise the first error. The others are logged."""
        self._closing = True
        errors: list[BaseException] = []
        while self._closers:
            closer, _ = self._closers.popitem()
            try:
                await closer()
            except BaseException as error:
                if errors:
                    log.warning("while closing %s: %s", self._path, error)
                errors.append(error)
        if errors:
            raise errors[0]
