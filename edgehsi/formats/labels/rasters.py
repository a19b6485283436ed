"""Labels as a raster: class ids or a painted mask, on the cube's grid or another."""

import logging
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from edgehsi.errors import InputError, shortened
from edgehsi.extras import require
from edgehsi.formats.classes import MAX_CLASS_ID, ClassInfo
from edgehsi.formats.cubes import geotiff
from edgehsi.formats.cubes.arrays import PICTURE_SUFFIXES
from edgehsi.formats.cubes.cube import Colour, Cube, ReadOptions
from edgehsi.formats.cubes.opening import open_raster
from edgehsi.formats.labels.naming import FileLabels, check_count, free_id, label_strips

log = logging.getLogger(__name__)

BLACK = (0, 0, 0)
WHITE = (255, 255, 255)
_BLENDED_SHARE = 0.5  # a value is a blend if most of its pixels lie between two others
_MAX_PIXELS = 2**31  # a label raster is read whole
_NOT_A_CLASS = re.compile(
    r"\W*(class )?0?\W*|.*(un(classif|label|known|defined|assigned|used)|not (classif|label)).*|"
    r"\W*_?(back.?ground|bg|none|no.?(data|label|class)|null|nan|n/?a|void|ignored?|mask(ed)?.*)_?\W*",
    re.IGNORECASE,
)


def read_raster(
    path: Path, cube: Cube, reading: ReadOptions, known: Sequence[ClassInfo]
) -> FileLabels:
    raster = open_raster(path, ReadOptions(), labels=True)
    if raster.bands != 1 and (raster.bands > 4 or raster.dtype != np.uint8):
        raise InputError(
            f"{raster.path}: has {raster.bands} bands, so it is not a label map. "
            "Give the cube first and its labels second."
        )
    if raster.lines * raster.samples > _MAX_PIXELS:
        raise InputError(f"{raster.path}: has over {_MAX_PIXELS:,} pixels. Crop it to the flight.")
    placed = cube.metadata.georeference, raster.metadata.georeference
    if placed[0] != placed[1] and all(place.envi_fields for place in placed):
        destination, source = map(geotiff.place_of, placed)
        if destination and source and not _same_grid(cube, destination, raster, source):
            labels = _read_values(raster, reading, known)
            return replace(labels, ids=_warped(labels.ids, raster, source, cube, destination))
    _check_shape(raster, cube)
    labels = _read_values(raster, reading, known)
    return replace(labels, ids=labels.ids[: cube.lines])


def _same_grid(cube: Cube, destination: tuple, raster: Cube, source: tuple) -> bool:
    corners = np.array([[0, raster.samples, 0], [0, 0, raster.lines], [1, 1, 1]])
    if source[1] and destination[1] and source[1] != destination[1]:
        return False
    in_cube = np.reshape(~destination[0], (3, 3)) @ np.reshape(source[0], (3, 3)) @ corners
    return cube.shape[:2] == raster.shape[:2] and np.allclose(in_cube, corners, atol=0.1)


def _warped(
    ids: np.ndarray, raster: Cube, source: tuple, cube: Cube, destination: tuple
) -> np.ndarray:
    warp = require("rasterio.warp")
    warped = np.zeros(cube.shape[:2], np.uint16)
    # With one system unknown, they are taken to share it.
    systems = source[1] or destination[1] or "EPSG:3857", destination[1] or source[1] or "EPSG:3857"
    warp.reproject(
        ids,
        warped,
        src_transform=source[0],
        src_crs=systems[0],
        dst_transform=destination[0],
        dst_crs=systems[1],
    )
    if ids.any() and not warped.any():
        corners = (
            f"{t.c:.6g}, {t.f:.6g} in {shortened(str(crs or 'an unknown system'), 60)}"
            for t, crs in (source, destination)
        )
        raise InputError(
            f"{raster.path}: its labels do not overlap {cube.path}. Its corner is at "
            f"{next(corners)}, and the cube's at {next(corners)}. Give this flight's labels."
        )
    log.warning(
        "%s: lies on another grid, and is warped onto the cube's, where it labels %d pixels.",
        raster.path,
        np.count_nonzero(warped),
    )
    return warped


