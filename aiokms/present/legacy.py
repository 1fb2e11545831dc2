"""Driving an output by the calls that came before atomic commits."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

from ..errors import DeviceLostError, IoctlError, KmsError, NotMasterError, UnsupportedError
from ..kms import legacy
from ..kms.atomic import REFUSALS, Settings, settings_of
from ..kms.framebuffer import send_dirty
from ..kms.gamma import load_legacy_gamma
from ..kms.layout import describe_framebuffer
from ..kms.properties import send_property
from ..kms.queries import read_crtc
from ..kms.snapshot import clear_planes, differing
from ..pixels import Rect
from ..session.parts import DeviceParts
from ..uapi import constants as drm
from .backend import Backend, Call, Modeset, clear_the_way
from .config import OutputConfig
from .probe import is_lit
from .scene import PlaneRefusedError, PlaneState, Scene
from .state import HalfAppliedError


def set_mode(parts: DeviceParts, modeset: Modeset) -> tuple[Backend, Scene | None]:
    """Return the backend, and what is on screen now. This sleeps in the kernel."""
    config, bare = modeset.config, Scene(modeset.scene.primary)
    crtc, backend = config.crtc, LegacyBackend(parts, config)
    primary_options = _optional_settings(bare.primary_state(config))
    switched_off = clear_the_way(modeset)
    keeps_splash = (
        modeset.keep_splash
        and not switched_off
        and not differing(primary_options)
        and _flip_suffices(parts, config)
    )
    if not keeps_splash:
        legacy.set_crtc(parts.file, crtc.id, config.mode, bare.primary.id, [config.connector.id])
    # From here on, a picture without its layers or its colour settings is better than none.
    for prop, raw in differing({**primary_options, **modeset.settings}).items():
        with suppress(KmsError):
            send_property(prop, raw)
    with suppress(KmsError):
        load_legacy_gamma(parts.user_changes, crtc)
    if keeps_splash:
        return backend, None
    with suppress(IoctlError):
        clear_planes(crtc)
        backend.set_planes(modeset.scene, bare)
        return backend, modeset.scene
    return backend, bare


def _flip_suffices(parts: DeviceParts, config: OutputConfig) -> bool:
    """Whether a page flip alone can replace what is on screen."""
    state = read_crtc(parts.file, config.crtc.id)
    planes = [plane for plane in parts.objects.planes if plane.crtc is config.crtc]
    if not is_lit(config) or planes != [config.plane] or state.x or state.y:
        return False
    try:
        shown = describe_framebuffer(parts.file, state.fb_id)
    except IoctlError:
        return False
    alone = config.crtc.connectors == (config.connector,)
    return alone and shown.format == config.format and not shown.modifier


def _optional_settings(state: PlaneState) -> Settings:
    return settings_of(state.plane, state.optional_values())


class LegacyBackend:
    def __init__(self, parts: DeviceParts, config: OutputConfig) -> None:
        self._file, self._config = parts.file, config
        self._wants_damage = True

    def is_intact(self) -> bool:
        return is_lit(self._config)

    def accepts(self, scene: Scene, before: Scene | None) -> bool:
        """There are no test commits. A plane that is refused raises `PlaneRefusedError`."""
        return True

    def set_planes(self, scene: Scene, before: Scene) -> None:
        self._change_planes(scene, before)
        if scene.primary is not before.primary:
            config = self._config
            ids = scene.primary.id, [config.connector.id]
            legacy.set_crtc(self._file, config.crtc.id, config.mode, *ids)

    def _change_planes(self, scene: Scene, before: Scene) -> None:
        try:
            self._send_planes(scene, before)
        except IoctlError as error:
            self._undo(scene, before, error)
            raise

    def _send_planes(self, scene: Scene, before: Scene) -> None:
        for plane in scene.planes_gone_since(before):
            legacy.set_plane(self._file, plane.id)
        old = {state.plane: state for state in before.planes}
        for state in scene.planes:
            try:
                self._send_plane(state, old.get(state.plane))
            except IoctlError as error:
                if error.errno not in REFUSALS:
                    raise
                refusal = PlaneRefusedError(error.errno, error.strerror)
                refusal.plane = state.plane
                raise refusal from None

    def _send_plane(self, state: PlaneState, old: PlaneState | None) -> None:
        crtc_id, framebuffer = self._config.crtc.id, state.framebuffer
        if state == old:
            return
        has_only_moved = old is not None and old.moved_to(state.destination) == state
        whole = 0, 0, framebuffer.width, framebuffer.height
        is_whole = state.source == whole == (0, 0, *state.destination[2:])
        if has_only_moved and is_whole and state.plane.type == "cursor":
            # The one call that no driver makes wait for a vblank. It needs the CRTC's own cursor.
            with suppress(UnsupportedError):
                legacy.move_cursor(self._file, crtc_id, *state.destination[:2])
                return
        if not has_only_moved:
            for prop, raw in differing(_optional_settings(state)).items():
                send_property(prop, raw)
        ids = state.plane.id, crtc_id, framebuffer.id
        legacy.set_plane(self._file, *ids, state.source, state.destination)

    def _undo(self, scene: Scene, before: Scene, error: IoctlError) -> None:
        """Each call takes effect by itself, and a refused frame must leave the screen as it was."""
        if isinstance(error, NotMasterError | DeviceLostError):
            return None
        for _ in range(2):  # The cause may be a brief lack of memory.
            with suppress(IoctlError):
                return self._send_planes(before, scene)
        raise HalfAppliedError(error.errno, error.strerror)

    def flip(
        self,
        scene: Scene,
        before: Scene | None,
        damage: Sequence[Rect] | None,
        fence: int | None,
        new_picture: bool,
    ) -> Call:
        page_flip = legacy.PageFlip(self._file, self._config.crtc.id, scene.primary.id)
        shown = before or Scene(scene.primary)
        dirty = damage if self._wants_damage else None
        if not dirty and scene.planes == shown.planes:
            return Call(page_flip.send)

        def send(user_data: int) -> bool | None:
            self._change_planes(scene, shown)
            try:
                wants_damage = send_dirty(scene.primary, dirty) if dirty else None
                page_flip.send(user_data)
            except IoctlError as error:
                self._undo(scene, shown, error)
                raise
            return wants_damage

        return Call(send, blocking=True)

    def mover(self, scene: Scene) -> None:
        """These calls can sleep, so they take a thread."""

    def tearing_flip(self, scene: Scene) -> Call:
        crtc, flag = self._config.crtc, drm.MODE_PAGE_FLIP_ASYNC
        return Call(legacy.PageFlip(self._file, crtc.id, scene.primary.id, flag).send)

    def note_result(self, result: object) -> None:
        if result is False:
            self._wants_damage = False
