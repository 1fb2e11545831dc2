"""Two buttons that count votes, by touch or by mouse. Escape ends it."""

import asyncio

from PIL import Image, ImageDraw

import aiokms
from aiokms import KeyEvent, PointerEvent, TouchEvent


def draw(frame, votes):
    width, height = frame.width, frame.height
    image = Image.new("RGB", (width, height), "#0e111e")
    pen = ImageDraw.Draw(image)
    for side, (label, color) in enumerate([("Tea", "#1f7a5c"), ("Coffee", "#8a4b2a")]):
        left, text = side * width / 2, f"{label}: {votes[side]}"
        pen.rounded_rectangle((left + 12, 12, left + width / 2 - 12, height - 12), 24, color)
        pen.text((left + width / 4, height / 2), text, anchor="mm", font_size=width // 16)
    frame.blit(image)


async def main():
    votes, arrow = [0, 0], Image.new("RGBA", (24, 24))
    ImageDraw.Draw(arrow).polygon([(0, 0), (0, 22), (6, 16), (16, 16)], "white", "black")
    async with (
        aiokms.open_device() as device,
        aiokms.Presenter(device) as presenter,
        presenter.input() as events,
    ):
        pointer = presenter.add_layer("cursor")
        await presenter.run(lambda frame: draw(frame, votes), frames=1)
        async for event in events:
            match event:
                case TouchEvent(phase="down") | PointerEvent(phase="down"):
                    votes[event.x >= presenter.size[0] // 2] += 1
                    await presenter.run(lambda frame: draw(frame, votes), frames=1)
                case PointerEvent(phase="move"):
                    pointer.show(arrow)
                    pointer.position = event.x, event.y
                    await presenter.update()  # Nothing is redrawn.
                case KeyEvent(name="escape"):
                    break


if __name__ == "__main__":
    asyncio.run(main())
