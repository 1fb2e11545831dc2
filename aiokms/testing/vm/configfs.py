"""vkms cards that are made, plugged and removed while a guest runs."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterator
from pathlib import Path

from aiokms.errors import InvalidArgumentError, UnsupportedError

# A folder to make (with None), a link to make (with its target), or a file to write.
Step = tuple[Path, Path | str | None]

MOST_DISPLAYS = 10  # A card has 31 planes at most.

_ROOT = Path("/sys/kernel/config/vkms")
_FAUX_DEVICES = Path("/sys/devices/faux")
# vkms has no zpos, and stacks planes in the order in which they were made.
_PLANE_TYPES = {"primary": "1", "overlay": "0", "cursor": "2"}
_CONNECTED, _DISCONNECTED = "1", "2"
_numbers = itertools.count()


class VkmsCard:
    """A card of the real kernel, for tests that run under `aiokms vm --kernel latest`.

    `VkmsCard.create()` makes one, and `VkmsCard()` is the one that `--displays` made. Leaving a
    `with` block removes the card. All of this blocks, for as long as the kernel takes.
    """

    def __init__(self, name: str = "card") -> None:
        self._folder = _ROOT / name
        nodes = list((_FAUX_DEVICES / name).glob("drm/card*"))
        if not nodes:
            raise UnsupportedError(
                f"vkms has no card named {name!r}: run under aiokms vm --kernel latest --displays 2"
            )
        self.path = f"/dev/dri/{nodes[0].name}"

    @classmethod
    def create(cls, displays: int = 1) -> VkmsCard:
        """Make a card. Each display has a CRTC, writeback, and a plane of each of the 3 types."""
        check_displays(displays)
        if not _ROOT.is_dir():
            raise UnsupportedError("this vkms makes no cards: run under aiokms vm --kernel latest")
        name = f"card-{os.getpid()}-{next(_numbers)}"
        for path, content in steps(name, displays):
            if content is None:
                path.mkdir()
            elif isinstance(content, Path):
                path.symlink_to(content)
            else:
                path.write_text(content)
        return cls(name)

    def plug(self, display: int = 0) -> None:
        """Connect a display. They count from 0, in the order of the card's connectors."""
        self._set_status(display, _CONNECTED)

    def unplug(self, display: int = 0) -> None:
        """Disconnect a display."""
        self._set_status(display, _DISCONNECTED)

    def remove(self) -> None:
        """Take the card away, also from programs that have it open."""
        # Its folder stays: without that, probing a connector of the open card crashes the kernel.
        (self._folder / "enabled").write_text("0")

    def __enter__(self) -> VkmsCard:
        return self

    def __exit__(self, *exception: object) -> None:
        self.remove()

    def _set_status(self, display: int, status: str) -> None:
        connector = self._folder / f"connectors/{display}"
        if not connector.is_dir():
            raise InvalidArgumentError(f"{self.path} has no display {display}")
        (connector / "status").write_text(status)


def check_displays(displays: int) -> None:
    if not 1 <= displays <= MOST_DISPLAYS:
        raise InvalidArgumentError(f"a card has 1 to {MOST_DISPLAYS} displays, not {displays}")


def steps(name: str, displays: int) -> Iterator[Step]:
    """What to do in configfs to make a card."""
    card = _ROOT / name
    yield card, None
    for number in range(displays):
        crtc, encoder, connector = (
            card / group / str(number) for group in ("crtcs", "encoders", "connectors")
        )
        yield from ((crtc, None), (encoder, None), (connector, None))
        yield crtc / "writeback", "1"
        yield encoder / "possible_crtcs/crtc", crtc
        yield connector / "possible_encoders/encoder", encoder
        for kind, value in _PLANE_TYPES.items():
            plane = card / f"planes/{number}-{kind}"
            yield plane, None
            yield plane / "type", value
            yield plane / "possible_crtcs/crtc", crtc
    yield card / "enabled", "1"
