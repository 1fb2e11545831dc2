"""The video player, on a film that is made here."""

from fractions import Fraction

import numpy as np
import pytest

from tests.support.refresh import steps

av = pytest.importorskip("av")
pytestmark = pytest.mark.anyio
PICTURES = 12
SUBTITLES = """1
00:00:00,100 --> 00:00:00,200
Hi

2
00:00:00,300 --> 00:00:00,400
A much <i>longer</i> line,
and a second
"""


@pytest.fixture
def film(tmp_path):
    """At 24 a second. It grows redder on the left, and stays blue on the right."""
    path, text = tmp_path / "a film.mkv", tmp_path / "text.srt"
    text.write_text(SUBTITLES)
    with av.open(path, "w") as film, av.open(text) as cues:
        video = film.add_stream("ffv1", rate=24, width=160, height=80, pix_fmt="yuv420p")
        subtitles = film.add_stream_from_template(cues.streams[0])
        for packet in cues.demux():
            if packet.size:
                packet.stream = subtitles
                film.mux(packet)
        for index in range(PICTURES):
            pixels = np.full((80, 160, 3), (0, 0, 200), np.uint8)
            pixels[:, :80] = 20 * (index + 1), 0, 0
            picture = av.VideoFrame.from_ndarray(pixels)
            picture.pts, picture.time_base = index, Fraction(1, 24)
            film.mux(video.encode(picture))
        film.mux(video.encode())
    return path


def on(**options):
    mark = pytest.mark.kms_virtual("320x240@60", record_pictures=True, **options)
    return pytest.param(options, marks=mark, id=str(options))


@pytest.mark.parametrize("card", [on(scaling=True), on(overlays=0, cursor=False)])
async def test_each_picture_is_fitted_on_time_and_with_its_text(run, kms_card, film, card):
    await run("video.py", film)
    flips = kms_card.flips[-PICTURES - 1 : -1]  # The last one brings the console back.
    assert steps(flips) == [3, 2] * 5 + [3]
    for index, picture in enumerate(flip.picture for flip in flips):
        np.testing.assert_allclose(picture[40:170, :150] - [20 * (index + 1), 0, 0], 0, atol=3)
        np.testing.assert_allclose(picture[40:170, 170:] - [0, 0, 200], 0, atol=3)
        assert not picture[:40].any()
    letters = [np.argwhere(flip.picture[..., 1] > 128) for flip in flips]
    assert [index for index, each in enumerate(letters) if len(each)] == [3, 4, 8, 9]
    (short_height, short_width), (height, width) = np.ptp(letters[3], 0), np.ptp(letters[8], 0)
    assert (height > 2 * short_height, width > 5 * short_width) == (True, True)
    assert letters[8][:, 1].mean() == pytest.approx(160, abs=8)
    assert letters[8][:, 0].min() >= 180


async def test_a_file_that_is_no_film_is_named(load, film, tmp_path):
    with pytest.raises(SystemExit, match=r"cannot open .*none\.avi"):
        await load("video.py", tmp_path / "none.avi")
    with pytest.raises(SystemExit, match=r"no video in .*text\.srt"):
        await load("video.py", tmp_path / "text.srt")
