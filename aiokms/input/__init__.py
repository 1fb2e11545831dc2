"""Keys, pointers and touches, as events on the loop. See docs/input.md."""
