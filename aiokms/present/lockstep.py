"""A mirror's counterpart of the steady path: one bare commit for each flip of the first display.

These commits ask for no event, which would cost as much again. The kernel refuses a commit while
the one before it is pending, so each that it accepts proves that the one before is on screen.
"""

from __future__ import annotations

from ..errors import KmsError
from ..kms.atomic import Packed
from ..uapi import constants as drm
from .output import Output
from .swapchain import Buffer


class Lockstep:
    """It borrows the CRTC of an idle `output`, and lends buffers to `borrower`."""

    def __init__(self, output: Output, borrower: object) -> None:
        self._output, self._borrower, self._commits = output, borrower, output.parts.commits
        self.is_running = False
        self.buffers: tuple[Buffer, ...] = ()
        """Either of these may be on screen, until the output's own next flip or modeset."""
        self._token = 0
        self._flips: dict[Buffer, Packed] = {}

    def start(self, shown: Buffer) -> bool:
        vblanks = self._output.scanout.vblanks
        self._token = self._commits.borrow(vblanks, lambda *_: False, self.stop)
        if self._token:
            self.is_running, self.buffers = True, (shown,)
        return self.is_running

    def flip(self, buffer: Buffer) -> bool:
        """Return whether the driver took it. If not, the lockstep has stopped."""
        try:
            (self._flips.get(buffer) or self._pack(buffer)).send(0)
        except KmsError:  # The output's own commit will meet the same error, and deal with it.
            self.stop()
            return False
        buffers = self.buffers
        if len(buffers) == 2:
            buffers[0].borrowers.discard(self._borrower)
        buffer.borrowers.add(self._borrower)
        self.buffers = buffers[-1], buffer
        return True

    def _pack(self, buffer: Buffer) -> Packed:
        picture = {self._output.scanout.config.plane.properties["FB_ID"]: buffer.framebuffer.id}
        self._flips[buffer] = Packed(self._output.parts.file, picture, drm.MODE_ATOMIC_NONBLOCK)
        return self._flips[buffer]

    def stop(self) -> None:
        if self.is_running:
            self.is_running, self._flips, queue = False, {}, self._output.queue
            assert queue.current.flip is not None
            self._commits.give_back(self._token, queue.current.flip)
            queue.note_picture(self.buffers[-1].framebuffer)
            if len(self.buffers) == 1:
                self.buffers = ()
