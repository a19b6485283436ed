"""Numbers as spreadsheets spell them: a decimal point or comma, and thousands set apart."""

import math
import re
from collections.abc import Iterable

# What R, Python, a database or a spreadsheet writes for a missing number.
MISSING = frozenset(
    ("NA", "N/A", "n/a", "#N/A", "<NA>", "NULL", "null", "<Null>", "None", "-", "?")
)
# What they write for one that could not be worked out, such as a ratio to zero.
FAILED = re.compile(r"#[A-Z/0]+[!?]|(?i:[-+]?(inf|infinity|nan))")

_AMBIGUOUS = re.compile(r"[-+\N{MINUS SIGN}]?[1-9]\d{0,2}[.,]\d{3}")
_PLAIN = re.compile(r"[-+\N{MINUS SIGN}]?\d*([.,])\d+([eE][-+]?\d+)?")
_GROUPED = re.compile(
    r"[-+\N{MINUS SIGN}]?[1-9]\d{0,2}(?P<group>[.,'\N{RIGHT SINGLE QUOTATION MARK}\s])\d{3}"
    r"((?P=group)\d{3})*((?!(?P=group))(?P<mark>[.,])\d*)?"
)
_OTHER_MARK = {".": ",", ",": "."}


def is_ambiguous(text: str) -> bool:
    """Whether it is like 1,234 or 1.234, which are a decimal to some and thousands to others."""
    return bool(_AMBIGUOUS.fullmatch(text))


def points_could_group(texts: Iterable[str]) -> bool:
    """Whether there are points, and every one of them could set thousands apart."""
    dotted = (text for text in texts if "." in text)
    return is_ambiguous(next(dotted, "")) and all(map(is_ambiguous, dotted))


def decimal_mark(texts: Iterable[str]) -> str | None:
    """The point or the comma, by the first number that shows which marks decimals."""
    for text in texts:
        if is_ambiguous(text):
            continue
        if plain := _PLAIN.fullmatch(text):
            return plain[1]
        grouped = _GROUPED.fullmatch(text)
        if grouped and (mark := grouped["mark"] or _OTHER_MARK.get(grouped["group"])):
            return mark
    return None


def parse(text: str, mark: str) -> float | None:
    """Its value: NaN for a blank, and None for no number. `mark` settles an ambiguous one."""
    grouped = _GROUPED.fullmatch(text)
    if grouped and not (grouped["group"] == mark and is_ambiguous(text)):
        text = text.replace(grouped["group"], "")
    try:
        value = float(text.replace(",", ".").replace("\N{MINUS SIGN}", "-") or "nan")
    except ValueError:
        return None
    return None if math.isinf(value) else value
