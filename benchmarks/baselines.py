"""The classical classifiers that linenet is held against, from scikit-learn."""

import warnings
from collections.abc import Sequence

import numpy as np
from scipy import ndimage
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

_MOST_PIXELS = 4000  # an SVM's time grows with the square of this

LabelledCubes = Sequence[tuple[np.ndarray, np.ndarray]]


def best_baseline(train: LabelledCubes, test: LabelledCubes) -> tuple[float, str]:
    """The best OA of six, chosen on the test pixels themselves, which flatters it; and its name.

    Each side is pairs of a (lines, samples, bands) cube and its labels.
    """
    scores = []
    for divided in (False, True):
        for kind, side in (("SVM", 1), ("SVM", 3), ("LDA", 3)):
            model = make_pipeline(StandardScaler(), SVC(C=100))
            if kind == "LDA":
                model = LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto")
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # of a class with one pixel
                model.fit(*_pixels(train, side, divided))
            name = f"{kind}, 3×3 mean" if side > 1 else kind
            name = f"{name}, over brightness" if divided else name
            scores.append((model.score(*_pixels(test, side, divided)), name))
    return max(scores)


def _pixels(scenes: LabelledCubes, side: int, divided: bool) -> tuple[np.ndarray, np.ndarray]:
    spectra = np.concatenate(
        [ndimage.uniform_filter(c.astype(float), (side, side, 1))[ids > 0] for c, ids in scenes]
    )
    if divided:
        spectra /= spectra.mean(axis=1, keepdims=True).clip(1e-6)
    some = np.random.default_rng(0).permutation(len(spectra))[:_MOST_PIXELS]
    return spectra[some], np.concatenate([ids[ids > 0] for _, ids in scenes])[some]
