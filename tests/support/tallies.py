"""Scoring a map that is held whole. Its rows are given a few at a time, as `eval` gives them."""

import numpy as np

from edgehsi.evaluation.metrics import Tally, score
from edgehsi.evaluation.streaming import MapRows


def tally_of(truth, ids, classes, confidence=None, undivided=None):
    confidence = np.ones(ids.shape) if confidence is None else confidence
    tally = Tally(truth, classes, undivided)
    for start in range(0, len(truth), 2):
        rows = slice(start, min(start + 2, len(truth)))
        tally.add(MapRows(rows, ids[rows], confidence[rows], 0 * confidence[rows]))
    return tally


def scores_of(truth, ids, classes, confidence=None):
    return score([tally_of(truth, ids, classes, confidence)])
