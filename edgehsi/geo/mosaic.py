"""`georef`: from maps to a mosaic, its other layers, its picture and its polygons."""

import logging
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import rasterio
from pyogrio.errors import DataLayerError, DataSourceError
from rasterio._err import CPLE_BaseError
from rasterio.windows import Window

from edgehsi.errors import EdgeHSIError, InputError
from edgehsi.files.safe_writing import staged_file
from edgehsi.formats.classes import ClassInfo, class_ids, palette
from edgehsi.formats.cubes import geotiff
from edgehsi.formats.cubes.envi import MAP_FORMAT_VERSION
from edgehsi.geo.grid import Grid, Placement, Segment, resample_tile
from edgehsi.geo.layers import BandChoice, BandLayer, ColourLayer, ScoreLayer
from edgehsi.geo.line_maps import UNKNOWN, LineMap, common_classes, open_maps
from edgehsi.geo.outputs.outlines import totals
from edgehsi.geo.outputs.patches import Patches
from edgehsi.geo.outputs.paths import CLASS_BAND, LAYERS, VERSION_KEY, MosaicPaths
from edgehsi.geo.outputs.polygons import write_patches
from edgehsi.geo.outputs.preview import MosaicPreview
from edgehsi.geo.outputs.rasters import CogWriter
from edgehsi.geo.pairing import recordings_of
from edgehsi.geo.rectified import place_rectified
from edgehsi.geo.settings import GivenSettings
from edgehsi.geo.swath_cells import place_swaths
from edgehsi.progress import tracked

log = logging.getLogger(__name__)

_CACHE_MB = 32  # GDAL's default cache would grow with the machine's memory
_POOR_AGREEMENT = 0.7  # below this share of the overlap, suspect the mount or the clock
_MIN_OVERLAP_CELLS = 1000  # a smaller overlap is too little to judge by
_VERSION_TAG = {VERSION_KEY: MAP_FORMAT_VERSION}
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
    """The result of `georef`: its files, the areas, the passes' agreement and the lines placed."""

    mosaic: Path
    confidence: Path | None
    colour: Path | None
    bands: Path | None
    band_wavelengths_nm: tuple[float, ...] | None
    score: Path | None
    picture: Path
    vectors: Path | None
    patches: int | None
    min_area_m2: float | None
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
class _Layers:
    """What a mosaic has besides its classes."""

    has_confidence: bool
    colour: ColourLayer | None
    bands: BandLayer | None
    score: ScoreLayer | None

    def names(self) -> list[str]:
        """With which their files' names end."""
        present = self.has_confidence, self.colour, self.bands, self.score
        return [name for name, layer in zip(LAYERS, present, strict=True) if layer]


def make_mosaic(
    paths: Sequence[Path],
    out: Path,
    given: GivenSettings,
    *,
    vectors: Path | None = None,
    recordings: Sequence[Path] = (),
    colours: str | None = None,
    bands: BandChoice | None = None,
    force: bool = False,
    note: str = "",
) -> MosaicSummary:
    """Write the mosaic of some maps, and give its summary. `note` is a line for its picture.

    The `colours` and the `bands` of the maps' `recordings` are laid on the ground too.
    """
    maps = open_maps(paths)
    cubes = recordings_of(maps, recordings, exactly=bool(bands)) if recordings or bands else {}
    layers = _Layers(
        has_confidence=any(each.confidence for each in maps),
        colour=ColourLayer(cubes, colours) if cubes else None,
        bands=BandLayer(cubes, bands) if bands else None,
        score=ScoreLayer(maps) if any(each.scores for each in maps) else None,
    )
    settings = given.settings
    read = [file for each in maps for file in each.files]
    read += [file for cube in cubes.values() for file in cube.files]
    read += layers.bands.files if layers.bands else []
    outputs = MosaicPaths(out, vectors, [each.path for each in maps], layers.names())
    outputs.check(force, [*read, *settings.nav, settings.dem, settings.view_angles])
    classes = common_classes(maps)
    with ExitStack() as stack:
        stack.enter_context(rasterio.Env(GDAL_CACHEMAX=_CACHE_MB * 2**20))
        placement = _place(maps, given, stack)
        patches = Patches(settings.min_area, placement.grid.cell_area) if vectors else None
        try:
            tally = _write_files(placement, classes, layers, patches, outputs, note)
        except _WRITE_ERRORS as error:
            raise EdgeHSIError(
                f"{out}: cannot be written ({error}). Check the folder, and the space on its disk."
            ) from None
    _warn_of_poor_agreement(tally, on_a_grid=bool(maps[0].grid))
    grid = placement.grid
    areas = (tally.cells * grid.cell_area).tolist()
    total = sum(areas)
    return MosaicSummary(
        mosaic=out,
        confidence=outputs.written("confidence"),
        colour=outputs.written("colour"),
        bands=outputs.written("bands"),
        band_wavelengths_nm=layers.bands.wavelengths_nm if layers.bands else None,
        score=outputs.written("score"),
        picture=outputs.picture,
        vectors=vectors,
        patches=tally.patches,
        min_area_m2=patches.min_area if patches else None,
        area_m2=total,
        unknown_area_m2=areas[UNKNOWN],
        cover=[ClassArea(c.id, c.name, areas[c.id], areas[c.id] / total) for c in classes],
        overlap_area_m2=tally.compared * grid.cell_area,
        agreement=tally.agreed / tally.compared if tally.compared else None,
        crs=grid.crs.to_string(),
        resolution_m=grid.resolution,
        width=grid.width,
        height=grid.height,
        lines_in=sum(each.lines for each in maps),
        lines_placed=placement.lines_placed,
        lines_left_out=placement.lines_left_out,
    )


