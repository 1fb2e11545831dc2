"""Records of what an open file holds in the kernel. Worker threads use them too."""

from __future__ import annotations

import threading
from collections import Counter
from collections.abc import Callable, Iterator


class Resources:
    """The open blobs, buffers, framebuffers, fences and leases. Iterating gives oldest first."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._releases: dict[object, Callable[[], None]] = {}

    def add(self, resource: object, release: Callable[[], None]) -> None:
        with self._lock:
            self._releases[resource] = release

    def close(self, resource: object) -> None:
        """Release it, unless that has been done."""
        with self._lock:
            release = self._releases.pop(resource, None)
        if release is not None:
            release()

    def __contains__(self, resource: object) -> bool:
        return resource in self._releases

    def __iter__(self) -> Iterator[object]:
        with self._lock:
            return iter(tuple(self._releases))

    def __len__(self) -> int:
        return len(self._releases)


class GemHandles:
    """Counts uses of each handle: the kernel gives all imports of a dma-buf the same, uncounted."""

    def __init__(self, close: Callable[[int], None]) -> None:
        self.lock = threading.RLock()
        """Hold it from an import until `hold`, so that no thread closes the handle in between."""
        self._close = close
        self._uses: Counter[int] = Counter()

    def hold(self, handle: int) -> None:
        with self.lock:
            self._uses[handle] += 1

    def drop(self, handle: int) -> None:
        with self.lock:
            self._uses[handle] -= 1
            if not self._uses[handle]:
                del self._uses[handle]
                self._close(handle)
