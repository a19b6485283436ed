"""GeoPackages and Shapefiles, zipped or not, through GDAL."""

import codecs
import logging
import sqlite3
import warnings
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.errors import InputError, listing
from edgehsi.extras import require
from edgehsi.files.text import check_size, read_text
from edgehsi.formats.cubes.cube import ReadOptions
from edgehsi.formats.labels.archives import MAX_LAYER_BYTES, TOO_LARGE, members_of, unpacked
from edgehsi.formats.labels.class_field import classes_in
from edgehsi.formats.labels.shapes import (
    Coordinates,
    LabelledShapes,
    check_shape_count,
    map_system,
)

log = logging.getLogger(__name__)

_SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")
_BYTE_FOR_BYTE = "ISO-8859-1"  # the encoding that gives each byte back as it was
_CODE_PAGE_AT = 29  # in a .dbf's header
_NO_CODE_PAGE = (b"", b"\x00", b"\x57")  # the last means "whatever Windows was set to"
# Virtual tables have no pages. A spatial index is one; SpatiaLite's Virtual* ones read other files.
_FOREIGN_TABLES = (
    "SELECT name FROM sqlite_master WHERE type = 'table' AND rootpage = 0 "
    "AND sql LIKE '%USING%Virtual%'"
)


@dataclass(frozen=True)
class _Layer:
    """A layer's shapes, its attributes by name, and its coordinate system."""

    shapes: list[Any]
    fields: dict[str, list[Any]]
    crs: str | None

    def labelled(self, path: Path, reading: ReadOptions) -> LabelledShapes:
        classes = classes_in(path, self.fields, reading.label_field)
        return LabelledShapes(self.shapes, classes, Coordinates.LAYER, self.crs, fields=self.fields)


def read_geopackage(path: Path, reading: ReadOptions, layer: str | None) -> LabelledShapes:
    check_size(path, path.stat().st_size, MAX_LAYER_BYTES, TOO_LARGE)
    _check_start(path, b"SQLite format 3\x00")
    with closing(sqlite3.connect(f"{path.absolute().as_uri()}?immutable=1", uri=True)) as database:
        if table := database.execute(_FOREIGN_TABLES).fetchone():
            raise InputError(
                f"{path}: its table '{table[0]}' is virtual, and could read other files. Export "
                "the labels to a new GeoPackage."
            )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        layers = [str(name) for name, kind in require("pyogrio").list_layers(path) if kind]
    return _read(path, path, layer=_chosen(path, layers, layer)).labelled(path, reading)


def read_shapefile(path: Path, reading: ReadOptions, layer: str | None) -> LabelledShapes:
    return _shapefile(path, path).labelled(path, reading)


def read_zipped_shapefile(path: Path, reading: ReadOptions, layer: str | None) -> LabelledShapes:
    members = members_of(path)
    found = {str(each.with_suffix("")): each for each in members if each.suffix.lower() == ".shp"}
    if not found:
        raise InputError(f"{path}: is an archive with no Shapefile in it. Unpack it.")
    short = {each.stem: each for each in found.values()}
    found = short if len(short) == len(found) else found
    stem = str(found[_chosen(path, list(found), layer)].with_suffix("")).lower()
    parts = {
        f"layer{each.suffix.lower()}": each
        for each in members
        if str(each.with_suffix("")).lower() == stem and each.suffix.lower() in _SHAPEFILE_PARTS
    }
    with unpacked(path, parts, MAX_LAYER_BYTES) as folder:
        return _shapefile(path, folder / "layer.shp").labelled(path, reading)


def _chosen(path: Path, layers: Sequence[str], named: str | None) -> str:
    if named not in layers and (named or len(layers) != 1):
        raise InputError(
            f"{path}: has the layers {listing(layers) or 'none'}. Name one, as in "
            f"{path.name}:{next(iter(layers), 'LAYER')}"
        )
    return named or layers[0]


def _check_start(path: Path, start: bytes) -> None:
    """GDAL goes by what a file holds, and would follow one that pointed to others, or a server."""
    with path.open("rb") as file:
        if file.read(len(start)) != start:
            raise ValueError(f"it does not begin as a {path.suffix} file does")


