"""What became of a draw's points in the field, and whether they are still a random sample."""

import logging
import math
from dataclasses import dataclass

import numpy as np

from edgehsi.errors import InputError, listing
from edgehsi.formats.earth import EQUATOR_METRES_A_DEGREE
from edgehsi.geo.assessment.class_raster import ClassRaster
from edgehsi.geo.assessment.points_file import CheckPoints
from edgehsi.geo.assessment.sampling import Draw, DrawName, Stratum, draw_points
from edgehsi.geo.geometry.projection import metres_between

log = logging.getLogger(__name__)

_SAME_PLACE_METRES = 0.1  # a GIS that keeps six decimals of a degree shifts a point this far


@dataclass(frozen=True)
class Departures:
    """The points that are not as they were drawn, each named as a user can find it.

    Attributes:
        moved, added, dropped: Against the draw.
        blank: With no truth.
        off_the_map: Of points that were not drawn: those where the mosaic has no class.
    """

    moved: tuple[str, ...] = ()
    added: tuple[str, ...] = ()
    dropped: tuple[str, ...] = ()
    blank: tuple[str, ...] = ()
    off_the_map: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class UsablePoints:
    """The points that count.

    Attributes:
        rows: (points,) the index of each in its file.
        stratum, mapped: (points,) the index of its stratum, and the mosaic's class there.
        draw: What they are part of. None if they were chosen in some other way.
    """

    strata: list[Stratum]
    rows: np.ndarray
    stratum: np.ndarray
    mapped: np.ndarray
    departures: Departures
    draw: Draw | None


def audit(points: CheckPoints, mosaic: ClassRaster) -> UsablePoints:
    """Draw the points again, and keep those that are where they were drawn and have a truth."""
    if not any(points.truth):
        raise InputError(
            f"{points.path}: no point has its truth. Fill in the class that is at each, by its "
            "name or id, and save the edits."
        )
    if (name := points.draw) is None:
        return _not_drawn(points, mosaic)
    if mosaic.has_confidence and not name.by_confidence:
        mosaic.leave_out_confidence()
    _check_mosaic(points, name, mosaic)
    draw = draw_points(mosaic, name.points, name.seed)
    at_place, moved, added = _match(points, draw, mosaic)
    if not at_place:
        raise InputError(
            f"{points.path}: no point is where it was drawn. Check the file's coordinate system, "
            "and that no column was sorted alone. For points that were moved on purpose, delete "
            "the column 'draw': they are then taken as not random."
        )
    answered = {drawn: row for drawn, row in at_place.items() if points.truth[row]}
    if not answered:
        raise InputError(f"{points.path}: only moved or added points have a truth. Fill in others.")
    departures = Departures(
        moved=tuple(points.names[row] for row in moved.values()),
        added=tuple(points.names[row] for row in added),
        dropped=tuple(f"point {n + 1}" for n in range(name.points) if n not in at_place | moved),
        blank=tuple(points.names[row] for row in at_place.values() if not points.truth[row]),
    )
    _warn(points, departures)
    drawn, rows = np.array(list(answered.items())).T
    return UsablePoints(
        draw.strata, rows, draw.stratum[drawn], draw.mapped[drawn], departures, draw
    )


def _check_mosaic(points: CheckPoints, name: DrawName, mosaic: ClassRaster) -> None:
    if not name.is_current:
        problem = "by another version of edgehsi. Assess them with that one"
    elif name.within != bool(mosaic.within):
        problem = (
            "with --within. Give the same" if name.within else "without --within. Leave it out"
        )
    elif name.by_confidence and not mosaic.has_confidence:
        problem = f"by confidence too. Put {mosaic.confidence_path.name} beside the mosaic"
    elif name.fingerprint != mosaic.fingerprint:
        problem = (
            f"for another mosaic than {mosaic.path}, or it{' or --within' if name.within else ''} "
            "has changed since. Give that mosaic, or draw new points. To use them all the same, "
            "as points that are not random, delete their column 'draw'"
        )
    else:
        return
    raise InputError(f"{points.path}: its points were drawn {problem}.")


