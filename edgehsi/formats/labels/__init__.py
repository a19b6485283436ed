"""Labels as people make them: rasters of ids, painted masks, and shapes."""
