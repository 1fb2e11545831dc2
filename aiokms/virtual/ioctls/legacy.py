"""The ioctls from before atomic modesetting. Each becomes a commit."""

from __future__ import annotations

import errno
import struct
from contextlib import ExitStack
from ctypes import c_uint16, c_uint32

from ...uapi import constants as c
from ...uapi import structs as s
from ..abi import U32_MAX, invalid, read_items, refusal, signed, write_some
from ..driver.checks import check_format, check_source
from ..driver.commit import Commit
from ..driver.file import File
from ..model.memory import Framebuffer, held
from ..model.modes import Timing
from ..model.objects import DESTINATION, LINK_GOOD, SIDEWAYS, SOURCE, Connector, Crtc, Plane
from . import framebuffers
from .vblank import running_counter

_TARGETS = c.MODE_PAGE_FLIP_TARGET_ABSOLUTE | c.MODE_PAGE_FLIP_TARGET_RELATIVE
_FLIP_FLAGS = c.MODE_PAGE_FLIP_EVENT | c.MODE_PAGE_FLIP_ASYNC | _TARGETS
_CURRENT_FRAMEBUFFER = U32_MAX


def _own(file: File, plane: Plane | None) -> Plane:
    if plane is None:
        raise refusal(errno.ENXIO, "the CRTC has no such plane")
    if not file.holds(plane.id):
        raise refusal(errno.EACCES, f"plane {plane.id} is not in the lease")
    return plane


def _place_primary(commit: Commit, file: File, crtc: Crtc, arg: s.drm_mode_crtc) -> Timing:
    plane = _own(file, crtc.primary)
    if arg.fb_id == _CURRENT_FRAMEBUFFER and not plane.state["FB_ID"]:
        raise invalid("the CRTC has no framebuffer to keep")
    fb_id = plane.state["FB_ID"] if arg.fb_id == _CURRENT_FRAMEBUFFER else arg.fb_id
    framebuffer = file.find(Framebuffer, fb_id)
    if arg.mode.flags & c.MODE_FLAG_PIC_AR_MASK and not file.client_capabilities["ASPECT_RATIO"]:
        raise invalid("the file has not set the ASPECT_RATIO client capability")
    mode = Timing.unpack(bytes(arg.mode)).checked()
    check_format(plane, framebuffer)
    size = mode.scanout_size
    across, down = reversed(size) if plane.state["rotation"] & SIDEWAYS else size
    source = (arg.x << 16, arg.y << 16, across << 16, down << 16)
    commit.place(plane, crtc, framebuffer, source, (0, 0, *size))
    check_source(commit.new[plane], framebuffer)
    return mode


def set_crtc(file: File, arg: s.drm_mode_crtc) -> None:
    hardware = file.hardware
    if max(arg.x, arg.y) > 0xFFFF:
        raise refusal(errno.ERANGE, "the position is too large")
    crtc = file.find(Crtc, arg.crtc_id)
    commit = Commit(hardware)
    mode = _place_primary(commit, file, crtc, arg) if arg.mode_valid else None
    if bool(arg.count_connectors) != bool(mode) or arg.count_connectors > len(hardware.connectors):
        raise invalid("a CRTC needs both a mode and connectors, or neither")
    ids = read_items(arg.set_connectors_ptr, c_uint32, arg.count_connectors)
    connectors = [file.find(Connector, id) for id in ids]
    for connector in commit.connectors_on(crtc):
        commit.touch(connector)["link-status"] = LINK_GOOD
    commit.switch_off(crtc)
    for connector in connectors:
        commit.route(connector, crtc)
    for other in commit.crtcs:
        if not commit.connectors_on(other):
            commit.switch_off(other)
    with ExitStack() as stack:
        if mode is None:
            if crtc.primary:
                commit.clear(crtc.primary)
        elif mode == commit.mode_of(crtc.state):
            commit.new[crtc].update(ACTIVE=1, MODE_ID=crtc.state["MODE_ID"])
        else:
            blob = stack.enter_context(held(hardware.new_blob(mode.pack())))
            commit.new[crtc].update(ACTIVE=1, MODE_ID=blob.id)
        commit.run(block=True)


def _disable(commit: Commit, plane: Plane) -> None:
    commit.clear(plane)
    commit.new[plane].update(dict.fromkeys(SOURCE + DESTINATION, 0))


def set_plane(file: File, arg: s.drm_mode_set_plane) -> None:
    plane = file.find(Plane, arg.plane_id)
    commit = Commit(file.hardware)
    if arg.fb_id:
        framebuffer, crtc = file.find(Framebuffer, arg.fb_id), file.find(Crtc, arg.crtc_id)
        source = arg.src_x, arg.src_y, arg.src_w, arg.src_h
        destination = arg.crtc_x, arg.crtc_y, arg.crtc_w, arg.crtc_h
        commit.place(plane, crtc, framebuffer, source, destination)
    else:
        _disable(commit, plane)
    commit.at_once = any(plane is crtc.cursor for crtc in commit.crtcs)
    commit.run(block=True)


