"""Tools for testing programs that drive a display. See docs/testing.md."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .compare import assert_screen
    from .crc import Crc, KernelCrcs, expected_crc
    from .program import Program
    from .record import RecordedFlip, record_flips
    from .screen import read_screen
else:
    from .._lazy import export_lazily

    # Every pytest run imports this package, on its way to the plugin.
    __getattr__, __dir__ = export_lazily(
        globals(),
        {
            ".compare": "assert_screen",
            ".crc": "Crc KernelCrcs expected_crc",
            ".program": "Program",
            ".record": "RecordedFlip record_flips",
            ".screen": "read_screen",
        },
    )

__all__ = [
    "Crc",
    "KernelCrcs",
    "Program",
    "RecordedFlip",
    "assert_screen",
    "expected_crc",
    "read_screen",
    "record_flips",
]
