"""Giving the classes of one label file the ids that they have in the others, or in a model."""

import logging
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from edgehsi.errors import InputError, listing
from edgehsi.formats.classes import MAX_CLASS_ID, MAX_CLASSES, ClassInfo, default_colour
from edgehsi.formats.cubes.cube import Colour

log = logging.getLogger(__name__)

_NUMBERED = re.compile(r"class \d+")
_STRIP_PIXELS = 2**20  # worked on together, so that a long flight's labels are never copied


@dataclass(frozen=True)
class FileLabels:
    """One file's labels under its own ids, as (lines, samples) uint16 with 0 for none."""

    ids: np.ndarray
    names: dict[int, str] = field(default_factory=dict)
    colours: dict[int, Colour] = field(default_factory=dict)


@dataclass(frozen=True)
class LabelMap:
    """A cube's labels: (lines, samples) uint16 class ids, and the classes that occur."""

    ids: np.ndarray
    classes: tuple[ClassInfo, ...]


def label_strips(lines: int, samples: int) -> list[slice]:
    height = max(1, _STRIP_PIXELS // samples)
    return [slice(start, min(start + height, lines)) for start in range(0, lines, height)]


def check_count(path: Path, classes: int) -> None:
    if classes > MAX_CLASSES:
        raise InputError(
            f"{path}: has {classes} different labels, and the limit is {MAX_CLASSES}. "
            "Give a label map, saved without smoothing or lossy compression."
        )


def free_id(taken: set[int]) -> int:
    """The id after the highest, or else the first that is free."""
    highest = max(taken, default=0)
    return highest + 1 if highest < MAX_CLASS_ID else min(set(range(1, highest)) - taken)


def name_key(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _new_ids(path: Path, names: dict[int, str], known: Sequence[ClassInfo]) -> dict[int, int]:
    """For each of a file's ids, the id that it takes among the known classes."""
    by_name = {name_key(name): c.id for c in known for name in (c.name, c.label_name) if name}
    by_id = {c.id: c for c in known}
    new = {}
    for old, name in names.items():
        key = name_key(name)
        # A file that gives two classes one name, and agrees with the known ids, keeps them apart.
        if old in by_id and name_key(by_id[old].name) == key:
            new[old] = old
        elif key in by_name:
            new[old] = by_name[key]
    agrees = all(old == now for old, now in new.items())
    unmatched = [old for old in names if old not in new]
    for old in unmatched:
        may_keep = old not in by_id or _same_by_number(path, names[old], by_id[old], agrees)
        if may_keep and old not in new.values():
            new[old] = old
        else:
            new[old] = free_id({*by_id, *names, *new.values()})
    return new


def match_classes(path: Path, labels: FileLabels, known: Sequence[ClassInfo]) -> LabelMap:
    """A class takes the id of a known class of its name. Only without names do numbers decide.

    The ids are changed in place.
    """
    strips = [labels.ids[rows] for rows in label_strips(*labels.ids.shape)]
    strips = [strip for strip in strips if strip.max()]
    found = (np.flatnonzero(np.bincount(strip.ravel())).tolist() for strip in strips)
    present = sorted(set().union(*found) - {0})
    if not present:
        raise InputError(f"{path}: no pixel is labelled. Use ids from 1; 0 means none.")
    check_count(path, len(present))
    names = {i: labels.names.get(i) or f"Class {i}" for i in present}
    new = _new_ids(path, names, known)
    if moved := [f"{names[old]} as {now}" for old, now in new.items() if old != now]:
        log.info("%s: matched by name, taking %s.", path, listing(moved))
    merged = [f"{names[old]!r} ({old})" for old in new if list(new.values()).count(new[old]) > 1]
    if merged:
        log.warning("%s: by their names, these share a class: %s.", path, listing(merged))
    table = np.zeros(present[-1] + 1, np.uint16)
    table[list(new)] = list(new.values())
    if moved:
        for strip in strips:
            strip[:] = table[strip]
    classes = {
        now: ClassInfo(now, names[old], _colour(now, labels.colours.get(old)), names[old])
        for old, now in new.items()
    }
    return LabelMap(labels.ids, tuple(classes[i] for i in sorted(classes)))


def _same_by_number(path: Path, name: str, other: ClassInfo, others_agree: bool) -> bool:
    """Whether a class is the known one that has its number, though not its name."""
    keys = name_key(name), name_key(other.label_name or other.name)
    if any(_NUMBERED.fullmatch(key) and key != f"class {other.id}" for key in keys):
        return False  # one of them has been moved from its own number
    if any(map(_NUMBERED.fullmatch, keys)):
        return True
    if renamed := other.label_name is None and others_agree:  # by a recipe, for all that is known
        log.warning("%s: taking its '%s' as the model's '%s', by their id.", path, name, other.name)
    return renamed


def _colour(class_id: int, stored: Colour | None) -> Colour:
    return stored if stored and any(stored) else default_colour(class_id)
