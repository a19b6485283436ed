"""From shapes in a cube's pixels to a map of class ids."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from edgehsi.errors import InputError, listing
from edgehsi.extras import require
from edgehsi.files import numerals
from edgehsi.files.text import one_line
from edgehsi.formats.classes import MAX_CLASS_ID
from edgehsi.formats.cubes.cube import Colour, Cube, ReadOptions
from edgehsi.formats.labels.naming import FileLabels, check_count, free_id, label_strips, name_key
from edgehsi.formats.labels.placing import touching
from edgehsi.formats.labels.shapes import LabelledShapes

log = logging.getLogger(__name__)

# Not all that Python takes for a number: 1_2 and 1E2 are the names of plots.
_NUMERAL = re.compile(r"[-+]?\d[\d.,'\N{RIGHT SINGLE QUOTATION MARK} ]*([eE][-+]\d+)?")

ClassKey = int | str


def rasterise_shapes(
    path: Path, labelled: LabelledShapes, cube: Cube, reading: ReadOptions
) -> FileLabels:
    """A polygon takes the pixels whose centres it holds. Where classes overlap, none does."""
    shapes = labelled.as_array()
    of_shape, names, colours = number_shapes(path, labelled, reading)
    numbers = sorted({*of_shape.tolist(), *names} - {0})
    of_shape *= _on_the_cube(path, labelled, of_shape > 0, cube)
    _, tops, _, bottoms = require("shapely").bounds(shapes).T
    ids = np.zeros(cube.shape[:2], np.uint16)
    drawn: set[int] = set()
    overlap = 0
    for rows in label_strips(cube.lines, cube.samples):
        near = (of_shape > 0) & (tops <= rows.stop + 1) & (bottoms >= rows.start - 1)
        if near.any():
            classes, contested = _draw(shapes[near], of_shape[near], ids[rows], rows.start)
            drawn |= classes
            overlap += contested
    if empty := [f"'{names.get(number, number)}'" for number in numbers if number not in drawn]:
        log.warning("%s: no pixel is under %s.", path, listing(empty))
    if overlap:
        log.warning("%s: %d pixels lie under two classes, and are left unlabelled.", path, overlap)
    return FileLabels(ids, names, colours)


def _draw(
    shapes: np.ndarray, of_shape: np.ndarray, ids: np.ndarray, first_line: int
) -> tuple[set[int], int]:
    """Fill a strip. Gives the classes that cover any of it, and how many pixels lie under two."""
    rasterize = require("rasterio.features").rasterize
    place = require("rasterio.transform").Affine.translation(0, first_line)
    contested = np.zeros(ids.shape, bool)
    drawn = set()
    for number in np.unique(of_shape).tolist():
        mine = shapes[of_shape == number]
        covered = rasterize(mine, ids.shape, transform=place, dtype="uint8") > 0
        if covered.any():
            drawn.add(number)
            contested |= covered & (ids > 0)
            ids[covered] = number
    ids[contested] = 0
    return drawn, int(np.count_nonzero(contested))


def number_shapes(
    path: Path, labelled: LabelledShapes, reading: ReadOptions
) -> tuple[np.ndarray, dict[int, str], dict[int, Colour]]:
    """Each shape's class id, or 0 if it cannot be used; and the names and colours, by id."""
    texts = [_as_text(value) for value in labelled.classes]
    keys = _class_keys(path, list(dict.fromkeys(filter(None, texts))), reading)
    usable = _usable(path, labelled, np.array([text in keys for text in texts], bool))
    numbers, names = _numbered(path, list(keys.values()))
    ids_of = {text: numbers[key] for text, key in keys.items()}
    _warn_of_merged(path, ids_of)
    colours = {n: labelled.colours[name] for n, name in names.items() if name in labelled.colours}
    return np.array([ids_of.get(text, 0) for text in texts], int) * usable, names, colours


def _usable(path: Path, labelled: LabelledShapes, classed: np.ndarray) -> np.ndarray:
    """Which features have a class and a sound shape. The others are named."""
    shapely = require("shapely")
    shapes = labelled.as_array()
    sound = shapely.is_geometry(shapes) & ~shapely.is_empty(shapes)
    points, owners = shapely.get_coordinates(shapes, return_index=True)
    sound[owners[~np.isfinite(points).all(axis=1)]] = False
    areas = sound & (shapely.get_dimensions(shapes) == 2)
    sound[areas] = shapely.area(shapely.convex_hull(shapes[areas])) > 1e-9
    for left_out, why in ((~classed, "no class"), (classed & ~sound, "no shape that can be used")):
        if left_out.any():
            log.warning("%s: leaving out, with %s: %s.", path, why, labelled.named(left_out))
    return classed & sound


