"""From a pose to a point on the ground: the camera, the terrain and the map projection."""
