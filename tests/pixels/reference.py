"""Pixels in plain Python, worked out from a format's name alone."""

import re

import numpy as np

from aiokms.pixels import Format, Surface
from aiokms.pixels.catalog import SPECS

RGB_FORMATS = [name for name in SPECS if Format(name).is_rgb]
ORDERS = ["RGB", "BGR", "RGBA", "BGRA", "RGBX", "BGRX", "L"]
YUV_FORMATS = [name for name, spec in SPECS.items() if spec.yuv]
ENCODINGS = ["bt601", "bt709", "bt2020"]
STRIDINGS = {
    "packed": lambda a: a,
    "cropped": lambda a: np.pad(a, ((1, 1), (2, 1), (0, 0)))[1:-1, 2:-1],
    "upside down": lambda a: a[::-1],
    "mirrored": lambda a: a[:, ::-1],
    "channels reversed": lambda a: a[..., ::-1],
    "channel dropped": lambda a: np.pad(a, ((0, 0), (0, 0), (0, 1)))[..., :-1],
    "every other": lambda a: a[::2, ::2],
    "transposed": lambda a: a.transpose(1, 0, 2),
    "column-major": np.asfortranarray,
    "one row repeated": lambda a: np.broadcast_to(a[:1], a.shape),
    "one pixel repeated": lambda a: np.broadcast_to(a[:1, :1], a.shape),
}


def noise(*shape, seed=0):
    return np.random.default_rng(seed).integers(0, 256, shape, np.uint8)


def surface_of(image, format="XRGB8888"):
    image = np.asarray(image, np.uint8)
    surface = Surface.allocate(format, image.shape[1], image.shape[0])
    surface.blit(image)
    return surface


def assert_close(actual, expected, levels):
    assert np.abs(np.asarray(actual, float) - expected).max() <= levels


def yuv_planes(format, width, height, seed=0):
    """Random planes, and the (y, u, v) of each pixel."""
    across, down = SPECS[format].block
    y = noise(height, width, seed=seed)
    u, v = noise(2, -(-height // down), -(-width // across), seed=seed + 1)
    if format in ("YUYV", "YVYU", "UYVY", "VYUY"):
        first, second = (u, v) if format.index("U") < format.index("V") else (v, u)
        if width % 2:  # The last pair is cut short.
            second[:, -1] = second[:, -2] if width > 1 else first[:, 0]
        chroma = np.stack([first, second], -1).reshape(height, -1)[:, :width]
        planes = [np.stack([y, chroma] if format[0] == "Y" else [chroma, y], -1)]
    elif format[0] == "Y":
        planes = [y, u, v] if format.startswith("YUV") else [y, v, u]
    else:
        planes = [y, np.stack([v, u] if format in ("NV21", "NV61", "NV42") else [u, v], -1)]
    if format[0] == "P":
        planes = [plane.astype(np.uint16) << 8 for plane in planes]
    chroma = (c.repeat(down, 0).repeat(across, 1)[:height, :width] for c in (u, v))
    return planes, np.stack([y, *chroma], -1)


def yuv_to_rgb(yuv, encoding="bt601", full_range=False):
    """The inverse of the matrix by which the standards define Y, U and V."""
    red, blue = {"bt601": (0.299, 0.114), "bt709": (0.2126, 0.0722), "bt2020": (0.2627, 0.0593)}[
        encoding
    ]
    luma = np.array([red, 1 - red - blue, blue])
    forward = np.array(
        [luma, ([0, 0, 1] - luma) / (2 - 2 * blue), ([1, 0, 0] - luma) / (2 - 2 * red)]
    )
    black, span = (0, 255) if full_range else (16, np.array([219, 224, 224]))
    return (255 * (yuv - np.array([black, 128, 128])) / span @ np.linalg.inv(forward).T).clip(
        0, 255
    )


def pixel_bytes(format, r, g, b, a):
    channels, digits = re.fullmatch(r"(\D+)(\d+)", format).groups()
    widths = [int(width) for width in re.findall(r"10|16|\d", digits)]
    number = 0
    for channel, bits in zip(channels, widths, strict=True):
        value = {"R": r, "G": g, "B": b}.get(channel, a)
        number = number << bits | (value << 8 | value) >> (16 - bits)
    return number.to_bytes(sum(widths) // 8, "little")


def rgba(pixel, order, opacity=None):
    """What a source pixel stands for. An opacity asks for premultiplied alpha."""
    named = dict(zip(order, map(int, pixel), strict=True))
    colors = [named.get(channel, named.get("L")) for channel in "RGB"]
    alpha = named.get("A", 255)
    if opacity is not None and (opacity < 1 or "A" in order):
        alpha = round(alpha * round(opacity * 255) / 255)
        return (*(round(color * alpha / 255) for color in colors), alpha)
    return (*colors, alpha)


class Canvas:
    """A surface in noisy memory, and a model of all that memory, padding included."""

    def __init__(self, format, width, height, padding=0, offset=0):
        self.size = Format(format).bits_per_pixel // 8
        self.offset, pitch = offset, width * self.size + padding
        self.memory = bytearray(noise(offset + pitch * height, seed=1).tobytes())
        self.expected = bytearray(self.memory)
        self.free_bits = bytearray(len(self.memory))  # the X of the pixels that were drawn
        self.surface = Surface(self.memory, format, width, height, [pitch], [offset])

    def expect(self, x, y, color):
        if 0 <= x < self.surface.width and 0 <= y < self.surface.height:
            start = self.offset + y * self.surface.pitch + x * self.size
            pixel, format = slice(start, start + self.size), self.surface.format
            self.expected[pixel] = pixel_bytes(format, *color)
            self.free_bits[pixel] = pixel_bytes(format, 0, 0, 0, 255 * ("X" in format))

    def expect_image(self, image, order, at=(0, 0), opacity=None):
        for y, x in np.ndindex(image.shape[:2]):
            color = rgba(image[y, x], order, opacity)
            self.expect(at[0] + x, at[1] + y, color)

    def check(self, case=""):
        both = self.memory, self.expected
        actual, expected = (np.bitwise_or(each, self.free_bits) for each in both)
        np.testing.assert_array_equal(actual, expected, case)
