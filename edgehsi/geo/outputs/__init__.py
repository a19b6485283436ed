"""The files that `georef` writes: rasters and polygons."""
