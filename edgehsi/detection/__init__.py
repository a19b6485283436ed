"""Making a detector: a bundle that needs no labels and no training."""
