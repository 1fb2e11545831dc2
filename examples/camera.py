"""A camera with no copy: it writes into the card's framebuffers, and a layer shows them."""

import argparse
import asyncio
import os
from contextlib import AsyncExitStack

import anyio
from linuxpy.video import device as v4l2

import aiokms

CAPTURE, DMABUF = v4l2.BufferType.VIDEO_CAPTURE, v4l2.Memory.DMABUF
BUFFERS = 4  # One is on screen, one on its way there, and the camera fills the others.


def agree_on_format(camera, device, size):
    for code in "YUYV", "UYVY", "NV12", "XR24":  # V4L2 and DRM mean the same by these.
        if any(aiokms.Format.parse(code) in plane.formats for plane in device.planes):
            camera.set_format(CAPTURE, *size, code)
            if (format := camera.get_format(CAPTURE)).pixel_format == v4l2.raw.v4l2_fourcc(*code):
                return format
    raise SystemExit("the camera has no format that the card can show")


def give(camera, index, dmabuf):
    buffer = v4l2.raw.v4l2_buffer(type=CAPTURE, memory=DMABUF, index=index)
    buffer.m.fd = dmabuf
    v4l2.enqueue_buffer_raw(camera, buffer)


def letterbox(picture, width, height):
    scale = min(width / picture.width, height / picture.height)
    size = round(picture.width * scale), round(picture.height * scale)
    return ((width - size[0]) // 2, (height - size[1]) // 2), size


async def preview(camera, presenter, pictures, dmabufs):
    camera.request_buffers(CAPTURE, DMABUF, BUFFERS)
    for index, dmabuf in enumerate(dmabufs):
        give(camera, index, dmabuf)
    await asyncio.to_thread(camera.stream_on, CAPTURE)

    layer, shown = presenter.add_layer(), None
    while True:
        await anyio.wait_readable(camera.fileno())
        index = camera.dequeue_buffer(CAPTURE, DMABUF).index
        layer.show(picture := pictures[index])
        layer.position, layer.size = letterbox(picture, *presenter.size)
        await presenter.update()
        if shown is not None:  # It has left the screen, so the camera may write to it again.
            give(camera, shown, dmabufs[shown])
        shown = index


async def main(path, size):
    async with aiokms.open_device() as device, AsyncExitStack() as stack:
        camera = stack.enter_context(v4l2.Device(path))
        format, pictures, dmabufs = agree_on_format(camera, device, size), [], []
        for _ in range(BUFFERS):
            picture = device.create_framebuffer(format.width, format.height, format.pixel_format)
            pictures.append(await stack.enter_async_context(picture))
            dmabufs.append(picture.buffers[0].export())
            stack.callback(os.close, dmabufs[-1])
        if picture.pitches[0] != format.bytes_per_line:
            raise SystemExit("the camera and the card pad rows differently: try another --size")
        async with aiokms.Presenter(device) as presenter:
            await preview(camera, presenter, pictures, dmabufs)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", default="/dev/video0")
    parser.add_argument("--size", type=int, nargs=2, default=(640, 360), metavar=("W", "H"))
    asyncio.run(main(**vars(parser.parse_args())))
