"""Building the commits of an output, from one modeset until the next. `Output` sends them."""

from __future__ import annotations

import select
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from ..errors import FlipTimeoutError
from ..events.commits import FENCED_FLIP_TIMEOUT_NS, Done, KernelCommit
from ..kms.objects import vblank_source
from ..kms.resource import check_open
from ..pixels import Surface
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
        frame, fence = framebuffer_of(picture), options.fence
        check_open(frame)
        is_as_drawn = picture is update.picture
        damage = options.damage if queue.damage_is_valid and is_as_drawn else None
        shadow = _shadow_of(picture, queue) if is_frame and is_as_drawn else None
        in_use = queue.scenes_in_use()
        scene, damage, paint = planner.draft(frame, update.layers, damage, in_use, is_frame, shadow)
        keeps_planes = before is not None and scene.planes == before.planes
        if update.layers is not self._layers or paint or not keeps_planes:
            self.plain_flips, self._layers = {}, update.layers
        if paint and fence is None:
            paint()

        if is_frame and keeps_planes and fence is None:
            if tear:
                return Prepared(
                    picture, scene, self.commit_of(self.backend.tearing_flip(scene), True)
                )
            if not damage:
                return Prepared(picture, scene, self.commit_of(self._plain_flip(picture, scene)))
        new_picture = is_frame or before is None or scene.primary is not before.primary
        call = self.backend.flip(scene, before, damage, fence, new_picture)
        if paint and fence is not None:
            call = Call(partial(_paint_and_send, fence, paint, call.send), blocking=True)
        commit = self.commit_of(call)
        if fence is not None:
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
            self.plain_flips[picture] = Prepared(picture, scene, self.commit_of(call))
        return call

    def commit_of(self, call: Call, tearing: bool = False) -> KernelCommit:
        crtcs = [self.vblanks]
        return KernelCommit(crtcs, call.send, self._done, blocking=call.blocking, tearing=tearing)


def _shadow_of(picture: Picture, queue: FrameQueue) -> Surface | None:
    """The shadow, if it still holds this frame: no later one has been started."""
    if not isinstance(picture, Buffer) or queue.drawing or len(queue.queued) > 1:
        return None
    canvas = picture.canvas
    is_shadow = canvas is picture.successor.canvas
    return canvas.surface if is_shadow and canvas.serial else None


def _paint_and_send(
    fence: int, paint: Callable[[], None], send: Callable[[int], object], user_data: int
) -> object:
    """The CPU, too, must not read a frame before its fence. This runs in a thread."""
    poll = select.poll()
    poll.register(fence, select.POLLIN)
    if not poll.poll(FENCED_FLIP_TIMEOUT_NS / 1e6):
        raise FlipTimeoutError("a frame's fence was never signalled")
    paint()
    return send(user_data)
