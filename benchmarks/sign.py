"""A whole sign at 1080p, beside the same sign in pygame-ce: `python -m benchmarks.sign`.

Each slide fades in for a second and stays for four. A translucent clock changes once a second,
and a translucent ticker moves at every refresh.

aiokms draws it in two ways: with `blit`, as pygame-ce does, and as four layers, which go to
planes where the card has them.

pygame-ce redraws only what has changed, and then copies that once, which is the least that any of
SDL's backends does to show it. aiokms runs on a virtual card that checks and composes nothing.
Its time is that of the whole process, less the time inside the card's `ioctl` and `read`, where
the card plays the kernel. So neither side pays for a driver. Each frame counts with its best time
over several rounds, which takes out other load.
"""

from __future__ import annotations

import asyncio
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from PIL import Image, ImageDraw, ImageFont

import aiokms
from aiokms.virtual.descriptor import Descriptor

SIZE = WIDTH, HEIGHT = 1920, 1080
SECOND, FADE, SLIDE = 60, 60, 300  # in frames
CLOCK, TICKER = (1480, 40, 400, 140), (0, 1000, 1920, 80)
SPEED = 4  # pixels a frame
ROUNDS = 6
NO_PLANES = {"overlays": 0, "cursor": False}


class Art(NamedTuple):
    """As BGRX and BGRA arrays. Decoding and lettering cost both alike, and are left out."""

    slides: list[Any]
    clocks: list[Any]
    ticker: Any