def _warn_of_poor_agreement(tally: "_Tally", on_a_grid: bool) -> None:
    if tally.compared >= _MIN_OVERLAP_CELLS and tally.agreed < _POOR_AGREEMENT * tally.compared:
        remedy = "--flip, --time-offset, --boresight and the ground's height, in that order"
        log.warning(
            f"the passes agree on only {tally.agreed / tally.compared:.0%} of their overlap. Check "
            f"{'that their cubes line up in a GIS' if on_a_grid else remedy}."
        )


def _place(maps: Sequence[LineMap], given: GivenSettings, stack: ExitStack) -> Placement:
    if any(each.grid for each in maps):
        return place_rectified(maps, given)
    settings = [each.flight.settings(given) if each.flight else given.settings for each in maps]
    return place_swaths(maps, settings, stack)


@dataclass
class _Tally:
    """The cells of each id; those that passes overlap on, and agree on; and the patches written."""

    cells: np.ndarray
    compared: int = 0
    agreed: int = 0
    patches: int | None = None


def _write_files(
    placement: Placement,
    classes: Sequence[ClassInfo],
    layers: _Layers,
    patches: Patches | None,
    outputs: MosaicPaths,
    note: str,
) -> _Tally:
    """Fill every tile, and write the files. No old file is replaced until all are made."""
    grid = placement.grid
    for path in filter(None, (outputs.mosaic, outputs.vectors)):
        path.parent.mkdir(parents=True, exist_ok=True)
    stale = outputs.stale()
    picture = MosaicPreview(grid)
    tally = _Tally(np.zeros(UNKNOWN + 1, np.int64))
    with ExitStack() as stack:
        temporary = tempfile.TemporaryDirectory(".tmp", ".", outputs.mosaic.parent)
        scratch = Path(stack.enter_context(temporary))
        rasters = _open_rasters(scratch, grid, classes, layers, stack)
        if layers.bands:
            layers.bands.correct(scratch)
        for tile, segments in tracked(placement.tiles(), "Placing"):
            filled = resample_tile(tile, segments)
            tally.cells += totals(filled.ids, len(tally.cells))
            tally.compared += filled.compared
            tally.agreed += filled.agreed
            rasters["class"].add(tile, filled.ids & (UNKNOWN - 1))
            picture.add(filled)
            if layers.has_confidence:
                rasters["confidence"].add(tile, filled.confidence)
            if patches:
                patches.add(filled)
            del filled  # before the next large arrays are made
            _add_layers(rasters, layers, tile, segments)
        tally.cells[0] = 0
        if not tally.cells.any():
            raise InputError(
                f"{outputs.maps[0]}: no cell of {grid.resolution:g} m gets a pixel. Check that the "
                "map is not blank and that the aircraft moves, or give a finer --resolution."
            )

        def staged(path: Path) -> Path:
            return stack.enter_context(staged_file(path))

        for name, raster in rasters.items():
            raster.pack(staged(outputs.written(name) or outputs.mosaic))
        if patches and (vectors := outputs.vectors):
            tally.patches = write_patches(vectors, staged(vectors), patches, grid, classes)
        present = [c for c in classes if tally.cells[c.id]]
        picture.write(staged(outputs.picture), present or classes, note)
        names = {c.id: c.name for c in classes}
        geotiff.write_sidecar(staged(geotiff.sidecar_of(outputs.mosaic)), names)
    for path in stale:
        path.unlink(missing_ok=True)
        geotiff.sidecar_of(path).unlink(missing_ok=True)
    return tally


def _open_rasters(
    scratch: Path, grid: Grid, classes: Sequence[ClassInfo], layers: _Layers, stack: ExitStack
) -> dict[str, CogWriter]:
    rasters = {}

    def opened(name: str, dtype: object, bands: int = 1, no_data: float = 0) -> CogWriter:
        rasters[name] = CogWriter(scratch / f"{name}.tif", grid, dtype, bands, no_data)
        return stack.enter_context(closing(rasters[name]))

    tags = _VERSION_TAG | {f"class_{c.id}": c.name for c in classes}
    opened("class", class_ids(classes).dtype).describe([CLASS_BAND], tags, palette(classes))
    if layers.has_confidence:
        opened("confidence", "float32").describe(["confidence"], _VERSION_TAG)
    if layers.colour:
        opened("colour", "uint8", 3).describe(["red", "green", "blue"], _VERSION_TAG)
    for name, layer in (("bands", layers.bands), ("score", layers.score)):
        if layer:
            opened(name, "float32", len(layer.names), np.nan).describe(layer.names, _VERSION_TAG)
    if layers.bands:
        rasters["bands"].tag_wavelengths(layers.bands.wavelengths_nm)
    return rasters


def _add_layers(
    rasters: dict[str, CogWriter], layers: _Layers, tile: Window, segments: Sequence[Segment]
) -> None:
    if layers.colour:
        rasters["colour"].add(tile, layers.colour.tile(tile, segments))
    if layers.bands:
        rasters["bands"].add_bands(tile, layers.bands.tiles(tile, segments))
    if layers.score:
        rasters["score"].add_bands(tile, layers.score.tiles(tile, segments))
