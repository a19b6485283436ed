"""Putting a map on the ground: poses, rays, the mosaic and its polygons."""
