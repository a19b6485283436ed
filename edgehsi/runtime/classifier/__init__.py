"""The classifier's core: from raw lines to rows of the map, with no files and no threads."""
