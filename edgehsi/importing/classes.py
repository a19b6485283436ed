"""The classes of an imported model: from the user's list, or else from the model's own labels."""

import logging
from collections.abc import Sequence
from pathlib import Path

from edgehsi.errors import InputError, listing
from edgehsi.files.tables import read_table
from edgehsi.files.text import one_line
from edgehsi.formats.classes import MAX_CLASS_ID, MAX_CLASSES, ClassInfo, default_colour
from edgehsi.formats.labels.naming import free_id, name_key
from edgehsi.importing.outputs import OutputReading

log = logging.getLogger(__name__)

Classes = tuple[ClassInfo, ...]


def read_classes(path: Path) -> Classes:
    """A table of `id,name`, with a row for each of the model's outputs in order."""
    table = read_table(path, unnamed=("id", "name"))
    if not {"id", "name"} <= set(table.columns):
        raise InputError(
            f"{path}: has the columns {listing(table.columns)}. Give it id and name, with a row "
            "for each of the model's outputs, in their order."
        )
    classes: dict[int, ClassInfo] = {}
    for line, number, name in zip(
        table.lines, table.numbers("id"), table.columns["name"], strict=True
    ):
        if number == 0:
            raise InputError(
                f"{path}, line {line}: the id 0 means unclassified in a map. Count the classes "
                "from 1, or give that output an id that is free, such as 255."
            )
        if not (0 < number <= MAX_CLASS_ID and number.is_integer()) or int(number) in classes:
            raise InputError(
                f"{path}, line {line}: each id must be a whole number from 1 to {MAX_CLASS_ID}, "
                "and come once. Correct it."
            )
        classes[int(number)] = _named(int(number), name)
    return tuple(classes.values())


def classes_of(
    model: object, reading: OutputReading, listed: Classes, path: Path | None
) -> Classes:
    """The model's classes, in the order of its outputs."""
    if reading.classes > MAX_CLASSES:
        raise InputError(
            f"{model}: gives {reading.classes:,} numbers for a pixel, and the limit is "
            f"{MAX_CLASSES:,} classes. Export it with its classifier's scores as its output."
        )
    values: Sequence[int | str] = reading.values or range(reading.classes)
    if not path:
        are_positions = 0 in values and not reading.lists_labels
        return _from_labels(model, () if are_positions else values, reading.classes)
    if len(listed) != reading.classes:
        raise InputError(
            f"{path}: lists {len(listed)} classes, and {model} has {reading.classes}. Give a row "
            "for each output in order, even for one that was never trained."
        )
    own = [name_key(value) if isinstance(value, str) else value for value in values]
    for given in ([c.id for c in listed], [name_key(c.name) for c in listed]):
        if set(given) == set(own) and given != own:
            raise InputError(
                f"{path}: has the model's classes in another order than its own, which is "
                f"{listing(values)}. Put the rows in that order."
            )
    return listed


def _from_labels(model: object, labels: Sequence[int | str], count: int) -> Classes:
    """A label that is a number stays the id wherever it can, so that maps keep their meaning."""
    numbers = [int(label) for label in labels if str(label).isdecimal()]
    if len(set(numbers)) == count and max(numbers) <= MAX_CLASS_ID:
        spare = free_id(set(numbers))
        if 0 in numbers:
            log.warning(
                f"{model}: its label 0 gets the id {spare}, since 0 means unclassified in a map. "
                "The others keep theirs. To choose other ids, give --classes."
            )
        return tuple(_named(number or spare, f"Class {number}") for number in numbers)
    log.info("%s: its classes get the ids 1 to %d, in its own order.", model, count)
    names = [label if isinstance(label, str) else f"Label {label}" for label in labels]
    return tuple(_named(number, name) for number, name in enumerate(names or [""] * count, 1))


def _named(class_id: int, name: str) -> ClassInfo:
    name = one_line(name).strip() or f"Class {class_id}"
    return ClassInfo(class_id, name, default_colour(class_id), name)
