"""What is plugged into a connector. Both functions can sleep in the kernel."""

from __future__ import annotations

from typing import NamedTuple

from .mode import Mode, decode_mode
from .objects import STATUSES, Connector, Status
from .properties import value_of
from .queries import probe_connector, read_connector
from .resource import file_of


class Display(NamedTuple):
    """What was on a connector at one time."""

    status: Status
    modes: tuple[Mode, ...]
    edid: bytes | None
    link_is_bad: bool

    @property
    def usable(self) -> bool:
        return self.status != "disconnected" and bool(self.modes)


def read_display(connector: Connector) -> Display:
    """Return what the kernel last learned."""
    info, modes, _ = read_connector(file_of(connector), connector.id, connector.name)
    return Display(
        STATUSES.get(info.connection, "unknown"),
        tuple(map(decode_mode, modes)),
        value_of(connector, "EDID"),
        value_of(connector, "link-status") == "Bad",
    )


def probe_display(connector: Connector) -> None:
    """Make the kernel ask the display itself. It does so only for the DRM master."""
    probe_connector(file_of(connector), connector.id, connector.name)
