"""The pixels that linenet learns from, their folds, and the tiles of the scene around them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import torch
from torch import Tensor

from edgehsi.formats.classes import ClassInfo, class_indices
from edgehsi.radiometry.scene import Scene
from edgehsi.training import splits
from edgehsi.training.flights import Flight

MOST_PIXELS = 100_000

_TILE_SIDE = 160


@dataclass(frozen=True)
class Lesson:
    """Pixels of one scene. `targets` and `folds` are in the row-major order of `where`.

    Attributes:
        where: (lines, samples) bool.
        labelled: (lines, samples) bool: `where`, and labels that were thinned away.
        targets: (pixels, classes) probabilities.
        folds: (pixels, divisions) the fold that holds each out, in each cross-validation.
    """

    scene: Scene
    where: np.ndarray
    labelled: np.ndarray
    targets: np.ndarray
    folds: np.ndarray


def thinned(masks: Sequence[np.ndarray], rng: np.random.Generator, most: int) -> list[np.ndarray]:
    """The masks, with pixels dropped at random until about `most` are left."""
    share = most / max(1, sum(map(np.count_nonzero, masks)))
    kept = [mask.copy() for mask in masks]
    for mask in kept:
        mask[mask] = rng.random(np.count_nonzero(mask)) < share
    return kept


def from_labels(
    flights: Sequence[Flight], classes: Sequence[ClassInfo], spatial: bool, seed: int
) -> list[Lesson]:
    """The training sides. Folds are whole patches of ground if `spatial`, else random pixels."""
    rng, sides = np.random.default_rng(seed), [flight.training_side for flight in flights]
    masks = [np.zeros(side.shape, bool) for side in sides]
    for c in classes:  # class by class, so that a rare one keeps all its pixels
        kept = thinned([side == c.id for side in sides], rng, MOST_PIXELS // len(classes))
        masks = [mask | more for mask, more in zip(masks, kept, strict=True)]
    one_hot, folds = np.eye(len(classes), dtype=np.float32), splits.folds(sides, spatial, rng)
    return [
        Lesson(
            f.scene, mask, side > 0, one_hot[class_indices(classes, side[mask])], fold[:, mask].T
        )
        for f, side, mask, fold in zip(flights, sides, masks, folds, strict=True)
    ]


@dataclass(frozen=True)
class Box:
    """Where some of a lesson's pixels lie: (pixels,) lines and samples, and their numbers in it."""

    lesson: Lesson
    strip: tuple[int, int]
    lines: np.ndarray
    samples: np.ndarray
    numbers: np.ndarray

    def area(self, reach: int) -> int:
        return int((np.ptp(self.lines) + 1 + 2 * reach) * (np.ptp(self.samples) + 1 + 2 * reach))


@dataclass(frozen=True)
class Tile:
    """A box's pixels, with their surroundings.

    Attributes:
        values: (lines, bands, samples), in the model's units.
        valid: (lines, samples) bool.
        free: (lines, samples) bool: good pixels that have no label.
        at: (2, pixels) the line and sample of each of the box's pixels, within the tile.
    """

    values: Tensor
    valid: Tensor
    free: Tensor
    at: Tensor
    targets: Tensor
    folds: Tensor

    def inside(self, places: Tensor) -> tuple[Tensor, Tensor]:
        """(2, ...) places, moved to the nearest within the tile, as an index."""
        lines, samples = self.valid.shape
        return places[0].clamp(0, lines - 1), places[1].clamp(0, samples - 1)


def boxes(lessons: Sequence[Lesson], reach: int) -> list[Box]:
    """Every pixel of the lessons, in groups that lie close together."""
    found = []
    for lesson in lessons:
        cube, (lines, samples) = lesson.scene.cube, np.nonzero(lesson.where)
        height = int(np.clip(2**23 // (cube.samples * cube.bands), 2 * reach + 1, _TILE_SIDE))
        cells = lines // height * cube.samples + samples // _TILE_SIDE
        order = np.argsort(cells, kind="stable")
        for numbers in np.split(order, np.flatnonzero(np.diff(cells[order])) + 1):
            if len(numbers):
                top = lines[numbers[0]] // height * height
                strip = (int(top), int(top + height))
                found.append(Box(lesson, strip, lines[numbers], samples[numbers], numbers))
    return found


def affordable(every: Sequence[Box], reach: int, most_area: int, seed: int) -> list[Box]:
    """Boxes up to about that area, taken in turn from each class in each fold."""
    queues: dict[tuple[int, int], list[int]] = {}
    for n in np.random.default_rng(seed).permutation(len(every)):
        lesson, numbers = every[n].lesson, every[n].numbers
        for kind in set(
            zip(lesson.targets[numbers].argmax(1), lesson.folds[numbers, 0], strict=True)
        ):
            queues.setdefault(kind, []).append(n)
    taken: set[int] = set()
    area = turn = 0
    while area < most_area and len(taken) < len(every):
        turn += 1
        for queue in queues.values():
            untaken = [n for n in queue if n not in taken]
            if untaken and len(queue) - len(untaken) < turn:
                taken.add(untaken[0])
                area += every[untaken[0]].area(reach)
    return [every[n] for n in sorted(taken)]


def tiles(some: Sequence[Box], reach: int) -> Iterator[Tile]:
    """Read the boxes, one strip of lines at a time."""
    for _, group in groupby(some, lambda box: (id(box.lesson), box.strip)):
        row = list(group)
        top = max(0, min(box.lines.min() for box in row) - reach)
        values, valid = row[0].lesson.scene.read(top, max(b.lines.max() for b in row) + reach + 1)
        for box in row:
            corner = np.maximum(0, [box.lines.min() - reach, box.samples.min() - reach])
            rows = slice(corner[0] - top, box.lines.max() + reach + 1 - top)
            columns = slice(corner[1], box.samples.max() + reach + 1)
            good, lesson = valid[rows, columns], box.lesson
            arrays = (
                values[rows, :, columns],
                good,
                good & ~lesson.labelled[top:][rows, columns],
                np.stack([box.lines, box.samples]) - corner[:, None],
                lesson.targets[box.numbers],
                lesson.folds[box.numbers],
            )
            yield Tile(*map(torch.tensor, arrays))