def _on_the_cube(
    path: Path, labelled: LabelledShapes, usable: np.ndarray, cube: Cube
) -> np.ndarray:
    """Which of the usable features reach the cube. The others are named."""
    shapely = require("shapely")
    shapes = labelled.as_array()
    inside = usable & touching(shapes, cube)
    if usable.any() and not inside.any():
        left, top, right, bottom = shapely.total_bounds(shapes[usable])
        raise InputError(
            f"{path}: all its {usable.sum()} features lie outside {cube.path}, at lines {top:.0f} "
            f"to {bottom:.0f} and samples {left:.0f} to {right:.0f}. Check that they are this "
            "flight's, and their coordinate system."
        )
    if (outside := usable & ~inside).any():
        counts = f"{outside.sum()} of its {len(shapes)} features"
        log.warning("%s: %s lie outside the cube: %s.", path, counts, labelled.named(outside))
    return inside


def _as_text(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if value is None else str(value).strip()


def _class_keys(path: Path, texts: Sequence[str], reading: ReadOptions) -> dict[str, ClassKey]:
    """Each distinct class as an id or a name. Those that mean no label are left out."""
    numeric = [text for text in texts if _NUMERAL.fullmatch(text)]
    mark = _decimal_mark(path, numeric)
    if numeric and all(text in numerals.MISSING for text in set(texts) - set(numeric)):
        texts = numeric
    keys: dict[str, ClassKey] = {}
    for text in texts:
        number = numerals.parse(text, mark) if _NUMERAL.fullmatch(text) else None
        if number is None and one_line(text) and text.lower() != "nan":
            keys[text] = one_line(text)
        elif number is not None and number >= 0 and number != reading.unlabelled:
            keys[text] = _numeric_key(text, number)
    return keys


def _numeric_key(text: str, number: float) -> ClassKey:
    """An id if it can be one, or else a name."""
    if not number.is_integer() or number >= 2**53:
        return text
    return int(number) if number <= MAX_CLASS_ID else str(int(number))


def _decimal_mark(path: Path, numeric: Sequence[str]) -> str:
    """That of classes which are numbers. A guess gets a warning."""
    mark = numerals.decimal_mark(numeric)
    unclear = next(filter(numerals.is_ambiguous, numeric), None)
    if mark or not unclear:
        return mark or "."
    as_printed = all(text.endswith(".000") for text in numeric)
    mark = "." if as_printed or "," in unclear else ","
    log.warning("%s: taking the class '%s' as %g.", path, unclear, numerals.parse(unclear, mark))
    return mark


def _numbered(path: Path, keys: list[ClassKey]) -> tuple[dict[ClassKey, int], dict[int, str]]:
    """Numbers are their own ids. Names follow in alphabetical order, whatever their letter case."""
    check_count(path, len(set(keys)))
    numbers: dict[ClassKey, int] = {key: key for key in keys if isinstance(key, int) and key}
    names: dict[int, str] = {}
    unnumbered = [key for key in dict.fromkeys(keys) if key not in numbers]
    for key in sorted(unnumbered, key=lambda each: name_key(str(each))):
        name = key if isinstance(key, str) else "Class 0"
        same = (n for n, other in names.items() if name_key(other) == name_key(name))
        numbers[key] = next(same, 0) or free_id(set(numbers.values()))
        names.setdefault(numbers[key], name)
    if 0 in numbers:
        log.warning("%s: 0 means none in a map, so its class 0 has the id %d.", path, numbers[0])
    return numbers, names


def _warn_of_merged(path: Path, ids_of: dict[str, int]) -> None:
    spellings: dict[int, list[str]] = {}
    for text, number in ids_of.items():
        spellings.setdefault(number, []).append(repr(text))
    if merged := [" = ".join(each) for each in spellings.values() if len(each) > 1]:
        log.warning(
            "%s: taking as one class: %s. If they are different classes, rename them.",
            path,
            listing(merged),
        )
