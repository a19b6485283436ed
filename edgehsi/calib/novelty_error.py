"""How far a reduced precision may move novelty. The gate and the board's proof both ask."""

import numpy as np

# Novelty decides what is unknown, which labels do not show. More error would move that boundary.
MOST_NOVELTY_ERROR = 0.05


def novelty_error(found: np.ndarray, exact: np.ndarray) -> float:
    """The 99th percentile of novelty's relative error, from (pixels,) values and FP32's."""
    errors = np.nan_to_num(np.abs(found - exact) / exact.clip(1e-6), nan=1, posinf=1)
    return float(np.percentile(errors, 99))
