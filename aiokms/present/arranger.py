"""Arranging layers on planes: the search's questions are put to the driver here."""

from __future__ import annotations

from collections.abc import Sequence, Set
from functools import partial

from ..errors import DeviceLostError, IoctlError, UnsupportedError
from ..events.tasks import log
from ..kms.file import DrmFile
from ..kms.framebuffer import Framebuffer
from ..kms.plane import Plane
from ..kms.properties import KmsObject
from ..pixels import Rect, rotate_rect
from .arrangement import Arrangement, Slot
from .assignment import Assignment, Placement, Problem, assign, stack, why_composed
from .backend import Backend
from .config import OutputConfig
from .content import is_yuv
from .demands import PlaneInfo, Sprite, demand_of, sprite_of
from .layer import LayerState
from .regions import overlap
from .scene import OPAQUE, PlaneState, Scene
from .uploads import Recipe, Uploads
from .verdicts import Use, Verdicts

_MOST_CANDIDATES = 32
"""Layers further down than this are always composed."""


class Arranger:
    """Works from one modeset until the next."""

    def __init__(
        self,
        file: DrmFile,
        config: OutputConfig,
        planes: Sequence[PlaneInfo],
        backend: Backend,
        uploads: Uploads,
    ) -> None:
        self._config, self._backend, self._uploads = config, backend, uploads
        self._is_atomic = file.atomic
        width, height = (file.capability(f"CURSOR_{side}") or 64 for side in ("WIDTH", "HEIGHT"))
        self._cursor_size = width, height
        self._planes = [each for each in planes if each.type != "primary"]
        self._floor = next(each.zpos[0] for each in planes if each.plane is config.plane)
        self._verdicts = Verdicts()
        self._solved: tuple[object, Assignment] | None = None
        self._explained: set[int] = set()

    def arrange(
        self,
        layers: Sequence[LayerState],
        primary: Framebuffer,
        in_use: Sequence[Scene],
        taken: Set[KmsObject],
        obstacle: Exception | None = None,
    ) -> Arrangement:
        """`obstacle` says why nothing can be composed over `primary`, if that is so.

        Raises `UnsupportedError` for a layer that can neither have a plane nor be composed.
        """
        sprites = [each for layer in layers[::-1] if (each := sprite_of(layer, self._config))]
        if not (self._planes or obstacle) and all(
            each.layer.id in self._explained and not _read_error(each) for each in sprites
        ):  # There is nothing to search for, and nothing new to say.
            return Arrangement(layers, (), sprites[::-1])
        busy = {state.framebuffer for scene in in_use for state in scene.planes}
        job = _Job(sprites, Scene(primary), in_use[-1] if in_use else None, busy)
        obstacles = dict.fromkeys(range(len(sprites)), obstacle) if obstacle else {}
        problem, is_last_try = self._pose(sprites[:_MOST_CANDIDATES], taken), False
        while True:
            problem = problem._replace(required=frozenset(obstacles))
            assignment, states = self._solve(job, problem)
            why = partial(why_composed, problem, partial(self._accepts, job, problem), assignment)
            left = sorted(set(range(len(sprites))) - {each.layer for each in assignment})
            obstacles |= {each: error for each in left if (error := _read_error(sprites[each]))}
            stuck = [each for each in left if each in obstacles]
            if not stuck:
                break
            if problem.required != obstacles.keys():
                continue
            if is_last_try:
                reason = why(stuck[0])
                self.forget_refusals()  # The next frame may have better luck.
                raise UnsupportedError(
                    f"cannot show {sprites[stuck[0]].layer}. It has no plane: {reason}. "
                    f"Nor can it be composed in software: {obstacles[stuck[0]]}"
                )
            # A verdict on a size that is only alike is no reason to fail.
            self._verdicts.forget_tests()
            self._solved, is_last_try = None, True

        self._explained &= {layer.id for layer in layers}
        for index in left:
            if (layer := sprites[index].layer).id not in self._explained:
                self._explained.add(layer.id)
                log.info("%s is composed in software: %s", layer, why(index))
        slots, uploaded = {}, {}
        for place, (placement, state) in enumerate(zip(assignment[::-1], states, strict=True)):
            layer, content, source, _ = sprites[placement.layer]
            above = [sprites[each].destination for each in left if each < placement.layer]
            demand = problem.demands[placement.layer]
            slots[layer.id] = Slot(place, layer.size or source[2:], demand, above)
            if content.framebuffer is None:
                self._uploads.fill(state.framebuffer, content)
                uploaded[layer.id] = state.framebuffer
        self._uploads.note_use({layer.id for layer in layers}, uploaded)
        return Arrangement(layers, states, [sprites[each] for each in left[::-1]], slots)

    def refuse(self, arrangement: Arrangement, blamed: Set[Plane]) -> None:
        """Do not use these planes as the arrangement does again."""
        self._solved = None
        for slot in arrangement.slots.values():
            state = arrangement.planes[slot.place]
            if state.plane in blamed:
                # If it has passed a test and still failed, no plane's test can be trusted with it.
                way = None if self._is_atomic else (state.plane, state.framebuffer.format)
                self._verdicts.refuse(slot.demand, way)

    def forget_refusals(self) -> None:
        self._verdicts.forget_refusals()
        self._solved = None

    def _pose(self, sprites: Sequence[Sprite], taken: Set[KmsObject]) -> Problem:
        rects = [each.destination for each in sprites]
        return Problem(
            tuple(demand_of(each, self._config, self._cursor_size) for each in sprites),
            tuple(
                frozenset(above for above in range(index) if overlap(rects[above], rect))
                for index, rect in enumerate(rects)
            ),
            frozenset(),
            tuple(each for each in self._planes if each.plane not in taken),
            self._floor,
            overlays_are_slow=not self._is_atomic,
        )

    def _solve(self, job: _Job, problem: Problem) -> tuple[Assignment, tuple[PlaneState, ...]]:
        question = problem, job.primary_layout
        while True:
            if self._solved is None or self._solved[0] != question:
                self._solved = question, assign(problem, partial(self._accepts, job, problem))
            assignment = self._solved[1]
            if (states := self._states(job, problem, assignment)) is not None:
                return assignment, states
            self._solved = None

    def _accepts(self, job: _Job, problem: Problem, assignment: Assignment) -> bool:
        def test() -> bool:
            states = self._states(job, problem, assignment)
            if states is None:
                return False
            return self._backend.accepts(job.bare._replace(planes=states), job.before)

        uses = tuple(_use(problem, each) for each in assignment)
        return self._verdicts.allow(job.primary_layout, uses, test)

    def _states(
        self, job: _Job, problem: Problem, assignment: Assignment
    ) -> tuple[PlaneState, ...] | None:
        """Bottom first. `None` if the card gives no framebuffer for one of them."""
        states = []
        for placement, zpos in zip(assignment, stack(assignment, self._floor) or (), strict=True):
            try:
                state = self._state(job.sprites[placement.layer], placement, job.busy)
            except DeviceLostError:
                raise
            except IoctlError:
                way = placement.plane.plane, placement.format
                self._verdicts.refuse(problem.demands[placement.layer], way)
                return None
            states.append(state._replace(zpos=zpos))
        return tuple(states[::-1])

    def _state(self, sprite: Sprite, placement: Placement, busy: set[Framebuffer]) -> PlaneState:
        layer, content, source, destination = sprite
        plane, format, turn = placement.plane.plane, placement.format, self._config.rotation
        alpha, color = round(layer.alpha * OPAQUE), (content.encoding, content.full_range)
        if content.framebuffer is not None:
            return PlaneState(
                plane, content.framebuffer, source, destination, alpha, turn, None, *color
            )
        memory = content.read()
        part: Rect = 0, 0, memory.width, memory.height
        if is_yuv(format):  # The plane turns it.
            recipe = Recipe(content.serial, part, 0, (*part[2:], format))
            framebuffer = self._uploads.reserve(recipe, busy)
            return PlaneState(plane, framebuffer, source, destination, alpha, turn, None, *color)
        if placement.plane.type == "cursor":  # It wants a buffer of one size, shown whole.
            part, size = source, self._cursor_size
            source, destination = (0, 0, *size), (*destination[:2], *size)
        else:
            size = rotate_rect(part, *part[2:], turn)[2:]
            source = rotate_rect(source, *part[2:], turn)
        framebuffer = self._uploads.reserve(
            Recipe(content.serial, part, turn, (*size, format)), busy
        )
        return PlaneState(plane, framebuffer, source, destination, alpha)


class _Job:
    """What one call of `arrange` works on."""

    def __init__(
        self, sprites: Sequence[Sprite], bare: Scene, before: Scene | None, busy: set[Framebuffer]
    ) -> None:
        self.sprites, self.bare, self.before, self.busy = sprites, bare, before, busy
        self.primary_layout = bare.primary.format, bare.primary.modifier


def _use(problem: Problem, placement: Placement) -> Use:
    return placement.plane.plane, placement.format, problem.demands[placement.layer]


def _read_error(sprite: Sprite) -> Exception | None:
    try:
        sprite.content.read()
    except UnsupportedError as error:
        return error
    return None