def _check_shape(labels: Cube, cube: Cube) -> None:
    shape = labels.shape[:2]
    if shape not in (cube.shape[:2], (cube.lines_with_dark, cube.samples)):
        remedy = "Give the labels that were made for this cube."
        if shape == cube.shape[1:]:
            remedy = "The cube seems to be (bands, lines, samples): add --bands-first."
        elif shape == cube.shape[1::-1]:
            remedy = "They seem to be transposed: save them as (lines, samples)."
        raise InputError(
            f"{labels.path}: the labels are {shape[0]} lines by {shape[1]} samples, but "
            f"{cube.path} is {cube.lines} by {cube.samples}. {remedy}"
        )


def _read_values(raster: Cube, reading: ReadOptions, known: Sequence[ClassInfo]) -> FileLabels:
    about = raster.metadata
    is_picture = raster.path.suffix.lower() in (*PICTURE_SUFFIXES, *geotiff.SUFFIXES)
    painted = (raster.bands > 1 or is_picture) and raster.dtype == np.uint8
    painted = painted and not about.class_names
    if raster.bands == 1 and not painted:  # plain numbers need never be read whole
        return _from_numbers(raster, lambda rows: raster.read(rows.start, rows.stop), reading)
    values = raster.read()
    alpha = values[..., -1:] if raster.bands in (2, 4) else np.uint8(255)
    clear = np.broadcast_to(np.equal(alpha, 0), (*values.shape[:2], 1))[..., 0]
    picture = values[..., : 3 if raster.bands > 2 else 1]
    blank = clear
    coloured = picture.shape[2] == 3 and _is_colour(picture[~clear], known)
    if painted:
        seen = values
        if about.class_colours:
            table = np.array([about.class_colours.get(n, BLACK) for n in range(256)], "u1")
            seen = table[picture[..., 0]]
        elif raster.bands in (2, 4):
            seen = np.dstack([(picture * (alpha / 255)).round().astype("u1"), alpha])
        blank = clear | blended_pixels(raster.path, seen, not coloured)
    if coloured:
        background = parse_colour(reading.background) if reading.background else None
        none = {background} if background else set() if clear.any() else {BLACK}
        return from_colours(raster.path, picture, blank, none, known)
    numbers = np.where(blank, np.int16(-1), picture[..., 0])  # below 0 is no label
    return _from_numbers(raster, numbers.__getitem__, reading, bool(clear.any()))


def _is_colour(pixels: np.ndarray, known: Sequence[ClassInfo]) -> bool:
    """Three equal bands are grey levels, unless each of those greys is a known class's colour."""
    if np.ptp(pixels, axis=1).any():
        return True
    greys = {(level,) * 3 for level in np.unique(pixels).tolist() if level}
    return bool(greys) and greys <= {c.colour for c in known}


def _unlabelled_values(raster: Cube, values: np.ndarray, reading: ReadOptions) -> set[float]:
    """The values that the file itself marks as no label."""
    background = parse_colour(reading.background) if reading.background else None
    about = raster.metadata
    colours = raster.metadata.class_colours
    found: set[float] = {*about.transparent}
    if background and colours:
        found |= {n for n, colour in colours.items() if colour == background}
    elif background:
        found.add(background[0])
    elif not (found or about.class_names) and colours.get(0, BLACK) != BLACK:
        found = {n for n in np.unique(values).tolist() if colours.get(n) == BLACK}
    return found | ({about.no_data} if about.no_data is not None else set())


