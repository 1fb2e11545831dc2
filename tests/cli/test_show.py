import io
import os
import re
import struct
import sys
import threading
import zlib
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageCms

from aiokms import InvalidArgumentError, Presenter
from aiokms.cli.pictures import Picture
from aiokms.pixels import Surface, read_image
from aiokms.present.still import Still
from tests.support.pictures import BLACK, BLUE, GREEN, RED, noise, plain

SHOW = "show --device virtual"
WHITE, GREY = (255, 255, 255), (128, 128, 128)
# Four fields, in which every turn and mirroring shows. It fills the default card's screen.
FIELDS = np.array([[RED, GREEN], [BLUE, WHITE]], np.uint8).repeat(45, 0).repeat(80, 1)


@pytest.fixture
def shown(aiokms, make_card):
    """What the screen shows of a file, or of an image that is saved so."""

    def show(name, image=None, **options):
        if image is not None:
            (Image.fromarray(image) if isinstance(image, np.ndarray) else image).save(
                name, **options
            )
        make_card()
        assert aiokms(f"{SHOW} --seconds 0 --screenshot screen.png --", name).output == ""
        return read_image("screen.png")

    return show


def corners(screen):
    return screen[20::50, 40::80].astype(int)


def timeline(card):
    """The colours that were on screen, each with for how many milliseconds."""
    flips = [each for each in card.flips if each.picture is not None]
    return [
        (color, round((after.timestamp_ns - flip.timestamp_ns) / 1e6))
        for flip, after in pairwise(flips)
        if (color := tuple(flip.picture[45, 80].tolist())) in (RED, GREEN, BLUE)
    ]


def save_animation(name, **options):
    first, *rest = (Image.new("RGB", (16, 9), color) for color in (RED, GREEN, BLUE))
    first.save(name, save_all=True, append_images=rest, **options)


@pytest.mark.parametrize(
    ("size", "rect"),
    [
        ((160, 90), (0, 0, 160, 90)),
        ((3, 3), (35, 0, 90, 90)),
        ((3200, 400), (0, 35, 160, 20)),
        ((1, 5000), (79, 0, 1, 90)),
    ],
)
def test_fitted_and_centred(shown, size, rect):
    x, y, width, height = rect
    expected = plain(160, 90, BLACK)
    expected[y : y + height, x : x + width] = GREEN
    np.testing.assert_array_equal(shown("a.png", plain(*size, GREEN)), expected)


def test_a_picture_of_the_screens_size_is_untouched(shown):
    np.testing.assert_array_equal(shown("a.png", noise(160, 90)), noise(160, 90))


def test_fine_detail_is_averaged_and_not_picked(shown):
    checks = (np.indices((900, 1600)).sum(axis=0) % 2 * 255).astype(np.uint8)
    np.testing.assert_allclose(shown("a.png", checks), 127.5, atol=2)


