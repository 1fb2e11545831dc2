"""`Connector` is defined in `objects`."""

from .objects import Connector as Connector
