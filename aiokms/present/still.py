"""A still picture, which is fitted to whatever display there is."""

from __future__ import annotations

from ..pixels import Fit, Image, Surface, fit, snapshot


class Still:
    """It keeps a copy of the image. Raises `InvalidArgumentError`."""

    def __init__(self, image: Image, how: Fit) -> None:
        self._image, self._how = snapshot(image), how
        fit((self._image.width, self._image.height), (1, 1), how)

    def __call__(self, surface: Surface) -> None:
        image = self._image
        area = surface.width, surface.height
        source, (x, y, *size) = fit((image.width, image.height), area, self._how)
        surface.fill((0, 0, 0))
        surface.blit(image, (x, y), source=source, size=size, blend=image.has_alpha)
