"""A display that is lit without a presenter, for tests of the KMS objects."""

import gc
import os
from contextlib import AsyncExitStack, asynccontextmanager

import numpy as np
import pytest

import aiokms
from aiokms.kms.properties import decode_value, raw_values_of
from aiokms.session.device import parts_of
from aiokms.testing import KernelCrcs, expected_crc, read_screen

WIDTH, HEIGHT = 128, 96
# No display lists it and every driver takes it. vkms composes each frame on an emulated CPU.
TINY = aiokms.Mode(1200, WIDTH, 136, 144, 200, HEIGHT, 97, 98, 100)

every_driver = pytest.mark.drivers("vkms", "bochs", "virtio-gpu")


def plane_of(device, crtc, kind):
    return next(p for p in device.planes if p.type == kind and crtc in p.possible_crtcs)


def intercept(device, before):
    """Call `before(request, argument)` ahead of each ioctl."""
    dispatcher = parts_of(device).dispatcher
    ioctl = dispatcher._ioctl
    dispatcher._ioctl = lambda *call: (before(*call), ioctl(*call))


def open_fds():
    gc.collect()  # A virtual card of an earlier test holds some.
    return len(os.listdir("/proc/self/fd"))


def state_of(device):
    """Every property of every object, but for those that only tell of an earlier commit."""
    return {
        (obj.id, name): decode_value(prop, raws[prop.id])
        for obj in device.connectors + device.writeback_connectors + device.crtcs + device.planes
        for raws in [raw_values_of(obj)]  # Once, as a guest is slow.
        for name, prop in obj.properties.items()
        if name != "FB_DAMAGE_CLIPS" and (name != "DPMS" or obj.crtc)
    }


def modeset(connector, crtc, plane, framebuffer, mode=TINY):
    request = aiokms.AtomicRequest().set(connector, "CRTC_ID", crtc)
    request.set(crtc, "MODE_ID", mode).set(crtc, "ACTIVE", True)
    return request.place(plane, crtc, framebuffer)


class Output:
    """A connector with a CRTC and a primary plane. It closes the framebuffers that it makes."""

    def __init__(self, device, where, index, stack):
        self.device, self._where, self._stack = device, where, stack
        self.connector, self.crtc = device.connectors[index], device.crtcs[index]
        self.plane = plane_of(device, self.crtc, "primary")

    async def framebuffer(self, picture=(0, 0, 0), size=(WIDTH, HEIGHT), format="XRGB8888"):
        is_color = isinstance(picture, tuple)
        size = size if is_color else picture.shape[1::-1]
        made = await self._stack.enter_async_context(self.device.create_framebuffer(*size, format))
        (made.fill if is_color else made.blit)(picture)
        return made

    def modeset(self, framebuffer, mode=TINY):
        return modeset(self.connector, self.crtc, self.plane, framebuffer, mode)

    def flip(self, framebuffer):
        return aiokms.AtomicRequest().set(self.plane, "FB_ID", framebuffer)

    def switch_off(self):
        request = aiokms.AtomicRequest().set(self.connector, "CRTC_ID", None)
        request.set(self.crtc, "MODE_ID", None).set(self.crtc, "ACTIVE", False)
        return request.set(self.plane, "FB_ID", None).set(self.plane, "CRTC_ID", None)

    async def shows(self, picture):
        """Ask the hardware where it can tell: the virtual card's screen, or vkms's checksum."""
        if isinstance(picture, tuple):
            picture = np.full((HEIGHT, WIDTH, 3), picture, np.uint8)
        if isinstance(self._where, aiokms.VirtualCard):
            await self.crtc.wait_vblank()
            return np.array_equal(self._where.screen(self.connector.name), picture)
        if self.device.driver != "vkms":
            return np.array_equal(read_screen(self.crtc), picture)
        async with KernelCrcs(self.crtc) as crcs:
            crc = await crcs.at(self.crtc.last_vblank().sequence + 2)
        return crc.value == expected_crc(picture)


@asynccontextmanager
async def lit(device, where, index=0):
    """An `Output` that shows a black framebuffer, `first`."""
    async with AsyncExitStack() as stack:
        output = Output(device, where, index, stack)
        output.first = await output.framebuffer()
        await output.crtc.set_mode(TINY, output.first, output.connector)
        yield output
