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
from edgehsi.training.flights import SplitFlight

MOST_PIXELS = 100_000  # bounds the time and memory of training

_TILE_SIDE = 160  # pixels; bounds the memory of one tile


@dataclass(frozen=True)
class TrainingPixels:
    """One scene's pixels to train on. `targets` and `folds` follow `where` in row-major order.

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
    flights: Sequence[SplitFlight], classes: Sequence[ClassInfo], spatial: bool, seed: int
) -> list[TrainingPixels]:
    """The training pixels. Folds are whole patches of ground if `spatial`, else random."""
    rng = np.random.default_rng(seed)
    sides = [flight.training_side for flight in flights]
    masks = [np.zeros(side.shape, bool) for side in sides]
    for c in classes:  # class by class, so that a rare one keeps all its pixels
        kept = thinned([side == c.id for side in sides], rng, MOST_PIXELS // len(classes))
        masks = [mask | more for mask, more in zip(masks, kept, strict=True)]
    one_hot = np.eye(len(classes), dtype=np.float32)
    folds = splits.folds(sides, spatial, rng)
    sources = []
    for flight, side, mask, fold in zip(flights, sides, masks, folds, strict=True):
        targets = one_hot[class_indices(classes, side[mask])]
        sources.append(TrainingPixels(flight.scene, mask, side > 0, targets, fold[:, mask].T))
    return sources


@dataclass(frozen=True)
class PixelGroup:
    """The positions of some training pixels that lie close enough to be read as one tile."""

    source: TrainingPixels
    strip: int  # which strip of the source's lines holds them
    lines: np.ndarray
    samples: np.ndarray
    numbers: np.ndarray  # (pixels,) rows of the source's `targets` and `folds`

    def area(self, reach: int) -> int:
        return int((np.ptp(self.lines) + 1 + 2 * reach) * (np.ptp(self.samples) + 1 + 2 * reach))


@dataclass(frozen=True)
class TrainingTile:
    """A piece of a scene in memory: a group of training pixels, with their surroundings.

    Attributes:
        values: (lines, bands, samples), in the model's units.
        valid: (lines, samples) bool.
        free: (lines, samples) bool: good pixels that have no label.
        at: (2, pixels) the line and sample of each of the training pixels, within the tile.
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


def groups(sources: Sequence[TrainingPixels], reach: int) -> list[PixelGroup]:
    """All the training pixels, in groups that lie close together."""
    found = []
    for source in sources:
        cube = source.scene.cube
        (lines, samples) = np.nonzero(source.where)
        height = int(np.clip(2**23 // (cube.samples * cube.bands), 2 * reach + 1, _TILE_SIDE))
        cells = lines // height * cube.samples + samples // _TILE_SIDE
        order = np.argsort(cells, kind="stable")
        for numbers in np.split(order, np.flatnonzero(np.diff(cells[order])) + 1):
            if len(numbers):
                strip = int(lines[numbers[0]] // height)
                found.append(PixelGroup(source, strip, lines[numbers], samples[numbers], numbers))
    return found


def affordable(
    every: Sequence[PixelGroup], reach: int, most_area: int, seed: int
) -> list[PixelGroup]:
    """Groups up to about that area, taken in turn from each class in each fold."""
    queues: dict[tuple[int, int], list[int]] = {}
    for n in np.random.default_rng(seed).permutation(len(every)):
        source = every[n].source
        numbers = every[n].numbers
        classes = source.targets[numbers].argmax(1)
        for kind in set(zip(classes, source.folds[numbers, 0], strict=True)):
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


def at_most(some: Sequence[PixelGroup], most: int, seed: int) -> list[PixelGroup]:
    """The groups; if they hold over `most` pixels, with the commoner classes thinned at random."""
    classes = [group.source.targets[group.numbers].argmax(1) for group in some]
    counts = np.bincount(np.concatenate(classes))
    if counts.sum() <= most:
        return list(some)
    shares = most / np.count_nonzero(counts) / counts.clip(1)
    rng = np.random.default_rng(seed)
    fewer = []
    for group, own in zip(some, classes, strict=True):
        if (kept := rng.random(len(own)) < shares[own]).any():
            places = group.lines[kept], group.samples[kept], group.numbers[kept]
            fewer.append(PixelGroup(group.source, group.strip, *places))
    return fewer


def tiles(some: Sequence[PixelGroup], reach: int) -> Iterator[TrainingTile]:
    """Read a tile for each group, one strip of lines at a time."""
    for _, members in groupby(some, lambda group: (id(group.source), group.strip)):
        row = list(members)
        top = max(0, min(group.lines.min() for group in row) - reach)
        values, valid = row[0].source.scene.read(top, max(g.lines.max() for g in row) + reach + 1)
        for group in row:
            corner = np.maximum(0, [group.lines.min() - reach, group.samples.min() - reach])
            rows = slice(corner[0] - top, group.lines.max() + reach + 1 - top)
            columns = slice(corner[1], group.samples.max() + reach + 1)
            good = valid[rows, columns]
            source = group.source
            arrays = (
                values[rows, :, columns],
                good,
                good & ~source.labelled[top:][rows, columns],
                np.stack([group.lines, group.samples]) - corner[:, None],
                source.targets[group.numbers],
                source.folds[group.numbers],
            )
            yield TrainingTile(*map(torch.tensor, arrays))
