"""Turning a frame and its layers into what planes show."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..errors import CrtcOffError, IoctlError, UnsupportedError
from ..kms.atomic import REFUSALS
from ..kms.framebuffer import Framebuffer
from ..kms.plane import Plane
from ..kms.resource import check_open
from ..pixels import Rect, Surface
from ..session.parts import DeviceParts
from .arrangement import Arrangement
from .arranger import Arranger
from .backend import Backend
from .composer import Background, Composer
from .config import OutputConfig
from .content import surface_to_read
from .demands import PlaneInfo
from .layer import LayerState
from .scene import PlaneRefusedError, PlaneState, Scene
from .swapchain import Picture, framebuffer_of
from .uploads import Uploads


class Plan(NamedTuple):
    scene: Scene
    damage: Sequence[Rect] | None
    """Of the primary plane."""
    paint: Callable[[], None] | None = None
    """Composes the layers that have no plane. It reads the frame, and must precede the commit."""


class Planner:
    """Shows the layers of one output, and owns the buffers and the planes that this takes."""

    _config: OutputConfig
    _backend: Backend
    _arranger: Arranger

    def __init__(self, parts: DeviceParts, owner: object) -> None:
        self._parts, self._owner = parts, owner
        self._uploads = Uploads(parts.file)
        self._composer: Composer | None = None
        self._retired: list[Framebuffer] = []
        """Those of earlier composers, until they have left the screen."""
        self._arrangement = Arrangement()
        self._primary: Framebuffer | None = None
        """Of the last plan."""
        self._is_tidy = True

    def configure(
        self, config: OutputConfig, planes: Sequence[PlaneInfo], backend: Backend
    ) -> None:
        """Call after a modeset, with the result of `read_planes`."""
        self._config, self._backend = config, backend
        self._arranger = Arranger(self._parts.file, config, planes, backend, self._uploads)
        self._arrangement, self._is_tidy = Arrangement(), False
        self._stop_composing()

    def check(self, layers: Sequence[LayerState]) -> None:
        """Raise if one of these layers shows a framebuffer that was closed."""
        for layer in layers:
            if layer.picture is not None and layer.picture.framebuffer and layer.visible:
                check_open(layer.picture.framebuffer)

    def plane_of(self, layer_id: int) -> Plane | None:
        slot = self._arrangement.slots.get(layer_id)
        return None if slot is None else self._arrangement.planes[slot.place].plane

    def plan(
        self,
        picture: Picture,
        layers: Sequence[LayerState],
        damage: Sequence[Rect] | None,
        in_use: Sequence[Scene],
    ) -> tuple[Scene, Sequence[Rect] | None]:
        """Return what to commit, and its primary plane's damage. `in_use` is left alone."""
        scene, damage, paint = self.draft(framebuffer_of(picture), layers, damage, in_use, True)
        if paint is not None:
            paint()
        return scene, damage

    def draft(
        self,
        frame: Framebuffer,
        layers: Sequence[LayerState],
        damage: Sequence[Rect] | None,
        in_use: Sequence[Scene],
        is_new: bool,
        shadow: Surface | None = None,
    ) -> Plan:
        """As `plan`, but leave the painting to the caller.

        The last of `in_use` is on screen. `is_new` is false if the frame is the one that it shows.
        `shadow` holds the same picture, upright, in memory that is quick to read.
        """
        self.check(layers)
        last = self._arrangement
        is_on_screen = in_use and in_use[-1].planes == last.planes
        if not is_on_screen or layers is not last.layers:
            moved = last.moved(layers, self._config) if is_on_screen else None
            self._arrangement = moved or self._arrange(frame, layers, in_use)
        if self._arrangement.composed:
            try:
                pixels = shadow or surface_to_read(frame)
            except UnsupportedError as error:
                self._arrangement = self._arrange(frame, layers, in_use, error)
            else:
                background = Background(pixels, self._config.rotation if shadow else 0)
                return self._compose(frame, background, damage, in_use, is_new)
        if self._composer is not None:
            self._stop_composing()
        if self._retired:  # What is on screen may not be the frame before.
            damage = None
        self._primary = frame
        return Plan(Scene(frame, self._arrangement.planes), damage)

    def move(self, layers: Sequence[LayerState]) -> tuple[PlaneState, ...] | None:
        """Plan the next commit if it only moves or fades planes, and the last one is on screen."""
        self.check(layers)
        moved = self._arrangement.moved(layers, self._config)
        if moved is None:
            return None
        self._arrangement = moved
        return moved.planes

    def _arrange(
        self,
        frame: Framebuffer,
        layers: Sequence[LayerState],
        in_use: Sequence[Scene],
        obstacle: Exception | None = None,
    ) -> Arrangement:
        self._is_tidy = False
        taken = self._parts.claims.held_by_others(self._owner)
        arrangement = self._arranger.arrange(layers, frame, in_use, taken, obstacle)
        self._parts.claims.reserve(self._owner, [state.plane for state in arrangement.planes])
        return arrangement

    def _compose(
        self,
        frame: Framebuffer,
        background: Background,
        damage: Sequence[Rect] | None,
        in_use: Sequence[Scene],
        is_new: bool,
    ) -> Plan:
        self._composer = composer = self._composer or Composer(self._parts.file, self._config)
        composer.note_frame(frame, damage, is_new)
        self._primary, damage, paint = composer.compose(
            background, self._arrangement.composed, [scene.primary for scene in in_use]
        )
        return Plan(Scene(self._primary, self._arrangement.planes), damage, paint)

    def _stop_composing(self) -> None:
        if self._composer is not None:
            self._retired += self._composer.framebuffers
            self._composer, self._is_tidy = None, False

    def note_refusal(self, error: Exception, before: Scene | None) -> bool:
        """The commit of the last plan has failed. Return whether another plan might do better."""
        is_refusal = isinstance(error, IoctlError) and error.errno in REFUSALS
        if not is_refusal or isinstance(error, CrtcOffError) or self._primary is None:
            return False
        states = self._arrangement.planes
        if isinstance(error, PlaneRefusedError):
            states = tuple(each for each in states if each.plane is error.plane)
        elif not (states and self._parts.file.atomic and self._works_bare(self._primary, before)):
            states = ()
        if not states:
            self._arranger.forget_refusals()  # Planes may have been blamed for this error before.
        else:
            changed = [each for each in states if before is None or each not in before.planes]
            self._arranger.refuse(self._arrangement, {each.plane for each in changed or states})
        self._arrangement = Arrangement()
        return bool(states)

    def _works_bare(self, primary: Framebuffer, before: Scene | None) -> bool:
        try:
            return self._backend.accepts(Scene(primary), before)
        except IoctlError:
            return False

    def collect(self, in_use: Sequence[Scene]) -> list[Framebuffer]:
        """Give up the planes that are not needed. Return the framebuffers to close."""
        if self._is_tidy:
            return []
        states = [state for scene in in_use for state in scene.planes]
        showing, claims = {state.plane for state in states}, self._parts.claims
        ours = (each for each in claims.held_by(self._owner) if isinstance(each, Plane))
        claims.release(self._owner, [e for e in ours if e.type != "primary" and e not in showing])
        busy = {state.framebuffer for state in states} | {scene.primary for scene in in_use}
        garbage = [each for each in self._retired if each not in busy]
        self._retired = [each for each in self._retired if each in busy]
        self._is_tidy = len(in_use) < 2 and not self._retired
        return garbage + self._uploads.collect(busy)

    def dismantle(self) -> list[Framebuffer]:
        """Return all framebuffers, to be closed."""
        self._stop_composing()
        self._uploads.note_use((), {})
        self._arrangement, retired, self._retired = Arrangement(), self._retired, []
        return retired + self._uploads.collect(set())
