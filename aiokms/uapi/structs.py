"""The argument structs of the DRM ioctls, and the events, under the kernel's own names."""

from __future__ import annotations

from ctypes import Structure, Union, c_char, c_int, c_long, c_size_t, c_ulong, c_void_p
from ctypes import c_int32 as s32
from ctypes import c_int64 as s64
from ctypes import c_uint8 as u8
from ctypes import c_uint16 as u16
from ctypes import c_uint32 as u32
from ctypes import c_uint64 as u64
from typing import Any


def _fields(*groups: tuple[Any, str]) -> list[tuple[str, Any]]:
    return [(name, ctype) for ctype, names in groups for name in names.split()]


class drm_version(Structure):
    _fields_ = _fields(
        (c_int, "version_major version_minor version_patchlevel"),
        (c_size_t, "name_len"),
        (c_void_p, "name"),
        (c_size_t, "date_len"),
        (c_void_p, "date"),
        (c_size_t, "desc_len"),
        (c_void_p, "desc"),
    )


class drm_auth(Structure):
    _fields_ = _fields((u32, "magic"))


class drm_get_cap(Structure):
    _fields_ = _fields((u64, "capability value"))


class drm_set_client_cap(Structure):
    _fields_ = _fields((u64, "capability value"))


class drm_gem_close(Structure):
    _fields_ = _fields((u32, "handle pad"))


class drm_prime_handle(Structure):
    _fields_ = _fields((u32, "handle flags"), (s32, "fd"))


class drm_wait_vblank_request(Structure):
    _fields_ = _fields((u32, "type sequence"), (c_ulong, "signal"))


class drm_wait_vblank_reply(Structure):
    _fields_ = _fields((u32, "type sequence"), (c_long, "tval_sec tval_usec"))


class drm_wait_vblank(Union):
    _fields_ = _fields((drm_wait_vblank_request, "request"), (drm_wait_vblank_reply, "reply"))


class drm_crtc_get_sequence(Structure):
    _fields_ = _fields((u32, "crtc_id active"), (u64, "sequence"), (s64, "sequence_ns"))


class drm_crtc_queue_sequence(Structure):
    _fields_ = _fields((u32, "crtc_id flags"), (u64, "sequence user_data"))


class drm_event(Structure):
    _fields_ = _fields((u32, "type length"))


class drm_event_vblank(Structure):
    _fields_ = _fields(
        (drm_event, "base"), (u64, "user_data"), (u32, "tv_sec tv_usec sequence crtc_id")
    )


class drm_event_crtc_sequence(Structure):
    _fields_ = _fields((drm_event, "base"), (u64, "user_data"), (s64, "time_ns"), (u64, "sequence"))


class drm_mode_modeinfo(Structure):
    _fields_ = _fields(
        (u32, "clock"),
        (u16, "hdisplay hsync_start hsync_end htotal hskew"),
        (u16, "vdisplay vsync_start vsync_end vtotal vscan"),
        (u32, "vrefresh flags type"),
        (c_char * 32, "name"),
    )


class drm_mode_card_res(Structure):
    _fields_ = _fields(
        (u64, "fb_id_ptr crtc_id_ptr connector_id_ptr encoder_id_ptr"),
        (u32, "count_fbs count_crtcs count_connectors count_encoders"),
        (u32, "min_width max_width min_height max_height"),
    )


class drm_mode_crtc(Structure):
    _fields_ = _fields(
        (u64, "set_connectors_ptr"),
        (u32, "count_connectors crtc_id fb_id x y gamma_size mode_valid"),
        (drm_mode_modeinfo, "mode"),
    )


class drm_mode_set_plane(Structure):
    _fields_ = _fields(
        (u32, "plane_id crtc_id fb_id flags"),
        (s32, "crtc_x crtc_y"),
        (u32, "crtc_w crtc_h src_x src_y src_h src_w"),
    )


class drm_mode_get_plane(Structure):
    _fields_ = _fields(
        (u32, "plane_id crtc_id fb_id possible_crtcs gamma_size count_format_types"),
        (u64, "format_type_ptr"),
    )


class drm_mode_get_plane_res(Structure):
    _fields_ = _fields((u64, "plane_id_ptr"), (u32, "count_planes"))


class drm_mode_get_encoder(Structure):
    _fields_ = _fields((u32, "encoder_id encoder_type crtc_id possible_crtcs possible_clones"))


class drm_mode_get_connector(Structure):
    _fields_ = _fields(
        (u64, "encoders_ptr modes_ptr props_ptr prop_values_ptr"),
        (u32, "count_modes count_props count_encoders"),
        (u32, "encoder_id connector_id connector_type connector_type_id"),
        (u32, "connection mm_width mm_height subpixel pad"),
    )


class drm_mode_property_enum(Structure):
    _fields_ = _fields((u64, "value"), (c_char * 32, "name"))


class drm_mode_get_property(Structure):
    _fields_ = _fields(
        (u64, "values_ptr enum_blob_ptr"),
        (u32, "prop_id flags"),
        (c_char * 32, "name"),
        (u32, "count_values count_enum_blobs"),
    )


