"""Drawing check points, stratified by class and confidence.

A draw follows from the mosaic, the number of points and the seed. Its name holds those, so
`assess` can draw it again and see what became of each point. Whatever changes which cells are
drawn must raise `_VERSION`.
"""

import hashlib
import heapq
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edgehsi.errors import InputError
from edgehsi.geo.assessment.class_raster import LEVELS, ClassRaster

MAX_POINTS = 100_000  # far more than anyone can visit

_VERSION = 1
_NAME = re.compile(r"v(\d{1,3})-n(\d{1,6})-s(\d{1,10})-(c?)(w?)m([0-9a-f]{8})")
_FEWEST_POINTS = 2  # in a stratum: one gives no variance
_POINTS_A_CLASS = 3  # with fewer to go round, the large classes would have too few: pool the rare
_EVEN_SHARE = 1 / 3  # of the points, spread evenly so that rare classes are seen; the rest by area
_SMALLEST_PART = 0.2  # of a class: confidence that parts it more unevenly gains little


@dataclass(frozen=True)
class DrawName:
    """What a draw was made from. As text it is in every row, and no spreadsheet alters it."""

    points: int
    seed: int
    by_confidence: bool
    within: bool
    fingerprint: str
    version: int = _VERSION

    def __str__(self) -> str:
        options = ("c" if self.by_confidence else "") + ("w" if self.within else "")
        return f"v{self.version}-n{self.points}-s{self.seed}-{options}m{self.fingerprint}"

    @property
    def is_current(self) -> bool:
        return self.version == _VERSION

    @classmethod
    def parse(cls, text: str) -> "DrawName | None":
        if not (found := _NAME.fullmatch(text.lower())):
            return None
        version, points, seed, confidence, within, fingerprint = found.groups()
        return cls(
            int(points), int(seed), bool(confidence), bool(within), fingerprint, int(version)
        )


@dataclass(frozen=True)
class Stratum:
    """The cells of one class, or of several rare ones, within a range of confidence."""

    class_ids: tuple[int, ...]
    lowest_confidence: float
    highest_confidence: float
    cells: int
    points: int

    def holds(self, keys: np.ndarray) -> np.ndarray:
        ids, level = np.divmod(keys, LEVELS)
        low, high = (
            round(each * (LEVELS - 1)) for each in (self.lowest_confidence, self.highest_confidence)
        )
        return np.isin(ids, self.class_ids) & (low <= level) & (level <= high)


@dataclass(frozen=True, eq=False)
class Draw:
    """Check points in a random order, so that the first few are a random sample too.

    Attributes:
        cells: (points, 2) the row and column of each.
        stratum, mapped: (points,) the index of its stratum, and the mosaic's class there.
    """

    name: DrawName
    strata: list[Stratum]
    cells: np.ndarray
    stratum: np.ndarray
    mapped: np.ndarray


def draw_points(mosaic: ClassRaster, points: int, seed: int) -> Draw:
    """Every cell of a stratum has the same chance, and none is drawn twice."""
    most = min(MAX_POINTS, sum(int(levels.sum()) for levels in mosaic.totals.values()))
    if not _FEWEST_POINTS <= points <= most:
        raise InputError(
            f"{mosaic.path}: {points:,} points cannot be drawn. Draw {_FEWEST_POINTS} to {most:,}."
        )
    strata = _strata(mosaic.totals, points)
    # Each drawn cell's place among its stratum's cells, counted through the windows in turn.
    places = [_distinct(each.points, each.cells, f"{seed} {n}") for n, each in enumerate(strata)]
    found = []
    for window, (keys, cells) in mosaic.counts.items():
        values = None
        for n, stratum in enumerate(strata):
            own = stratum.holds(keys)
            count = cells[own].sum()
            if len(here := places[n][(places[n] >= 0) & (places[n] < count)]):
                values = mosaic.keys(window) if values is None else values
                chosen = np.flatnonzero(np.isin(values, keys[own], kind="table"))[here]
                for row, column in zip(*np.unravel_index(chosen, values.shape), strict=True):
                    cell = row + window.row_off, column + window.col_off
                    found.append((*cell, n, values[row, column] // LEVELS))
            places[n] -= count
    table = np.array(sorted(found, key=lambda row: _random(f"{seed} at {row[0]} {row[1]}")), int)
    name = DrawName(points, seed, mosaic.has_confidence, bool(mosaic.within), mosaic.fingerprint)
    return Draw(name, strata, table[:, :2], table[:, 2], table[:, 3])


def _strata(totals: dict[int, np.ndarray], points: int) -> list[Stratum]:
    by_area = sorted(totals, key=lambda class_id: -totals[class_id].sum())
    alone = max(1, points // _POINTS_A_CLASS) - 1
    groups: list[tuple[int, ...]] = [(class_id,) for class_id in sorted(by_area[:alone])]
    if rare := by_area[alone:]:
        groups.append(tuple(sorted(rare)))
    levels = [np.sum([totals[class_id] for class_id in group], axis=0) for group in groups]
    allotted = _allot([int(each.sum()) for each in levels], points)
    return [part for each in zip(groups, levels, allotted, strict=True) for part in _parts(*each)]


def _allot(cells: Sequence[int], points: int) -> list[int]:
    """After the even share, each point goes where it most lowers the overall variance."""
    even = max(_FEWEST_POINTS, int(_EVEN_SHARE * points / len(cells)))
    allotted = [min(even, each) for each in cells]

    def claim(n: int) -> tuple[float, int]:
        gain = cells[n] ** 2 / (allotted[n] * (allotted[n] + 1))
        return -gain if allotted[n] < cells[n] else 0, n

    claims = sorted(map(claim, range(len(cells))))
    for _ in range(points - sum(allotted)):
        allotted[n := claims[0][1]] += 1
        heapq.heapreplace(claims, claim(n))
    return allotted


def _parts(class_ids: tuple[int, ...], levels: np.ndarray, points: int) -> list[Stratum]:
    """A class's less and more confident halves, if it has the points for two strata."""
    cells = int(levels.sum())
    below = np.cumsum(levels)
    median = int(abs(below - cells / 2).argmin())
    halves = [int(below[median]), cells - int(below[median])]
    if points < 2 * _FEWEST_POINTS or min(halves) < _SMALLEST_PART * cells:
        return [Stratum(class_ids, 0.0, 1.0, cells, points)]
    fewer, more = _allot(halves, points)
    return [
        Stratum(class_ids, 0.0, median / (LEVELS - 1), halves[0], fewer),
        Stratum(class_ids, (median + 1) / (LEVELS - 1), 1.0, halves[1], more),
    ]


def _distinct(count: int, below: int, seed: str) -> np.ndarray:
    chosen: set[int] = set()
    for attempt in itertools.count():
        if len(chosen) == count:
            break
        chosen.add(_random(f"{seed} {attempt}") % below)
    return np.array(sorted(chosen))


def _random(text: str) -> int:
    """From a hash, since NumPy does not promise the same random numbers in its next version."""
    return int.from_bytes(hashlib.sha256(text.encode()).digest(), "big")
