"""A shortcut for a mirror that keeps up: one bare commit for each flip of the first display.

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
    """It borrows the CRTC of an idle `output`, and buffers in the name of `borrower`.

    It is an `Escort` of the first display's steady path.
    """

    def __init__(self, output: Output, borrower: object) -> None:
        self._output, self._borrower, self._commits = output, borrower, output.parts.commits
        self.is_running = False
        self.buffers: tuple[Buffer, ...] = ()
        """Either of these may be on screen, until the output's own next flip or modeset."""
        self._token = 0
        self._flips: dict[Buffer, Packed] = {}

    def start(self, shown: Buffer) -> bool:
        vblanks = self._output.scanout.vblanks
        if vblanks.estimated or not self._output.parts.file.atomic:
            return False
        self._token = self._commits.borrow(vblanks, lambda *_: None, self.stop)
        if self._token:
            self.is_running, self.buffers = True, (shown,)
        return self.is_running

    def can_follow(self, shown: Buffer) -> bool:
        return self.is_running and self.buffers[-1] is shown and not shown.successor.borrowers

    def follow(self, shown: Buffer) -> bool:
        """Flip to a buffer, and return whether that worked. If not, the lockstep has stopped."""
        if not self.is_running:
            return False
        try:
            (self._flips.get(shown) or self._pack(shown)).send(0)
        except KmsError:  # The output's own commit will meet the same error, and deal with it.
            self.stop()
            return False
        buffers = self.buffers
        if len(buffers) == 2:
            buffers[0].borrowers.discard(self._borrower)
        shown.borrowers.add(self._borrower)
        self.buffers = buffers[-1], shown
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