@pytest.mark.parametrize("kind", ["jpg", "png", "webp", "tiff"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_orientation(shown, kind, orientation):
    # By where the stored picture's first row and first column belong.
    upright = FIELDS if orientation < 5 else FIELDS.swapaxes(0, 1)
    flips = {1: (), 2: 1, 3: (0, 1), 4: 0, 5: (), 6: 0, 7: (0, 1), 8: 1}[orientation]
    exif = Image.Exif()
    exif[0x0112] = orientation
    screen = shown(f"a.{kind}", np.flip(upright, flips), exif=exif)
    np.testing.assert_allclose(corners(screen), corners(FIELDS), atol=8)


def test_broken_exif_and_a_broken_profile_are_passed_over(shown):
    screen = shown(
        "a.jpg", FIELDS, exif=b"Exif\0\0II*\0\x08\0\0\0\xff\xffjunk", icc_profile=b"junk"
    )
    np.testing.assert_allclose(corners(screen), corners(FIELDS), atol=8)


@pytest.mark.parametrize(
    ("name", "mode", "color", "expected"),
    [
        ("a.png", "1", 1, WHITE),
        ("a.png", "L", 128, GREY),
        ("a.jpg", "L", 128, GREY),
        ("a.png", "LA", (255, 128), GREY),
        ("a.png", "RGBA", (255, 0, 100, 128), (128, 0, 50)),
        ("a.webp", "RGBA", (255, 0, 0, 0), BLACK),
        ("a.png", "P", (10, 200, 30), (10, 200, 30)),
        ("a.bmp", "P", (10, 200, 30), (10, 200, 30)),
        ("a.jpg", "CMYK", (0, 255, 255, 0), RED),
        ("a.tiff", "CMYK", (0, 0, 0, 127), GREY),
        ("a.png", "I;16", 0x8000, GREY),
        ("a.png", "I;16", 0xFF, BLACK),
        ("a.tiff", "I;16B", 0x8000, GREY),
        ("a.pgm", "I", 0x8000, GREY),
        ("a.tiff", "I", 10**6, WHITE),
        ("a.tiff", "F", 0.5, GREY),
        ("a.tiff", "F", float("nan"), BLACK),
        ("a.tiff", "LAB", (137, 128, 128), GREY),
    ],
)
def test_kinds_of_pixels(shown, name, mode, color, expected):
    screen = shown(name, Image.new(mode, (16, 9), color))
    np.testing.assert_allclose(screen, plain(160, 90, expected), atol=2)


@pytest.mark.parametrize(("mode", "color"), [("P", RED), ("RGB", RED), ("L", 9)])
def test_a_transparent_colour(shown, mode, color):
    image = Image.new(mode, (16, 9), color)
    assert not shown("a.png", image, transparency=image.getpixel((0, 0))).any()


def png(width, height, depth, color_type, rows, transparent=None):
    def chunk(kind, data):
        return (
            struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        )

    header = chunk(b"IHDR", struct.pack(">IIBBxxx", width, height, depth, color_type))
    header += chunk(b"tRNS", transparent) if transparent else b""
    return b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", zlib.compress(rows)) + chunk(b"IEND", b"")


def test_colour_in_16_bits(shown):
    Path("a.png").write_bytes(png(1, 1, 16, 6, struct.pack(">x4H", 0xFFFF, 0x8000, 0xFF, 0x8080)))
    assert shown("a.png")[45, 80].tolist() == [128, 64, 0]


def test_a_transparent_grey_in_16_bits(shown):
    Path("a.png").write_bytes(png(2, 1, 16, 0, struct.pack(">x2H", 0x8000, 0x8001), b"\x80\0"))
    assert shown("a.png")[45, 40::80, 0].tolist() == pytest.approx([0, 128], abs=2)


def test_an_embedded_profile_is_applied(shown):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    swapped = profile.replace(b"rXYZ", b"....").replace(b"bXYZ", b"rXYZ").replace(b"....", b"bXYZ")
    screen = shown("a.png", Image.new("RGBA", (16, 9), RED), icc_profile=swapped)
    np.testing.assert_allclose(screen, plain(160, 90, BLUE), atol=2)


@pytest.mark.parametrize(
    "name",
    [
        "my photo (1).JPG",
        "no-suffix",
        "-r.png",
        "Größe 写真.png",
        "a\nb\x1b[2J",
        "%s{0}*",
        "\udcff.png",
    ],
    ids=ascii,
)
def test_any_file_name(shown, aiokms, name):
    assert "No such file" in aiokms(f"{SHOW} --", name).complaint
    np.testing.assert_array_equal(shown(name, FIELDS, format="PNG"), FIELDS)


def test_a_pipe(shown):
    os.mkfifo("pipe")
    Image.fromarray(FIELDS).save(data := io.BytesIO(), "PNG")
    writer = threading.Thread(target=Path("pipe").write_bytes, args=[data.getvalue()], daemon=True)
    writer.start()
    np.testing.assert_array_equal(shown("pipe"), FIELDS)


@pytest.mark.parametrize(("option", "milliseconds"), [("", 5000), ("--seconds 0.3", 300)])
def test_each_stays_for_its_time(aiokms, make_card, option, milliseconds):
    card = make_card(record_pictures=True)
    console = card.screen()
    for name, color in ("a.png", RED), ("b.png", GREEN):
        Image.new("RGB", (4, 3), color).save(name)
    assert aiokms(f"{SHOW} a.png b.png a.png {option}").output == ""
    colors, times = zip(*timeline(card), strict=True)
    assert (colors, times[:2]) == ((RED, GREEN, RED), (milliseconds, milliseconds))
    assert abs(times[2] - milliseconds) <= 20
    np.testing.assert_array_equal(card.screen(), console)


@pytest.mark.parametrize("name", ["a.gif", "a.png", "a.webp"])
def test_an_animation_repeats_at_its_own_pace(aiokms, make_card, name):
    card = make_card(record_pictures=True)
    save_animation(name, duration=[40, 200, 10], lossless=True)
    assert aiokms(f"{SHOW} {name} --seconds 0.7").output == ""
    assert timeline(card)[:6] == 2 * [(RED, 40), (GREEN, 200), (BLUE, 100)]
    assert len(timeline(card)) == 7


def test_a_gif_that_stores_only_what_changes(aiokms, make_card):
    make_card()
    second = FIELDS.copy()
    second[:10, :10] = BLUE
    more = [Image.fromarray(second)]
    Image.fromarray(FIELDS).save("a.gif", save_all=True, append_images=more, duration=100)
    assert aiokms(f"{SHOW} a.gif --seconds 0.15 --screenshot screen.png").output == ""
    np.testing.assert_array_equal(read_image("screen.png"), second)


@pytest.mark.parametrize("name", ["pages.tiff", "stereo.mpo"])
def test_further_pages_are_no_animation(aiokms, make_card, name):
    card = make_card(record_pictures=True)
    first, second = (Image.new("RGB", (16, 9), color) for color in (RED, GREEN))
    first.save(name, save_all=True, append_images=[second])
    assert aiokms(f"{SHOW} {name} --seconds 1").output == ""
    assert not any(each.picture[45, 80, 1] > 200 for each in card.flips)


def when_fitting(monkeypatch, count, action):
    """Call `action()` when the `count`-th still is being prepared."""
    show, calls = Presenter.show, []

    async def act_and_show(presenter, image):
        calls.append(image)
        if len(calls) == count:
            action()
        return await show(presenter, image)

    monkeypatch.setattr(Presenter, "show", act_and_show)


def test_loop(aiokms, make_card, monkeypatch):
    card = make_card(record_pictures=True)
    for name, color in ("a.png", RED), ("b.png", GREEN):
        Image.new("RGB", (4, 3), color).save(name)
    when_fitting(monkeypatch, 6, card.switch_off)
    assert aiokms(f"{SHOW} a.png b.png --loop --seconds 0.1").output == ""
    assert timeline(card)[:4] == 2 * [(RED, 100), (GREEN, 100)]


def test_it_is_fitted_anew_to_another_display(aiokms, make_card, monkeypatch):
    card = make_card()
    Image.new("RGB", (4, 3), RED).save("a.png")
    when_fitting(monkeypatch, 1, lambda: card.plug(modes="400x300"))
    assert aiokms(f"{SHOW} a.png --seconds 1 --screenshot screen.png").output == ""
    np.testing.assert_array_equal(read_image("screen.png"), plain(400, 300, RED))


def encoded(kind, frames=1, **options):
    first, *rest = (Image.fromarray(noise(40, 30, seed=each)) for each in range(frames))
    first.save(data := io.BytesIO(), kind, **options, **({"append_images": rest} if rest else {}))
    return data.getvalue()


def endless_gif():
    frame = b",\0\0\0\0\1\0\1\0\0\2\2\x44\1\0"
    return b"GIF89a" + struct.pack("<HH", 5000, 5000) + b"\x80\0\0" + bytes(6) + frame * 999 + b";"


def scrambled(data):
    return data[:100] + bytes(range(200)) + data[300:]


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (lambda: b"", "it is empty"),
        (lambda: b"<!DOCTYPE html><title>404</title>", "no picture"),
        (lambda: encoded("PNG")[:-500], "damaged"),
        (lambda: encoded("JPEG")[:-200], "damaged"),
        (lambda: encoded("GIF", 3, save_all=True)[:-200], "damaged"),
        (lambda: scrambled(encoded("TIFF", compression="tiff_lzw")), "damaged"),
        (lambda: png(12000, 12000, 8, 2, b""), "too large, at 12000x12000"),
        (lambda: png(100_000, 100_000, 8, 2, b""), "too large; the limits are 128 megapixels"),
        (lambda: png(1, 10**7, 8, 2, b""), "too large"),
        (endless_gif, "too large, at 999 frames"),
    ],
)
def test_a_bad_file_is_refused_before_the_card_is_opened(aiokms, make_card, content, reason):
    card = make_card()
    Path("good").write_bytes(encoded("PNG"))
    Path("bad").write_bytes(content())
    complaint = aiokms(f"{SHOW} good bad").complaint
    assert "cannot show 'bad': " in complaint
    assert reason in complaint
    assert not card.ioctls


