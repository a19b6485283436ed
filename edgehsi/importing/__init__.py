"""`import`: from a model that was trained elsewhere to a bundle that is proven against it."""
