"""How far an accuracy can be trusted, given that whole fields go right or wrong together."""

import cv2
import numpy as np

_DEVIATIONS = 1.96  # either side of the mean, for 95% of a normal distribution


def field_numbers(ids: np.ndarray) -> np.ndarray:
    """(lines, samples): a number from 1 for each connected patch of one class, and else 0."""
    numbers, count = np.zeros(ids.shape, np.int32), 0
    for class_id in np.unique(ids[ids > 0]):
        inside = ids == class_id
        found, patches = cv2.connectedComponents(inside.astype(np.uint8), connectivity=8)
        numbers[inside] = patches[inside] + count
        count += found - 1  # it counts the background too
    return numbers


def standard_error(totals: np.ndarray, sizes: np.ndarray) -> float:
    """Of the mean over all pixels, from each group's sum and number of pixels.

    It is the ratio estimator's for a sample of clusters: a group is one observation.
    """
    residuals = totals - sizes * totals.sum() / sizes.sum()
    groups = len(sizes)
    return float(np.sqrt(groups / max(groups - 1, 1) * (residuals @ residuals)) / sizes.sum())


def accuracy_interval(right: np.ndarray, sizes: np.ndarray) -> tuple[float, float] | None:
    """The 95% interval of an accuracy, from each field's right pixels and all its pixels.

    A few fields often agree by chance, and then show no spread. So two fields are added, one all
    right and one all wrong, each as large as the field of an average pixel. One field gives None.
    """
    if len(sizes) < 2:
        return None
    accuracy, usual = right.sum() / sizes.sum(), np.average(sizes, weights=sizes)
    right, sizes = np.append(right, [0, usual]), np.append(sizes, [usual, usual])
    centre, margin = right.sum() / sizes.sum(), _DEVIATIONS * standard_error(right, sizes)
    low, high = np.clip([centre - margin, centre + margin], 0, 1)
    return float(min(low, accuracy)), float(max(high, accuracy))
