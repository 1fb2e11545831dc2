"""The device "window": a virtual card that is shown on the desktop."""
