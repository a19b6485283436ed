"""The connected parts of a graph, with NumPy alone."""

import numpy as np


def components(count: int, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Number the connected parts of a graph from 0, given its edges. It is a union-find."""
    roots = np.arange(count)
    while (apart := one != other).any():
        one = one[apart]
        other = other[apart]
        np.minimum.at(roots, np.maximum(one, other), np.minimum(one, other))
        while ((higher := roots[roots]) != roots).any():
            roots = higher
        one = roots[one]
        other = roots[other]
    return (np.cumsum(roots == np.arange(count)) - 1)[roots]
