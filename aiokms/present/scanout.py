"""Building the commits of an output, from one modeset until the next. `Output` sends them."""

from __future__ import annotations

from typing import NamedTuple

from ..events.commits import FENCED_FLIP_TIMEOUT_NS, Done, KernelCommit
from ..kms.objects import vblank_source
from ..kms.resource import check_open
from .backend import Backend, Call
from .config import OutputConfig
from .planes import Planner
from .queue import FrameQueue
from .scene import Scene
from .swapchain import Buffer, Picture, Swapchain, framebuffer_of
from .update import Update


class Prepared(NamedTuple):
    picture: Picture
    scene: Scene
    commit: KernelCommit


class Scanout:
    def __init__(
        self,
        config: OutputConfig,
        backend: Backend,
        swapchain: Swapchain,
        done: Done,
    ) -> None:
        self.config = config
        self.backend = backend
        self.swapchain = swapchain
        self.vblanks = vblank_source(config.crtc)
        self.plain_flips: dict[Picture, Prepared] = {}
        """For each buffer, a commit that changes only the picture, with the layers as they are."""
        self._layers: object = None
        self._done = done

    def free_buffer(self, queue: FrameQueue) -> Buffer | None:
        return self.swapchain.free_buffer([each.picture for each in queue.in_use()])

    def prepare(self, update: Update, queue: FrameQueue, planner: Planner, tear: bool) -> Prepared:
        """`update` is the next of `queue`. It tears only if nothing but the picture changes."""
        options, before, is_frame = update.options, queue.current.scene, update.index is not None
        picture = self._adopt(update.picture, queue) if is_frame else queue.current.picture
        check_open(framebuffer_of(picture))
        damage = options.damage if queue.damage_is_valid and picture is update.picture else None
        scene, damage = planner.plan(picture, update.layers, damage, queue.scenes_in_use())
        if update.layers is not self._layers:
            self.plain_flips, self._layers = {}, update.layers

        if is_frame and before and scene.planes == before.planes and options.fence is None:
            if tear:
                return Prepared(
                    picture, scene, self._commit(self.backend.tearing_flip(scene), True)
                )
            if not damage:
                return Prepared(picture, scene, self._commit(self._plain_flip(picture, scene)))
        new_picture = is_frame or before is None or scene.primary is not before.primary
        commit = self._commit(self.backend.flip(scene, before, damage, options.fence, new_picture))
        if options.fence is not None:
            commit.timeout_ns = FENCED_FLIP_TIMEOUT_NS
        return Prepared(picture, scene, commit)

    def _adopt(self, picture: Picture, queue: FrameQueue) -> Picture:
        """Copy a frame that was drawn for an earlier mode into a buffer of this one."""
        if not isinstance(picture, Buffer) or picture.chain is self.swapchain:
            return picture
        # Nothing is pending, and the frames in flight are fewer than the buffers.
        buffer = self.free_buffer(queue)
        assert buffer is not None
        self.swapchain.adopt(buffer, picture)
        return buffer

    def _plain_flip(self, picture: Picture, scene: Scene) -> Call:
        known = self.plain_flips.get(picture)
        if known is not None and known.scene == scene:
            return Call(known.commit.send)
        call = self.backend.flip(scene, scene, None, None, True)
        if isinstance(picture, Buffer) and scene.primary is picture.framebuffer:
            self.plain_flips[picture] = Prepared(picture, scene, self._commit(call))
        return call

    def _commit(self, call: Call, tearing: bool = False) -> KernelCommit:
        crtcs = [self.vblanks]
        return KernelCommit(crtcs, call.send, self._done, blocking=call.blocking, tearing=tearing)
