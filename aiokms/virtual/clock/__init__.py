"""The time of a virtual card: real, moved by hand, or moving by itself."""
