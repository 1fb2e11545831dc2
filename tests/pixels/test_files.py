import io
import sys

import numpy as np
import pytest

from aiokms.errors import InvalidArgumentError, UnsupportedError
from aiokms.pixels import Surface, read_image, write_png
from tests.pixels.reference import noise

Image = pytest.importorskip("PIL.Image")


def drawn(image):
    surface = Surface.allocate("ARGB8888", *image.size)
    surface.blit(image)
    return surface.to_rgba()


@pytest.mark.parametrize("mode", Image.MODES)
def test_blit_takes_every_pillow_mode(mode):
    white = {"CMYK": 0, "YCbCr": (255, 128, 128), "LAB": (255, 128, 128), "HSV": (0, 0, 255)}
    color = 0xFFFF if mode.startswith("I;16") else white.get(mode, "white")
    image = (
        Image.new("LA", (3, 2), color).convert(mode)
        if mode == "PA"
        else Image.new(mode, (3, 2), color)
    )
    np.testing.assert_allclose(drawn(image), 255, atol=1)


def test_pillow_transparency_and_depth_are_kept():
    paletted = Image.new("P", (1, 1), (1, 2, 3))
    paletted.info["transparency"] = paletted.getpixel((0, 0))
    assert drawn(paletted).tolist() == [[[1, 2, 3, 0]]]
    assert drawn(Image.new("LA", (1, 1), (7, 9))).tolist() == [[[7, 7, 7, 9]]]
    assert drawn(Image.new("RGBX", (1, 1), (1, 2, 3, 4))).tolist() == [[[1, 2, 3, 255]]]
    assert drawn(Image.new("I;16", (1, 1), 0x4000)).tolist() == [[[64, 64, 64, 255]]]


@pytest.mark.parametrize("shape", [(5, 7, 3), (1, 1, 3), (5, 7, 4), (5, 7)])
def test_png_files_hold_the_exact_pixels(shape, tmp_path):
    image, path = noise(*shape)[:, ::-1], tmp_path / "picture.png"
    write_png(path, image)
    with Image.open(path) as saved:
        np.testing.assert_array_equal(saved, image)
        np.testing.assert_array_equal(read_image(path), saved.convert("RGB"))


@pytest.mark.parametrize("image", [np.zeros((2, 2, 3)), noise(0, 2, 3)])
def test_a_wrong_image_leaves_the_file_alone(image, tmp_path):
    (path := tmp_path / "picture.png").write_text("precious")
    with pytest.raises(InvalidArgumentError):
        write_png(path, image)
    assert path.read_text() == "precious"


@pytest.mark.parametrize("length", [0, 20, 500])
def test_a_truncated_file_is_named(length, tmp_path):
    write_png(path := tmp_path / "cut.png", noise(30, 30, 3))
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(InvalidArgumentError, match=r"cut\.png is not a readable image"):
        read_image(path)


def test_reading_without_pillow_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "PIL", None)
    with pytest.raises(UnsupportedError, match=r"aiokms\[images\]"):
        read_image("picture.png")


def jpeg(**options):
    Image.fromarray(noise(64, 48, 3)).save(file := io.BytesIO(), "JPEG", **options)
    return file.getvalue()


@pytest.mark.parametrize("progressive", [False, True])
def test_a_jpeg_may_lack_its_end_marker_and_no_more(tmp_path, progressive):
    data, path = jpeg(progressive=progressive), tmp_path / "photo.jpg"
    path.write_bytes(data)
    whole = read_image(path)
    for lacking in 1, 2:
        path.write_bytes(data[:-lacking])
        np.testing.assert_array_equal(read_image(path), whole)
    for lacking in 20, len(data) // 3, len(data) - 100:
        path.write_bytes(data[:-lacking])
        with pytest.raises(InvalidArgumentError, match="not a readable image"):
            read_image(path)


def test_a_jpeg_that_is_too_large_for_pillow_comes_at_half_its_size(tmp_path, monkeypatch):
    Image.new("L", (16320, 64), 128).save(path := tmp_path / "wide.jpg")
    assert read_image(path).shape == (64, 16320, 3)
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 16320 * 16)
    assert read_image(path).shape == (32, 8160, 3)


def test_heic(tmp_path):
    heif = pytest.importorskip("pillow_heif")
    heif.from_pillow(Image.new("RGB", (64, 32), (200, 40, 10))).save(path := tmp_path / "a.heic")
    np.testing.assert_allclose(read_image(path), np.full((32, 64, 3), (200, 40, 10)), atol=4)


@pytest.mark.parametrize(
    ("data", "cure"),
    [
        (b"\0\0\0\x18ftypheic".ljust(64, b"\0"), r"HEIC.*aiokms\[heic\]"),
        (b'<?xml version="1.0"?>\n<svg width="9"/>', "SVG.*rsvg-convert"),
    ],
)
def test_a_kind_that_cannot_be_read_names_the_cure(tmp_path, monkeypatch, data, cure):
    for plugin in "pillow_heif", "pi_heif":
        monkeypatch.setitem(sys.modules, plugin, None)
    Image.init()
    monkeypatch.setattr(Image, "ID", [each for each in Image.ID if each != "HEIF"])
    (path := tmp_path / "picture").write_bytes(data)
    with pytest.raises(InvalidArgumentError, match=cure):
        read_image(path)
