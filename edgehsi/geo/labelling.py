"""`label`: from shapes that were surveyed on the ground to labels on a flight's raw lines."""

import logging
import math
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import shapely

from edgehsi.errors import InputError, listing, require_that
from edgehsi.files.safe_writing import protect_inputs, refuse_overwrite
from edgehsi.formats.classes import MAX_CLASS_ID, ClassInfo, class_ids
from edgehsi.formats.cubes.cube import Cube, ReadOptions
from edgehsi.formats.cubes.opening import open_cube, open_raster
from edgehsi.formats.labels.naming import FileLabels, match_classes
from edgehsi.formats.labels.rasterising import number_shapes
from edgehsi.formats.labels.reading import read_shapes
from edgehsi.formats.labels.shapes import LabelledShapes
from edgehsi.formats.outputs.flight_record import flight_record_of, read_flight_record
from edgehsi.formats.outputs.growing_raster import GrowingRaster, class_fields
from edgehsi.formats.outputs.label_picture import write_label_picture
from edgehsi.geo.footprints import pixels_under
from edgehsi.geo.geometry.projection import MapProjection, utm_zone
from edgehsi.geo.line_maps import grid_of_lines, is_cube
from edgehsi.geo.recordings import Recording
from edgehsi.geo.rectified import refuse_navigation
from edgehsi.geo.settings import GivenSettings
from edgehsi.geo.surveyed import in_system
from edgehsi.geo.swath import REASONS, Swath, trace_swaths

log = logging.getLogger(__name__)

_STRIP_PIXELS = 2**22  # bounds the memory
_CIRCLE_SIDES = 128  # so that a disc's area is right to a thousandth


@dataclass(frozen=True)
class Tolerances:
    """Metres by which shapes grow or shrink.

    Attributes:
        radius: Around a point, and to each side of a line.
        margin: Taken off a polygon's edges, for the error of the poses.
    """

    radius: float = 0.0
    margin: float = 0.0

    def __post_init__(self) -> None:
        for name, metres in vars(self).items():
            require_that(0 <= metres < math.inf, f"--{name} must be 0 or more metres.")


@dataclass(frozen=True)
class LabelledClass:
    """How much of a flight one class has."""

    id: int
    name: str
    shapes: int
    pixels: int


@dataclass(frozen=True)
class LabelSummary:
    """The result of `label`. `shapes_seen_twice` were flown over in more than one pass."""

    labels: Path
    picture: Path
    line_log: Path | None
    classes: list[LabelledClass]
    pixels: int
    contested_pixels: int
    shapes: int
    shapes_placed: int
    shapes_seen_twice: int
    lines_in: int
    lines_placed: int
    lines_left_out: dict[str, int]


