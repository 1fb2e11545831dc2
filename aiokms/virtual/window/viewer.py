"""The process that owns the desktop window. `card.py` starts it.

It answers each picture with `READY`, and sends `INPUT` as it comes. All else is an error's text.
It ends when the user closes the window, or the app its end of the link.
"""

from __future__ import annotations

import os
import pickle
import select
import socket
import sys
from contextlib import suppress

import pygame

from .card import INPUT, READY, SIZE
from .input import Translator

# SDL has no fd to wait on, so this is also how exact the times of input are.
_POLL_SECONDS = 0.008
_MOST_OF_DESKTOP = 0.9


def main() -> None:
    link, memory = socket.socket(fileno=int(sys.argv[1])), int(sys.argv[2])
    with link, suppress(ConnectionError):
        try:
            _serve(link, memory)
        except pygame.error as error:
            link.send(str(error).encode())


def _serve(link: socket.socket, memory: int) -> None:
    pygame.display.init()
    picture, translator = pygame.Surface((0, 0)), Translator()
    while True:
        stale = False
        if select.select([link], [], [], _POLL_SECONDS)[0]:
            message = link.recv(SIZE.size)
            if not message:
                return
            size = width, height = SIZE.unpack(message)
            if size != picture.get_size():
                _open_window(width, height)
            picture = pygame.image.frombuffer(os.pread(memory, width * height * 3, 0), size, "RGB")
            link.send(READY)
            stale = True
        for event in pygame.event.get():
            if event.type == pygame.QUIT:
                return
            stale |= event.type in (pygame.WINDOWEXPOSED, pygame.WINDOWSIZECHANGED)
            if window := pygame.display.get_surface():
                whole = window.get_rect()
                for report in translator.reports(event, whole, picture.get_rect().fit(whole)):
                    link.send(INPUT + pickle.dumps(report))
        if stale:
            _draw(picture)


def _open_window(width: int, height: int) -> None:
    across, down = pygame.display.get_desktop_sizes()[0]
    scale = min(1, _MOST_OF_DESKTOP * across / width, _MOST_OF_DESKTOP * down / height)
    pygame.display.set_caption(f"aiokms {width}x{height}")
    pygame.display.set_mode((round(width * scale), round(height * scale)), pygame.RESIZABLE)


def _draw(picture: pygame.Surface) -> None:
    window = pygame.display.get_surface()
    assert window is not None
    area = picture.get_rect().fit(window.get_rect())
    if area.size != picture.get_size():
        picture = pygame.transform.smoothscale(picture, area.size)
    if area.size != window.get_size():
        window.fill("black")
    window.blit(picture, area)
    pygame.display.flip()


if __name__ == "__main__":
    main()
