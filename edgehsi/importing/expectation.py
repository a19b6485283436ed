"""`--expect`: comparing a stream with the map that the user's own code made, and saying why not."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import get_args

import numpy as np
from scipy import ndimage, optimize

from edgehsi.errors import InputError, listing
from edgehsi.evaluation.lines import StreamedLines
from edgehsi.formats.artefacts.manifest import Pad
from edgehsi.formats.classes import ClassInfo, class_ids, class_indices
from edgehsi.formats.cubes.cube import Cube, ReadOptions
from edgehsi.formats.labels.reading import read_labels
from edgehsi.importing.layouts import AxisOrder
from edgehsi.importing.outputs import OutputReading
from edgehsi.importing.proof import (
    LEAST_AGREEMENT,
    TIES,
    Agreement,
    agreement_of,
    answers_at,
    evenly,
    places_of,
)
from edgehsi.importing.reference import PatchReference
from edgehsi.radiometry.scene import Scene

log = logging.getLogger(__name__)

_EXPLAINED = 0.98  # a cause is named if it accounts for this share of the pixels
_MOST_BORDER_LOSS = 0.01  # of agreement; a large scene's border is too small to show in the whole
_TRIED_PIXELS = 100  # of those that differ, and as many that agree, on which a cause is tried
_TURNED: dict[AxisOrder, AxisOrder] = {
    "nchw": "ncwh",
    "ncwh": "nchw",
    "nhwc": "nwhc",
    "nwhc": "nhwc",
}


@dataclass(frozen=True)
class ExpectedMap:
    """The map that a user's own code made of the cube: (lines, samples) ids, or 0 for none."""

    path: Path
    ids: np.ndarray


def read_expected(
    path: Path, cube: Cube, reading: ReadOptions, classes: Sequence[ClassInfo]
) -> ExpectedMap:
    try:
        return ExpectedMap(path, read_labels(path, cube, reading, classes).ids)
    except InputError as error:
        cause = str(error).partition(". ")[0]
        raise InputError(
            f"{cause}. For --expect, save your model's class id at each pixel of the cube, as an "
            f"array of {cube.lines} lines by {cube.samples} samples."
        ) from None


