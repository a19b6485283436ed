"""Label maps: a class id for each pixel, and 0 where there is none."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edgehsi.errors import InputError
from edgehsi.formats.classes import MAX_CLASS_ID, MAX_CLASSES, ClassInfo, default_colour
from edgehsi.formats.cube import Colour, Cube, Reading
from edgehsi.formats.readers import open_raster

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class LabelMap:
    """`ids` is (lines, samples) uint16; `classes` are those that occur in it."""

    ids: np.ndarray
    classes: tuple[ClassInfo, ...]


def read_labels(
    path: Path | str, cube: Cube, reading: Reading, known: Sequence[ClassInfo] = ()
) -> LabelMap:
    """Read the labels of a cube. In a colour picture, a colour of `known` keeps that class's id."""
    raster = open_raster(path, Reading(), labels=True)
    _check_shape(raster, cube)
    values, colours = raster.read(), raster.metadata.class_colours
    if raster.bands == 3 and _is_colour(values, known):
        ids, colours = _from_colours(raster.path, values, known)
    else:
        ids = _from_numbers(raster, values[..., 0], reading.unlabelled)
    present = [int(i) for i in np.unique(ids) if i]
    if not present:
        raise InputError(f"{raster.path}: no pixel is labelled. Use ids from 1; 0 means none.")
    _check_count(raster.path, len(present))
    names = raster.metadata.class_names
    classes = (
        ClassInfo(i, names.get(i) or f"Class {i}", _colour(i, colours.get(i))) for i in present
    )
    return LabelMap(ids, tuple(classes))


def _is_colour(picture: np.ndarray, known: Sequence[ClassInfo]) -> bool:
    """Three equal bands are grey levels, unless each of those greys is a known class's colour."""
    if np.ptp(picture, axis=2).any():
        return True
    greys = {(level,) * 3 for level in np.unique(picture).tolist() if level}
    return greys <= {c.colour for c in known}


def _colour(class_id: int, stored: Colour | None) -> Colour:
    return stored if stored and any(stored) else default_colour(class_id)


def _check_shape(labels: Cube, cube: Cube) -> None:
    if labels.bands != 1 and (labels.bands != 3 or labels.dtype != np.uint8):
        raise InputError(
            f"{labels.path}: has {labels.bands} bands, so it is not a label map. "
            "Give the cube first and its labels second."
        )
    shape = labels.shape[:2]
    dark = cube.dark_lines.lines if cube.dark_lines else 0
    if shape == (cube.lines + dark, cube.samples):  # drawn on the recording with its dark lines
        labels.lines = cube.lines
    elif shape != cube.shape[:2]:
        remedy = "Give the labels that were made for this cube."
        if shape == cube.shape[1:]:
            remedy = "The cube seems to be (bands, lines, samples): add --bands-first."
        elif shape == cube.shape[1::-1]:
            remedy = "They seem to be transposed: save them as (lines, samples)."
        raise InputError(
            f"{labels.path}: the labels are {shape[0]} lines by {shape[1]} samples, but "
            f"{cube.path} is {cube.lines} by {cube.samples}. {remedy}"
        )


def _check_count(path: Path, classes: int) -> None:
    if classes > MAX_CLASSES:
        raise InputError(
            f"{path}: has {classes} different labels, and the limit is {MAX_CLASSES}. "
            "Give a label map, saved without smoothing or lossy compression."
        )


def _from_numbers(raster: Cube, values: np.ndarray, unlabelled: int | None) -> np.ndarray:
    if values.dtype == bool:
        values = values.astype(np.uint8)
    values = np.where(np.isfinite(values) & (values > 0), values, 0)
    for none in (raster.metadata.no_data, unlabelled):
        if none is not None:
            values[values == none] = 0
    present = np.unique(values).tolist()
    top = present[-1]
    # Tools fill with the top of the type. It is a class if named, or if the ids lead up to it.
    filler = top in (255, 65_535) and top - 1 not in present
    named = top in raster.metadata.class_names
    if filler and not named and unlabelled is None and raster.metadata.no_data in (None, 0):
        log.warning(
            "%s: taking %d as unlabelled. If it is a class, add --unlabelled 0.", raster.path, top
        )
        values[values == present.pop()] = 0
    for value in present:
        if value != int(value) or value > MAX_CLASS_ID:
            raise InputError(
                f"{raster.path}: the label {value:g} is not a whole number up to {MAX_CLASS_ID}. "
                "Resample labels by nearest neighbour, or name a fill value with --unlabelled."
            )
    return values.astype(np.uint16)


def _from_colours(
    path: Path, picture: np.ndarray, known: Sequence[ClassInfo]
) -> tuple[np.ndarray, dict[int, Colour]]:
    """Black is unlabelled. Other colours keep a known id, or are numbered in RGB order."""
    packed = picture.astype(np.uint32) @ np.array([1 << 16, 1 << 8, 1], np.uint32)
    distinct, inverse = np.unique(packed, return_inverse=True)
    _check_count(path, len(distinct))
    found = [(int(v) >> 16, int(v) >> 8 & 255, int(v) & 255) for v in distinct]
    ids = {c.colour: c.id for c in known} | {(0, 0, 0): 0}
    if (0, 0, 0) not in found and (255, 255, 255) in found and (255, 255, 255) not in ids:
        log.warning("%s: has no black, so white is taken as unlabelled.", path)
        ids[255, 255, 255] = 0
    for colour in found:
        ids.setdefault(colour, max(ids.values()) + 1)
    table = np.array([ids[colour] for colour in found], np.uint16)
    return table[inverse].reshape(packed.shape), {i: colour for colour, i in ids.items()}
