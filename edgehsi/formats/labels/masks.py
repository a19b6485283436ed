"""Painted masks: colours, transparency and soft edges."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from edgehsi.errors import InputError
from edgehsi.formats.classes import ClassInfo
from edgehsi.formats.cubes.cube import Colour
from edgehsi.formats.labels.naming import Marks, check_count

log = logging.getLogger(__name__)

BLACK, WHITE = (0, 0, 0), (255, 255, 255)

_BLENDED_SHARE = 0.5


def parse_colour(text: str) -> Colour:
    parts = [int(part) for part in text.split(",")] if re.fullmatch(r"\d+(, ?\d+){2}", text) else []
    if digits := re.fullmatch(r"#?([0-9a-fA-F]{6})", text):
        parts = list(bytes.fromhex(digits[1]))
    if not parts or max(parts) > 255:
        raise InputError(
            f"'background' cannot be '{text}'. Write a colour as #00D7FF or 0,215,255."
        )
    return parts[0], parts[1], parts[2]


def blended(path: Path, picture: np.ndarray, numbers: bool) -> np.ndarray:
    """(lines, samples) bool: the pixels of soft edges, in (lines, samples, channels) bytes.

    A blend is a value that mostly lies between two unlike neighbours, and fills no area. Among
    `numbers`, a thin class can look so too: there the blends must outnumber the classes.
    """
    packed = picture.astype(np.uint32) @ (256 ** np.arange(picture.shape[2])).astype(np.uint32)
    codes = np.unique(packed, return_inverse=True)[1].reshape(packed.shape)
    lines, samples = picture.shape[:2]
    padded, between = np.pad(picture, ((1, 1), (1, 1), (0, 0)), "edge"), np.zeros(codes.shape, bool)
    for down, right in ((0, 1), (1, 0), (1, 1), (1, -1)):
        a, b = (padded[1 + s * down :, 1 + s * right :][:lines, :samples] for s in (1, -1))
        within = ((np.minimum(a, b) <= picture) & (picture <= np.maximum(a, b))).all(axis=2)
        between |= within & (a != picture).any(axis=2) & (b != picture).any(axis=2)
    corner = codes[:-1, :-1]
    square = (corner == codes[1:, :-1]) & (corner == codes[:-1, 1:]) & (corner == codes[1:, 1:])
    in_square = np.zeros(codes.shape, bool)
    for down, right in np.ndindex(2, 2):
        in_square[down:, right:][: lines - 1, : samples - 1] |= square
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


def from_colours(
    path: Path,
    picture: np.ndarray,
    blank: np.ndarray,
    none: set[Colour],
    known: Sequence[ClassInfo],
) -> Marks:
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
    return Marks(labels, {ids[BLACK]: "Black"} if ids.get(BLACK) else {}, colours)
