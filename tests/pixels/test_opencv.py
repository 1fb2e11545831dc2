import functools
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest

from aiokms.pixels import Surface, opencv
from aiokms.pixels.ops import binding
from tests.pixels.reference import ORDERS, noise


@pytest.fixture(autouse=True)
def without_libyuv(monkeypatch):
    monkeypatch.setattr(binding, "load", dict)


@pytest.mark.parametrize("source", ["raise ImportError('libGL.so.1')", "raise AttributeError", ""])
def test_a_broken_install_falls_back_to_numpy(source, tmp_path, monkeypatch):
    (tmp_path / "cv2.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(opencv, "load", functools.cache(opencv.load.__wrapped__))
    surface, image = Surface.allocate("XRGB8888", 200, 200), noise(200, 200, 3)
    with mock.patch.dict(sys.modules):
        sys.modules.pop("cv2", None)
        surface.blit(image)
    assert opencv.load.cache_info().misses == 1
    assert opencv.load() is None
    np.testing.assert_array_equal(surface.to_rgb(), image)


@pytest.mark.parametrize("format", ["XRGB8888", "ABGR8888", "RGB888", "RGB565", "BGR565"])
def test_large_images_get_the_same_pixels_either_way(format):
    cv2 = pytest.importorskip("cv2")
    with mock.patch.object(cv2, "cvtColor", wraps=cv2.cvtColor) as spy:
        for order in ORDERS:
            image = noise(301, 403, len(order))
            fast, plain = (Surface.allocate(format, 420, 310) for _ in range(2))
            fast.blit(image, (3, 5), order=order)
            with mock.patch.object(opencv, "load", return_value=None):
                plain.blit(image, (3, 5), order=order)
            np.testing.assert_array_equal(fast.to_rgba(), plain.to_rgba())
    assert spy.call_count >= 5


def test_small_drawing_imports_no_extra():
    program = (
        "import sys, numpy; from aiokms.pixels import Surface;"
        "Surface.allocate('XRGB8888', 8, 8).blit(numpy.zeros((8, 8, 3), 'uint8'));"
        "print({'av', 'cv2', 'PIL'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"
