"""Play a film with PyAV, each picture at its own time, with the text subtitles that it holds."""

import argparse
import asyncio

import av
from PIL import Image, ImageDraw, ImageFont

import aiokms

HEAD_START_NS = 100_000_000


def decode(film):
    """Yield each picture with the text that goes with it."""
    cues = []
    for packet in film.demux(film.streams.video[0], *film.streams.subtitles[:1]):
        for item in packet.decode():
            if packet.stream.type == "video":
                cues = [(start, end, text) for start, end, text in cues if item.time < end]
                yield item, "\n".join(text for start, _, text in cues if start <= item.time)
            elif item.type == b"ass":  # FFmpeg gives every kind of text in this form.
                start, length = packet.pts * packet.time_base, packet.duration * packet.time_base
                cues.append((float(start), float(start + length), item.dialogue.decode()))


def lettering(text, width, height):
    image = Image.new("RGBA", (width, height))
    font = ImageFont.load_default(height // 4)
    style = {"anchor": "md", "align": "center", "stroke_width": 2, "stroke_fill": "black"}
    ImageDraw.Draw(image).text((width // 2, height * 4 // 5), text, "white", font, **style)
    return image


def letterbox(picture, width, height):
    scale = min(width / picture.width, height / picture.height)
    size = round(picture.width * scale), round(picture.height * scale)
    return ((width - size[0]) // 2, (height - size[1]) // 2), size


async def play(film, presenter):
    video, subtitles = presenter.add_layer(), presenter.add_layer()
    pictures, start_ns, lettered = decode(film), None, None
    while decoded := await asyncio.to_thread(next, pictures, None):
        picture, text = decoded
        frame = await anext(presenter)
        if frame.age == 0:
            frame.fill((0, 0, 0))
        video.show(picture)
        video.position, video.size = letterbox(picture, *presenter.size)
        if text and lettered != (text, presenter.size):
            lettered = text, presenter.size
            subtitles.show(lettering(text, frame.width, frame.height // 4))
            subtitles.position = 0, frame.height - frame.height // 4
        subtitles.visible = bool(text)
        if start_ns is None:
            start_ns = frame.time_ns + HEAD_START_NS - round(picture.time * 1e9)
        # With no wait here, the next picture is decoded while this one waits for its time.
        frame.submit(time_ns=start_ns + round(picture.time * 1e9))


async def main(path):
    try:
        film = av.open(path)
    except av.FFmpegError as error:
        raise SystemExit(f"cannot open {path}: {error.strerror}") from None
    with film:
        if not film.streams.video:
            raise SystemExit(f"there is no video in {path}")
        film.streams.video[0].thread_type = "AUTO"
        async with aiokms.open_device() as device, aiokms.Presenter(device, buffers=3) as presenter:
            await play(film, presenter)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", help="a video file")
    asyncio.run(main(parser.parse_args().path))
