"""One of the two cards of the differential test."""

from aiokms.uapi import structs as s
from aiokms.uapi.ioctls import Ioctl
from aiokms.virtual.abi import signed
from tests.conformance.arguments import fields_of
from tests.support.raw import Client, small_mode

HOLDING_IDS = ("FB_ID", "MODE_ID", "GAMMA_LUT")


class Side:
    """It has two open files. `client` is the one whose turn it is."""

    def __init__(self, open_file):
        self.owner, self.guest = Client(open_file()), Client(open_file())
        self.client = self.owner
        self.changed = False
        self._ids, self._names = {}, {}

    def close(self):
        self.guest.close()
        self.owner.close()

    def reset(self):
        """Start from a state that does not depend on what the console, or a test, has left."""
        owner = self.owner
        for plane in owner.planes:
            owner.call(Ioctl.MODE_SETPLANE, s.drm_mode_set_plane(plane))
        owner.call(Ioctl.MODE_CURSOR2, s.drm_mode_cursor2(2, owner.crtc))
        picture = owner.picture(32, 24, fill=b"\x20\x40\x60\x80")
        owner.set_crtc(picture.id, small_mode(32, 24, 500))
        owner.gem_close(picture.handle)
        owner.set_gamma(range(0, 65536, 257))
        owner.set(owner.crtc, "GAMMA_LUT", 0)
        if "BACKGROUND_COLOR" in owner.get(owner.crtc):
            owner.set(owner.crtc, "BACKGROUND_COLOR", 0xFFFF << 48)

    def name(self, name, id):
        self._ids[name], self._names[id] = id, name

    def forget(self, name):
        # The name stays known to a side that has yet to make the same call.
        self._names.pop(self._ids.get(name), None)

    def id(self, value):
        return self._ids.get(value, value)

    def name_of(self, id):
        return id and self._names.get(id, "another")

    def committed(self, changed=True, nonblocking=False):
        self.changed = changed
        if changed and nonblocking:
            # A blocking commit waits for the one before it.
            crtc = self.owner.crtc
            self.client.set(crtc, self.owner.property_id(crtc, "OUT_FENCE_PTR"), 0)

    def state_of(self, id):
        values = self.client.get(id)
        return values | {name: self.name_of(values[name]) for name in HOLDING_IDS if name in values}

    def describe_framebuffer(self, id):
        old = self.client.call(Ioctl.MODE_GETFB, s.drm_mode_fb_cmd(id))
        new = self.client.call(Ioctl.MODE_GETFB2, s.drm_mode_fb_cmd2(id))
        for handle in {old.handle, *new.handles} - {0}:
            self.client.gem_close(handle)
        old.fb_id = new.fb_id = 0
        if not self.client.is_master():  # Root gets the handles all the same.
            old.handle = new.handles[0] = 0
        return fields_of(old), bytes(new)

    def screenshot(self, planes):
        owner = self.owner
        mode = owner.get_crtc().mode
        size = mode.hdisplay, mode.vdisplay
        states = {plane: owner.get(plane) for plane in planes}
        # vkms misplaces the rows of a turned plane in a writeback.
        turned = [plane for plane in planes if states[plane]["rotation"] != 1]
        owner.commit({plane: {"rotation": 1, "FB_ID": 0, "CRTC_ID": 0} for plane in turned})
        shown = [state for plane, state in states.items() if state["FB_ID"] and plane not in turned]
        if not (owner.get(owner.crtc)["ACTIVE"] and any_visible(shown, *size)):
            return None
        target = owner.picture(*size)
        try:
            return owner.capture(target).tobytes()
        finally:
            owner.remove_fb(target.id)
            owner.gem_close(target.handle)


def any_visible(planes, width, height):
    """With no plane to be seen, vkms has no defined place for the rows of a writeback."""

    def overlaps(start, length, limit):
        return max(signed(start), 0) < min(signed(start) + length, limit)

    return any(
        overlaps(each["CRTC_X"], each["CRTC_W"], width)
        and overlaps(each["CRTC_Y"], each["CRTC_H"], height)
        for each in planes
    )
