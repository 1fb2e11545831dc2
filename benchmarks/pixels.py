"""Drawing beside its peers, in one run on one thread: `python benchmarks/pixels.py`.

A case and its peer take turns, and each keeps its best CPU time, so other load cancels out.
"""

from __future__ import annotations

import functools
import math
import mmap
import os
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from aiokms.pixels import Layer, Surface, opencv
from aiokms.pixels.ops import binding
from aiokms.pixels.sheets import Sheet, draw_over

PASSES = 10  # over all the cases, so that each meets a quiet moment


class Row(NamedTuple):
    case: str
    library: str
    size: str
    milliseconds: float
    ratio: float  # our time over the peer's
    target: float | None  # the highest ratio that meets it
    met: bool | None


class Case(NamedTuple):
    name: str
    ours: Callable[[], object]
    peer: Callable[[], object]
    target: float | None = None
    library: str = "numpy"


def measure(seconds: float = 0.5) -> list[Row]:
    """Spend about `seconds` on each row. Needs libyuv, and OpenCV, Pillow, PyAV and pygame-ce."""
    if not binding.load():
        raise SystemExit("the benchmark needs libyuv: apt install libyuv0")
    four = [[*_copies(1920, 1080), *_effects(1920, 1080)] for _ in range(4)]
    cases = [(case, "1080p") for case in (*four[0], *_bare_calls(1920, 1080))]
    for large, *small in zip([*_copies(3840, 2160), *_effects(3840, 2160)], *four, strict=True):
        if large.library == "libyuv" and large.target:
            # One 1080p picture would stay in a PC's cache, unlike 4K, or four in turn.
            name = large.name.split(" / ")[0] + " / four 1080p pictures"
            each = functools.partial(_run_all, small)
            cases.append((Case(name, large.ours, each, 5 / 4, "libyuv"), "4K"))
    passes = [[_best_times(case, seconds / PASSES) for case, _ in cases] for _ in range(PASSES)]
    rows = []
    for (case, size), (ours, peer) in zip(cases, np.min(passes, axis=0).tolist(), strict=True):
        met = None if case.target is None else ours / peer <= case.target
        rows.append(Row(case.name, case.library, size, 1000 * ours, ours / peer, case.target, met))
    return rows


def _run_all(cases: list[Case]) -> None:
    for case in cases:
        case.ours()


def _best_times(case: Case, seconds: float) -> list[float]:
    best = [math.inf, math.inf]
    deadline = time.thread_time() + seconds
    with (
        mock.patch.object(opencv, "MIN_PIXELS", 0 if case.library == "OpenCV" else math.inf),
        mock.patch.object(binding, "load", binding.load if case.library == "libyuv" else dict),
    ):
        while time.thread_time() < deadline or math.inf in best:
            for side, call in enumerate((case.ours, case.peer)):
                for _ in range(3):  # so that neither pays for what the other left in the cache
                    start = time.thread_time()
                    call()
                    best[side] = min(best[side], time.thread_time() - start)
    return best


def _mapped(format: str, width: int, height: int, pixel_size: int = 4) -> Surface:
    """Page-aligned, like a dumb buffer."""
    pitch = width * pixel_size
    return Surface(mmap.mmap(-1, pitch * height), format, width, height, [pitch], [0])