def test_a_folder_is_a_slide_show_in_natural_order(aiokms, make_card):
    card = make_card(record_pictures=True)
    os.makedirs("trip/more.png")
    os.mkfifo("trip/pipe.png")
    colors = {"IMG_10.png": BLUE, "img_2.png": RED, "img_2 (1).png": GREEN, ".hidden.png": BLUE}
    for name, color in colors.items():
        Image.new("RGB", (4, 3), color).save(f"trip/{name}")
    others = {"a.txt": b"notes", "empty": b"", "img_1.png": encoded("PNG")[:-500]}
    for name, content in {**others, "img_3.svg": b"<svg/>"}.items():
        Path("trip", name).write_bytes(content)
    outcome = aiokms(f"{SHOW} trip --seconds 0.1")
    colors, times = zip(*timeline(card), strict=True)
    assert (outcome.status, colors, times[:2]) == (0, (RED, GREEN, BLUE), (100, 100))
    damaged, drawing = outcome.err.splitlines()
    assert re.search(r"img_1\.png.*damaged.*skipped", damaged)
    assert re.search(r"img_3\.svg.*rsvg-convert.*skipped", drawing)
    assert "would replace" in aiokms(f"{SHOW} trip --screenshot trip/img_2.png").complaint


def test_a_folder_with_nothing_to_show(aiokms, make_card):
    card = make_card()
    Path("notes.txt").write_text("notes")
    assert "there is no picture in '.'" in aiokms(f"{SHOW} .").complaint
    Path("a.svg").write_text("<svg/>")
    assert "rsvg-convert" in aiokms(f"{SHOW} .").complaint
    assert not card.ioctls


