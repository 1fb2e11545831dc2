"""A bare client at the seam, with no policy, for tests of what a card itself does."""

import ctypes
import errno
import os
import select
import struct
from collections import namedtuple
from ctypes import addressof, c_uint32, c_uint64
from functools import partial

import numpy as np

from aiokms.opener.discovery import find_device
from aiokms.pixels import Format
from aiokms.uapi import constants as c
from aiokms.uapi import structs as s
from aiokms.uapi.calls import call, call_with_arrays
from aiokms.uapi.ioctls import Ioctl
from aiokms.uapi.kernel import KernelCard

EVENT, ASYNC = c.MODE_PAGE_FLIP_EVENT, c.MODE_PAGE_FLIP_ASYNC
TEST, NONBLOCK = c.MODE_ATOMIC_TEST_ONLY, c.MODE_ATOMIC_NONBLOCK
MODESET = c.MODE_ATOMIC_ALLOW_MODESET
OVERLAY, PRIMARY, CURSOR = range(3)
WRITEBACK = c.CONNECTOR_TYPES.index("Writeback")

Event = namedtuple("Event", "type user_data time_ns sequence crtc_id")
Picture = namedtuple("Picture", "id handle pitch size width height")


def errno_of(function, *args, **kwargs):
    """The name of the errno with which a call fails, or None."""
    try:
        function(*args, **kwargs)
    except OSError as error:
        return errno.errorcode[error.errno].replace("ENOTSUP", "EOPNOTSUPP")
    return None


def ahead(sequence, of):
    """By how much a sequence is ahead of another. Either may have only its low 32 bits."""
    return (sequence - of + 2**31) % 2**32 - 2**31


def array(item, values):
    return (item * len(values))(*values)


def small_mode(width=64, height=48, hertz=60):
    across = (width, width + 8, width + 16, 200, 0)
    down = (height, height + 2, height + 4, 100, 0)
    return s.drm_mode_modeinfo(20 * hertz, *across, *down, hertz, 0, 0, b"small")


def parse_events(data):
    for start in range(0, len(data), 32):
        kind, length, user_data = struct.unpack_from("IIQ", data, start)
        assert length == 32
        if kind == c.EVENT_CRTC_SEQUENCE:
            yield Event(kind, user_data, *struct.unpack_from("qQ", data, start + 16), None)
        else:
            seconds, micros, sequence, crtc_id = struct.unpack_from("4I", data, start + 16)
            yield Event(kind, user_data, seconds * 10**9 + micros * 1000, sequence, crtc_id)


