"""`Encoder` is defined in `objects`."""

from .objects import Encoder as Encoder
