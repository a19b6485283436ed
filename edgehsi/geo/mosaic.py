"""`georef`: from maps in line geometry to a mosaic, its picture and its polygons."""

import logging
import tempfile
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import rasterio
from pyogrio.errors import DataLayerError, DataSourceError
from rasterio._err import CPLE_BaseError

from edgehsi.errors import EdgeHSIError, InputError
from edgehsi.files.safe_writing import protect_inputs, refuse_overwrite, staged_file
from edgehsi.formats.classes import ClassInfo, class_ids, palette
from edgehsi.formats.cubes import geotiff
from edgehsi.formats.cubes.envi import MAP_FORMAT_VERSION
from edgehsi.geo.colour_layer import ColourLayer
from edgehsi.geo.grid import Grid, resample_tile
from edgehsi.geo.line_maps import UNKNOWN, common_classes, open_maps
from edgehsi.geo.outputs.polygons import DRIVERS, PolygonWriter
from edgehsi.geo.outputs.rasters import CogWriter, MosaicPreview
from edgehsi.geo.settings import GeorefSettings
from edgehsi.geo.swath import REASONS, Swath, trace_swaths
from edgehsi.progress import tracked

log = logging.getLogger(__name__)

_CACHE_MB = 64  # GDAL's default cache would grow with the machine's memory
_POOR_AGREEMENT = 0.7  # below this share of the overlap, suspect the mount or the clock
_MIN_OVERLAP_CELLS = 1000  # a smaller overlap is too little to judge by
_WRITE_ERRORS = (CPLE_BaseError, rasterio.errors.RasterioError, DataSourceError, DataLayerError)


@dataclass(frozen=True)
class ClassArea:
    """The ground that one class covers in a mosaic."""

    id: int
    name: str
    area_m2: float
    share: float


@dataclass(frozen=True)
class MosaicSummary:
    """The result of `georef`: its files, the areas, the legs' agreement and the lines placed."""

    mosaic: Path
    confidence: Path | None
    colour: Path | None
    picture: Path
    vectors: Path | None
    patches: int | None
    area_m2: float
    unknown_area_m2: float
    cover: list[ClassArea]
    overlap_area_m2: float
    agreement: float | None
    crs: str
    resolution_m: float
    width: int
    height: int
    lines_in: int
    lines_placed: int
    lines_left_out: dict[str, int]


@dataclass(frozen=True)
class _Outputs:
    """The paths of a mosaic and of the files that go with it."""

    mosaic: Path
    vectors: Path | None
    maps: Sequence[Path]
    with_colour: bool

    @property
    def confidence(self) -> Path:
        return self.mosaic.with_stem(f"{self.mosaic.stem}_confidence")

    @property
    def colour(self) -> Path | None:
        return self.mosaic.with_stem(f"{self.mosaic.stem}_colour") if self.with_colour else None

    @property
    def picture(self) -> Path:
        """Named after the mosaic, unless that is the name of a map's own picture."""
        stem = self.mosaic.with_suffix("").resolve()
        of_a_map = any(stem == path.with_suffix("").resolve() for path in self.maps)
        return self.mosaic.with_name(f"{self.mosaic.stem}{'_mosaic' if of_a_map else ''}.png")

    def check(self, force: bool, inputs: Iterable[Path | None]) -> None:
        if self.mosaic.suffix.lower() not in geotiff.SUFFIXES:
            raise InputError(f"{self.mosaic}: a mosaic is a GeoTIFF. End its name with .tif")
        if self.vectors and self.vectors.suffix.lower() not in DRIVERS:
            raise InputError(f"{self.vectors}: not a kind that is written. Use .geojson or .gpkg")
        read = list(filter(None, inputs))
        written = self.mosaic, self.confidence, self.colour, self.picture, self.vectors
        for path in filter(None, written):
            if path.is_dir():
                raise InputError(f"{path}: is a folder. Choose another name.")
            protect_inputs(path, read)
            refuse_overwrite(path, force)


def make_mosaic(
    paths: Sequence[Path],
    out: Path,
    settings: GeorefSettings,
    *,
    vectors: Path | None = None,
    recordings: Sequence[Path] = (),
    colours: str | None = None,
    force: bool = False,
    note: str = "",
) -> MosaicSummary:
    """Write the mosaic of some maps, and give its summary. `note` is a line for its picture.

    With the maps' `recordings`, their `colours` are laid on the ground too.
    """
    maps = open_maps(paths)
    outputs = _Outputs(out, vectors, [each.path for each in maps], bool(recordings))
    colour = ColourLayer(recordings, maps, colours) if recordings else None
    read = [file for each in maps for file in each.files] + (colour.files if colour else [])
    outputs.check(force, [*read, *settings.nav, settings.dem, settings.view_angles])
    classes = common_classes(maps)
    with ExitStack() as stack:
        stack.enter_context(rasterio.Env(GDAL_CACHEMAX=_CACHE_MB * 2**20))
        swaths = trace_swaths(maps, settings, stack)
        try:
            grid = Grid(swaths, settings)
        finally:
            for swath in swaths:
                swath.filter.report()
        try:
            return _write_files(grid, swaths, classes, colour, outputs, settings.min_area, note)
        except _WRITE_ERRORS as error:
            raise EdgeHSIError(
                f"{out}: cannot be written ({error}). Check the folder, and the space on its disk."
            ) from None