class Client:
    def __init__(self, file, atomic=True):
        self.file = file
        self.closed = False
        self._names = {}
        self._property_ids = {}
        self.set_cap("UNIVERSAL_PLANES")
        if atomic:
            self.set_cap("ATOMIC")
            self.set_cap("WRITEBACK_CONNECTORS")
        _, self.crtcs, self.connectors, self.encoders = self.resources()
        (self.planes,) = self.arrays(
            Ioctl.MODE_GETPLANERESOURCES,
            s.drm_mode_get_plane_res(),
            plane_id_ptr=("count_planes", c_uint32),
        )
        if self.crtcs and self.connectors:
            # On newer kernels, vkms lists its writeback connector before its display.
            self.crtc, self.connector = self.crtcs[0], min(self.connectors, key=self._is_writeback)
            self.primary = self.planes_of(PRIMARY)[0]

    def _is_writeback(self, id):
        # With room for a mode, this does not probe.
        mode = s.drm_mode_modeinfo()
        asked = s.drm_mode_get_connector(connector_id=id, count_modes=1, modes_ptr=addressof(mode))
        kind = self.call(Ioctl.MODE_GETCONNECTOR, asked).connector_type
        return c.CONNECTOR_TYPES[kind] == "Writeback"

    def close(self):
        if not self.closed:
            self.closed = True
            self.file.close()

    def call(self, request, argument=0):
        call(self.file, request, argument)
        return argument

    def arrays(self, request, argument, **arrays):
        return call_with_arrays(partial(self.call, request), argument, **arrays)

    def set_cap(self, name, value=1):
        self.call(Ioctl.SET_CLIENT_CAP, s.drm_set_client_cap(c.CLIENT_CAPABILITIES[name], value))

    def cap(self, name):
        return self.call(Ioctl.GET_CAP, s.drm_get_cap(c.CAPABILITIES[name])).value

    def is_master(self):
        return errno_of(self.call, Ioctl.AUTH_MAGIC, s.drm_auth()) == "EINVAL"

    def resources(self):
        kinds = ("fb", "crtc", "connector", "encoder")
        fields = {f"{kind}_id_ptr": (f"count_{kind}s", c_uint32) for kind in kinds}
        return self.arrays(Ioctl.MODE_GETRESOURCES, s.drm_mode_card_res(), **fields)

    def planes_of(self, kind):
        return [plane for plane in self.planes if self.get(plane)["type"] == kind]

    def formats_of(self, plane):
        listed = {"format_type_ptr": ("count_format_types", c_uint32)}
        return self.arrays(Ioctl.MODE_GETPLANE, s.drm_mode_get_plane(plane), **listed)[0]

    def get_crtc(self, id=None):
        return self.call(Ioctl.MODE_GETCRTC, s.drm_mode_crtc(crtc_id=id or self.crtc))

    def get(self, id):
        """An object's property values, by name."""
        ids, values = (c_uint32 * 64)(), (c_uint64 * 64)()
        asked = s.drm_mode_obj_get_properties(addressof(ids), addressof(values), 64, id)
        count = self.call(Ioctl.MODE_OBJ_GETPROPERTIES, asked).count_props
        for prop in set(ids[:count]) - self._names.keys():
            info = self.call(Ioctl.MODE_GETPROPERTY, s.drm_mode_get_property(prop_id=prop))
            self._names[prop] = info.name.decode()
        self._property_ids[id] = {self._names[prop]: prop for prop in ids[:count]}
        return dict(zip(self._property_ids[id], values[:count], strict=True))

    def property_id(self, id, name):
        if isinstance(name, int):
            return name
        if id not in self._property_ids:
            self.get(id)
        return self._property_ids[id][name]

    def set(self, id, name, value):
        wanted = s.drm_mode_obj_set_property(value, self.property_id(id, name), id)
        self.call(Ioctl.MODE_OBJ_SETPROPERTY, wanted)

    def commit(self, changes, flags=0, user_data=0):
        pairs = [(id, *pair) for id, values in changes.items() for pair in values.items()]
        storage = (
            array(c_uint32, list(changes)),
            array(c_uint32, [len(values) for values in changes.values()]),
            array(c_uint32, [self.property_id(id, name) for id, name, _ in pairs]),
            array(c_uint64, [value for *_, value in pairs]),
        )
        request = s.drm_mode_atomic(flags, len(changes), *map(addressof, storage), 0, user_data)
        self.call(Ioctl.MODE_ATOMIC, request)

    def blob(self, data):
        data = ctypes.create_string_buffer(bytes(data), len(bytes(data)))
        wanted = s.drm_mode_create_blob(addressof(data), len(data))
        return self.call(Ioctl.MODE_CREATEPROPBLOB, wanted).blob_id

    def read_blob(self, id):
        length = self.call(Ioctl.MODE_GETPROPBLOB, s.drm_mode_get_blob(id)).length
        data = ctypes.create_string_buffer(length)
        self.call(Ioctl.MODE_GETPROPBLOB, s.drm_mode_get_blob(id, length, addressof(data)))
        return data.raw

    def destroy_blob(self, id):
        self.call(Ioctl.MODE_DESTROYPROPBLOB, s.drm_mode_destroy_blob(id))

    def dumb(self, width=64, height=48, bpp=32):
        return self.call(Ioctl.MODE_CREATE_DUMB, s.drm_mode_create_dumb(height, width, bpp))

    def add_fb(self, width, height, format, handle, pitch, offset=0, flags=0, modifier=0):
        fourcc = Format(format).fourcc
        layout = (handle,), (pitch,), (offset,), (modifier,)
        wanted = s.drm_mode_fb_cmd2(0, width, height, fourcc, flags, *layout)
        return self.call(Ioctl.MODE_ADDFB2, wanted).fb_id

    def map(self, handle, size):
        offset = self.call(Ioctl.MODE_MAP_DUMB, s.drm_mode_map_dumb(handle)).offset
        return self.file.mmap(offset, size)

    def picture(self, width=64, height=48, format="XRGB8888", fill=None):
        """A framebuffer on a buffer of its own. `fill` is bytes, repeated as often as they fit."""
        buffer = self.dumb(width, height, Format(format).bits_per_pixel)
        id = self.add_fb(width, height, format, buffer.handle, buffer.pitch)
        if fill:
            with self.map(buffer.handle, buffer.size) as memory:
                memory.write(bytes(fill) * (buffer.size // len(fill)))
        return Picture(id, buffer.handle, buffer.pitch, buffer.size, width, height)

    def rgb(self, picture):
        with self.map(picture.handle, picture.size) as memory:
            rows = np.frombuffer(memory[: picture.pitch * picture.height], np.uint8)
        return rows.reshape(picture.height, -1, 4)[:, : picture.width, 2::-1]

    def remove_fb(self, id):
        self.call(Ioctl.MODE_RMFB, ctypes.c_uint(id))

    def gem_close(self, handle):
        self.call(Ioctl.GEM_CLOSE, s.drm_gem_close(handle))

    def export(self, handle, flags=os.O_CLOEXEC | os.O_RDWR):
        return self.call(Ioctl.PRIME_HANDLE_TO_FD, s.drm_prime_handle(handle, flags)).fd

    def import_(self, fd):
        return self.call(Ioctl.PRIME_FD_TO_HANDLE, s.drm_prime_handle(fd=fd)).handle

    def lease(self, ids):
        ids = array(c_uint32, ids)
        wanted = s.drm_mode_create_lease(addressof(ids), len(ids), os.O_CLOEXEC)
        return self.call(Ioctl.MODE_CREATE_LEASE, wanted)

    def placed(self, picture, x=0, y=0, crtc=None):
        """The properties that put a whole picture on a plane."""
        return {
            "FB_ID": picture.id,
            "CRTC_ID": crtc or self.crtc,
            "SRC_X": 0,
            "SRC_Y": 0,
            "SRC_W": picture.width << 16,
            "SRC_H": picture.height << 16,
            "CRTC_X": x,
            "CRTC_Y": y,
            "CRTC_W": picture.width,
            "CRTC_H": picture.height,
        }

    def set_crtc(self, fb_id, mode, connectors=None, crtc=None, x=0, y=0):
        ids = array(c_uint32, [self.connector] * bool(mode) if connectors is None else connectors)
        wanted = s.drm_mode_crtc(addressof(ids), len(ids), crtc or self.crtc, fb_id, x, y)
        if mode:
            wanted.mode_valid, wanted.mode = 1, mode
        self.call(Ioctl.MODE_SETCRTC, wanted)

    def light(self, hertz=60, fill=None):
        """Set a small mode, and return the picture on screen."""
        picture = self.picture(fill=fill)
        self.set_crtc(picture.id, small_mode(hertz=hertz))
        return picture

    def capture(self, target):
        """Have the writeback connector store the screen in a picture, and return its RGB."""
        writer = next(id for id in self.connectors if "WRITEBACK_FB_ID" in self.get(id))
        fence = ctypes.c_int32()
        job = {"WRITEBACK_FB_ID": target.id, "WRITEBACK_OUT_FENCE_PTR": addressof(fence)}
        # vkms cannot clone a CRTC to it, so the display makes way.
        routes = {id: {"CRTC_ID": self.get(id)["CRTC_ID"]} for id in self.connectors}
        alone = {id: {"CRTC_ID": 0} for id in routes} | {writer: {"CRTC_ID": self.crtc, **job}}
        self.commit(alone, MODESET)
        try:
            assert readable(fence.value, 20), "the writeback did not end"
        finally:
            os.close(fence.value)
        self.commit(routes, MODESET)
        return self.rgb(target)

    def set_gamma(self, ramp):
        ramp = array(ctypes.c_uint16, ramp)
        lut = s.drm_mode_crtc_lut(self.crtc, len(ramp), *[addressof(ramp)] * 3)
        self.call(Ioctl.MODE_SETGAMMA, lut)

    def flip(self, fb_id, flags=EVENT, user_data=0, target=0, crtc=None):
        fields = (crtc or self.crtc, fb_id, flags, target, user_data)
        self.call(Ioctl.MODE_PAGE_FLIP, s.drm_mode_crtc_page_flip_target(*fields))

    def sequence(self, crtc=None):
        return self.call(Ioctl.CRTC_GET_SEQUENCE, s.drm_crtc_get_sequence(crtc or self.crtc))

    def queue(self, sequence=1, flags=c.CRTC_SEQUENCE_RELATIVE, user_data=0, crtc=None):
        wanted = s.drm_crtc_queue_sequence(crtc or self.crtc, flags, sequence, user_data)
        return self.call(Ioctl.CRTC_QUEUE_SEQUENCE, wanted).sequence

    def wait_vblank(self, flags, sequence, user_data=0):
        wanted = s.drm_wait_vblank(s.drm_wait_vblank_request(flags, sequence, user_data))
        return self.call(Ioctl.WAIT_VBLANK, wanted).reply

    def unread(self):
        try:
            return list(parse_events(self.file.read(4096)))
        except BlockingIOError:
            return []

    def events(self, count=1):
        """Wait for at least so many events."""
        events = []
        while len(events) < count:
            assert readable(self.file, 20), "no event came"
            events += self.unread()
        return events


def readable(fd, seconds=0):
    return bool(select.select([fd], [], [], seconds)[0])


def open_kernel(driver):
    path = find_device(driver).path
    return KernelCard(os.open(path, os.O_RDWR), path)
