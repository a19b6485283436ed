"""Where scan lines come from."""
