"""Driving an output by atomic commits."""

from __future__ import annotations

import errno
from collections.abc import Hashable, Sequence
from functools import partial
from typing import cast

from ..errors import IoctlError
from ..events.tasks import log
from ..kms import legacy
from ..kms.atomic import Packed, Settings, passes, send, settings_of
from ..kms.definitions import ALL_BITS
from ..kms.explain import explain
from ..kms.file import DrmFile
from ..kms.properties import Property
from ..kms.snapshot import PLANE_OFF, detach_all, differing
from ..kms.values import Raw
from ..pixels import Rect
from ..session.parts import DeviceParts
from ..uapi import constants as drm
from ..uapi.structs import drm_mode_rect
from .backend import Backend, Call, Modeset, Mover, clear_the_way
from .config import OutputConfig
from .content import is_yuv
from .probe import is_lit
from .scene import OPAQUE, PlaneState, Scene

_FLIP = drm.MODE_ATOMIC_NONBLOCK | drm.MODE_PAGE_FLIP_EVENT
_MOST_TEMPLATES = 64
_PLACEMENT = (
    "FB_ID",
    "CRTC_ID",
    *(f"{kind}_{part}" for kind in ("SRC", "CRTC") for part in "XYWH"),
)


class _Form:
    """The properties that set a plane, for all states that differ in picture, place and alpha."""

    def __init__(self, config: OutputConfig, state: PlaneState) -> None:
        values, properties = state.optional_values(), state.plane.properties
        self._has_alpha = values.pop("alpha", None) is not None
        options = settings_of(state.plane, values)
        self._crtc_id = config.crtc.id
        self._options = [raw for raw in options.values() if isinstance(raw, int)]
        self.properties = [properties[name] for name in _PLACEMENT] + [*options]
        self.properties += [properties["alpha"]] if self._has_alpha else []

    def values(self, state: PlaneState) -> list[int]:
        x, y, w, h = state.source
        values = [state.framebuffer.id, self._crtc_id, x << 16, y << 16, w << 16, h << 16]
        values += state.destination
        values += self._options
        if self._has_alpha:
            values.append(state.alpha)
        return values


def plane_settings(config: OutputConfig, state: PlaneState) -> dict[Property, Raw]:
    form = _Form(config, state)
    values = (value & ALL_BITS for value in form.values(state))
    return dict(zip(form.properties, values, strict=True))


def _layer_settings(config: OutputConfig, scene: Scene, before: Scene) -> dict[Property, Raw]:
    settings: dict[Property, Raw] = {}
    for plane in scene.planes_gone_since(before):
        settings |= settings_of(plane, PLANE_OFF)
    for state in scene.planes:
        settings |= plane_settings(config, state)
    return settings


def set_mode(parts: DeviceParts, modeset: Modeset) -> tuple[Backend, Scene | None]:
    """Return the backend, and what is on screen now. This sleeps in the kernel."""
    file, config, scene = parts.file, modeset.config, modeset.scene
    connector, crtc, bare = config.connector, config.crtc, Scene(scene.primary)
    switched_off = clear_the_way(modeset)
    link = {"link-status": "Good"} if "link-status" in connector.properties else {}
    routing = (
        detach_all(crtc)
        | settings_of(connector, {"CRTC_ID": crtc, **link})
        | plane_settings(config, scene.primary_state(config))
    )
    options = differing(modeset.settings)
    may_keep = modeset.keep_splash and not switched_off and is_lit(config)
    if may_keep and passes(file, routing | options, False):
        if options:
            send(file, options, 0)
        return AtomicBackend(parts, config, routing), None

    essential = routing | settings_of(crtc, {"MODE_ID": config.mode, "ACTIVE": True})
    layers = _layer_settings(config, scene, bare)
    # A picture without its layers or its colour settings is better than none.
    if layers and passes(file, essential | options | layers, True):
        settings = essential | options | layers
    elif options and passes(file, essential | options, True):
        settings, scene = essential | options, bare
    elif refusal := explain(parts.objects, essential, True):
        what = f"{config.mode} in {config.format} on {connector}"
        raise IoctlError(errno.EINVAL, f"the driver refuses {what}. {refusal}")
    else:
        settings, scene = _with_what_passes(file, essential, options), bare
    send(file, settings, drm.MODE_ATOMIC_ALLOW_MODESET)
    return AtomicBackend(parts, config, routing), scene


def _with_what_passes(file: DrmFile, essential: Settings, options: Settings) -> dict[Property, Raw]:
    settings = dict(essential)
    for prop, raw in options.items():
        if passes(file, settings | {prop: raw}, True):
            settings[prop] = raw
        else:
            log.warning("the driver refuses to set %s, so that stays as it is", prop)
    return settings


