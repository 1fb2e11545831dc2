"""The sign, through its own web server on the loopback interface."""

import http.client
import io
from contextlib import closing

import anyio
import numpy as np
import pytest
from PIL import Image

from tests.support.cables import until

uvicorn = pytest.importorskip("uvicorn")
pytestmark = [pytest.mark.anyio, pytest.mark.kms_virtual("320x240@60")]
ORANGE = 255, 128, 0


@pytest.fixture
async def ask(run, monkeypatch):
    """`await ask(method, path, body)` gives the status and the body of the sign's answer."""
    servers = []

    class Watched(uvicorn.Server):
        async def main_loop(self):
            servers.append(self)
            await super().main_loop()

    def ask(method, path, body=None):
        address = servers[0].servers[0].sockets[0].getsockname()
        assert address[0] == "127.0.0.1"
        with closing(http.client.HTTPConnection(*address)) as connection:
            connection.request(method, path, body)
            response = connection.getresponse()
            return response.status, response.read()

    monkeypatch.setattr(uvicorn, "Server", Watched)
    monkeypatch.setattr(uvicorn.Config, "configure_logging", lambda _: None)
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(lambda: run("sign.py", "--port", 0))
        await until(lambda: servers)
        yield lambda *request: anyio.to_thread.run_sync(ask, *request)
        servers[0].should_exit = True


def orange_png():
    Image.new("RGB", (50, 20), ORANGE).save(file := io.BytesIO(), "PNG")
    return file.getvalue()


async def test_a_picture_is_on_screen_when_the_answer_comes(ask, kms_card):
    assert await ask("PUT", "/ticker", b"") == (204, b"")
    assert await ask("PUT", "/picture", orange_png()) == (204, b"")
    assert (kms_card.screen() == ORANGE).all()
    status, png = await ask("GET", "/screen")
    assert status == 200
    np.testing.assert_array_equal(Image.open(io.BytesIO(png)), kms_card.screen())


async def test_a_long_ticker_scrolls_over_the_picture(ask, kms_card):
    await ask("PUT", "/picture", orange_png())
    assert await ask("PUT", "/ticker", b"Open until six. " * 60) == (204, b"")
    await until(lambda: (kms_card.screen()[192] != ORANGE).any(axis=1).all())
    screen = kms_card.screen()
    assert (screen[:192] == ORANGE).all()
    np.testing.assert_allclose(screen[192] - [95, 48, 0], 0, atol=2)
    assert (screen[192:] == 255).all(axis=2).any()
    await until(lambda: (kms_card.screen() != screen).any())


async def test_bad_requests_leave_the_screen_as_it_was(ask, kms_card):
    await ask("PUT", "/ticker", b"")
    await ask("PUT", "/picture", orange_png())
    for body in b"", b"<html>", orange_png()[:60]:
        assert (await ask("PUT", "/picture", body))[0] == 400
    assert (await ask("PUT", "/ticker", b"a" * 1001))[0] == 413
    assert (kms_card.screen() == ORANGE).all()
