"""What a flight writes: growing ENVI rasters, the line log and the picture of a map."""
