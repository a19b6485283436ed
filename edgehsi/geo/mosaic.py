"""`georef`: from maps in line geometry to a mosaic, its picture and its polygons."""

import logging
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyogrio.errors
import rasterio
from rasterio._err import CPLE_BaseError

from edgehsi.errors import EdgeHSIError, InputError
from edgehsi.files.safe_writing import refuse_overwrite, spare_inputs, staged_file
from edgehsi.formats.classes import ClassInfo, class_ids, palette
from edgehsi.formats.cubes import geotiff
from edgehsi.formats.cubes.envi import MAP_FORMAT_VERSION
from edgehsi.formats.cubes.geotiff import write_sidecar
from edgehsi.geo.cog import Cog
from edgehsi.geo.grid import Grid
from edgehsi.geo.maps import UNKNOWN, LineMap, common_classes, open_maps
from edgehsi.geo.navigation.reading import poses_of
from edgehsi.geo.painting import paint
from edgehsi.geo.patches import DRIVERS, Patches
from edgehsi.geo.picture import Picture
from edgehsi.geo.poses import Poses
from edgehsi.geo.screening import REASONS
from edgehsi.geo.settings import GeorefSettings
from edgehsi.geo.swath import Swath
from edgehsi.geo.terrain import Dem, FlatGround
from edgehsi.progress import tracked

log = logging.getLogger(__name__)

_CACHE_MB = 64
_POOR_AGREEMENT, _ENOUGH_COMPARED = 0.7, 1000


@dataclass(frozen=True)
class _Outputs:
    mosaic: Path
    vectors: Path | None

    @property
    def names(self) -> Path:
        return self.mosaic.with_name(f"{self.mosaic.name}.aux.xml")

    @property
    def confidence(self) -> Path:
        return self.mosaic.with_stem(f"{self.mosaic.stem}_confidence")

    @property
    def picture(self) -> Path:
        return self.mosaic.with_suffix(".png")

    def check(self, force: bool, inputs: Iterable[Path | None]) -> None:
        if self.mosaic.suffix.lower() not in geotiff.SUFFIXES:
            raise InputError(f"{self.mosaic}: a mosaic is a GeoTIFF. End its name with .tif")
        if self.vectors and self.vectors.suffix.lower() not in DRIVERS:
            raise InputError(f"{self.vectors}: not a kind that is written. Use .geojson or .gpkg")
        read = list(filter(None, inputs))
        for path in filter(None, (self.mosaic, self.confidence, self.picture, self.vectors)):
            if path.is_dir():
                raise InputError(f"{path}: is a folder. Choose another name.")
            spare_inputs(path, read)
            refuse_overwrite(path, force)


def georef(
    paths: Sequence[Path],
    out: Path,
    settings: GeorefSettings,
    *,
    vectors: Path | None = None,
    force: bool = False,
    note: str = "",
) -> dict[str, Any]:
    """Write the mosaic of some maps, and give its summary. `note` is a line for its picture."""
    outputs, maps = _Outputs(out, vectors), open_maps(paths)
    read = (file for each in maps for file in each.files)
    outputs.check(force, [*read, *settings.nav, settings.dem, settings.view_angles])
    classes = common_classes(maps)
    with ExitStack() as stack:
        stack.enter_context(rasterio.Env(GDAL_CACHEMAX=_CACHE_MB * 2**20))
        dem = stack.enter_context(closing(Dem(settings.dem))) if settings.dem else None
        swaths = [
            Swath(each, poses, dem or _flat(each, poses, settings), settings)
            for each, poses in zip(
                maps, poses_of(maps, settings.nav, settings.time_offset), strict=True
            )
        ]
        try:
            if not any(swath.screening.kept.any() for swath in swaths):
                raise InputError(
                    f"{maps[0].path}: no line is left to place. Check the poses, the ground's "
                    "height and the limits on bank and turn."
                )
            grid = Grid(swaths, settings)
        finally:
            for swath in swaths:
                swath.screening.report()
        with _write_errors_explained(out):
            made = _make(grid, maps, classes, outputs, settings.min_area, note)
    left_out = Counter(dict.fromkeys(REASONS, 0))
    for swath in swaths:
        left_out.update({why: len(lines) for why, lines in swath.screening.left_out.items()})
    return made | {
        "crs": grid.projection.crs.to_string(),
        "resolution_m": grid.resolution,
        "width": grid.width,
        "height": grid.height,
        "lines_in": sum(each.lines for each in maps),
        "lines_placed": sum(int(swath.screening.kept.sum()) for swath in swaths),
        "lines_left_out": dict(left_out),
    }