def _write_files(
    grid: Grid,
    swaths: Sequence[Swath],
    classes: Sequence[ClassInfo],
    colour: ColourLayer | None,
    outputs: _Outputs,
    min_area: float,
    note: str,
) -> MosaicSummary:
    """Fill every tile, and write the files. No old file is replaced until all are made."""
    maps = [swath.map for swath in swaths]
    for path in filter(None, (outputs.mosaic, outputs.vectors)):
        path.parent.mkdir(parents=True, exist_ok=True)
    picture, counts = MosaicPreview(grid), np.zeros(UNKNOWN + 1, np.int64)
    compared = agreed = 0
    patches = PolygonWriter(outputs.vectors, grid, min_area) if outputs.vectors else None
    names, version = {c.id: c.name for c in classes}, {"edgehsi_format_version": MAP_FORMAT_VERSION}
    with ExitStack() as stack:
        temporary = tempfile.TemporaryDirectory(".tmp", ".", outputs.mosaic.parent)
        scratch = Path(stack.enter_context(temporary))
        ids = stack.enter_context(
            closing(CogWriter(scratch / "a.tif", grid, class_ids(classes).dtype))
        )
        ids.describe(
            "class", version | {f"class_{i}": n for i, n in names.items()}, palette(classes)
        )
        scores = None
        if any(each.confidence for each in maps):
            scores = stack.enter_context(closing(CogWriter(scratch / "b.tif", grid, "float32")))
            scores.describe("confidence", version, None)
        if colour:
            rgb = stack.enter_context(closing(CogWriter(scratch / "c.tif", grid, "uint8", 3)))

        for tile, segments in tracked(grid.tiles(), "Placing"):
            filled = resample_tile(grid, tile, segments)
            counts += np.bincount(filled.ids[filled.ids > 0], minlength=len(counts))
            compared, agreed = compared + filled.compared, agreed + filled.agreed
            ids.add(tile, filled.ids & (UNKNOWN - 1))
            picture.add(filled)
            if scores:
                scores.add(tile, filled.confidence)
            if colour:
                rgb.add(tile, colour.tile(grid, tile, segments))
            if patches:
                patches.add(filled)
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
        if outputs.colour:
            rgb.pack(staged(outputs.colour))
        if patches and outputs.vectors:
            patch_count = patches.write(staged(outputs.vectors), classes)
        present = [c for c in classes if counts[c.id]]
        picture.write(staged(outputs.picture), present or classes, note)
        geotiff.write_sidecar(staged(geotiff.sidecar_of(outputs.mosaic)), names)
    if not scores:
        outputs.confidence.unlink(missing_ok=True)  # that of the mosaic which this one replaces
    if compared >= _MIN_OVERLAP_CELLS and agreed < _POOR_AGREEMENT * compared:
        log.warning(
            "the legs agree on only %.0f%% of their overlap. Check --flip, --time-offset, "
            "--boresight and the ground's height, in that order.",
            100 * agreed / compared,
        )
    areas = counts * grid.cell_area
    total = areas.sum().item()
    return MosaicSummary(
        mosaic=outputs.mosaic,
        confidence=outputs.confidence if scores else None,
        colour=outputs.colour,
        picture=outputs.picture,
        vectors=outputs.vectors,
        patches=patch_count if patches else None,
        area_m2=total,
        unknown_area_m2=areas[UNKNOWN].item(),
        cover=[ClassArea(c.id, c.name, (a := areas[c.id].item()), a / total) for c in classes],
        overlap_area_m2=compared * grid.cell_area,
        agreement=agreed / compared if compared else None,
        crs=grid.projection.crs.to_string(),
        resolution_m=grid.resolution,
        width=grid.width,
        height=grid.height,
        lines_in=sum(each.lines for each in maps),
        lines_placed=sum(int(swath.filter.kept.sum()) for swath in swaths),
        lines_left_out={
            why: sum(len(s.filter.left_out.get(why, ())) for s in swaths) for why in REASONS
        },
    )
