"""Detector cells that measure nothing of use: finding them in the references, and filling them."""

from collections.abc import Sequence

import numpy as np

from edgehsi.alarms.kinds import AlarmKind
from edgehsi.errors import InputError
from edgehsi.radiometry.resampling import following_shape

_WEAK = 0.15  # of the response expected; a weaker cell's noise costs more than filling it does
_DIM = 0.1  # of the bright bands or samples; only a dimmer one can be lost in the noise
_UNLIT_DEVIATIONS = 2  # a band or a sample whose white is within so many of its dark has no light
_UNLIT_CELL_DEVIATIONS = 4  # likewise for one cell, whose noise is not averaged away
_SURE_DEVIATIONS = 5  # noise never takes a sound cell so far under what is expected of it
_HOT_DEVIATIONS = 30  # of a band's dark; the drift of a cooler cell stays near its noise
_NEIGHBOURS = 2  # on each side, so that a pair of hot cells still stands out
_MAD_TO_DEVIATION = 1.4826  # for Gaussian noise


def unresponsive_cells(span: np.ndarray) -> np.ndarray:
    """(bands, samples) bool: the dead and the weak cells, from a white less its dark.

    A cell is expected to have its band's level times its sample's, so neither a dim band nor
    vignetting counts against it. The noise is how far the other cells are from that.
    """
    span = np.where(np.isfinite(span), span, 0)
    band_levels = np.median(span, axis=1)
    if not (lit := band_levels > 0).any():
        return span <= 0
    bright = band_levels >= np.median(band_levels[lit])
    sample_levels = np.median(span[bright] / band_levels[bright, None], axis=0)
    expected = band_levels[:, None] * sample_levels
    band_noise = _deviation(span - expected)
    sample_noise = _deviation((span - expected)[bright].T)

    noise = band_noise[:, None]
    dead = (span < _UNLIT_CELL_DEVIATIONS * noise) & (span < expected - _SURE_DEVIATIONS * noise)
    dead |= span <= _WEAK * expected.clip(0)
    dead[_has_no_light(band_levels, band_noise)] = True
    dead[:, _has_no_light(np.median(span[bright], axis=0), sample_noise)] = True
    return np.asarray(dead)


def _has_no_light(levels: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Which bands or samples are lost in their noise. In bright ones that is only unequal gains."""
    dim = _DIM * np.percentile(levels, 90).clip(0)
    return levels <= np.minimum(_UNLIT_DEVIATIONS * noise, dim)


def _deviation(rows: np.ndarray) -> np.ndarray:
    """Each row's standard deviation from cell to cell, unmoved by trends and by a few outliers."""
    if rows.shape[1] < 2:
        return np.zeros(len(rows))
    return _MAD_TO_DEVIATION * np.median(np.abs(np.diff(rows)), axis=1) / np.sqrt(2)


def hot_cells(dark: np.ndarray) -> np.ndarray:
    """(bands, samples) bool: where a dark is far above that of the bands and the samples beside.

    Such a cell drifts with the temperature, and saturates before the others do.
    """
    dark = np.where(np.isfinite(dark), dark, 0)
    deviation = _deviation(dark)[:, None]
    if (dark == dark.round()).all():  # whole counts hide any noise under one count
        deviation = deviation.clip(1)
    beside = np.maximum(_running_median(dark), _running_median(dark.T).T)
    return np.asarray((dark - beside > _HOT_DEVIATIONS * deviation) & (deviation > 0))


def _running_median(rows: np.ndarray) -> np.ndarray:
    padded = np.pad(rows, ((0, 0), (_NEIGHBOURS, _NEIGHBOURS)), "reflect")
    windows = np.lib.stride_tricks.sliding_window_view(padded, 2 * _NEIGHBOURS + 1, axis=1)
    return np.sort(windows)[..., _NEIGHBOURS]


class DeadCells:
    """Dead, weak and hot cells. Each is filled from the nearest live bands of its sample.

    Attributes:
        blind_samples: Samples that have lost most of their bands, and cannot be classified.
        mask: (bands, samples) bool: every dead cell.
        cells: Those that are filled, as places in a flattened line. Each is filled from the cells
            `below` and `above` it.
        weights: (2, cells) float32: how much it takes of those two.
    """

    def __init__(
        self,
        dead: np.ndarray,
        used_bands: np.ndarray,
        typical: Sequence[float] | None,
        source: object,
    ) -> None:
        """`dead` is (bands, samples) bool, `used_bands` (bands,). A fill has `typical`'s shape."""
        self.mask = dead
        self.blind_samples = np.flatnonzero(dead[used_bands].mean(axis=0) > 0.5)
        if len(self.blind_samples) == dead.shape[1]:
            raise InputError(
                f"{source}: the white reference is no brighter than the dark one. "
                "Check that they are not swapped, and that the lens cap was off."
            )
        fill = dead & used_bands[:, None]
        fill[:, self.blind_samples] = False
        bands, samples = dead.shape
        index = np.arange(bands)[:, None]
        live = ~dead & used_bands[:, None]
        below = np.maximum.accumulate(np.where(live, index, -1))[fill]
        above = np.minimum.accumulate(np.where(live, index, bands)[::-1])[::-1][fill]
        below, above = np.where(below < 0, above, below), np.where(above == bands, below, above)
        band, sample = np.nonzero(fill)
        self.cells, self.below, self.above = (b * samples + sample for b in (band, below, above))
        self.weights = _fill_weights(band, below, above, typical)
        if fill.any() or self.blind_samples.size:
            AlarmKind.DEAD_CELLS.report(
                f"{source}: {fill.sum()} cells are dead, weak or hot, and are filled from "
                f"neighbouring bands; {self.blind_samples.size} samples are blind and come out "
                "unclassified."
            )

    def cover(self, lines: np.ndarray) -> None:
        """Overwrite the dead cells of contiguous (lines, bands, samples) with live neighbours."""
        flat = lines.reshape(len(lines), -1)
        flat[:, self.cells] = flat[:, self.below]

    def fill(self, values: np.ndarray) -> None:
        """Mend contiguous (lines, bands, samples) values in place."""
        if self.cells.size:
            flat = values.reshape(len(values), -1)
            (of_below, of_above) = self.weights
            flat[:, self.cells] = of_below * flat[:, self.below] + of_above * flat[:, self.above]


def _fill_weights(
    band: np.ndarray, below: np.ndarray, above: np.ndarray, typical: Sequence[float] | None
) -> np.ndarray:
    """(2, cells) weights, for cells in those bands, of the bands below and above them."""
    kinds, kind_of = np.unique(np.column_stack([band, below, above]), axis=0, return_inverse=True)
    weights = np.zeros((len(kinds), 2), np.float32)
    for row, kind in zip(weights, kinds, strict=True):
        upper = np.interp(kind[0], kind[1:], [0, 1])
        row[:] = following_shape(np.array([1 - upper, upper]), kind[1:], kind[0], typical)
    return weights[kind_of.ravel()].T
