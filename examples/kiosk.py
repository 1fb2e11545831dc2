"""A sign that stays up: it waits for a card and a display, and outlives the loss of either.

kiosk.service starts it at boot.
"""

import argparse
import asyncio
import logging
import signal
from contextlib import suppress

from PIL import Image, ImageDraw, ImageFont, ImageOps

import aiokms

TRACK, AMBER = (14, 17, 30), (255, 184, 64)
RETRY_SECONDS = 0.2


def draw_sign(width, height, message):
    shade = Image.linear_gradient("L").resize((width, height))
    image = ImageOps.colorize(shade, (24, 70, 130), (70, 24, 90))
    font = ImageFont.load_default(min(height / 5, 1.5 * width / max(len(message), 1)))
    ImageDraw.Draw(image).text((width / 2, height / 2), message, "white", font, anchor="mm")
    return image


async def show(device, message):
    # While the cable is out, the presenter pauses by itself, and this loop with it.
    async with aiokms.Presenter(device, fps=30) as presenter:
        async for frame in presenter:
            # A moving bar, to tell a live sign from a frozen one.
            bar = left, top, width, height = 0, frame.height - 8, frame.width, 8
            if frame.age == 0:  # A new buffer, perhaps of another display's size.
                frame.blit(draw_sign(frame.width, frame.height, message))
            frame.fill(TRACK, bar)
            frame.fill(AMBER, (left, top, int(width * (frame.time_ns / 1e10 % 1)), height))
            await frame.present(damage=[bar] if frame.age else None)


async def main(message):
    while True:
        try:
            async with aiokms.open_device(wait=True, stop_on=signal.SIGTERM) as device:
                await show(device, message)
            return  # On SIGTERM, or when the window of AIOKMS_DEVICE=window is closed.
        except (aiokms.DeviceLostError, aiokms.NoDisplayError, aiokms.NotMasterError) as error:
            # At boot, the firmware's framebuffer goes when the real driver has loaded.
            logging.warning("trying again: %s", error)
            await asyncio.sleep(RETRY_SECONDS)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("message", nargs="?", default="Welcome")
    logging.basicConfig(level=logging.INFO, format="%(levelname)s %(message)s")
    with suppress(KeyboardInterrupt):
        asyncio.run(main(parser.parse_args().message))