def _read(path: Path, source: Path, **options: object) -> _Layer:
    pyogrio = require("pyogrio")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of heights that are dropped, and of a file's extension
        count = pyogrio.read_info(source, force_feature_count=True, **options)["features"]
        check_shape_count(path, count)
        about, _, geometries, columns = require("pyogrio.raw").read(
            source, force_2d=True, **options
        )
        if not len(geometries):
            raise InputError(f"{path}: has no features. Save the layer's edits, and try again.")
        shapes = require("shapely").from_wkb(geometries, on_invalid="fix")
    fields = dict(zip(about["fields"], map(_values, columns, about["dtypes"]), strict=True))
    return _Layer(shapes.tolist(), fields, map_system(about["crs"]))


def _values(column: np.ndarray, dtype: str) -> list[Any]:
    """One blank makes pyogrio give a column of whole numbers or booleans as floats, with NaN."""
    if column.dtype.kind != "f":
        return column.tolist()
    values = (column.astype(bool) if dtype == "bool" else column).astype(object)
    values[np.isnan(column)] = None
    return values.tolist()


def _shapefile(path: Path, source: Path) -> _Layer:
    """`source` is the .shp itself, and `path` is what the user gave."""
    parts = {
        suffix: part
        for suffix in _SHAPEFILE_PARTS
        for part in (source.with_suffix(suffix.upper()), source.with_suffix(suffix))
        if part.is_file()
    }
    check_size(
        path, sum(each.stat().st_size for each in parts.values()), MAX_LAYER_BYTES, TOO_LARGE
    )
    _check_start(source, b"\x00\x00\x27\x0a")
    if missing := [suffix for suffix in (".shx", ".dbf") if suffix not in parts]:
        raise InputError(
            f"{path}: has no {missing[0]} beside it. Copy its .shx, .dbf, .prj and .cpg as well."
        )
    return _with_text_decoded(path, source, _declared_encoding(parts))


def _with_text_decoded(path: Path, source: Path, declared: str) -> _Layer:
    """A Shapefile's text is UTF-8 if it can be, or else as `declared`, or else Latin-1."""
    raw = _read(path, source, encoding=_BYTE_FOR_BYTE)
    texts = {*raw.fields, *(v for values in raw.fields.values() for v in values if type(v) is str)}
    stored = {text: text.encode(_BYTE_FOR_BYTE) for text in texts if not text.isascii()}
    decoded = {text: _utf8(data) for text, data in stored.items()}
    declares_another = bool(declared) and declared.replace("-", "") not in ("UTF8", "65001")
    if None in decoded.values():
        if declares_another and (layer := _as_declared(path, source)):
            return layer
        log.warning(
            "%s: is not UTF-8, and no .cpg names its encoding, so its accents are read as Latin-1. "
            "If names look wrong, add a .cpg that holds the encoding, such as GBK or 1251.",
            path,
        )
    elif decoded and declares_another:
        log.warning("%s: its text is UTF-8, and is read so, though it declares %s.", path, declared)
    right = {text: decoded[text] or _latin(data) for text, data in stored.items()}
    fields = {
        right.get(name, name): [right.get(value, value) for value in values]
        for name, values in raw.fields.items()
    }
    return replace(raw, fields=fields)


def _declared_encoding(parts: dict[str, Path]) -> str:
    if ".cpg" in parts:
        return read_text(parts[".cpg"]).strip().upper()[:40]
    with parts[".dbf"].open("rb") as file:
        code_page = file.read(_CODE_PAGE_AT + 1)[_CODE_PAGE_AT:]
    return "" if code_page in _NO_CODE_PAGE else "another code page"


def _as_declared(path: Path, source: Path) -> _Layer | None:
    """The layer in the encoding that it declares, if GDAL knows that one."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            known = require("pyogrio").read_info(source)["encoding"] == "UTF-8"  # once recoded
            return _read(path, source) if known else None
        except UnicodeDecodeError:
            return None


def _utf8(data: bytes) -> str | None:
    """The text, if it is UTF-8. A field's width may have cut its last character in two."""
    try:
        text = codecs.getincrementaldecoder("utf-8")().decode(data)
    except UnicodeDecodeError:
        return None
    return None if text.isascii() else text


def _latin(data: bytes) -> str:
    """As Windows reads it. A byte that it leaves undefined stays visible, to keep names apart."""
    return data.decode("cp1252", "backslashreplace")
