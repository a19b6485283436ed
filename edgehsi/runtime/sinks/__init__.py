"""Where classified lines go."""
