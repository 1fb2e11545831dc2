"""The card of one test, and what the test did wrong on it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from ..kms.buffer import Buffer
from ..kms.framebuffer import Framebuffer, owned_buffer
from ..opener.opening import open_device
from ..session.device import Device, parts_of
from ..virtual import VirtualCard, from_spec


class Rig:
    """Opens the device with `async with`."""

    def __init__(self, where: VirtualCard | str) -> None:
        self.card = where if isinstance(where, VirtualCard) else None
        self._opening = open_device(where)
        self._leaks: list[str] = []

    @classmethod
    def virtual(cls, spec: str, displays: Sequence[Any], options: Mapping[str, Any]) -> Rig:
        """Displays that the test asks for count for more than `spec`."""
        options = {"time": "auto", "strict": True, **options}
        return cls(VirtualCard(*displays, **options) if displays else from_spec(spec, **options))

    async def __aenter__(self) -> Device:
        self._device = await self._opening
        return self._device

    async def __aexit__(self, *_: object) -> None:
        self._leaks = _still_open(self._device)
        if self.card is not None:
            self.card.mend()
        await self._device.aclose()

    def problems(self) -> list[str]:
        found = list(self.card.glitches) if self.card else []
        if self._leaks:
            found.append(
                f"The test leaked {', '.join(self._leaks)}. Close each, or use `async with` "
                "on presenters and framebuffers, and `with` on buffers."
            )
        return found


def _still_open(device: Device) -> list[str]:
    resources = list(parts_of(device).file.resources)
    owned = {owned_buffer(r) for r in resources if isinstance(r, Framebuffer)}
    return [repr(r) for r in resources if isinstance(r, Framebuffer | Buffer) and r not in owned]
