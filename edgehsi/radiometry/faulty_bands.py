"""A few saturated or stuck bands, which would otherwise cost every pixel of a flight."""

from collections.abc import Sequence
from itertools import compress, groupby
from typing import NamedTuple

import numpy as np

from edgehsi.alarms.board import current_board
from edgehsi.alarms.kinds import AlarmKind
from edgehsi.errors import listing
from edgehsi.radiometry.resampling import following_shape

_FEWEST_SAMPLES = 16  # in a narrower line, a sound band can well have one value
_SATURATED_SHARE = 0.2  # of a line; fewer saturated pixels are bright objects, not a faulty band
_LIVELY = 0.1  # a band with this share of the median band's range has light in it
_ALARMS = {
    "stuck": (AlarmKind.BAND_STUCK, "Check the camera"),
    "saturated": (AlarmKind.BAND_SATURATED, "Shorten the exposure"),
}


class BandFill(NamedTuple):
    """How a faulty band is filled: as a weighted sum of the two sound bands `beside` it."""

    band: int
    beside: tuple[int, ...]
    weights: tuple[float, ...]
    saturated: bool


Fills = tuple[BandFill, ...]  # those of one line


class FaultyBands:
    """Finds stuck and saturated bands, and fills them from their neighbours.

    Each line is judged by itself, so that the map does not depend on the block size.

    Attributes:
        named: Each band that has been filled so far, and "saturated" or "stuck".
        bands: (bands,) bool: those that are judged, being used and having enough live cells.
        watched: (bands, samples) bool: their live cells.
    """

    def __init__(
        self, source: object, used: np.ndarray, live: np.ndarray, typical: Sequence[float] | None
    ) -> None:
        """`used` is (bands,) bool and `live` (bands, samples). Filling keeps `typical`'s shape."""
        self.named: dict[int, str] = {}
        self._board = current_board()
        self._source = source
        self._typical = typical
        self.bands = used & (live.sum(axis=1) >= _FEWEST_SAMPLES)
        self.watched = live & self.bands[:, None]
        self._few = min(int(used.sum()) // 4, max(3, int(used.sum()) // 20))

    def may_be_stuck(self, lines: np.ndarray) -> np.ndarray:
        """(lines,) bool, from a few samples of (lines, bands, samples)."""
        some = slice(None, None, max(1, lines.shape[2] // 8))
        values = lines[:, :, some]
        watched = self.watched[:, some]
        first = values[:, np.arange(len(watched)), watched.argmax(axis=1), None]
        return (((values == first) | ~watched).all(axis=2) & self.bands).any(axis=1)

    def may_be_saturated(self, highs: np.ndarray, level: float) -> bool:
        """Whether a band may be, from the highest value of each pixel of a line."""
        return int(np.count_nonzero(~(highs < level))) >= _SATURATED_SHARE * len(highs)

    def find(self, ranges: np.ndarray, saturated: np.ndarray) -> list[Fills]:
        """What to fill in each line, from (lines, bands) ranges and flags of its watched cells."""
        faulty = self.bands & (saturated | (ranges == 0))
        found = []
        kinds = np.hstack([faulty, faulty & saturated])
        for _, alike in groupby(range(len(ranges)), lambda n: kinds[n].tobytes()):
            rows = list(alike)
            found += self._fills(faulty[rows[0]], saturated[rows[0]], ranges[rows])
        return found

    def _fills(self, faulty: np.ndarray, saturated: np.ndarray, ranges: np.ndarray) -> list[Fills]:
        """The same, for lines that all have those (bands,) faults."""
        bands = np.flatnonzero(faulty)
        sound = np.flatnonzero(self.bands & ~faulty)
        if not (0 < len(bands) <= self._few and len(sound)):
            return [()] * len(ranges)
        beside = sound[(np.searchsorted(sound, bands)[:, None] - [1, 0]).clip(0, len(sound) - 1)]
        fills = []
        for band, pair in zip(bands.tolist(), beside, strict=True):
            upper = np.interp(band, pair, [0, 1])
            weights = following_shape(np.array([1 - upper, upper]), pair, band, self._typical)
            fills.append(BandFill(band, tuple(pair), tuple(weights), bool(saturated[band])))
        # Beside bands as quiet as itself, a still band is only one with no light in it.
        usual = np.median(ranges[:, sound], axis=1, keepdims=True)
        unlit = (ranges[:, beside].max(axis=2) < _LIVELY * usual) & ~saturated[bands]
        return [tuple(compress(fills, line)) for line in (~unlit).tolist()]

    def fill(self, line: np.ndarray, values: np.ndarray, level: float) -> np.ndarray:
        """Fill a line's corrected `values` in place, and give the line without what was filled.

        Both are (bands, samples). A pixel is bad all the same if the bands beside are saturated.
        """
        first = line[np.arange(len(line)), self.watched.argmax(axis=1), None]
        watched = np.where(self.watched, line, first)
        ranges = watched.max(axis=1).astype(float) - watched.min(axis=1)
        full = line >= level
        full[(ranges == 0) & (first[:, 0] >= level)] = True
        saturated = full.mean(axis=1) >= _SATURATED_SHARE
        if fills := self.find(ranges[None], saturated[None])[0]:
            line = line.copy()
        for band, beside, weights, is_saturated in fills:
            cells = full[band] | (not is_saturated)
            values[band, cells] = np.array(weights) @ values[list(beside)][:, cells]
            line[band, cells] = line[beside[0], cells]
        self.report(fills)
        return line

    def report(self, fills: Sequence[BandFill]) -> None:
        """Say that those bands are being filled. Each fault is one alarm, for all its bands."""
        if not fills:
            return
        faults = {fill.band: "saturated" if fill.saturated else "stuck" for fill in fills}
        self.named |= faults
        for fault in set(faults.values()):
            kind, remedy = _ALARMS[fault]
            bands = sorted(band for band, each in self.named.items() if each == fault)
            found = f"band {bands[0]} is {fault}, and is filled from its neighbours"
            if len(bands) > 1:
                found = f"bands {listing(bands)} are {fault}, and are filled from their neighbours"
            long = f"{self._source}: {found}. {remedy}, or train with 'bad_bands'."
            self._board.set(kind, long, band=bands[0], cause=bands)
