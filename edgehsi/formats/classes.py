"""The classes of a map: the user's own ids and names, and a colour for each."""

import colorsys
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edgehsi.errors import require_that
from edgehsi.formats.cubes.cube import Colour

MAX_CLASS_ID = 65_535
MAX_CLASSES = 1_024

_GOLDEN = 0.618033988749895
_SHADES = ((0.80, 0.92), (0.45, 1.00), (0.85, 0.60))


@dataclass(frozen=True)
class ClassInfo:
    """A class's id, name and colour. Id 0 is never a class: it means no label.

    Attributes:
        label_name: What the label files call it, which a recipe's name does not change. Format 1
            did not keep it.
    """

    id: int
    name: str
    colour: Colour
    label_name: str | None = None

    def __post_init__(self) -> None:
        require_that(0 < self.id <= MAX_CLASS_ID, f"class ids go from 1 to {MAX_CLASS_ID}.")
        require_that(all(0 <= c <= 255 for c in self.colour), "colours go from 0 to 255.")


def default_colour(class_id: int) -> Colour:
    """Hues a golden angle apart, in three shades, so that near ids look unlike."""
    rgb = colorsys.hsv_to_rgb((class_id * _GOLDEN) % 1, *_SHADES[class_id % len(_SHADES)])
    red, green, blue = (round(255 * value) for value in rgb)
    return red, green, blue


def class_ids(classes: Sequence[ClassInfo]) -> np.ndarray:
    """The id of each class index, in the narrowest type that a map can store them in."""
    ids = [c.id for c in classes]
    return np.array(ids, np.uint8 if max(ids) < 256 else np.uint16)


def class_indices(classes: Sequence[ClassInfo], labels: np.ndarray) -> np.ndarray:
    """Class ids as positions in `classes`, with -1 for any other value."""
    table = np.full(MAX_CLASS_ID + 1, -1, np.int16)
    table[class_ids(classes)] = np.arange(len(classes))
    return table[labels]


def palette(classes: Sequence[ClassInfo]) -> np.ndarray:
    """(highest id + 1, 3) RGB bytes, black where there is no class."""
    table = np.zeros((max(c.id for c in classes) + 1, 3), np.uint8)
    table[class_ids(classes)] = [c.colour for c in classes]
    return table