def _check_target(file: File, crtc: Crtc, arg: s.drm_mode_crtc_page_flip_target) -> None:
    """Refuse a target beyond the next vblank. Any other changes nothing about the flip."""
    if not file.hardware.capability("PAGE_FLIP_TARGET"):
        raise invalid("the driver has no flip targets")
    current, _ = running_counter(file, crtc).use(file.hardware.timeline.now_ns())
    ahead: int = arg.sequence
    if arg.flags & c.MODE_PAGE_FLIP_TARGET_ABSOLUTE:
        ahead = signed(arg.sequence - current, 32)
    if ahead > 1:
        raise invalid("the target is beyond the next vblank")


def page_flip(file: File, arg: s.drm_mode_crtc_page_flip_target) -> None:
    hardware, flags = file.hardware, arg.flags
    target = flags & _TARGETS
    if flags & ~_FLIP_FLAGS or target == _TARGETS or (arg.sequence and not target):
        raise invalid("unknown flags, or a target without exactly one flag")
    commit = Commit(hardware)
    commit.allow_modeset = False
    if flags & c.MODE_PAGE_FLIP_ASYNC:
        commit.make_async("legacy", "ASYNC_PAGE_FLIP")
    crtc = file.find(Crtc, arg.crtc_id)
    plane = _own(file, crtc.primary)
    if target:
        _check_target(file, crtc, arg)
    if not plane.state["FB_ID"]:
        raise refusal(errno.EBUSY, "the CRTC has no framebuffer to flip from")
    framebuffer = file.find(Framebuffer, arg.fb_id)
    check_source(plane.state, framebuffer)
    if framebuffer.fourcc != hardware.objects[plane.state["FB_ID"]].fourcc:
        raise invalid("a page flip cannot change the format")
    commit.route(plane, crtc)
    commit.new[plane]["FB_ID"] = framebuffer.id
    if flags & c.MODE_PAGE_FLIP_EVENT:
        commit.event = file.events, arg.user_data
        commit.check_event_space()
    if not crtc.state["ACTIVE"]:
        raise invalid(f"CRTC {crtc.id} is off")
    commit.run(block=False)


def cursor(file: File, arg: s.drm_mode_cursor2) -> None:
    if not arg.flags or arg.flags & ~(c.MODE_CURSOR_BO | c.MODE_CURSOR_MOVE):
        raise invalid("unknown flags, or none")
    crtc = file.find(Crtc, arg.crtc_id)
    if crtc.cursor is None and not arg.flags & c.MODE_CURSOR_BO:
        raise refusal(errno.EFAULT, "the CRTC has no cursor to move")
    plane = _own(file, crtc.cursor)
    position = (arg.x, arg.y) if arg.flags & c.MODE_CURSOR_MOVE else crtc.cursor_position
    commit = Commit(file.hardware)
    commit.at_once, commit.recorded = True, False
    with ExitStack() as stack:
        image = None
        if not arg.flags & c.MODE_CURSOR_BO:
            image = file.hardware.objects.get(plane.state["FB_ID"])
        elif arg.handle:
            size = arg.width, arg.height
            wanted = framebuffers.describe("ARGB8888", *size, arg.handle, arg.width * 4)
            image = stack.enter_context(held(framebuffers.create(file, wanted)))
        if image:
            source = (0, 0, image.width << 16, image.height << 16)
            commit.place(plane, crtc, image, source, (*position, image.width, image.height))
        else:
            _disable(commit, plane)
        commit.run(block=True)
    crtc.cursor_position = position


def get_gamma(file: File, arg: s.drm_mode_crtc_lut) -> None:
    crtc = file.find(Crtc, arg.crtc_id)
    if arg.gamma_size != crtc.gamma_size:
        raise invalid(f"the gamma table has {crtc.gamma_size} entries")
    for address, ramp in zip((arg.red, arg.green, arg.blue), crtc.legacy_gamma, strict=True):
        write_some(address, len(ramp), c_uint16, ramp)


def set_gamma(file: File, arg: s.drm_mode_crtc_lut) -> None:
    crtc = file.find(Crtc, arg.crtc_id)
    if not crtc.gamma_size:
        raise refusal(errno.ENOSYS, "the CRTC has no gamma table")
    if arg.gamma_size != crtc.gamma_size:
        raise invalid(f"the gamma table has {crtc.gamma_size} entries")
    addresses = arg.red, arg.green, arg.blue
    crtc.legacy_gamma = [read_items(address, c_uint16, crtc.gamma_size) for address in addresses]
    table = b"".join(map(struct.Struct("3H2x").pack, *crtc.legacy_gamma))
    commit = Commit(file.hardware)
    with held(file.hardware.new_blob(table)) as blob:
        commit.touch(crtc)["GAMMA_LUT"] = blob.id
        commit.run(block=True)
