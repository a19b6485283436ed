"""`assess`: drawing check points, and from their truth the accuracy and the corrected areas."""

import logging
import re
import secrets
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path

import numpy as np

from edgehsi.errors import InputError, listing, require_that, shortened
from edgehsi.files.safe_writing import protect_inputs, refuse_overwrite
from edgehsi.formats.labels.naming import name_key
from edgehsi.geo.assessment.audit import Departures, UsablePoints, audit
from edgehsi.geo.assessment.class_raster import ClassRaster
from edgehsi.geo.assessment.estimators import Estimate, StratifiedSample, producers_accuracy
from edgehsi.geo.assessment.points_file import SUFFIXES, read_points, whole_number, write_points
from edgehsi.geo.assessment.sampling import Stratum, draw_points
from edgehsi.results import MERGED

log = logging.getLogger(__name__)

_SEEDS = 10**9  # a draw's name has room for these


@dataclass(frozen=True)
class DrawSummary:
    """The result of `assess --draw`. `classes` are the names that the truth may be, by id."""

    out: Path
    points: int
    seed: int
    area_m2: float
    strata: list[Stratum]
    classes: dict[int, str]


@dataclass(frozen=True)
class ClassAssessment:
    """One class's area and accuracy. One that was found and is not the map's has no id.

    Attributes:
        points: Those where the map has it.
        area_m2: Its true area, corrected for the map's errors.
        users_accuracy: The share that is right of the ground where the map has it.
        producers_accuracy: The share that the map found of the ground where it truly is.
    """

    id: int | None
    name: str
    points: int
    mapped_area_m2: float
    area_m2: Estimate
    users_accuracy: Estimate | None
    producers_accuracy: Estimate | None


@dataclass(frozen=True)
class Assessment:
    """The result of `assess`. It is of the ground that has a class, which is `area_m2`.

    Attributes:
        random: Whether the points are a whole draw, each with its truth, and no others.
        oa_bounds: The overall accuracy if every drawn point with no usable truth were wrong, and
            if every one were right. None if there are none.
        unchecked_share: Of the ground, in strata where no point has a truth.
        confusion: Points, with a row for each true class and a column for each mapped one, both
            in the order of `per_class`.
    """

    oa: Estimate
    random: bool
    points: int
    points_drawn: int | None
    oa_bounds: tuple[float, float] | None
    area_m2: float
    unchecked_share: float
    per_class: list[ClassAssessment]
    confusion: list[list[int]]
    departures: Departures = field(metadata=MERGED)


def draw_check_points(
    path: Path, count: int, out: Path, *, seed: int | None, within: Path | None, force: bool
) -> DrawSummary:
    """Write a stratified random sample of a mosaic's cells, with an empty column for the truth."""
    require_that(seed is None or 0 <= seed < _SEEDS, f"--seed must be 0 to {_SEEDS - 1}.")
    if out.suffix.lower() not in SUFFIXES or out.is_dir():
        raise InputError(f"{out}: not a kind that is written. Use .gpkg, .geojson or .csv")
    protect_inputs(out, filter(None, (path, within)))
    refuse_overwrite(out, force)
    with ExitStack() as stack:
        mosaic = ClassRaster(path, within, stack)
        if not mosaic.has_confidence:
            log.info(
                f"{path}: has no {mosaic.confidence_path.name}, so the strata are its classes."
            )
        draw = draw_points(mosaic, count, secrets.randbelow(_SEEDS) if seed is None else seed)
        write_points(out, draw, mosaic)
    area = mosaic.cell_area * sum(each.cells for each in draw.strata)
    return DrawSummary(out, count, draw.name.seed, area, draw.strata, _class_names(mosaic))