def _match(
    points: CheckPoints, draw: Draw, mosaic: ClassRaster
) -> tuple[dict[int, int], dict[int, int], list[int]]:
    """The row of each drawn point that is in place, and of each that was moved; and other rows."""
    rounding = points.rounding * EQUATOR_METRES_A_DEGREE / math.sqrt(2)
    allowed = max(_SAME_PLACE_METRES, math.sqrt(mosaic.cell_area) / 2)
    if rounding > allowed:
        log.warning(
            f"{points.path}: its coordinates were rounded, by up to {rounding:,.2f} m. If the "
            "truth was taken at the rounded places, it may be that of other cells."
        )
    drawn, found = (
        np.column_stack([degrees[:, ::-1], np.zeros(len(degrees))])
        for degrees in (mosaic.degrees(draw.cells), points.degrees)
    )
    at_place = dict[int, int]()
    moved = dict[int, int]()
    added = list[int]()
    claims = []
    for row, number in enumerate(points.numbers):
        if points.draws[row] not in (None, draw.name):
            added.append(row)
            continue
        if number is None:  # its place alone says which it is
            number = int(np.nan_to_num(metres_between(drawn, found[row]), nan=np.inf).argmin()) + 1
        if 1 <= number <= len(drawn):
            apart = metres_between(drawn[number - 1], found[row])
            claims.append((not apart <= allowed + rounding, not points.truth[row], row, number - 1))
        else:
            added.append(row)
    for away, _, row, index in sorted(claims):
        first = at_place.get(index)
        if first is not None and not away and points.truth[row] not in ("", points.truth[first]):
            raise InputError(
                f"{points.path}: has point {index + 1} twice, as '{points.truth[first]}' and as "
                f"'{points.truth[row]}'. Keep one."
            )
        if first is not None or index in moved or (away and points.numbers[row] is None):
            added.append(row)
        else:
            (moved if away else at_place)[index] = row
    return at_place, moved, sorted(added)


def _not_drawn(points: CheckPoints, mosaic: ClassRaster) -> UsablePoints:
    """The user's own points, with each class of the map as a stratum."""
    mapped = mosaic.classes_at(mosaic.cells_at(points.degrees))
    answered = np.array(list(map(bool, points.truth)))
    names = np.array(points.names, object)
    if not len(rows := np.flatnonzero(answered & (mapped > 0))):
        raise InputError(
            f"{points.path}: no point with a truth lies where {mosaic.path} has a class. Check "
            "that they are of this flight, and their coordinate system."
        )
    log.warning(
        f"{points.path}: its points were not drawn at random by `edgehsi assess --draw`, or have "
        "lost their column 'draw'. Points that a person chose lie in large, clear fields, and "
        "flatter a map. Unless they are random within each class, the intervals do not hold."
    )
    departures = Departures(
        blank=tuple(names[~answered]), off_the_map=tuple(names[answered & (mapped == 0)])
    )
    _warn(points, departures)
    strata = [
        Stratum((class_id,), 0.0, 1.0, int(levels.sum()), int(np.sum(mapped[rows] == class_id)))
        for class_id, levels in mosaic.totals.items()
    ]
    stratum = np.searchsorted(list(mosaic.totals), mapped[rows])
    return UsablePoints(strata, rows, stratum, mapped[rows], departures, None)


def _warn(points: CheckPoints, departures: Departures) -> None:
    for names, what in (
        (departures.moved, "leaving out what was moved, and so is no longer random"),
        (departures.added, "leaving out what was added, and not drawn at random with the others"),
        (departures.dropped, "drawn, but dropped from the file"),
        (departures.blank, "leaving out what has a blank truth"),
        (departures.off_the_map, "leaving out what lies where the mosaic has no class"),
    ):
        if names:
            log.warning(f"{points.path}: {what}: {listing(names)}.")
