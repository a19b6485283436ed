"""A briefly trained network's scales are still near 1 and its biases near 0, which hides errors."""

import numpy as np


def shake(run, rng):
    """Move every one of a run's network weights, in place, but leave variances positive."""
    with np.load(run / "weights.npz") as stored:
        weights = dict(stored)
    for name, array in weights.items():
        if name.startswith("network.") and array.dtype.kind == "f" and "running_var" not in name:
            array += rng.normal(0, 0.02 if name.endswith("conv.weight") else 0.2, array.shape)
    np.savez(run / "weights.npz", **weights)
