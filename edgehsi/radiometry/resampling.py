"""From a camera's bands to a model's: other wavelengths, and bands that are bad."""

from collections.abc import Sequence

import numpy as np

from edgehsi.alarms.kinds import AlarmKind
from edgehsi.errors import InputError
from edgehsi.formats.artefacts.manifest import InputSpec
from edgehsi.formats.cubes.cube import Metadata

_SAME = 0.1  # of the band spacing: nearer than this, two bands are the same band
_WIDEST_HOLE = 5  # band spacings from a model's band to the nearest that the camera has
_GROUP = 16  # bands in one product: enough to be fast, and few enough to skip the zeros
_MOST_RATIO = 4  # scaling a filled band by more would mostly scale noise


class Resampler:
    """Resamples lines to a model's bands, by a sparse (model bands, camera bands) matrix."""

    def __init__(self, matrix: np.ndarray, group: int = _GROUP) -> None:
        self._camera_bands = matrix.shape[1]
        self._groups = []
        for first in range(0, len(matrix), group):
            rows = slice(first, first + group)
            used = np.flatnonzero(matrix[rows].any(axis=0))
            columns = slice(used[0], used[-1] + 1) if used.size else slice(0, 1)
            self._groups.append((rows, columns, matrix[rows, columns].astype(np.float32)))

    def apply(self, values: np.ndarray, out: np.ndarray) -> None:
        """(lines, camera bands, samples) into (lines, model bands, samples)."""
        for rows, columns, weights in self._groups:
            np.matmul(weights, values[:, columns], out=out[:, rows])

    def fold(self, weights: np.ndarray) -> np.ndarray:
        """Weights on the model's bands, as the (camera bands, outputs) that give the same sums."""
        folded = np.zeros((self._camera_bands, weights.shape[1]))
        for rows, columns, matrix in self._groups:
            folded[columns] += matrix.T @ weights[rows].astype(float)
        return folded


def band_matrix(
    source: object, bands: int, metadata: Metadata, bad_bands: set[int], model: InputSpec
) -> np.ndarray | None:
    """The matrix that gives the model's bands from the camera's, or None if they are the same."""
    if metadata.wavelengths_nm is None or model.wavelengths_nm is None:
        if bands != model.bands:
            whose = "this cube" if metadata.wavelengths_nm is None else "the training cube"
            raise InputError(
                f"{source}: has {bands} bands, but the model takes {model.bands}, and {whose} has "
                "no wavelengths to resample by. Use the camera that the model was trained for, "
                "or --bands-first if the array is (bands, lines, samples)."
            )
        have = want = np.arange(bands, dtype=float)
    else:
        have = np.array(metadata.wavelengths_nm)
        want = np.array(model.wavelengths_nm)
    needed = np.setdiff1d(np.arange(model.bands), model.ignored_bands)
    same = bands == model.bands and np.abs(have - want).max() <= _SAME * _spacing(have).min()
    if same and bad_bands <= set(model.ignored_bands):
        return None

    good = np.array([band for band in np.argsort(have) if band not in bad_bands])
    spacing = _spacing(have)
    if same:
        _warn_of_wide_holes(source, good, needed)
    else:
        _check_cover(source, have[good], spacing[good], want[needed])
    matrix = np.zeros((model.bands, bands))
    widths = _spacing(want)
    for band in needed:
        if same and band not in bad_bands:
            matrix[band, band] = 1
            continue
        tent = np.maximum(0, 1 - np.abs(have[good] - want[band]) / widths[band])
        if np.count_nonzero(tent) > 2:  # a finer camera: average, as the model's wider band did
            matrix[band, good] = tent / tent.sum()
        else:
            place = np.interp(want[band], have[good], np.arange(len(good)))
            matrix[band, good] = np.maximum(0, 1 - np.abs(np.arange(len(good)) - place))
        if same:
            matrix[band, good] = following_shape(matrix[band, good], good, band, model.typical)
    return matrix


def following_shape(
    weights: np.ndarray, beside: np.ndarray, band: int, typical: Sequence[float] | None
) -> np.ndarray:
    """The weights that fill a band from those `beside` it, scaled to get a typical spectrum right.

    Plain interpolation is far out wherever the air absorbs.
    """
    plain = weights @ np.take(typical, beside) if typical else 0
    if typical and plain > 0 and 0 < (ratio := typical[band] / plain) < _MOST_RATIO:
        return weights * ratio
    return weights


def _spacing(centres: np.ndarray) -> np.ndarray:
    """The local distance between bands: a running median, as overlaps and holes are not spacing."""
    if len(centres) < 2:
        return np.ones(1)
    steps = np.pad(np.abs(np.diff(centres)), (2, 3), mode="reflect")
    return np.maximum(np.median(np.lib.stride_tricks.sliding_window_view(steps, 5), axis=1), 1e-6)


def _warn_of_wide_holes(source: object, good: np.ndarray, needed: np.ndarray) -> None:
    if (far := needed[np.abs(needed[:, None] - good).min(axis=1) > _WIDEST_HOLE]).size:
        AlarmKind.BANDS_GUESSED.report(
            f"{source}: the model uses {far.size} bad bands, from {far[0]} to {far[-1]}, that are "
            "too far from a good one to be filled well, so expect wrong classes. Make the model "
            "again with the same 'bad_bands'."
        )


def _check_cover(source: object, have: np.ndarray, spacing: np.ndarray, want: np.ndarray) -> None:
    distance = np.abs(want[:, None] - have) / spacing
    outside = (want < have[0]) | (want > have[-1])
    uncovered = want[distance.min(axis=1) > np.where(outside, 1, _WIDEST_HOLE)]
    if uncovered.size:
        raise InputError(
            f"{source}: its wavelengths ({have[0]:g} to {have[-1]:g} nm) do not cover "
            f"{uncovered.size} of the model's bands, from {uncovered.min():g} to "
            f"{uncovered.max():g} nm. Train again with those listed in 'bad_bands'."
        )
