"""What is plugged into an open card, as far as it bears on the choice of a card."""

from __future__ import annotations

from typing import NamedTuple

from ..kms.display import probe_display, read_display
from ..kms.properties import value_of
from ..session.hotplug import unless_gone
from ..session.parts import DeviceParts


class Socket(NamedTuple):
    name: str
    has_display: bool
    for_desktop: bool
    """False for a headset or Apple's Touch Bar, which nobody means by the screen."""


def survey(parts: DeviceParts, probe: bool) -> list[Socket]:
    """This can sleep in the kernel. `probe` asks the connectors that seem empty."""
    found = []
    for connector in parts.objects.connectors:
        with unless_gone():
            if probe and not read_display(connector).usable:
                probe_display(connector)
            for_desktop = not value_of(connector, "non-desktop")
            found.append(Socket(connector.name, read_display(connector).usable, for_desktop))
    return found
