"""Which of a file's attributes holds the classes."""

import logging
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from edgehsi.errors import InputError, listing, shortened, suggest
from edgehsi.files.table_lines import is_word
from edgehsi.formats.labels.shapes import NO_CLASSES

log = logging.getLogger(__name__)

_CLASS_LIKE = re.compile(r"(class|label|truth)(_?name)?")
# What a GIS or a survey receiver adds.
_BOOKKEEPING = re.compile(
    r"(ogc_)?fid|(object|global)?id|(shape_)?(area|leng(th)?)|perimeter|"
    r"z|alt(itude)?|elev(ation)?|time(stamp)?|"
    r"(solution|fix)(_?(status|type|quality))?|samples|[ghpv]dop|satellites|cs_name"
)
_DESCRIPTION = re.compile(r"desc(ription)?")  # a remark in a GIS, and often the class in a receiver
_POINT_NAME = re.compile(r"name|(point|pt)_?(name|id|no|number)?")
_DECIMAL = re.compile(r"[-+]?\d*[.,]\d*[1-9]\d*")

Fields = Mapping[str, Sequence[object]]


def classes_in(path: Path, fields: Fields, named: str | None) -> list[object]:
    """The values of the attribute that is named, or else of the only one that could be classes."""
    if named == NO_CLASSES:
        return []
    if named:
        found = [name for name in fields if name.lower() == named.lower()]
        if not found:
            raise InputError(f"{path}: has no attribute '{named}'. {suggest(named, fields)}")
        return list(fields[named if named in found else found[0]])
    fitting = _candidates(fields)
    if not fitting:
        raise InputError(
            f"{path}: no attribute holds names or whole numbers. Add one for the class."
        )
    if len(fitting) > 1:
        raise InputError(
            f"{path}: the class could be any of {listing(fitting)}. Name one with --label-field."
        )
    log.info("%s: the classes are in its attribute '%s'.", path, shortened(fitting[0]))
    return list(fields[fitting[0]])


def _candidates(fields: Fields) -> list[str]:
    """The one attribute that stands out, or else all that the user should choose from."""
    possible = [name for name, values in fields.items() if _could_be_classes(name, values)]
    if called_so := [name for name in possible if _CLASS_LIKE.fullmatch(name.lower())]:
        return called_so
    descriptions = [name for name in possible if _DESCRIPTION.fullmatch(name.lower())]
    own = [name for name in possible if not _BOOKKEEPING.fullmatch(name.lower())]
    own = [name for name in own if name not in descriptions]
    likely = [name for name in own if not _are_measurements(fields[name])]
    if len(likely) == 1 and not _numbers_the_points(likely[0], fields[likely[0]]):
        return likely
    if likely or descriptions:
        # Point numbers are never taken unasked where a code such as 1.2 could be the class.
        return likely + descriptions if len(likely) != 1 or descriptions else own
    return own or possible


def _given(values: Sequence[object]) -> list[object]:
    return [value for value in values if value is not None and str(value).strip()]


def _could_be_classes(name: str, values: Sequence[object]) -> bool:
    given = _given(values)
    if any(isinstance(value, str) for value in given):
        return True
    whole = [type(v) is int or (type(v) is float and v.is_integer()) for v in given]
    # One slip in an attribute that is called the class must not hand that part to another.
    return any(whole) and (all(whole) or bool(_CLASS_LIKE.fullmatch(name.lower())))


def _are_measurements(values: Sequence[object]) -> bool:
    """Whether they are a table's numbers, which are all text, and some have decimals."""
    texts = [str(value) for value in _given(values)]
    return any(map(_DECIMAL.fullmatch, texts)) and not any(map(is_word, texts))


def _numbers_the_points(name: str, values: Sequence[object]) -> bool:
    """Whether it is like 1, 2, 3 or P1, P2, P3, under a heading that receivers give to those."""
    texts = [str(value).strip() for value in _given(values)]
    is_series = all(text[-1].isdigit() for text in texts) and 2 * len(set(texts)) > len(texts)
    return bool(_POINT_NAME.fullmatch(name.lower())) and is_series