def assess(
    path: Path, points_path: Path, *, truth_field: str | None = None, within: Path | None = None
) -> Assessment:
    """The accuracy of a mosaic and the true area of each class, from checked points."""
    with ExitStack() as stack:
        mosaic = ClassRaster(path, within, stack)
        points = read_points(points_path, mosaic, truth_field)
        usable = audit(points, mosaic)
    names = _class_names(mosaic)
    truth, others = _true_classes(points_path, [points.truth[row] for row in usable.rows], names)
    areas = mosaic.cell_area * np.array([each.cells for each in usable.strata])
    sample = StratifiedSample(areas, usable.stratum)
    right = truth == usable.mapped
    names = {i: name for i, name in (names | others).items() if i in mosaic.totals or i in truth}
    index = {class_id: n for n, class_id in enumerate(names)}
    confusion = np.zeros((len(names), len(names)), int)
    np.add.at(confusion, ([index[i] for i in truth], [index[i] for i in usable.mapped]), 1)
    return Assessment(
        oa=sample.share(right),
        random=usable.draw is not None and usable.departures == Departures(),
        points=len(truth),
        points_drawn=usable.draw.name.points if usable.draw else None,
        oa_bounds=_bounds(usable, sample, right),
        area_m2=areas.sum().item(),
        unchecked_share=(areas[sample.points == 0].sum() / areas.sum()).item(),
        per_class=[_of_class(i, name, truth, usable, sample, mosaic) for i, name in names.items()],
        confusion=confusion.tolist(),
        departures=usable.departures,
    )


def _class_names(mosaic: ClassRaster) -> dict[int, str]:
    return {i: mosaic.name(i) for i in sorted({*mosaic.names, *mosaic.totals})}


def _true_classes(
    path: Path, answers: Sequence[str], names: dict[int, str]
) -> tuple[np.ndarray, dict[int, str]]:
    """Each answer's class id; and the classes that the map lacks, under negative ids."""

    def loosely(name: str) -> str:
        return re.sub(r"[\s_-]+", "", name_key(name))

    spellings = {loosely(text): i for i, name in names.items() for text in (f"{i} {name}", name)}
    exact = {name_key(name): i for i, name in names.items()}
    ids = []
    others = dict[int, str]()
    for answer in answers:
        number = whole_number(answer)
        found = exact.get(name_key(answer)) or (number if number in names else None)
        if not (found := found or spellings.get(loosely(answer))):
            found = spellings[loosely(answer)] = -len(others) - 1
            others[found] = shortened(answer, 60)
        ids.append(found)
    if min(ids) < 0:
        described = []
        for other, answer in others.items():
            near = get_close_matches(answer, names.values(), n=1, cutoff=0.8)
            hint = f" (is it '{near[0]}'?)" if near else ""
            described.append(f"'{answer}' at {ids.count(other)}{hint}")
        if max(ids) < 0:
            raise InputError(
                f"{path}: no truth is a class of the map: it has {listing(others.values())}. Write "
                f"the map's ids or names: {listing(names.values())}."
            )
        log.warning(
            f"{path}: the map has no such class, so these points count as its errors: "
            f"{listing(described)}. Correct any that is misspelt."
        )
    return np.array(ids), others


def _bounds(
    usable: UsablePoints, sample: StratifiedSample, right: np.ndarray
) -> tuple[float, float] | None:
    drawn = np.array([each.points for each in usable.strata])
    if not usable.draw or not (missing := drawn - sample.points).any():
        return None
    a_point = sample.areas / sample.areas.sum() / drawn
    lowest = float(a_point[sample.stratum] @ right)
    return lowest, min(1.0, lowest + float(a_point @ missing))


def _of_class(
    class_id: int,
    name: str,
    truth: np.ndarray,
    usable: UsablePoints,
    sample: StratifiedSample,
    mosaic: ClassRaster,
) -> ClassAssessment:
    true = truth == class_id
    mapped = usable.mapped == class_id
    own = np.array([each.class_ids == (class_id,) for each in usable.strata])
    total = sample.areas.sum().item()
    checked = sample.points > 0
    mapped_area = mosaic.cell_area * np.sum(mosaic.totals.get(class_id, 0)).item()
    found = Estimate(0, 0, 0)
    missed = Estimate(0, 0, 0)
    holding = np.array([class_id in each.class_ids for each in usable.strata])
    if (holding & checked).any():
        found = sample.share(true & mapped, holding).times(sample.areas[holding].sum().item())
    if (~own & checked).any():
        missed = sample.share(true & ~mapped, ~own).times(sample.areas[~own].sum().item())
    return ClassAssessment(
        id=class_id if class_id > 0 else None,
        name=name,
        points=int(mapped.sum()),
        mapped_area_m2=mapped_area,
        area_m2=sample.share(true, otherwise=own).times(total),
        users_accuracy=sample.share(true, own) if (own & checked).any() else None,
        producers_accuracy=producers_accuracy(found, missed) if (holding & checked).any() else None,
    )
