"""The ioctl numbers. `Ioctl.X` is the kernel's `DRM_IOCTL_X`."""

from __future__ import annotations

from ctypes import c_uint, sizeof
from enum import IntEnum
from typing import Any

from . import structs as s

_WRITE, _READ = 1, 2


def _number(nr: int, argument: Any = None, direction: int = _READ | _WRITE) -> int:
    # The generic encoding, which x86, ARM and RISC-V share.
    payload = 0 if argument is None else direction << 30 | sizeof(argument) << 16
    return payload | ord("d") << 8 | nr


class Ioctl(IntEnum):
    VERSION = _number(0x00, s.drm_version)
    GEM_CLOSE = _number(0x09, s.drm_gem_close, _WRITE)
    GET_CAP = _number(0x0C, s.drm_get_cap)
    SET_CLIENT_CAP = _number(0x0D, s.drm_set_client_cap, _WRITE)
    AUTH_MAGIC = _number(0x11, s.drm_auth, _WRITE)
    SET_MASTER = _number(0x1E)
    DROP_MASTER = _number(0x1F)
    PRIME_HANDLE_TO_FD = _number(0x2D, s.drm_prime_handle)
    PRIME_FD_TO_HANDLE = _number(0x2E, s.drm_prime_handle)
    WAIT_VBLANK = _number(0x3A, s.drm_wait_vblank)
    CRTC_GET_SEQUENCE = _number(0x3B, s.drm_crtc_get_sequence)
    CRTC_QUEUE_SEQUENCE = _number(0x3C, s.drm_crtc_queue_sequence)
    MODE_GETRESOURCES = _number(0xA0, s.drm_mode_card_res)
    MODE_GETCRTC = _number(0xA1, s.drm_mode_crtc)
    MODE_SETCRTC = _number(0xA2, s.drm_mode_crtc)
    MODE_GETGAMMA = _number(0xA4, s.drm_mode_crtc_lut)
    MODE_SETGAMMA = _number(0xA5, s.drm_mode_crtc_lut)
    MODE_GETENCODER = _number(0xA6, s.drm_mode_get_encoder)
    MODE_GETCONNECTOR = _number(0xA7, s.drm_mode_get_connector)
    MODE_GETPROPERTY = _number(0xAA, s.drm_mode_get_property)
    MODE_GETPROPBLOB = _number(0xAC, s.drm_mode_get_blob)
    MODE_GETFB = _number(0xAD, s.drm_mode_fb_cmd)
    MODE_ADDFB = _number(0xAE, s.drm_mode_fb_cmd)
    MODE_RMFB = _number(0xAF, c_uint)
    MODE_PAGE_FLIP = _number(0xB0, s.drm_mode_crtc_page_flip_target)
    MODE_DIRTYFB = _number(0xB1, s.drm_mode_fb_dirty_cmd)
    MODE_CREATE_DUMB = _number(0xB2, s.drm_mode_create_dumb)
    MODE_MAP_DUMB = _number(0xB3, s.drm_mode_map_dumb)
    MODE_GETPLANERESOURCES = _number(0xB5, s.drm_mode_get_plane_res)
    MODE_GETPLANE = _number(0xB6, s.drm_mode_get_plane)
    MODE_SETPLANE = _number(0xB7, s.drm_mode_set_plane)
    MODE_ADDFB2 = _number(0xB8, s.drm_mode_fb_cmd2)
    MODE_OBJ_GETPROPERTIES = _number(0xB9, s.drm_mode_obj_get_properties)
    MODE_OBJ_SETPROPERTY = _number(0xBA, s.drm_mode_obj_set_property)
    MODE_CURSOR2 = _number(0xBB, s.drm_mode_cursor2)
    MODE_ATOMIC = _number(0xBC, s.drm_mode_atomic)
    MODE_CREATEPROPBLOB = _number(0xBD, s.drm_mode_create_blob)
    MODE_DESTROYPROPBLOB = _number(0xBE, s.drm_mode_destroy_blob)
    MODE_CREATE_LEASE = _number(0xC6, s.drm_mode_create_lease)
    MODE_REVOKE_LEASE = _number(0xC9, s.drm_mode_revoke_lease)
    MODE_GETFB2 = _number(0xCE, s.drm_mode_fb_cmd2)
    MODE_CLOSEFB = _number(0xD0, s.drm_mode_closefb)
    SYNCOBJ_CREATE = _number(0xBF, s.drm_syncobj_create)
    SYNCOBJ_DESTROY = _number(0xC0, s.drm_syncobj_destroy)
    SYNCOBJ_HANDLE_TO_FD = _number(0xC1, s.drm_syncobj_handle)
    SYNCOBJ_FD_TO_HANDLE = _number(0xC2, s.drm_syncobj_handle)
    SYNCOBJ_WAIT = _number(0xC3, s.drm_syncobj_wait)
    SYNCOBJ_RESET = _number(0xC4, s.drm_syncobj_array)
    SYNCOBJ_SIGNAL = _number(0xC5, s.drm_syncobj_array)
    SYNCOBJ_TIMELINE_WAIT = _number(0xCA, s.drm_syncobj_timeline_wait)
    SYNCOBJ_QUERY = _number(0xCB, s.drm_syncobj_timeline_array)
    SYNCOBJ_TRANSFER = _number(0xCC, s.drm_syncobj_transfer)
    SYNCOBJ_TIMELINE_SIGNAL = _number(0xCD, s.drm_syncobj_timeline_array)
    SYNCOBJ_EVENTFD = _number(0xCF, s.drm_syncobj_eventfd)
