"""The field's files: cubes, labels, stored runs and bundles, and the maps that are written."""
