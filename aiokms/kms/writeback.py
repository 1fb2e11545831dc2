"""Capturing what a CRTC puts out, through a writeback connector."""

from __future__ import annotations

import ctypes
import errno
from collections import defaultdict
from contextlib import suppress
from functools import partial

import anyio
import numpy as np
from numpy.typing import NDArray

from ..errors import CrtcOffError, IoctlError, UnsupportedError
from ..events.counters import WaitVblankCounter
from ..pixels import Format
from ..uapi import constants as drm
from .atomic import send, settings_of
from .fence import Fence
from .framebuffer import Framebuffer, create_framebuffer, surface_of
from .objects import Connector, Crtc, Siblings, vblank_source
from .properties import value_of

_TIMEOUT_NS = 5_000_000_000


def _choose(siblings: Siblings, crtc: Crtc) -> tuple[Connector, Format, bool]:
    for connector in siblings.writeback_connectors:
        if crtc in connector.possible_crtcs and connector.crtc in (crtc, None):
            codes = np.frombuffer(value_of(connector, "WRITEBACK_PIXEL_FORMATS") or b"", np.uint32)
            formats = [each for each in map(Format.parse, codes.tolist()) if each.is_rgb]
            if formats:
                best = min(formats, key=lambda each: not each.endswith("8888"))
                return connector, best, connector.crtc is crtc
    raise UnsupportedError(f"{crtc} has no writeback connector, so it cannot be captured")


def _can_join(connector: Connector, crtc: Crtc) -> bool:
    """Older kernels do not enforce `possible_clones`, so ask this only after a refusal."""
    present = {each.encoder for each in crtc.connectors}
    return any(present <= set(encoder.possible_clones) for encoder in connector.encoders)


class Writeback:
    """The captures of one card. Those of a CRTC take turns."""

    def __init__(self, siblings: Siblings) -> None:
        self.attached: dict[Connector, Crtc] = {}
        """The writeback connectors that captures have left attached."""
        self._siblings = siblings
        self._turns: defaultdict[Crtc, anyio.Lock] = defaultdict(anyio.Lock)

    async def capture(self, crtc: Crtc) -> NDArray[np.uint8]:
        """Run this uninterrupted: the hardware writes into the buffer until the fence signals."""
        async with self._turns[crtc]:
            picture = await self._capture(crtc)
            # vkms cleans up a moment after a job, and that would drop the next one if it had begun.
            with suppress(CrtcOffError):
                await crtc.wait_vblank()
            return picture

    async def _capture(self, crtc: Crtc) -> NDArray[np.uint8]:
        file = self._siblings.file
        connector, format, attached = await file.dispatcher.in_thread(
            partial(_choose, self._siblings, crtc)
        )
        crtc.last_vblank()  # Raises if it is off.
        targets: list[Framebuffer] = []
        fences: list[Fence] = []

        def start() -> None:
            mode = crtc.mode
            if mode is None:
                raise UnsupportedError(f"{crtc} has no mode")
            targets.append(create_framebuffer(file, mode.width, mode.height, format))
            fd = ctypes.c_int32(-1)
            job = {
                "CRTC_ID": crtc,
                "WRITEBACK_FB_ID": targets[0],
                "WRITEBACK_OUT_FENCE_PTR": ctypes.addressof(fd),
            }
            try:
                send(file, settings_of(connector, job), drm.MODE_ATOMIC_ALLOW_MODESET)
            except IoctlError as error:
                if error.errno == errno.EINVAL and not _can_join(connector, crtc):
                    raise UnsupportedError(
                        f"{connector} cannot share {crtc} with a display, "
                        "so that cannot be captured"
                    ) from None
                raise
            fences.append(Fence(file, fd.value, _TIMEOUT_NS))
            # vkms begins the job at the next vblank, and loses it if another commit comes first.
            # This one can return before then, so it keeps its turn.
            if file.read_version().name == "vkms":
                with suppress(IoctlError):
                    WaitVblankCounter(file.dispatcher, crtc.id, crtc.index).sleep_until_next()

        try:
            # Attaching the connector is a modeset, so it stays attached for the next capture.
            self._siblings.user_changes.made = True
            await file.commits.run_blocking([vblank_source(crtc)], start, modeset=not attached)
            self.attached[connector] = crtc
            with fences[0] as written:
                await written
            return await file.dispatcher.in_thread(surface_of(targets[0]).to_rgb)
        finally:
            for target in targets:
                await target.aclose()
