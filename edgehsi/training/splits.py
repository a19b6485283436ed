"""Dividing labelled pixels between training, validation and test.

Every function takes `ids`, (lines, samples) class ids with 0 for none, and gives boolean maps.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

FOLDS = 3  # few, since each design is trained once for each fold

_BLOCKS_A_SIDE = 8  # small enough to put most classes on both sides, yet little is lost to gaps
_CELLS_A_BLOCK = 6  # along a side; the search counts labels by cell, which is faster than by pixel
_STARTS = 8  # directions from which the search starts, to escape a poor local best
_MOVES = 250  # from each start: a few tries for each block
_ENOUGH_PIXELS = 20  # of a class on one side; more earns nothing, so that rare classes count
_STRIP_LINES = 16  # in one strip of a fold: thin, so that each fold covers all the scene
_LONG_FIELD = 21  # pixels; the parts of a shorter field would be smoothed into one another


def near(mask: np.ndarray, reach: int) -> np.ndarray:
    """The pixels whose window of that reach holds a pixel of the mask."""
    return ndimage.maximum_filter(mask, 2 * reach + 1, mode="constant")


def random_share(
    ids: np.ndarray, fraction: float, rng: np.random.Generator, fewest: int = 1
) -> np.ndarray:
    """That share of each class's pixels, and `fewest` if that leaves as many: the papers' way."""
    chosen = np.zeros(ids.shape, bool)
    for class_id in np.unique(ids[ids > 0]):
        pixels = np.flatnonzero(ids == class_id)
        count = max(1, min(fewest, len(pixels) // 2), round(fraction * len(pixels)))
        chosen.flat[rng.choice(pixels, count, replace=False)] = True
    return chosen


def field_starts(ids: np.ndarray, fraction: float, axis: int, reverse: bool = False) -> np.ndarray:
    """The first share, along an axis, of every field: every connected patch of one class."""
    chosen = np.zeros(ids.shape, bool)
    for class_id in np.unique(ids[ids > 0]):
        fields, _ = ndimage.label(ids == class_id)
        for number, box in enumerate(ndimage.find_objects(fields), 1):
            inside = fields[box] == number
            position = np.nonzero(inside)[axis] * (-1 if reverse else 1)
            chosen[box][inside] = position <= np.quantile(position, fraction)
    return chosen


def validation_share(
    ids: np.ndarray, fraction: float, spatial: bool, rng: np.random.Generator
) -> np.ndarray:
    """Pixels to set aside. The ends of the fields if `spatial`, unless the labels are scattered."""
    if not fraction:
        return np.zeros(ids.shape, bool)
    if spatial:
        ends = (ids > 0) & ~field_starts(ids, 1 - fraction, int(rng.integers(2)))
        if ends.sum() >= 0.3 * fraction * np.count_nonzero(ids):
            return ends
    return (ids > 0) & ~random_share(ids, 1 - fraction, rng)


def strip_folds(where: np.ndarray) -> np.ndarray:
    """(pixels, 1) folds for a model's own predictions: strips of lines are held out in turn."""
    lines = np.unique(np.nonzero(where)[0], return_inverse=True)[1]
    height = int(np.clip(np.count_nonzero(where.any(axis=1)) // FOLDS, 1, _STRIP_LINES))
    return lines[:, None] // height % FOLDS


def folds(maps: Sequence[np.ndarray], spatial: bool, rng: np.random.Generator) -> list[np.ndarray]:
    """For the ids of each flight, (2, lines, samples): the fold that holds each pixel out, twice.

    A flight meets new fields, and new parts of known ones, so there is a division for each. Each
    class is lined up, by flight and then along an axis, and cut into equal parts at the ends of its
    fields where it has several. The second division takes the other axis, and cuts up every field
    that is long enough. Unless `spatial`, both are random.
    """
    result = [np.zeros((2, *ids.shape), np.int8) for ids in maps]
    for class_id in np.unique(np.concatenate([np.unique(ids[ids > 0]) for ids in maps])):
        rows = np.concatenate([_by_field(n, ids == class_id) for n, ids in enumerate(maps)])
        flight = rows[:, 0]
        places = rows[:, 2:]
        field = np.unique(rows[:, :2], axis=0, return_inverse=True)[1].ravel()
        if spatial:
            axis = places.std(axis=0).argmax()
            first, second = (_whole_fields(flight, field, places[:, a]) for a in (axis, 1 - axis))
            for large in np.flatnonzero(np.bincount(field) >= _LONG_FIELD):
                if (extent := np.ptp(places[field == large], axis=0) + 1).max() >= _LONG_FIELD:
                    second[field == large] = _equal_parts(places[field == large, extent.argmax()])
        else:
            first, second = (_equal_parts(rng.random(len(rows))) for _ in range(2))
        for n, each in enumerate(result):
            lines, samples = places[flight == n].T
            each[:, lines, samples] = first[flight == n], second[flight == n]
    return result


def _by_field(flight: int, mask: np.ndarray) -> np.ndarray:
    """A row of flight, field, line and sample for each pixel."""
    field = ndimage.label(mask, np.ones((3, 3)))[0][mask]
    return np.column_stack([np.full(len(field), flight), field, np.argwhere(mask)])


def _equal_parts(position: np.ndarray) -> np.ndarray:
    return position.argsort(kind="stable").argsort() * FOLDS // len(position)


def _whole_fields(flight: np.ndarray, field: np.ndarray, along: np.ndarray) -> np.ndarray:
    centre = np.bincount(field, along) / np.bincount(field)
    order = np.lexsort((along, field, centre[field], flight))
    cuts = np.arange(1, FOLDS) * len(order) / FOLDS
    if (ends := np.flatnonzero(np.diff(field[order])) + 1).size:
        nearest = ends[abs(ends - cuts[:, None]).argmin(axis=1)]
        cuts = np.where(abs(nearest - cuts) < len(order) / FOLDS / 2, nearest, cuts)
    return np.searchsorted(cuts, order.argsort(), "right")


def block_split(
    ids: np.ndarray, fraction: float, reach: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Training blocks, and the test pixels further than `reach` from any training pixel.

    The blocks are found by hill climbing, on counts of labels alone. In order, it wants every
    class trained on, every class tested, the asked fraction, and little ground lost to the gap.
    A class that the blocks miss is given to training whole.
    """
    box = ndimage.find_objects((ids > 0).astype(np.uint8))[0]
    counts, cell = _cell_counts(ids[box])
    totals = counts.sum(axis=(0, 1))
    enough = np.minimum(_ENOUGH_PIXELS, totals / 4)
    labelled = counts.any(axis=2)
    block = max(1, round(math.sqrt(labelled.size) / _BLOCKS_A_SIDE))
    rows, columns = np.indices(labelled.shape) // block
    numbers = rows * (columns.max() + 1) + columns

    def score(chosen: np.ndarray) -> float:
        train = chosen[numbers] & labelled
        trained = counts[train].sum(0)
        tested = counts[~near(train, -(-reach // cell))].sum(0)
        return (
            3 * np.minimum(trained / np.maximum(enough, fraction * totals / 2), 1).mean()
            + np.minimum(tested / enough, 1).mean()
            - 2 * abs(trained.sum() / totals.sum() - fraction)
            + tested.sum() / totals.sum()
        )

    occupied = np.unique(numbers[labelled])
    best = (-np.inf, np.zeros(0, bool))
    for angle in (np.arange(_STARTS) + rng.random()) * 2 * np.pi / _STARTS:
        height = rows * np.cos(angle) + columns * np.sin(angle)
        chosen = np.zeros(numbers.max() + 1, bool)
        chosen[numbers[height <= np.quantile(height[labelled], fraction)]] = True
        value = score(chosen)
        for _ in range(_MOVES):
            trial = chosen.copy()
            trial[rng.choice(occupied, rng.integers(1, 3))] ^= True
            if (trial_value := score(trial)) > value:
                chosen = trial
                value = trial_value
        best = max(best, (value, chosen), key=lambda pair: pair[0])

    train = np.zeros(ids.shape, bool)
    height, width = train[box].shape
    train[box] = best[1][numbers].repeat(cell, 0).repeat(cell, 1)[:height, :width]
    train = (ids > 0) & (train | ~np.isin(ids, ids[train]))
    return train, (ids > 0) & ~near(train, reach)


def _cell_counts(ids: np.ndarray) -> tuple[np.ndarray, int]:
    """(rows, columns, classes) label counts on a coarse grid, and the side of a cell."""
    cell = max(1, round(math.sqrt(ids.size) / (_BLOCKS_A_SIDE * _CELLS_A_BLOCK)))
    lines, samples = np.nonzero(ids)
    classes, index = np.unique(ids[lines, samples], return_inverse=True)
    counts = np.zeros((*(-(-size // cell) for size in ids.shape), len(classes)), np.int64)
    np.add.at(counts, (lines // cell, samples // cell, index), 1)
    return counts, cell