class AtomicBackend:
    """Each flip names the mode and all layers again.

    The console can take the display although we are master. The next flip then either puts
    everything back, or is refused because it would need a modeset, which tells us.
    """

    def __init__(self, parts: DeviceParts, config: OutputConfig, routing: Settings) -> None:
        self._file, self._config, self._routing = parts.file, config, routing
        self._mode_id = config.crtc.properties["MODE_ID"]
        self._unchanging: dict[Property, Raw] = {self._mode_id: self._mode_id.raw}
        # The console turns or mirrors the plane, by the panel and the kernel's command line.
        turn = config.plane.properties.get("rotation")
        if turn is not None and turn in routing:
            self._unchanging[turn] = routing[turn]
        self._has_legacy_async = bool(parts.file.capability("ASYNC_PAGE_FLIP"))
        self._fb_id = config.plane.properties["FB_ID"]
        self._damage_clips = config.plane.properties.get("FB_DAMAGE_CLIPS")
        self._forms: dict[Hashable, _Form] = {}
        self._templates: dict[Hashable, Packed] = {}

    def is_intact(self) -> bool:
        return is_lit(self._config) and self._mode_id.raw == self._unchanging[self._mode_id]

    def accepts(self, scene: Scene, before: Scene | None) -> bool:
        settings = {**self._routing} if before is None else {}
        settings |= self._unchanging | settings_of(self._config.plane, {"FB_ID": scene.primary})
        layers = _layer_settings(self._config, scene, before or scene)
        return passes(self._file, settings | layers, False)

    def set_planes(self, scene: Scene, before: Scene) -> None:
        picture = settings_of(self._config.plane, {"FB_ID": scene.primary})
        send(self._file, picture | _layer_settings(self._config, scene, before), 0)

    def flip(
        self,
        scene: Scene,
        before: Scene | None,
        damage: Sequence[Rect] | None,
        fence: int | None,
        new_picture: bool,
    ) -> Call:
        settings = {**self._routing, **self._unchanging} if before is None else {**self._unchanging}
        # Naming the plane with no damage would make a USB display take the whole picture again.
        if new_picture or before is None:
            settings |= self._picture_settings(scene, damage, fence)
        if before is None or (before.planes and scene.planes_gone_since(before)):
            settings |= _layer_settings(self._config, scene, before or scene)
            return Call(partial(send, self._file, settings, _FLIP))
        if scene.planes or damage or fence is not None:
            return self._flip_by_template(settings, scene.planes)
        return Call(Packed(self._file, cast("dict[Property, int]", settings), _FLIP).send)

    def _picture_settings(
        self, scene: Scene, damage: Sequence[Rect] | None, fence: int | None
    ) -> dict[Property, Raw]:
        primary = self._config.plane
        settings: dict[Property, Raw] = {self._fb_id: scene.primary.id}
        if is_yuv(scene.primary.format):
            settings |= settings_of(primary, scene.primary_state(self._config).optional_values())
        if damage and self._damage_clips is not None:
            clips = [bytes(drm_mode_rect(x, y, x + w, y + h)) for x, y, w, h in damage]
            settings[self._damage_clips] = b"".join(clips)
        if fence is not None:
            settings |= settings_of(primary, {"IN_FENCE_FD": fence})
        return settings

    def _flip_by_template(self, settings: Settings, planes: Sequence[PlaneState]) -> Call:
        """Layers and damage can change on every refresh: pack a request once, and fill it in."""
        forms, values = [], [*settings.values()]
        for state in planes:
            kind = state.plane, state.framebuffer.format, state[5:]
            form = self._forms.get(kind)
            if form is None:
                form = self._forms[kind] = _Form(self._config, state)
            forms.append(form)
            values += form.values(state)
        key = *settings, *forms
        template = self._templates.get(key)
        if template is None:
            if len(self._templates) >= _MOST_TEMPLATES:
                self._templates.clear()
            names = [*settings, *(prop for each in forms for prop in each.properties)]
            template = self._templates[key] = Packed(self._file, dict.fromkeys(names, 0), _FLIP)
        if (clips := self._damage_clips) is not None and clips in settings:
            return Call(partial(template.send_with_blob, values, [*settings].index(clips)))
        return Call(partial(template.send_with, values))

    def mover(self, scene: Scene) -> Mover:
        places = [
            state.plane.properties[name]
            for state in scene.planes
            for name in ("CRTC_X", "CRTC_Y", *["alpha"] * (state.alpha < OPAQUE))
        ]
        send_with = Packed(self._file, dict.fromkeys([self._mode_id, *places], 0), _FLIP).send_with
        mode_id = self._unchanging[self._mode_id]

        def move(planes: Sequence[PlaneState], user_data: int) -> None:
            values = [mode_id]
            for state in planes:
                values += state.destination[:2]
                if state.alpha < OPAQUE:
                    values.append(state.alpha)
            send_with(values, user_data)

        return move

    def tearing_flip(self, scene: Scene) -> Call:
        # vc4 accepts the atomic flag, but only its legacy flip tears.
        config, flag = self._config, drm.MODE_PAGE_FLIP_ASYNC
        if self._has_legacy_async:
            return Call(legacy.PageFlip(self._file, config.crtc.id, scene.primary.id, flag).send)
        picture = {self._fb_id: scene.primary.id}
        return Call(Packed(self._file, picture, _FLIP | flag).send)

    def note_result(self, result: object) -> None:
        pass