@pytest.mark.parametrize(
    ("depth", "row"), [(1, b"\x40"), (2, b"\x70"), (4, b"\x5f"), (8, b"\x55\xff")]
)
def test_transparency_in_a_grey_png(shown, depth, row):
    """The left pixel is a transparent grey, and the right one white. One bit has no grey."""
    key = {1: 1, 2: 1, 4: 5, 8: 0x55}[depth]
    Path("a.png").write_bytes(png(2, 1, depth, 0, b"\0" + row, struct.pack(">H", key)))
    left, right = shown("a.png")[45, [5, 155], 0]
    assert (left, right) == (0, 0 if depth == 1 else 255)


@pytest.mark.skipif(not os.environ.get("AIOKMS_TEST_FILES"), reason="AIOKMS_TEST_FILES is not set")
def test_a_real_grey_png_with_transparency():
    path = os.path.join(os.environ["AIOKMS_TEST_FILES"], "tbbn0g04.png")
    image = next(Picture(path).stills(32)).image
    assert image.getpixel((0, 0)) == BLACK
    assert np.asarray(image).max() > 128


def test_a_photo_of_200_megapixels_is_decoded_at_a_smaller_scale():
    Image.new("L", (16320, 12240), 128).save("photo.jpg")
    image = next(Picture("photo.jpg").stills(1920)).image
    assert (image.size, image.getpixel((9, 9))) == ((4080, 3060), GREY)


def test_a_jpeg_without_its_end_marker(shown):
    whole = shown("a.jpg", FIELDS)
    Path("a.jpg").write_bytes(Path("a.jpg").read_bytes()[:-2])
    np.testing.assert_array_equal(shown("a.jpg"), whole)


def test_a_heic_photo_is_turned_upright_once(shown):
    heif = pytest.importorskip("pillow_heif")
    image = Image.fromarray(np.rot90(FIELDS))
    exif = Image.Exif()
    exif[0x0112] = 6
    heif.from_pillow(image).save("a.heic", exif=exif.tobytes())
    np.testing.assert_allclose(corners(shown("a.heic")), corners(FIELDS), atol=8)


@pytest.mark.filterwarnings("ignore:::PIL")
@settings(max_examples=150, deadline=None)
@given(
    kind=st.sampled_from(["PNG", "JPEG", "GIF", "WEBP", "BMP", "TIFF"]),
    changes=st.dictionaries(st.integers(0, 400), st.integers(0, 255), max_size=4),
)
def test_a_damaged_file_is_refused_or_shown(kind, changes):
    data = bytearray(encoded(kind))
    for place, value in changes.items():
        data[place] = value
    Path("a").write_bytes(data)
    try:
        picture = Picture("a")
    except InvalidArgumentError:
        assert changes
    else:
        screen = Surface.allocate("XRGB8888", 20, 10)
        Still(next(picture.stills(20)).image, "contain")(screen)
        assert screen.to_rgb().shape == (10, 20, 3)


def test_the_screenshot_does_not_replace_a_picture(aiokms):
    Path("a.png").write_bytes(encoded("PNG"))
    assert "would replace" in aiokms(f"{SHOW} a.png --screenshot ./a.png").complaint


@pytest.mark.parametrize("line", [f"{SHOW} a.png", "demo --device virtual --record a.gif"])
def test_without_pillow_the_extra_is_named(aiokms, monkeypatch, line):
    monkeypatch.delitem(sys.modules, "aiokms.cli.pictures")
    monkeypatch.delitem(sys.modules, "aiokms.cli.slides", raising=False)
    for name in ("PIL", "PIL.Image"):
        monkeypatch.setitem(sys.modules, name, None)
    assert "aiokms[images]" in aiokms(line).complaint


@pytest.mark.kms_kernel
@pytest.mark.drivers("vkms", "bochs", "virtio-gpu")
def test_on_a_real_card(aiokms, real):
    picture = noise(480, 480)
    Image.fromarray(picture).save("a.bmp")
    line = f"show a.bmp {real} --mode 640x480 --seconds 0.1 --screenshot screen.png"
    assert aiokms(line).output == ""
    expected = np.pad(picture, ((0, 0), (80, 80), (0, 0)))
    np.testing.assert_array_equal(read_image("screen.png"), expected)
