"""A sign behind a web server, on the same event loop. It listens on this machine only.

curl -T photo.jpg http://127.0.0.1:8000/picture
curl -X PUT -d 'Open until six' http://127.0.0.1:8000/ticker
curl -o now.png http://127.0.0.1:8000/screen
"""

import argparse
import asyncio
import io

import anyio
import uvicorn
from PIL import Image, ImageDraw, ImageFont, ImageOps
from starlette.applications import Starlette
from starlette.responses import Response
from starlette.routing import Route

import aiokms

BAND = 48  # pixels
SPEED = 120  # pixels a second
LONGEST_TEXT = 1000


def open_picture(data):
    return ImageOps.exif_transpose(Image.open(io.BytesIO(data))).convert("RGB")


def lettering(text):
    font = ImageFont.load_default(BAND * 2 // 3)
    image = Image.new("RGBA", (round(font.getlength(text)) + BAND, BAND), (0, 0, 0, 160))
    ImageDraw.Draw(image).text((BAND // 2, BAND // 2), text, "white", font, anchor="lm")
    return image


def as_png(pixels):
    Image.fromarray(pixels).save(file := io.BytesIO(), "PNG")
    return file.getvalue()


def make_app(presenter, ticker):
    async def put_picture(request):
        try:
            picture = await asyncio.to_thread(open_picture, await request.body())
        except (OSError, Image.DecompressionBombError):
            return Response("that is no picture that can be shown\n", 400)
        await presenter.show(picture, fit="cover")
        return Response(status_code=204)  # By now it is on screen.

    async def put_ticker(request):
        text = " ".join((await request.body()).decode(errors="replace").split())
        if len(text) > LONGEST_TEXT:
            return Response(f"the most is {LONGEST_TEXT} characters\n", 413)
        image = await asyncio.to_thread(lettering, text)
        ticker.show(image)
        ticker.size, ticker.visible = image.size, bool(text)
        await presenter.update()
        return Response(status_code=204)

    async def get_screen(request):
        png = await asyncio.to_thread(as_png, await presenter.screenshot())
        return Response(png, media_type="image/png")

    routes = [
        Route("/picture", put_picture, methods=["PUT"]),
        Route("/ticker", put_ticker, methods=["PUT"]),
        Route("/screen", get_screen),
    ]
    return Starlette(routes=routes)


async def scroll(presenter, ticker):
    while True:
        flip = await presenter.update()
        width, height = presenter.size
        travelled = flip.timestamp_ns * SPEED // 10**9 % (width + ticker.size[0])
        ticker.position = width - travelled, height - BAND


async def main(port):
    async with (
        aiokms.open_device() as device,
        aiokms.Presenter(device) as presenter,
        anyio.create_task_group() as tasks,
    ):
        ticker = presenter.add_layer()
        ticker.show(welcome := lettering("Welcome"))
        ticker.size, ticker.position = welcome.size, presenter.size
        tasks.start_soon(scroll, presenter, ticker)
        config = uvicorn.Config(make_app(presenter, ticker), "127.0.0.1", port, lifespan="off")
        await uvicorn.Server(config).serve()
        tasks.cancel_scope.cancel()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="A sign behind a web server.")
    parser.add_argument("--port", type=int, default=8000, help="on 127.0.0.1; 0 picks a free one")
    asyncio.run(main(parser.parse_args().port))
