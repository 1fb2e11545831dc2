import contextlib
from unittest import mock

import pytest

from aiokms.pixels import opencv, rect
from aiokms.pixels.ops import binding


@contextlib.contextmanager
def only(library):
    """Leave numpy with one library to help it, or none, and cut even tiny images into strips."""
    if library == "opencv" and opencv.load() is None:
        pytest.skip("OpenCV is not installed")
    if library == "libyuv" and not binding.load():
        pytest.skip("libyuv is not installed")
    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.object(rect, "BAND_PIXELS", 40))
        stack.enter_context(mock.patch.object(rect, "STRIP_PIXELS", 150))
        stack.enter_context(mock.patch.object(opencv, "MIN_PIXELS", 0))
        if library != "opencv":
            stack.enter_context(mock.patch.object(opencv, "load", return_value=None))
        if library != "libyuv":
            stack.enter_context(mock.patch.object(binding, "load", dict))
        yield library


# Outside a class this scope lasts for one test, and hypothesis accepts it.
@pytest.fixture(scope="class", params=["numpy", "opencv", "libyuv"])
def converter(request):
    with only(request.param):
        yield request.param


@pytest.fixture(scope="class", params=["numpy", "libyuv"])
def library(request):
    """For blending, scaling and video, in which OpenCV has no part."""
    with only(request.param):
        yield request.param