class drm_mode_obj_get_properties(Structure):
    _fields_ = _fields((u64, "props_ptr prop_values_ptr"), (u32, "count_props obj_id obj_type"))


class drm_mode_obj_set_property(Structure):
    _fields_ = _fields((u64, "value"), (u32, "prop_id obj_id obj_type"))


class drm_mode_get_blob(Structure):
    _fields_ = _fields((u32, "blob_id length"), (u64, "data"))


class drm_mode_create_blob(Structure):
    _fields_ = _fields((u64, "data"), (u32, "length blob_id"))


class drm_mode_destroy_blob(Structure):
    _fields_ = _fields((u32, "blob_id"))


class drm_mode_fb_cmd(Structure):
    _fields_ = _fields((u32, "fb_id width height pitch bpp depth handle"))


class drm_mode_fb_cmd2(Structure):
    _fields_ = _fields(
        (u32, "fb_id width height pixel_format flags"),
        (u32 * 4, "handles pitches offsets"),
        (u64 * 4, "modifier"),
    )


class drm_mode_closefb(Structure):
    _fields_ = _fields((u32, "fb_id pad"))


class drm_clip_rect(Structure):
    _fields_ = _fields((u16, "x1 y1 x2 y2"))


class drm_mode_rect(Structure):
    _fields_ = _fields((s32, "x1 y1 x2 y2"))


class drm_mode_fb_dirty_cmd(Structure):
    _fields_ = _fields((u32, "fb_id flags color num_clips"), (u64, "clips_ptr"))


class drm_mode_cursor2(Structure):
    _fields_ = _fields(
        (u32, "flags crtc_id"), (s32, "x y"), (u32, "width height handle"), (s32, "hot_x hot_y")
    )


class drm_mode_crtc_lut(Structure):
    _fields_ = _fields((u32, "crtc_id gamma_size"), (u64, "red green blue"))


class drm_color_lut(Structure):
    _fields_ = _fields((u16, "red green blue reserved"))


class drm_mode_crtc_page_flip_target(Structure):
    _fields_ = _fields((u32, "crtc_id fb_id flags sequence"), (u64, "user_data"))


class drm_mode_create_dumb(Structure):
    _fields_ = _fields((u32, "height width bpp flags handle pitch"), (u64, "size"))


class drm_mode_map_dumb(Structure):
    _fields_ = _fields((u32, "handle pad"), (u64, "offset"))


class drm_mode_atomic(Structure):
    _fields_ = _fields(
        (u32, "flags count_objs"),
        (u64, "objs_ptr count_props_ptr props_ptr prop_values_ptr reserved user_data"),
    )


class drm_format_modifier_blob(Structure):
    _fields_ = _fields(
        (u32, "version flags count_formats formats_offset count_modifiers modifiers_offset")
    )


class drm_format_modifier(Structure):
    _fields_ = _fields((u64, "formats"), (u32, "offset pad"), (u64, "modifier"))


class hdr_metadata_infoframe(Structure):
    _fields_ = _fields(
        (u8, "eotf metadata_type"),
        (u16 * 2 * 3, "display_primaries"),
        (u16 * 2, "white_point"),
        (u16, "max_display_mastering_luminance min_display_mastering_luminance max_cll max_fall"),
    )


class hdr_output_metadata(Structure):
    _fields_ = _fields((u32, "metadata_type"), (hdr_metadata_infoframe, "hdmi_metadata_type1"))


class drm_mode_create_lease(Structure):
    _fields_ = _fields((u64, "object_ids"), (u32, "object_count flags lessee_id fd"))


class drm_mode_revoke_lease(Structure):
    _fields_ = _fields((u32, "lessee_id"))


class drm_syncobj_create(Structure):
    _fields_ = _fields((u32, "handle flags"))


class drm_syncobj_destroy(Structure):
    _fields_ = _fields((u32, "handle pad"))


class drm_syncobj_handle(Structure):
    _fields_ = _fields((u32, "handle flags"), (s32, "fd"), (u32, "pad"))


class drm_syncobj_transfer(Structure):
    _fields_ = _fields(
        (u32, "src_handle dst_handle"), (u64, "src_point dst_point"), (u32, "flags pad")
    )


class drm_syncobj_wait(Structure):
    _fields_ = _fields(
        (u64, "handles"),
        (s64, "timeout_nsec"),
        (u32, "count_handles flags first_signaled pad"),
        (u64, "deadline_nsec"),
    )


class drm_syncobj_timeline_wait(Structure):
    _fields_ = _fields(
        (u64, "handles points"),
        (s64, "timeout_nsec"),
        (u32, "count_handles flags first_signaled pad"),
        (u64, "deadline_nsec"),
    )


class drm_syncobj_eventfd(Structure):
    _fields_ = _fields((u32, "handle flags"), (u64, "point"), (s32, "fd"), (u32, "pad"))


class drm_syncobj_array(Structure):
    _fields_ = _fields((u64, "handles"), (u32, "count_handles pad"))


class drm_syncobj_timeline_array(Structure):
    _fields_ = _fields((u64, "handles points"), (u32, "count_handles flags"))
