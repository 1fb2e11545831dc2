"""`Crtc` is defined in `objects`."""

from .objects import Crtc as Crtc
