"""Setting a mode, with a picture to show in it. All of this runs in a worker thread."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from typing import NamedTuple

from ..errors import UnsupportedError
from ..kms.atomic import Settings, settings_of
from ..kms.framebuffer import Framebuffer
from ..kms.hdr import HdrMetadata
from ..kms.resource import is_open
from ..kms.snapshot import differing
from ..session.parts import DeviceParts
from . import atomic, legacy
from .backend import Backend, Modeset
from .config import OutputConfig, OutputRequest
from .demands import PlaneInfo
from .hdr import signalling
from .plane_probe import read_planes
from .scene import Scene
from .swapchain import Buffer, Picture, Swapchain, close_all, framebuffer_of


class Before(NamedTuple):
    """What the output last showed."""

    config: OutputConfig
    swapchain: Swapchain
    picture: Picture
    scene: Scene | None


class After(NamedTuple):
    backend: Backend
    swapchain: Swapchain
    picture: Picture
    scene: Scene | None
    """`None` if the mode was set already, and another program's picture is still up."""
    planes: Sequence[PlaneInfo]


def set_mode(
    parts: DeviceParts,
    request: OutputRequest,
    config: OutputConfig,
    settings: Settings,
    before: Before | None,
    hung: bool,
) -> After:
    """If it fails, it frees what it has allocated."""
    with ExitStack() as undo:
        picture: Picture
        if before and before.swapchain.suits(config) and is_open(framebuffer_of(before.picture)):
            swapchain, picture = before.swapchain, before.picture
        else:
            swapchain = Swapchain(
                parts.file, config, request.buffers, _wants_shadow(parts, request)
            )
            undo.callback(lambda: close_all(swapchain.dismantle()))
            picture = swapchain.first_buffer()
            if before and isinstance(before.picture, Buffer):
                swapchain.adopt(picture, before.picture)
            elif before and _covers(framebuffer_of(before.picture), config):
                picture = before.picture

        scene, replugged = Scene(framebuffer_of(picture)), False
        if before is not None:
            old = before.config
            replugged = (config.connector, config.display) != (old.connector, old.display)
            if swapchain is before.swapchain and config.objects == old.objects:
                scene = before.scene if before.scene and before.scene.is_open() else scene
        keep_splash = before is None and config.hdr is None
        modeset = Modeset(config, scene, settings, replugged or hung, keep_splash)
        planes = read_planes(parts, config)
        backend, shown = (atomic if parts.file.atomic else legacy).set_mode(parts, modeset)
        if before is None and config.hdr is not None:
            _check_signalling(config, config.hdr)
        undo.pop_all()
    return After(backend, swapchain, picture, shown, planes)


def _covers(framebuffer: Framebuffer, config: OutputConfig) -> bool:
    is_large = framebuffer.width >= config.mode.width and framebuffer.height >= config.mode.height
    return is_large and is_open(framebuffer)


def _wants_shadow(parts: DeviceParts, request: OutputRequest) -> bool:
    if request.shadow is None:
        return bool(parts.file.capability("DUMB_PREFER_SHADOW"))
    return request.shadow


def _check_signalling(config: OutputConfig, metadata: HdrMetadata) -> None:
    """A modeset leaves out the settings that the driver refuses, but HDR was asked for."""
    if differing(settings_of(config.connector, signalling(config.connector, metadata))):
        raise UnsupportedError(
            f"cannot show HDR: the driver refuses it in {config.mode} on {config.connector}. "
            "A smaller or slower mode leaves the link more room for 10 bits a channel"
        )