def _lettering(text: str, width: int, height: int) -> Any:
    image = Image.new("RGBA", (width, height), (0, 0, 0, 160))
    font = ImageFont.load_default(height * 2 // 3)
    ImageDraw.Draw(image).text((16, height // 2), text, "white", font, anchor="lm")
    return np.asarray(image)


def make_art() -> Art:
    random = np.random.default_rng(0)
    return Art(
        [random.integers(0, 256, (HEIGHT, WIDTH, 4), np.uint8) for _ in range(2)],
        [_lettering(f"12:00:0{each}", *CLOCK[2:]) for each in range(SLIDE // SECOND)],
        _lettering("Open until six. " * 12, WIDTH + SLIDE * SPEED, TICKER[3]),
    )


def _fade_at(step: int) -> float:
    return min((step + 1) / FADE, 1)


class PygameSign:
    def __init__(self, art: Art) -> None:
        os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
        import pygame

        self._canvas, self.screen = (pygame.Surface(SIZE, 0, 32) for _ in range(2))

        def convert(array: Any) -> Any:
            return pygame.image.frombuffer(array.tobytes(), array.shape[1::-1], "BGRA").copy()

        self._slides = [pygame.Surface(SIZE, 0, self._canvas) for _ in art.slides]
        for surface, slide in zip(self._slides, art.slides, strict=True):
            surface.get_buffer().write(slide.tobytes())
        self._clocks, self._ticker = [*map(convert, art.clocks)], convert(art.ticker)

    def draw(self, index: int) -> None:
        (slide, step), canvas = divmod(index, SLIDE), self._canvas
        new, old = self._slides[slide % 2], self._slides[1 - slide % 2]
        dirty = [(0, 0, *SIZE)] if step < FADE else [TICKER] if step % SECOND else [TICKER, CLOCK]
        if _fade_at(step) < 1:
            canvas.blit(old)
            new.set_alpha(round(255 * _fade_at(step)))
            canvas.blit(new)
            new.set_alpha(None)
        else:
            for rect in dirty:
                canvas.blit(new, rect, rect)
        if dirty != [TICKER]:
            canvas.blit(self._clocks[step // SECOND], CLOCK)
        canvas.blit(self._ticker, TICKER, (step * SPEED, 0, *TICKER[2:]))
        for rect in dirty:
            self.screen.blit(canvas, rect, rect)


class DrawnSign:
    """Like the peer, it redraws only what is out of date in the buffer."""

    def __init__(self, art: Art, presenter: aiokms.Presenter) -> None:
        self._art, self._presenter = art, presenter

    async def draw(self, index: int) -> None:
        (slide, step), art = divmod(index, SLIDE), self._art
        new, old = art.slides[slide % 2], art.slides[1 - slide % 2]
        frame = await anext(self._presenter)
        if not frame.age or step - frame.age < FADE - 1:
            dirty = [(0, 0, *SIZE)]
        else:
            dirty = [TICKER, CLOCK] if step % SECOND < frame.age else [TICKER]
        if _fade_at(step) < 1:
            frame.blit(old, order="BGRX")
            frame.blit(new, order="BGRX", alpha=_fade_at(step))
        else:
            for rect in dirty:
                frame.blit(new, rect[:2], order="BGRX", source=rect)
        if dirty != [TICKER]:
            frame.blit(art.clocks[step // SECOND], CLOCK[:2], order="BGRA", blend=True)
        frame.blit(art.ticker, (-step * SPEED, TICKER[1]), order="BGRA", blend=True)
        await frame.present()


class LayeredSign:
    def __init__(self, art: Art, presenter: aiokms.Presenter) -> None:
        self._art, self._presenter = art, presenter
        self._old, self._new, self._clock, self._ticker = (presenter.add_layer() for _ in range(4))
        self._new.show(art.slides[1], order="BGRX")
        self._clock.position, self._clock.z, self._ticker.z = CLOCK[:2], 2, 2
        self._ticker.show(art.ticker, order="BGRA")

    async def draw(self, index: int) -> None:
        slide, step = divmod(index, SLIDE)
        if step == 0:
            self._old, self._new = self._new, self._old
            self._new.show(self._art.slides[slide % 2], order="BGRX")
            self._old.z, self._new.z, self._new.visible = 0, 1, True
        if step < FADE:
            self._new.alpha = _fade_at(step)
            self._old.visible = self._new.alpha < 1
        if step % SECOND == 0:
            self._clock.show(self._art.clocks[step // SECOND], order="BGRA")
        self._ticker.position = -step * SPEED, TICKER[1]
        await self._presenter.update()


CASES = {
    "blit, no planes": (DrawnSign, NO_PLANES, 0.8),
    "layers, no planes": (LayeredSign, NO_PLANES, 0.8),
    "layers, 3 overlay planes": (LayeredSign, {}, 0.2),
}


@contextmanager
def _cpu_clock() -> Iterator[Callable[[], float]]:
    """The CPU time of this process, which stands still while the virtual card works."""
    in_card = 0.0

    def uncounted(method: Callable[..., object]) -> Callable[..., object]:
        def call(*arguments: object) -> object:
            nonlocal in_card
            start = time.thread_time()
            try:
                return method(*arguments)
            finally:
                in_card += time.thread_time() - start

        return call

    methods = {name: uncounted(getattr(Descriptor, name)) for name in ("ioctl", "read")}
    with mock.patch.multiple(Descriptor, **methods):
        yield lambda: time.process_time() - in_card


async def _measure(art: Art, kind: Any, options: dict[str, Any], now: Callable[[], float]) -> Any:
    """The seconds for each frame of a slide: ours, and the peer's."""
    import pygame

    card = aiokms.VirtualCard(f"{WIDTH}x{HEIGHT}@60", time="auto", strict=False, **options)
    times = np.empty((ROUNDS, 2, SLIDE))
    async with aiokms.open_device(card) as device, aiokms.Presenter(device) as presenter:
        ours, peer = kind(art, presenter), PygameSign(art)
        for slide, step in np.ndindex(ROUNDS, SLIDE):
            start = now()
            await ours.draw(slide * SLIDE + step)
            times[slide, 0, step] = now() - start
            if step == SLIDE - 1:
                for each in range(SLIDE):
                    start = now()
                    peer.draw(slide * SLIDE + each)
                    times[slide, 1, each] = now() - start
        for index in range(ROUNDS * SLIDE, ROUNDS * SLIDE + FADE + 2):
            await ours.draw(index)
            peer.draw(index)
            if index % SLIDE in (FADE // 2, FADE + 1):  # Both must have drawn the same sign.
                theirs = pygame.surfarray.array3d(peer.screen).swapaxes(0, 1)
                np.testing.assert_allclose(card.screen(), theirs, atol=4)
    return times.min(axis=0)


def main() -> None:
    os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
    print("| sign | frames | aiokms, ms | pygame-ce, ms | ratio | target | met |")
    print("|---|---|---|---|---|---|---|")
    art = make_art()
    for name, (kind, options, target) in CASES.items():
        with _cpu_clock() as now:
            times = 1000 * asyncio.run(_measure(art, kind, options, now))
        for frames, part in ("all", times), ("fading", times[:, :FADE]), ("still", times[:, FADE:]):
            ours, peer = part.mean(axis=1)
            met = "yes" if ours <= target * peer else "no"
            verdict = f"at most {target} | {met}" if frames == "all" else " | "
            print(
                f"| {name} | {frames} | {ours:.3f} | {peer:.3f} | {ours / peer:.2f} | {verdict} |"
            )


if __name__ == "__main__":
    main()