def _copies(width: int, height: int) -> Iterator[Case]:
    os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
    import cv2
    import pygame

    cv2.setNumThreads(1)
    random = np.random.default_rng(0)
    rgb = random.integers(0, 256, (height, width, 3), np.uint8)
    four = random.integers(0, 256, (height, width, 4), np.uint8)
    grey = rgb[..., 0].copy()
    screen, shadow = _mapped("XRGB8888", width, height), _mapped("XRGB8888", width, height)
    portrait, small = _mapped("XRGB8888", height, width), _mapped("RGB565", width, height, 2)
    shadow.blit(four)
    out = screen.pixels
    sdl_rgb = pygame.image.frombuffer(rgb.data, (width, height), "RGB")
    sdl_screen = pygame.Surface((width, height), 0, 32, (0xFF0000, 0xFF00, 0xFF, 0))

    def blit() -> None:
        screen.blit(rgb)

    def naive() -> None:
        out[..., :3] = rgb[..., ::-1]

    def copy() -> None:
        np.copyto(out, four)

    def copy_shadow() -> None:
        np.copyto(out, shadow.pixels)

    def cvt_color() -> None:
        cv2.cvtColor(rgb, cv2.COLOR_RGB2BGRA, dst=out)

    yield Case("blit RGB / `out[..., :3] = rgb[..., ::-1]`", blit, naive, 0.1)
    yield Case("blit RGB / SDL", blit, lambda: sdl_screen.blit(sdl_rgb, (0, 0)), 1.0)
    yield Case("blit RGB / `cvtColor`", blit, cvt_color, 1.2, "OpenCV")
    yield Case("fill / plain copy", lambda: screen.fill((1, 2, 3)), copy, 1.2)
    yield Case("blit BGRX / plain copy", lambda: screen.blit(four, order="BGRX"), copy, 1.2)
    yield Case("blit RGB, clipped / whole", lambda: screen.blit(rgb, (1, 1)), blit)
    yield Case("blit RGBA / plain copy", lambda: screen.blit(four), copy)
    yield Case("blit grey / plain copy", lambda: screen.blit(grey), copy)
    yield Case("blit RGB to RGB565 / plain copy", lambda: small.blit(rgb), copy)
    yield Case("shadow copy / plain copy", lambda: screen.copy_from(shadow), copy_shadow, 1.2)
    yield Case(
        "shadow copy turned by 90 degrees / plain copy",
        lambda: portrait.copy_from(shadow, rotation=90),
        copy_shadow,
    )
    yield Case("blit RGB to RGB565 / plain copy", lambda: small.blit(rgb), copy, 1.5, "OpenCV")
    yield Case("blit RGB / plain copy", blit, copy, None, "libyuv")
    yield Case("blit RGBA / plain copy", lambda: screen.blit(four), copy, 1.5, "libyuv")
    yield Case("blit RGB to RGB565 / plain copy", lambda: small.blit(rgb), copy, 1.5, "libyuv")
    yield Case(
        "blit BGRX to RGB565 / plain copy",
        lambda: small.blit(four, order="BGRX"),
        copy,
        1.5,
        "libyuv",
    )
    yield Case(
        "shadow copy turned by 90 degrees / plain copy",
        lambda: portrait.copy_from(shadow, rotation=90),
        copy_shadow,
        3,
        "libyuv",
    )
    for parts in 2, 4, 8:
        damage = 101, 101, width // parts, height // parts
        yield Case(
            f"shadow copy of 1/{parts**2} of the area / of all of it",
            lambda damage=damage: screen.copy_from(shadow, damage),
            lambda: screen.copy_from(shadow),
            2 / parts**2,  # in proportion, within a factor of two
        )


