"""From the wide cells that were flagged to the pixels of their object."""

import cv2
import numpy as np

from edgehsi.runtime.backends.detector.background import TINY, Whitening
from edgehsi.runtime.backends.detector.cells import Cells
from edgehsi.runtime.backends.detector.objects import Flagged, numbered
from edgehsi.runtime.backends.detector.ring import RADIUS

_LEAST_SOLID = 0.5  # of its convex hull: a shore or a kerb fills less, and a car more


def outline(
    found: Flagged, cells: Cells, pixels: Cells, whiten: Whitening
) -> tuple[np.ndarray, np.ndarray]:
    """The lines and samples of one object: what is more like its plainest cell than like ground."""
    width = cells.width
    top, left = found.rows.min() - RADIUS, max(0, found.columns.min() - RADIUS)
    bottom, right = found.rows.max() + RADIUS + 1, found.columns.max() + RADIUS + 1
    spectra, good = pixels.read(top * width, bottom * width)
    across = slice(left * width, right * width)
    spectra = spectra[..., across]
    good = good[:, across]

    plainest = found.contrast.argmax()
    ground, peak = _ground_and_cell(cells, found.rows[plainest], found.columns[plainest], whiten)
    direction = (peak - ground) / (np.sum((peak - ground) ** 2) + TINY)
    alike = (direction @ whiten(spectra) - direction @ ground > 0.5) & good

    flagged = np.zeros((bottom - top, right - left), bool)
    flagged[found.rows - top, found.columns - left] = True
    flagged = flagged.repeat(width, 0).repeat(width, 1)[:, : good.shape[1]]
    lines, samples = np.nonzero(_solid_pieces(alike, flagged, width**2 // 2) & good)
    return lines + top * width, samples + left * width


def _ground_and_cell(
    cells: Cells, row: int, column: int, whiten: Whitening
) -> tuple[np.ndarray, np.ndarray]:
    """Whitened (bins,) spectra: the median within a cell's ring, and the cell's own."""
    spectra, good = cells.read(row - RADIUS, row + RADIUS + 1)
    across = slice(max(0, column - RADIUS), column + RADIUS + 1)
    white = whiten(spectra[..., across]).swapaxes(1, 2)
    return np.median(white[good[:, across]], axis=0), white[RADIUS, column - across.start]


def _solid_pieces(alike: np.ndarray, flagged: np.ndarray, least_pixels: int) -> np.ndarray:
    """The convex hull of each solid piece of `alike` that has so many `flagged` pixels.

    A hull makes one object of a car and its windows. Smaller pieces are for finer cells to judge.
    """
    numbers = numbered(alike)
    solid = np.zeros(alike.shape, np.uint8)
    for number in np.flatnonzero(np.bincount(numbers[alike & flagged]) >= least_pixels):
        points = cv2.findNonZero((numbers == number).view(np.uint8))
        hull = cv2.convexHull(points)
        if len(points) >= _LEAST_SOLID * cv2.contourArea(hull):
            cv2.fillConvexPoly(solid, hull, (1,))
    return solid.view(bool)