def label_lines(
    cube_path: Path,
    path: Path,
    out: Path,
    given: GivenSettings,
    tolerances: Tolerances,
    reading: ReadOptions,
    *,
    line_log: Path | None = None,
    force: bool = False,
) -> LabelSummary:
    """Write an ENVI class map of the cube's size from the shapes in `path`, and its picture."""
    cube = open_raster(cube_path, reading)
    if grid_of_lines(cube, flight_record_of(cube), None) and not _is_older_recording(cube):
        remedy = f"`train` and `eval` take {path} as it is."
        raise refuse_navigation(cube.path, remedy)
    recording = Recording(cube, line_log, given.settings)
    settings = recording.flight.settings(given) if recording.flight else given.settings
    labelled = read_shapes(path, reading)
    log_path = recording.log.path if recording.log else None
    read = [*cube.files, path, log_path, *settings.nav, settings.dem, settings.view_angles]
    _check_outputs(out, [*filter(None, read), *_map_of(log_path)], force)
    out.parent.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        (swath,) = trace_swaths([recording], [settings], stack)
        stack.callback(swath.filter.report)
        positions = swath.poses.position[swath.filter.kept]
        projection = MapProjection(utm_zone(*positions[len(positions) // 2, :2]))
        unstated = MapProjection(settings.crs).crs if settings.crs else None
        shapes = in_system(path, labelled, projection.crs, unstated)
        in_metres = replace(labelled, shapes=shapes.tolist())
        of_shape, names, colours = number_shapes(path, in_metres, reading)
        shapes[of_shape == 0] = None
        _warn_of_unused(path, shapes, tolerances)
        parts, owners = _with_tolerances(shapes, tolerances)
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(".tmp", ".", out.parent)))
        painted = _paint(swath, projection, parts, owners, of_shape, scratch / "painted.hdr")
        shrunk = (shapely.area(shapes) > 0) & ~np.isin(np.arange(len(shapes)), owners)
        if not painted.pixels.any():
            raise _nothing_labelled(path, swath, projection, parts, shrunk, painted)
        _warn(path, labelled, of_shape > 0, shrunk, painted)
        present = np.flatnonzero(painted.pixels)
        classes = match_classes(path, FileLabels(present[None], names, colours), ()).classes
        if empty := set(of_shape.tolist()) - {0, *(each.id for each in classes)}:
            missed = listing(names.get(i, i) for i in sorted(empty))
            log.warning(f"{path}: no pixel is under {missed}.")
        _write(out, cube, painted.ids, classes)
    pixels = painted.pixels
    placed = of_shape[painted.passes > 0]
    return LabelSummary(
        labels=out,
        picture=out.with_suffix(".png"),
        line_log=log_path,
        classes=[
            LabelledClass(c.id, c.name, int(np.sum(placed == c.id)), int(pixels[c.id]))
            for c in classes
        ],
        pixels=int(pixels.sum()),
        contested_pixels=painted.contested,
        shapes=len(shapes),
        shapes_placed=len(placed),
        shapes_seen_twice=int(np.sum(painted.passes > 1)),
        lines_in=cube.lines,
        lines_placed=int(swath.filter.kept.sum()),
        lines_left_out={why: len(swath.filter.left_out.get(why, ())) for why in REASONS},
    )


def _is_older_recording(cube: Cube) -> bool:
    """Then nothing says whether its `map info` is only that of a borrowed header."""
    return cube.metadata.breaks is not None and not flight_record_of(cube)


def _map_of(line_log: Path | None) -> list[Path]:
    return [line_log.with_suffix(".hdr")] if line_log else []


def _check_outputs(out: Path, inputs: Sequence[Path], force: bool) -> None:
    if out.suffix.lower() != ".hdr":
        raise InputError(f"{out}: the labels are an ENVI file. End its name with .hdr")
    for each in (out, out.with_suffix(".img"), out.with_suffix(".png")):
        protect_inputs(each, inputs)
        if each == out and out.is_file() and (is_cube(out) or read_flight_record(out)):
            raise InputError(
                f"{out}: is a cube or a flight's map, so it is not replaced even with --force. "
                "Choose another name."
            )
        refuse_overwrite(each, force)


def _warn_of_unused(path: Path, shapes: np.ndarray, tolerances: Tolerances) -> None:
    areas = shapely.area(shapely.get_parts(shapes)) > 0
    if tolerances.margin and not areas.any():
        log.warning(f"{path}: has no polygons, so --margin does nothing. Points take --radius.")
    if tolerances.radius and areas.all():
        log.warning(f"{path}: has only polygons, so --radius does nothing. They take --margin.")


def _with_tolerances(shapes: np.ndarray, tolerances: Tolerances) -> tuple[np.ndarray, np.ndarray]:
    """Single points, lines and polygons, with the index of the shape that each is part of."""
    mended = shapely.make_valid(shapes, method="structure", keep_collapsed=False)
    parts, owners = shapely.get_parts(mended, return_index=True)
    areas = shapely.area(parts) > 0
    if tolerances.margin:
        parts[areas] = shapely.buffer(parts[areas], -tolerances.margin)
    if tolerances.radius:  # the point stays too, so that a small radius still has a pixel
        discs = shapely.buffer(parts[~areas], tolerances.radius, quad_segs=_CIRCLE_SIDES // 4)
        parts = np.append(parts, discs)
        owners = np.append(owners, owners[~areas])
    left = ~shapely.is_empty(parts)
    return parts[left], owners[left]


@dataclass(frozen=True, eq=False)
class _Painted:
    """Class ids, in a scratch file.

    Attributes:
        pixels: How many have each id.
        contested: How many lie under two classes, and so have none.
        passes: Over each shape.
    """

    ids: Cube
    pixels: np.ndarray
    contested: int
    passes: np.ndarray


def _paint(
    swath: Swath,
    projection: MapProjection,
    parts: np.ndarray,
    owners: np.ndarray,
    of_shape: np.ndarray,
    scratch: Path,
) -> _Painted:
    """As in `georef`, ground that is seen again after half a swath's width is another pass."""
    pixels = np.zeros(MAX_CLASS_ID + 1, np.int64)
    contested_pixels = 0
    passes = np.zeros(len(parts), int)
    seen_at = np.full(len(parts), -np.inf)
    with closing(GrowingRaster(scratch, swath.map.samples, np.dtype("u2"), {})) as raster:
        for segment, under in pixels_under(swath, projection, parts):
            flown = swath.flown[segment]
            ids = np.zeros((len(flown), swath.map.samples), np.uint16)
            contested = np.zeros(ids.shape, bool)
            for part, lines, samples in under:
                before = ids[lines, samples]
                class_id = of_shape[owners[part]]
                contested[lines, samples] |= (before > 0) & (before != class_id)
                ids[lines, samples] = class_id
                passes[part] += flown[lines.min()] - seen_at[part] > swath.width / 2
                seen_at[part] = flown[lines.max()]
            ids[contested] = 0
            contested_pixels += int(contested.sum())
            pixels += np.bincount(ids[ids > 0], minlength=len(pixels))
            raster.append_zeros(segment.start - raster.lines)
            raster.append(ids)
        raster.append_zeros(swath.map.lines - raster.lines)
    of_whole = np.zeros(len(of_shape), int)
    np.maximum.at(of_whole, owners, passes)
    return _Painted(open_cube(scratch), pixels, contested_pixels, of_whole)


def _nothing_labelled(
    path: Path,
    swath: Swath,
    projection: MapProjection,
    parts: np.ndarray,
    shrunk: np.ndarray,
    painted: _Painted,
) -> InputError:
    if painted.contested:
        return InputError(
            f"{path}: every pixel under it is under two classes. Remove the overlaps."
        )
    if not len(parts):
        remedy = "Give a smaller --margin." if shrunk.any() else "Check its coordinate system."
        return InputError(f"{path}: no shape is left to place. {remedy}")
    track = projection.frames(swath.poses.position[swath.filter.kept])[0]
    metres = shapely.distance(shapely.multipoints(track[:: len(track) // 256 + 1]), parts).min()
    return InputError(
        f"{path}: no pixel of {swath.map.path} is under its shapes. The nearest is {metres:,.0f} m "
        f"from the aircraft's track, and the swath is {swath.width:,.0f} m wide. Check that they "
        "are this flight's, their coordinate system, and that latitude and longitude are not "
        "swapped."
    )


def _warn(
    path: Path, labelled: LabelledShapes, usable: np.ndarray, shrunk: np.ndarray, painted: _Painted
) -> None:
    missed = usable & ~shrunk & (painted.passes == 0)
    for left_out, why in ((shrunk, "nothing inside --margin"), (missed, "no pixel of the flight")):
        if left_out.any():
            log.warning(f"{path}: leaving out, with {why}: {labelled.named(left_out)}.")
    if painted.contested:
        log.warning(
            f"{path}: {painted.contested:,} pixels lie under two classes, and are left unlabelled."
        )
    if twice := np.sum(painted.passes > 1):
        log.warning(
            f"{path}: {twice:,} of its shapes were flown over more than once. `train` may then "
            "test on ground that it learnt from another pass, and score too high. Trust `assess`."
        )


def _write(out: Path, cube: Cube, ids: Cube, classes: Sequence[ClassInfo]) -> None:
    """No old file is replaced until all are made."""
    with tempfile.TemporaryDirectory(".tmp", ".", out.parent) as folder:
        header = Path(folder, out.name)
        fields = class_fields(classes, cube.metadata.georeference)
        with closing(
            GrowingRaster(header, cube.samples, class_ids(classes).dtype, fields)
        ) as raster:
            for strip in ids.strips(_STRIP_PIXELS):
                raster.append(ids.read(*strip))
        write_label_picture(header.with_suffix(".png"), cube, ids, classes)
        for suffix in (".png", ".img", out.suffix):
            header.with_suffix(suffix).replace(out.with_suffix(suffix))