def _effects(width: int, height: int) -> Iterator[Case]:
    """Each peer gets the order of channels that it is quickest with."""
    import av
    import PIL.Image
    import pygame

    random = np.random.default_rng(0)
    size, lesser = (width, height), (width * 2 // 3, height * 2 // 3)
    first, second = (random.integers(0, 256, (height, width, 4), np.uint8) for _ in range(2))
    picture = random.integers(0, 256, (lesser[1], lesser[0], 4), np.uint8)
    rgb = picture[..., :3].copy()
    samples = random.integers(0, 256, (lesser[1] * 3 // 2, lesser[0]), np.uint8)
    video = av.VideoFrame.from_ndarray(samples, format="yuv420p")
    screen = _mapped("XRGB8888", width, height)
    out = screen.pixels
    sdl_screen = pygame.Surface(size, 0, 32, (0xFF0000, 0xFF00, 0xFF, 0))
    sdl_sprite = pygame.image.frombuffer(first.data, size, "BGRA")
    sdl_picture = pygame.Surface(lesser, 0, sdl_screen)
    sdl_picture.get_buffer().write(picture.tobytes())
    pillow_picture, reformatter = PIL.Image.fromarray(rgb), av.video.reformatter.VideoReformatter()

    def blend() -> None:
        screen.blit(first, order="BGRA", blend=True)

    def naive_blend() -> None:
        alpha = first[..., 3:] / np.float32(255)
        out[..., :3] = first[..., :3] * alpha + out[..., :3] * (1 - alpha)

    def fade() -> None:
        screen.blit(first, order="BGRX")
        screen.blit(second, order="BGRX", alpha=0.3)

    whole, slides = (0, 0, *size), [Surface.allocate("XRGB8888", *size) for _ in range(2)]
    slides[0].blit(first, order="BGRX")
    slides[1].blit(second, order="BGRX")
    old, new = map(Sheet.of, (Layer(slides[0], whole, whole), Layer(slides[1], whole, whole, 0.3)))

    def fade_layers() -> None:
        draw_over(screen, old, new, whole)

    def copy_both() -> None:
        np.copyto(out, first)
        np.copyto(out, second)

    def naive_fade() -> None:
        out[...] = first * np.float32(0.7) + second * np.float32(0.3)

    def scale() -> None:
        screen.blit(picture, order="BGRX", size=size)

    def smoothscale() -> None:
        pygame.transform.smoothscale(sdl_picture, size, sdl_screen)

    def resize() -> None:
        pillow_picture.resize(size, PIL.Image.Resampling.BILINEAR)

    def play() -> None:
        screen.blit(video, size=size)

    def swscale() -> None:
        reformatter.reformat(video, *size, "bgra", interpolation="BILINEAR", threads=1)

    yield Case(
        "straight alpha / SDL", blend, lambda: sdl_screen.blit(sdl_sprite, (0, 0)), 1.1, "libyuv"
    )
    yield Case("straight alpha / the obvious numpy line", blend, naive_blend, 0.2)
    yield Case("enlarge by 1.5 / SDL's smoothscale", scale, smoothscale, 0.9, "libyuv")
    yield Case("enlarge by 1.5 / Pillow", lambda: screen.blit(rgb, size=size), resize, 1)
    yield Case("YUV420, enlarged by 1.5 / swscale", play, swscale, 0.95, "libyuv")
    yield Case("YUV420, enlarged by 1.5 / swscale", play, swscale)
    yield Case("cross-fade / plain copy", fade, lambda: np.copyto(out, first), 2.5, "libyuv")
    yield Case(
        "cross-fade of two layers / plain copy",
        fade_layers,
        lambda: np.copyto(out, first),
        None,
        "libyuv",
    )
    yield Case("cross-fade / a plain copy of each picture", fade, copy_both, None, "libyuv")
    yield Case("cross-fade / the obvious numpy line", fade, naive_fade, 0.5)


def _bare_calls(width: int, height: int) -> Iterator[Case]:
    """What aiokms adds to the work: beside a library's own calls for it, on the same memory."""
    import cv2

    random, size = np.random.default_rng(0), (height, width)
    rgb = random.integers(0, 256, (*size, 3), np.uint8)
    first, second = (random.integers(0, 256, (*size, 4), np.uint8) for _ in range(2))
    screen, shadow = _mapped("XRGB8888", width, height), _mapped("XRGB8888", width, height)
    portrait, small = _mapped("XRGB8888", height, width), _mapped("RGB565", width, height, 2)
    shadow.blit(first)
    yuv = binding.load()

    def image(array: Any) -> tuple[int, int]:
        return array.ctypes.data, array.strides[0]

    def pack(pixels: Any = first) -> None:
        yuv["ARGBToRGB565"](*image(pixels), *image(small.pixels), width, height)

    def widen_and_pack() -> None:
        yuv["RAWToARGB"](*image(rgb), *image(screen.pixels), width, height)
        pack(screen.pixels)

    def fade() -> None:
        screen.blit(first, order="BGRX")
        screen.blit(second, order="BGRX", alpha=0.3)

    def interpolate() -> None:
        images = *image(first), *image(second), *image(screen.pixels)
        yuv["ARGBInterpolate"](*images, width, height, 77)

    def turn() -> None:
        portrait.copy_from(shadow, rotation=90)

    def rotate() -> None:
        yuv["ARGBRotate"](*image(shadow.pixels), *image(portrait.pixels), width, height, 270)

    def cv_rotate() -> None:
        cv2.rotate(shadow.pixels, cv2.ROTATE_90_COUNTERCLOCKWISE, portrait.pixels)

    for name, ours, peer in (
        ("blit BGRX to RGB565 / `ARGBToRGB565`", lambda: small.blit(first, order="BGRX"), pack),
        ("blit RGB to RGB565 / `RAWToARGB` and that", lambda: small.blit(rgb), widen_and_pack),
        ("cross-fade / `ARGBInterpolate`", fade, interpolate),
        ("shadow copy turned by 90 degrees / `ARGBRotate`", turn, rotate),
        ("shadow copy turned by 90 degrees / OpenCV's `rotate`", turn, cv_rotate),
    ):
        yield Case(name, ours, peer, None, "libyuv")


def main() -> None:
    print("| case / peer | with | size | ms | time, as a ratio | target | met |")
    print("|---|---|---|---|---|---|---|")
    for row in measure():
        target = "" if row.target is None else f"at most {row.target:.3g}"
        met = {None: "", True: "yes", False: "no"}[row.met]
        figures = f"{row.milliseconds:.2f} | {row.ratio:.3g}"
        print(f"| {row.case} | {row.library} | {row.size} | {figures} | {target} | {met} |")


if __name__ == "__main__":
    main()
