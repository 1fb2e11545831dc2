"""What a card notes about its screens, for a test or a window to look at."""

from __future__ import annotations

from collections import deque

from ..options import Options
from ..records import VirtualFlip
from .memory import Framebuffer
from .scene import Scene

_MOST_GLITCHES = 100


class Recorder:
    """Keeps the history of flips, and finds writes into framebuffers that are on screen."""

    def __init__(self, options: Options) -> None:
        self.flips: deque[VirtualFlip] = deque(maxlen=options.history)
        self.glitches: list[str] = []
        self.picture_changed = True

    def watch(self, scene: Scene) -> None:
        """Remember a scene's pixels, which must not change until `unwatch`."""
        scene.watched = True
        for _, _, framebuffer in scene.planes:
            if not framebuffer.watchers:
                framebuffer.remember()
            framebuffer.watchers += 1

    def unwatch(self, scene: Scene, crtc_id: int, sequence: int) -> None:
        if scene.watched:
            scene.watched = False
            for _, _, framebuffer in scene.planes:
                framebuffer.watchers -= 1
                if not framebuffer.watchers:
                    self._inspect(framebuffer, crtc_id, sequence)

    def inspect(self, scene: Scene, crtc_id: int, sequence: int) -> None:
        if scene.watched:
            for _, _, framebuffer in scene.planes:
                self._inspect(framebuffer, crtc_id, sequence)

    def _inspect(self, framebuffer: Framebuffer, crtc_id: int, sequence: int) -> None:
        if framebuffer.was_written():
            framebuffer.remember()
            if len(self.glitches) < _MOST_GLITCHES:
                self.glitches.append(
                    f"{framebuffer} was written to while it was on screen, or queued for it,"
                    f" on CRTC {crtc_id} (seen at vblank {sequence})"
                )
