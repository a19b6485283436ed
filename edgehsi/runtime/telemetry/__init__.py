"""MAVLink: health, warnings and class cover out, and the aircraft's pose in."""
