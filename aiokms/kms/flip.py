"""A user's legacy page flip."""

from __future__ import annotations

import errno
from collections.abc import Callable

from ..errors import IoctlError, UnsupportedError
from ..events.commits import FlipEvents, KernelCommit
from ..events.types import FlipEvent
from ..uapi import constants as drm
from .changes import UserChanges
from .checks import because
from .file import DrmFile
from .framebuffer import Framebuffer
from .ids import CrtcId, ObjectRef
from .layout import describe_framebuffer
from .legacy import PageFlip
from .queries import read_crtc
from .resource import check_open


async def page_flip(
    file: DrmFile,
    changes: UserChanges,
    crtc: ObjectRef,
    framebuffer: Framebuffer,
    sequence: int | None,
    tearing: bool,
) -> FlipEvent:
    vblanks = file.vblank_sources[CrtcId(crtc.id)]
    if tearing and not file.capability("ASYNC_PAGE_FLIP"):
        raise UnsupportedError("this driver has no tearing (async) flips")
    flags, target = drm.MODE_PAGE_FLIP_ASYNC * tearing, 0
    if sequence is not None:
        # The kernel takes no target beyond the next vblank.
        await vblanks.wait(1, sequence if tearing else sequence - 1, False)
        if not tearing and file.capability("PAGE_FLIP_TARGET"):
            flags, target = drm.MODE_PAGE_FLIP_TARGET_ABSOLUTE, sequence

    def make(done: Callable[[FlipEvents | Exception], None]) -> KernelCommit:
        send = PageFlip(file, crtc.id, framebuffer.id, flags, target).send
        flip = KernelCommit([vblanks], send, done, tearing=tearing)
        flip.expected = sequence
        return flip

    await changes.line_up([crtc], lambda _: None, reads=False)
    check_open(framebuffer)  # If it was closed during the wait, its id may have been reused.
    changes.made = True
    try:
        return (await file.commits.run(make))[vblanks.crtc_id]
    except IoctlError as error:
        if error.errno in (errno.EINVAL, errno.EBUSY):
            vblanks.last()  # This raises CrtcOffError if that is the cause.
        if error.errno == errno.EINVAL and (id := read_crtc(file, crtc.id).fb_id):
            shown = describe_framebuffer(file, id).format
            if shown != framebuffer.format:
                cause = f"a flip cannot change the format, from {shown} to {framebuffer.format}"
                raise because(error, cause) from None
        raise
