"""`edgehsi assess`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

from edgehsi.cli import options
from edgehsi.cli.options import flag
from edgehsi.cli.output import Report, percent, table
from edgehsi.errors import InputError, require_that

if TYPE_CHECKING:
    from edgehsi.geo.assessment.assessing import Assessment, DrawSummary
    from edgehsi.geo.assessment.estimators import Estimate

_HECTARES_FROM_M2 = 1e5  # a smaller mosaic's areas are given in square metres


def command(
    mosaic: Annotated[
        Path, Argument(metavar="MOSAIC", help="What georef wrote, or a rectified cube's map.")
    ],
    points: Annotated[
        Path | None, Argument(metavar="[POINTS]", help="Check points, with the truth filled in.")
    ] = None,
    *,
    draw: Annotated[int | None, flag("N", "Draw so many check points, to --out.")] = None,
    out: Annotated[Path | None, flag("POINTS", "The .gpkg, .geojson or .csv to write.")] = None,
    seed: Annotated[int | None, flag("N", "Repeat a draw. Default: a new one each time.")] = None,
    within: Annotated[
        Path | None, flag("SHAPES", "Keep to the ground in these polygons. Give it both times.")
    ] = None,
    label_field: Annotated[
        str | None, flag("NAME", "The column with the true class. Default: truth.")
    ] = None,
    force: options.Force = False,
    as_json: options.Json = False,
) -> Report:
    """Draw check points, and from their truth estimate a mosaic's accuracy and areas.

    Examples:
      edgehsi assess mosaic.tif --draw 100 --out points.gpkg
      edgehsi assess mosaic.tif points.gpkg
    """
    from edgehsi.geo.assessment.assessing import assess, draw_check_points

    if points:
        require_that(
            draw is None and out is None and seed is None,
            "--draw, --out and --seed make new points. Give them, or POINTS, but not both.",
        )
        found = assess(mosaic, points, truth_field=label_field, within=within)
        return Report(found, _assessment_text(found))
    if draw is None or out is None:
        raise InputError("give --draw N --out POINTS to draw check points, or POINTS to assess.")
    drawn = draw_check_points(mosaic, draw, out, seed=seed, within=within, force=force)
    return Report(drawn, _draw_text(drawn, mosaic, within))


def _draw_text(drawn: "DrawSummary", mosaic: Path, within: Path | None) -> list[Any]:
    cells = sum(each.cells for each in drawn.strata)
    rows = (
        (
            ", ".join(f"{i} {drawn.classes[i]}" for i in each.class_ids),
            f"{each.lowest_confidence:.3f} to {each.highest_confidence:.3f}",
            percent(each.cells / cells),
            each.points,
        )
        for each in drawn.strata
    )
    again = f"edgehsi assess {mosaic} {drawn.out}" + (f" --within {within}" if within else "")
    return [
        table(("Class", "Confidence", "Cover", "Points"), rows, 2),
        f"\nWrote {drawn.points:,} points to {drawn.out}, with --seed {drawn.seed}.",
        "Under 'truth', fill in the name or id of the class that is at each. Move none.",
        f"Then run: {again}",
    ]


def _assessment_text(found: "Assessment") -> list[Any]:
    unit, metres = ("ha", 1e4) if found.area_m2 >= _HECTARES_FROM_M2 else ("m2", 1.0)
    rows = (
        (
            each.id or "",
            each.name,
            each.points,
            f"{each.mapped_area_m2 / metres:,.1f}",
            _with_interval(each.area_m2.times(1 / metres), ",.1f"),
            _with_interval(each.users_accuracy, ".0%"),
            _with_interval(each.producers_accuracy, ".0%"),
        )
        for each in found.per_class
    )
    areas = (f"Mapped, {unit}", f"Corrected, {unit}")
    text = [
        table(("Id", "Class", "Points", *areas, "User's accuracy", "Producer's"), rows, 2),
        f"\nOA {_with_interval(found.oa, '.1%')}, from {found.points:,} points on the "
        f"{found.area_m2 / metres:,.1f} {unit} that have a class. In brackets are 95% intervals.",
    ]
    if found.points_drawn is None:
        text.append("The points were NOT DRAWN AT RANDOM here, so these figures may be far off.")
    if found.oa_bounds:
        low, high = map(percent, found.oa_bounds)
        text.append(
            f"Only {found.points:,} of the {found.points_drawn:,} drawn points count. They are NOT "
            "A RANDOM SAMPLE unless the others were missed by chance. With those all wrong, OA "
            f"would be {low}; with all right, {high}."
        )
    if found.unchecked_share:
        text.append(
            f"Strata with {percent(found.unchecked_share)} of the ground have no point. The "
            "intervals allow for anything there."
        )
    return text


def _with_interval(value: "Estimate | None", style: str) -> str:
    if value is None:
        return "-"
    return f"{value.estimate:{style}} ({value.low:{style}} to {value.high:{style}})"
