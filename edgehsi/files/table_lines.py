"""What one line of a table is: a comment, a note, a row of numbers, its units or a footer."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass

from edgehsi.files import numerals

_EMPTY = re.compile(r'\s*("?sep=.?"?[\t;,]*|```.*)?\s*')
# A spreadsheet's error, such as #DIV/0! or #N/A, begins a row and not a comment.
_COMMENT = re.compile(r"\s*(?!#[A-Z/0]+[!?]|#N/A)(#|%|//)+ *")
_SETTING = re.compile(r"[^,;\t|]*[:=](\s|$)")  # as in "Scans: 10"
_UNIT_AFTER_NUMBER = re.compile(r"(?<=\d) ?(%|nm|[uµμ]m)$")
_UNIT = re.compile(
    r"[(\[].*[)\]]|[-%°]|[ncmuµμ]?m|(nano|micro)?met(er|re)s?|microns?|ft|px|pixels?|[muµμ]?s|"
    r"sec(onds)?|deg(rees?)?|dd|rad(ians)?|percent|counts?|dn|a\.?u\.?|[mnuµμ]?w[ /*·].+",
    re.IGNORECASE,
)
_SUMMARY = re.compile(
    r"\W*((total|sum|mean|average|median|min|max|std|count)\b|\d+ (rows|records|points)\W*$)",
    re.IGNORECASE,
)


def is_content(line: str) -> bool:
    """Whether a line is neither empty nor a comment. No other line is ever a row."""
    return not (_EMPTY.fullmatch(line) or _COMMENT.match(line))


def comment_text(line: str) -> str | None:
    """What a comment says, or None if the line is not one."""
    mark = _COMMENT.match(line)
    return line[mark.end() :] if mark else None


def is_setting(line: str) -> bool:
    return bool(_SETTING.match(line))


def split_cells(line: str, separator: str) -> list[str]:
    """One line by itself, since a stray quote in a note would swallow the lines below it."""
    text = " ".join(line.split()) if separator == " " else line
    row = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in row]


def without_unit(cell: str) -> str:
    """The number in a cell such as '25 %' or '450 nm'."""
    return _UNIT_AFTER_NUMBER.sub("", cell)


def is_blank(cell: str) -> bool:
    """Whether it is empty, or stands for a number that is not there."""
    return not cell or cell in numerals.MISSING or bool(numerals.FAILED.fullmatch(cell))


def is_number(cell: str) -> bool:
    return not is_blank(cell) and numerals.parse(without_unit(cell), ".") is not None


def is_word(cell: str) -> bool:
    return not (is_blank(cell) or is_number(cell))


def is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell))


def filled_width(cells: Sequence[str]) -> int:
    """How many cells there are, up to the last that is not empty."""
    return max((n + 1 for n, cell in enumerate(cells) if cell), default=0)


@dataclass(frozen=True)
class RowShape:
    """What a table's rows are like, by which its other lines are told from them.

    Attributes:
        width: The usual count of cells.
        numeric: The indices of the columns that hold numbers.
    """

    separator: str
    width: int
    numeric: frozenset[int]

    def could_be_row(self, cells: Sequence[str]) -> bool:
        """Whether it begins with a number, or has them in most of the places where rows do."""
        given = [cell for cell in self._in_numeric_columns(cells) if not is_blank(cell)]
        mostly_numbers = 2 * sum(map(is_number, given)) > len(given)
        return is_number(cells[0]) or (mostly_numbers and 2 * len(cells) > self.width)

    def is_surely_row(self, cells: Sequence[str]) -> bool:
        has_words = any(map(is_word, self._in_numeric_columns(cells)))
        return self.could_be_row(cells) and 2 * len(cells) > self.width and not has_words

    def is_units(self, cells: Sequence[str]) -> bool:
        given = list(filter(None, self._in_numeric_columns(cells)))
        return bool(given) and all(map(is_unit, given))

    def could_be_footer(self, cells: Sequence[str]) -> bool:
        """Whether it is a remark or a total. A row with a mistyped number is neither."""
        if len(cells) > 2 and cells[0][:1].isdigit() and cells[1][:1].isdigit():
            return False  # most rows, and a long table has millions
        if 0 in self.numeric and _SUMMARY.match(" ".join(cells)):
            return True
        if not self.numeric or not is_word(cells[0]):
            return False
        if len(cells) == 1 or (0 in self.numeric and cells[0].endswith(":")):
            return True
        given = self._in_numeric_columns(cells)
        with_digits = sum(bool(re.search(r"\d", cell)) for cell in given)
        only_words = any(map(is_word, given)) and not any(map(is_number, given))
        return only_words and with_digits < len(self.numeric)

    def _in_numeric_columns(self, cells: Sequence[str]) -> list[str]:
        return [cell for n, cell in enumerate(cells) if n in self.numeric]