class Expectation:
    """Holds a stream to the user's map. Pixels near a bad one are left out: we mask it."""

    def __init__(
        self,
        expected: ExpectedMap,
        streamed: Sequence[StreamedLines],
        scene: Scene,
        classes: Sequence[ClassInfo],
        reference: PatchReference,
        reading: OutputReading,
    ) -> None:
        self._expected = expected
        self._scene = scene
        self._classes = classes
        self._reference = reference
        self._reading = reading
        self._reach = reference.model.layout.patch // 2
        self._clear = np.concatenate([self._clear_places(each.rows) for each in streamed])
        self._clear_answer = answers_at(streamed, self._clear)
        self._places = self._clear[expected.ids[tuple(self._clear.T)] > 0]
        self._theirs = expected.ids[tuple(self._places.T)]
        answer = answers_at(streamed, self._places)
        self._ours = answer.labels
        self._agrees = answer.labels == class_indices(classes, self._theirs)
        self._agreement = agreement_of(answer, class_indices(classes, self._theirs))
        from_end = np.subtract(expected.ids.shape, 1) - self._places
        self._on_border = np.minimum(self._places, from_end).min(axis=1) < self._reach

    def _clear_places(self, rows: slice) -> np.ndarray:
        _, valid, inner = self._scene.read_around(rows.start, rows.stop, self._reach)
        is_clear = ndimage.minimum_filter(valid, 2 * self._reach + 1)[inner]
        return places_of(is_clear, rows)

    def check(self) -> Agreement:
        path = self._expected.path
        agrees = self._agrees
        if not len(agrees):
            raise InputError(
                f"{path}: has no class at any pixel that can be compared, away from the bad ones. "
                "Give your model's map of the whole cube."
            )
        border = agrees[self._on_border]
        inside = agrees[~self._on_border]
        usual = (inside.mean() if len(inside) else 1) - _MOST_BORDER_LOSS
        if self._agreement.is_close and np.count_nonzero(border) + 1 >= usual * len(border):
            if not self._agreement.is_exact:
                log.warning(
                    f"{path}: the stream differs from it at {self._agreement.ties:,} pixels where "
                    "two classes are as likely, so that rounding decides."
                )
            return self._agreement
        raise InputError(
            f"{path}: the stream agrees with it at {agrees.mean():.2%} of {len(agrees):,} pixels, "
            f"so no bundle was written. {next(self._causes())}"
        )

    def _causes(self) -> Iterator[str]:
        """The explanations that fit, likeliest first. The last always does."""
        if self._agreement.is_mostly_ties:
            yield TIES
        yield from self._other_classes()
        inside = self._agrees[~self._on_border]
        if self._on_border.any() and (not len(inside) or inside.mean() >= LEAST_AGREEMENT):
            for pad in get_args(Pad):
                if self._fits(replace(self._reference, pad=pad)):
                    yield f"Your code pads the border otherwise: add --pad {pad}."
            if len(inside):
                yield (
                    "It differs only at the border, and no --pad fits. Your code may pad before "
                    "its preprocessing, or skip the border: set those pixels of the map to 0."
                )
        yield from self._shifts()
        yield from self._other_inputs()
        yield (
            "The likely cause is the preprocessing: a PCA that was fitted again, other scaling, or "
            "other --dark, --white or --bad-bands. Give it as your code used it, in --projection. "
            "Check too that the map is this model's answer for this cube, not the true labels."
        )

    def _other_classes(self) -> Iterator[str]:
        ours = class_ids(self._classes)
        theirs = self._expected.ids[tuple(self._clear.T)]
        if (theirs == self._clear_answer.labels)[theirs > 0].mean() >= _EXPLAINED:
            yield (
                "Its classes are counted from 0, and in a map 0 means no class. Save your "
                f"predictions as the ids {listing(ours)}; with ids from 1, that is adding 1."
            )
        present, columns = np.unique(self._theirs, return_inverse=True)
        counts = np.zeros((len(ours), len(present)))
        np.add.at(counts, (self._ours, columns), 1)
        outputs, matched = optimize.linear_sum_assignment(counts, maximize=True)
        explained = counts[outputs, matched].sum() / len(columns)
        if explained >= max(_EXPLAINED, (1 + self._agrees.mean()) / 2) or (
            explained - self._agrees.mean() > 1 / 2
        ):
            pairs = zip(outputs, matched, strict=True)
            found = {output: present[column] for output, column in pairs if counts[output, column]}
            order = listing(found.get(output, "?") for output in range(len(ours)))
            yield (
                f"The classes are in another order: by that map, the model's outputs are the ids "
                f"{order}. List them so in --classes."
            )

    def _shifts(self) -> Iterator[str]:
        ids = self._expected.ids
        ours = class_ids(self._classes)[self._ours]
        moves = {(line, sample): "is shifted by a pixel" for line in (-1, 1) for sample in (-1, 1)}
        maps = [(np.roll(ids, move, (0, 1)), what) for move, what in moves.items()]
        maps += [(ids[::-1], "is upside down"), (ids[:, ::-1], "is mirrored")]
        maps += [(ids.T, "is transposed")] if ids.shape[0] == ids.shape[1] else []
        for changed, what in maps:
            theirs = changed[tuple(self._places.T)]
            compared = (theirs > 0) & ~self._on_border
            if compared.any() and (theirs == ours)[compared].mean() >= LEAST_AGREEMENT:
                yield (
                    f"The map {what}. Save it as (lines, samples), with each class at the pixel "
                    "that is patch // 2 from its patch's first line and sample."
                )

    def _other_inputs(self) -> Iterator[str]:
        reference = self._reference
        metadata = self._scene.cube.metadata
        layout = reference.model.layout
        turned = replace(layout, order=_TURNED[layout.order])
        if self._fits(replace(reference, model=replace(reference.model, layout=turned))):
            yield f"Your code swaps each patch's lines and samples: add --layout {turned.order}."
        scale = metadata.reflectance_scale
        unscaled = replace(reference, transform=lambda x: reference.transform(x * (scale or 1)))
        if scale and self._fits(unscaled):
            yield (
                "Your code uses the stored values, and edgehsi divides them by the header's "
                f"reflectance scale factor. Multiply the weight of --projection by {scale:g}."
            )

    def _fits(self, reference: PatchReference) -> bool:
        """Whether the model gives the user's map when it is run in that other way."""
        numbers = [evenly(np.flatnonzero(self._agrees == b), _TRIED_PIXELS) for b in (True, False)]
        tried = np.sort(np.concatenate(numbers))
        answer = self._reading.answer(reference.outputs(self._scene, self._places[tried]))
        agrees = answer.labels == class_indices(self._classes, self._theirs[tried])
        return all(
            agrees[np.isin(tried, each)].mean() >= _EXPLAINED for each in numbers if len(each)
        )