def _from_numbers(
    raster: Cube, read: Callable[[slice], np.ndarray], reading: ReadOptions, has_clear: bool = False
) -> FileLabels:
    """`read` gives the values of some lines. It is asked twice for each."""
    strips = label_strips(raster.lines, raster.samples)
    distinct: list[np.ndarray] = []
    zeros = 0
    for rows in strips:
        heads, lengths = _runs(read(rows))
        distinct.append(np.unique(heads))
        zeros += int(lengths[heads == 0].sum())
    values = np.unique(np.concatenate(distinct))
    mostly_zero = zeros > raster.lines * raster.samples / 2
    table = _numbered(raster, values, mostly_zero, has_clear, reading)
    ids = np.zeros(raster.shape[:2], np.uint16)  # it takes memory only where it is written
    for rows in strips:
        heads, lengths = _runs(read(rows))
        if (of_run := table.ids[np.searchsorted(values, heads)]).any():
            ids[rows] = of_run.repeat(lengths).reshape(-1, raster.samples)
    return replace(table, ids=ids)


def _runs(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The value and the length of each run of equal values. Labels have few."""
    values = values.ravel()
    starts = np.append(0, np.flatnonzero(values[1:] != values[:-1]) + 1)
    return values[starts], np.diff(starts, append=len(values))


def _numbered(
    raster: Cube, values: np.ndarray, mostly_zero: bool, has_clear: bool, reading: ReadOptions
) -> FileLabels:
    """The raster's classes, with an id for each of its distinct values."""
    none = _unlabelled_values(raster, values, reading)
    about = raster.metadata
    path = raster.path
    names = dict(about.class_names)
    colours = dict(about.class_colours)
    values = values.astype(np.uint8) if values.dtype == bool else values
    marked = np.isin(values, list(none)) | (np.isnan(values) & any(np.isnan(list(none))))
    zero = values == 0
    if 0 in none or reading.unlabelled == 0 or not zero.any():
        zero_is_a_class = False
    elif names.get(0):
        zero_is_a_class = not _NOT_A_CLASS.fullmatch(names[0])
    else:  # tools declare a no-data value and then fill with 0, so one that is never used is weak
        zero_is_a_class = has_clear or marked.any() or (bool(none) and not mostly_zero)
    values = np.where(np.isfinite(values) & (values > 0) & ~marked, values, 0)
    if reading.unlabelled is not None:
        values[values == reading.unlabelled] = 0
    present = np.unique(values).tolist()
    top = present[-1]
    # Tools fill with the top of the type. It is a class if named, or if the ids lead up to it.
    filler = top in (255, 65_535) and top - 1 not in present and top not in names
    if filler and reading.unlabelled is None and none <= {0} and not has_clear:
        log.warning("%s: taking %d as unlabelled. If it is a class, add --unlabelled 0.", path, top)
        values[values == present.pop()] = 0
    for value in present:
        if value != int(value) or value > MAX_CLASS_ID:
            raise InputError(
                f"{path}: the label {value:g} is not a whole number up to {MAX_CLASS_ID}. "
                "Resample labels by nearest neighbour, or name a fill value with --unlabelled."
            )
    ids = values.astype(np.uint16)
    if zero_is_a_class:
        ids[zero] = new = free_id({*map(int, present), *names})
        names[new] = names.get(0) or "Class 0"
        colours[new] = colours.get(0, BLACK)
        log.warning(
            "%s: shows that 0 is a class, which is kept as id %d. If it means no label, add "
            "--unlabelled 0.",
            path,
            new,
        )
    return FileLabels(ids, names, colours)


def parse_colour(text: str) -> Colour:
    parts = [int(part) for part in text.split(",")] if re.fullmatch(r"\d+(, ?\d+){2}", text) else []
    if digits := re.fullmatch(r"#?([0-9a-fA-F]{6})", text):
        parts = list(bytes.fromhex(digits[1]))
    if not parts or max(parts) > 255:
        raise InputError(
            f"'background' cannot be '{text}'. Write a colour as #00D7FF or 0,215,255."
        )
    return parts[0], parts[1], parts[2]


def blended_pixels(path: Path, picture: np.ndarray, numbers: bool) -> np.ndarray:
    """(lines, samples) bool: the pixels of soft edges, in (lines, samples, channels) bytes.

    A blend is a value that mostly lies between two unlike neighbours, and fills no area. Among
    `numbers`, a thin class can look so too: there the blends must outnumber the classes.
    """
    packed = picture.astype(np.uint32) @ (256 ** np.arange(picture.shape[2])).astype(np.uint32)
    codes = np.unique(packed, return_inverse=True)[1].reshape(packed.shape)
    between = _lies_between_neighbours(picture)
    in_square = _is_in_plain_square(codes)
    counts = np.bincount(codes.ravel())
    solid = np.bincount(codes.ravel(), in_square.ravel()) > counts / 2
    blends = ~solid & (np.bincount(codes.ravel(), between.ravel()) > _BLENDED_SHARE * counts)
    if solid.sum() < 2 or blends.sum() <= (solid.sum() if numbers else 0):
        return np.zeros(codes.shape, bool)
    # Blends of three colours lie between no two, and are as rare as the others.
    soft = (blends | (~solid & (counts <= counts[blends].max())))[codes] | (between & ~in_square)
    log.warning(
        "%s: has soft edges, whose %d blended pixels are left unlabelled. Paint without smoothing.",
        path,
        np.count_nonzero(soft),
    )
    return soft


def _lies_between_neighbours(picture: np.ndarray) -> np.ndarray:
    """(lines, samples) bool: unlike two opposite neighbours, and between them in every channel."""
    lines, samples = picture.shape[:2]
    padded = np.pad(picture, ((1, 1), (1, 1), (0, 0)), "edge")
    between = np.zeros((lines, samples), bool)
    for down, right in ((0, 1), (1, 0), (1, 1), (1, -1)):
        a = padded[1 + down :, 1 + right :][:lines, :samples]
        b = padded[1 - down :, 1 - right :][:lines, :samples]
        within = ((np.minimum(a, b) <= picture) & (picture <= np.maximum(a, b))).all(axis=2)
        between |= within & (a != picture).any(axis=2) & (b != picture).any(axis=2)
    return between


def _is_in_plain_square(codes: np.ndarray) -> np.ndarray:
    """(lines, samples) bool: part of two by two pixels of one value."""
    lines, samples = codes.shape
    corner = codes[:-1, :-1]
    square = (corner == codes[1:, :-1]) & (corner == codes[:-1, 1:]) & (corner == codes[1:, 1:])
    in_square = np.zeros(codes.shape, bool)
    for down, right in np.ndindex(2, 2):
        in_square[down:, right:][: lines - 1, : samples - 1] |= square
    return in_square


def from_colours(
    path: Path,
    picture: np.ndarray,
    blank: np.ndarray,
    none: set[Colour],
    known: Sequence[ClassInfo],
) -> FileLabels:
    """A colour keeps a known id, or is numbered in RGB order. `blank` pixels are unlabelled."""
    packed = picture.astype(np.uint32) @ np.array([1 << 16, 1 << 8, 1], np.uint32)
    distinct, inverse = np.unique(packed[~blank], return_inverse=True)
    check_count(path, len(distinct))
    found = [(int(v) >> 16, int(v) >> 8 & 255, int(v) & 255) for v in distinct]
    ids = {BLACK if c.label_name == "Black" else c.colour: c.id for c in known}
    if none == {BLACK} and BLACK not in found and WHITE in found and WHITE not in ids:
        log.warning("%s: has no black, so white is taken as unlabelled.", path)
        none = {WHITE}
    highest = max(ids.values(), default=0)
    new = [colour for colour in found if colour not in ids and colour not in none]
    ids |= {colour: n for n, colour in enumerate(new, highest + 1)} | dict.fromkeys(none, 0)
    labels = np.zeros(packed.shape, np.uint16)
    labels[~blank] = np.array([ids[colour] for colour in found], np.uint16)[inverse]
    colours = {n: colour for colour, n in ids.items()}
    rim = np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]])
    if rim.all() and not known and labels[~blank].all():
        colour = bytes(colours[int(np.bincount(rim).argmax())]).hex()
        log.warning(
            "%s: every pixel is labelled, each colour as a class. If one is the background, name "
            "it, as in --background %s",
            path,
            colour,
        )
    # Black is the map's colour for no class, so a class painted in it is known by that name.
    return FileLabels(labels, {ids[BLACK]: "Black"} if ids.get(BLACK) else {}, colours)