def _flat(line_map: LineMap, poses: Poses, settings: GeorefSettings) -> FlatGround:
    if settings.ground is not None:
        return FlatGround(settings.ground)
    if poses.take_off is None:
        raise InputError(
            f"{line_map.path}: its poses do not give the height of take-off. Give --ground, in "
            "metres of the altitude's own datum, or --dem."
        )
    log.info(
        "%s: the ground is taken as flat, at take-off's %.1f m.", line_map.path, poses.take_off
    )
    return FlatGround(poses.take_off)


def _make(
    grid: Grid,
    maps: Sequence[LineMap],
    classes: Sequence[ClassInfo],
    outputs: _Outputs,
    min_area: float,
    note: str,
) -> dict[str, Any]:
    """Paint every tile, and write the files. None replaces an old one until all are made."""
    for path in filter(None, (outputs.mosaic, outputs.vectors)):
        path.parent.mkdir(parents=True, exist_ok=True)
    picture, counts, compared, agreed = Picture(grid), np.zeros(UNKNOWN + 1, np.int64), 0, 0
    patches = Patches(outputs.vectors, grid, min_area) if outputs.vectors else None
    names, version = {c.id: c.name for c in classes}, {"edgehsi_format_version": MAP_FORMAT_VERSION}
    with ExitStack() as stack:
        scratch = Path(
            stack.enter_context(tempfile.TemporaryDirectory(".tmp", ".", outputs.mosaic.parent))
        )
        ids = stack.enter_context(closing(Cog(scratch / "a.tif", grid, class_ids(classes).dtype)))
        ids.describe(
            "class", version | {f"class_{i}": n for i, n in names.items()}, palette(classes)
        )
        scores = None
        if any(each.confidence for each in maps):
            scores = stack.enter_context(closing(Cog(scratch / "b.tif", grid, "float32")))
            scores.describe("confidence", version, None)

        for tile, pieces in tracked(grid.tiles(), "Placing"):
            painted = paint(grid, tile, pieces)
            counts += np.bincount(painted.ids[painted.ids > 0], minlength=len(counts))
            compared, agreed = compared + painted.compared, agreed + painted.agreed
            ids.add(tile, painted.ids & (UNKNOWN - 1))
            picture.add(painted)
            if scores:
                scores.add(tile, painted.confidence)
            if patches:
                patches.add(painted)
        if not counts.any():
            raise InputError(
                f"{maps[0].path}: no cell of {grid.resolution:g} m gets a pixel. Check that the "
                "map is not blank and that the aircraft moves, or give a finer --resolution."
            )

        def staged(path: Path) -> Path:
            return stack.enter_context(staged_file(path))

        ids.pack(staged(outputs.mosaic))
        if scores:
            scores.pack(staged(outputs.confidence))
        found = (
            patches.write(staged(outputs.vectors), classes) if patches and outputs.vectors else None
        )
        picture.write(
            staged(outputs.picture), [c for c in classes if counts[c.id]] or classes, note
        )
        write_sidecar(staged(outputs.names), names)
    if not scores:
        outputs.confidence.unlink(missing_ok=True)  # that of the mosaic which this one replaces
    files = {
        "mosaic": str(outputs.mosaic),
        "confidence": scores and str(outputs.confidence),
        "picture": str(outputs.picture),
        "vectors": outputs.vectors and str(outputs.vectors),
        "patches": found,
    }
    return files | _areas(classes, counts, grid.cell_area) | _overlap(compared, agreed, grid)


def _areas(classes: Sequence[ClassInfo], counts: np.ndarray, cell_area: float) -> dict[str, Any]:
    areas = counts * cell_area
    cover = [
        {
            "id": c.id,
            "name": c.name,
            "area_m2": areas[c.id].item(),
            "share": float(areas[c.id] / areas.sum()),
        }
        for c in classes
    ]
    return {"area_m2": areas.sum().item(), "unknown_area_m2": areas[UNKNOWN].item(), "cover": cover}


def _overlap(compared: int, agreed: int, grid: Grid) -> dict[str, Any]:
    if compared >= _ENOUGH_COMPARED and agreed < _POOR_AGREEMENT * compared:
        log.warning(
            "the legs agree on only %.0f%% of their overlap. Check --flip, --time-offset, "
            "--boresight and the ground's height, in that order.",
            100 * agreed / compared,
        )
    agreement = agreed / compared if compared else None
    return {"overlap_area_m2": compared * grid.cell_area, "agreement": agreement}


@contextmanager
def _write_errors_explained(out: Path) -> Iterator[None]:
    try:
        yield
    except (
        CPLE_BaseError,
        rasterio.errors.RasterioError,
        pyogrio.errors.DataSourceError,
        pyogrio.errors.DataLayerError,
    ) as error:
        raise EdgeHSIError(
            f"{out}: cannot be written ({error}). Check the folder, and the space on its disk."
        ) from None
