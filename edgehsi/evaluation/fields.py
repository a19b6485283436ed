"""How far an accuracy can be trusted, given that whole fields go right or wrong together."""

from typing import NamedTuple

import numpy as np

_DEVIATIONS = 1.96  # either side of the mean, for 95% of a normal distribution
_STRIP_PIXELS = 2**18  # looked at together, which bounds the memory


class Fields(NamedTuple):
    """(fields,) each one's class id, its right pixels and all its scored pixels."""

    ids: np.ndarray
    right: np.ndarray
    sizes: np.ndarray


class FieldTally:
    """Counts pixels by field, which is a patch of one class whose pixels touch, even by a corner.

    It goes down the labels a strip at a time, and joins the runs of one class that touch from line
    to line. Only the fields that reach the last line so far can still grow, or merge.
    """

    def __init__(self, ids: np.ndarray) -> None:
        self._ids = ids
        self._next_line = 0
        self._closed: list[np.ndarray] = []  # each (3, fields), as in `Fields`
        # For each run of the last line: the first run of its field, which holds that one's counts.
        self._first_run = np.zeros(0, np.intp)
        self._counts = np.zeros((2, 0))

    def add(self, rows: slice, right: np.ndarray, scored: np.ndarray) -> None:
        """Count the marked pixels of (lines, samples) bool. Rows come in order, and may skip."""
        self._pass_to(rows.start)
        self._advance(self._ids[rows], np.stack([right, scored]))

    def finish(self) -> Fields:
        """The fields that have a scored pixel."""
        self._pass_to(len(self._ids))
        beyond = np.zeros_like(self._ids[:1])
        self._advance(beyond, np.zeros((2, *beyond.shape), bool))
        return Fields(*np.hstack(self._closed))

    def _pass_to(self, line: int) -> None:
        """Lines with nothing scored can still join two parts of a field."""
        height = max(1, _STRIP_PIXELS // self._ids.shape[1])
        while self._next_line < line:
            ids = self._ids[self._next_line : line][:height]
            if len(self._first_run) or ids.max():
                self._advance(ids, np.zeros((2, *ids.shape), bool))
            else:
                self._next_line += len(ids)

    def _advance(self, ids: np.ndarray, marks: np.ndarray) -> None:
        # The last line goes first, and a column of zeros ends each line's last run.
        lines = len(ids) + 1
        pitch = ids.shape[1] + 1
        strip = np.zeros((lines, pitch), ids.dtype)
        strip[0, :-1] = self._ids[self._next_line - 1] if self._next_line else 0
        strip[1:, :-1] = ids
        self._next_line += len(ids)
        starts, ends = _runs(strip.ravel())
        classes = strip.ravel()[starts]

        padded = np.pad(marks, ((0, 0), (1, 0), (0, 1))).reshape(2, -1)
        bounds = np.column_stack([starts, ends]).ravel()
        counts = np.add.reduceat(padded, bounds, axis=1, dtype=np.int32)[:, ::2].astype(float)
        counts[:, : len(self._first_run)] = self._counts

        field = np.arange(len(starts))
        field[: len(self._first_run)] = self._first_run
        below, above = _touching(starts, ends, pitch)
        same = classes[below] == classes[above]
        field = _merged(field, below[same], above[same])
        totals = np.stack([np.bincount(field, each, len(field)) for each in counts])

        reaching = field[starts >= (lines - 1) * pitch]
        still_open, first, which = np.unique(reaching, return_index=True, return_inverse=True)
        self._first_run = first[which]
        self._counts = np.zeros((2, len(reaching)))
        self._counts[:, first] = totals[:, still_open]
        totals[:, still_open] = 0
        self._closed.append(np.vstack([classes, totals])[:, totals[1] > 0])


def _runs(ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each run of one class starts, and where it stops, in ids that end with 0."""
    edges = np.append(0, np.flatnonzero(ids[1:] != ids[:-1]) + 1)
    labelled = ids[edges[:-1]] > 0
    return edges[:-1][labelled], edges[1:][labelled]


def _touching(starts: np.ndarray, ends: np.ndarray, pitch: int) -> tuple[np.ndarray, np.ndarray]:
    """Every pair of a run and one that it touches in the line above."""
    first = np.searchsorted(ends, starts - pitch)
    count = np.searchsorted(starts, ends - pitch, "right") - first
    below = np.repeat(np.arange(len(starts)), count)
    return below, np.arange(len(below)) - (count.cumsum() - count - first)[below]


def _merged(roots: np.ndarray, these: np.ndarray, those: np.ndarray) -> np.ndarray:
    """Union-find: each item's lowest fellow, once the sets of each pair have been joined."""
    while (apart := roots[these] != roots[those]).any():
        these = roots[these[apart]]
        those = roots[those[apart]]
        np.minimum.at(roots, np.maximum(these, those), np.minimum(these, those))
        while not np.array_equal(roots, higher := roots[roots]):
            roots = higher
    return roots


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
    accuracy = right.sum() / sizes.sum()
    usual = np.average(sizes, weights=sizes)
    right = np.append(right, [0, usual])
    sizes = np.append(sizes, [usual, usual])
    centre = right.sum() / sizes.sum()
    margin = _DEVIATIONS * standard_error(right, sizes)
    low, high = np.clip([centre - margin, centre + margin], 0, 1)
    return float(min(low, accuracy)), float(max(high, accuracy))
