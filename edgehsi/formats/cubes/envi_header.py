"""The text of an ENVI header: parsing it as cameras write it, and writing it safely."""

import re
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from edgehsi.alarms.kinds import AlarmKind
from edgehsi.errors import InputError
from edgehsi.files.text import one_line, read_text

# A second, different value for one of these would change every number that is read.
_DECISIVE = ("samples", "lines", "bands", "data type", "interleave", "byte order", "header offset")
_DECIMAL_COMMA = re.compile(r"[-+]?\d+(?:,\d+)?(?:[eE][-+]?\d+)?")
_COMMENT = re.compile(r"[ \t]*;")


@dataclass(frozen=True)
class Header:
    """An ENVI header's fields, keyed in lower case, without braces or empty values."""

    path: Path
    fields: dict[str, str]

    def word(self, key: str) -> str:
        """A one-word value in lower case, without a trailing comment. Empty if absent."""
        return self.fields.get(key, "").partition(";")[0].strip(" \t\n\"'").lower()

    def integer(self, key: str, default: int | None = None) -> int:
        """A whole number that is not negative. Without a default, the key is required."""
        if not (text := self.word(key)):
            if default is None:
                raise InputError(f"{self.path}: the header has no '{key}'. Add '{key} = ...'.")
            return default
        try:
            value = float(text)
        except ValueError:
            raise InputError(
                f"{self.path}: '{key}' holds '{text[:40]}', which is not a number. "
                "Correct the header."
            ) from None
        if not value.is_integer() or not 0 <= value < 2**53:
            raise InputError(f"{self.path}: '{key} = {text}' is not a count. Correct the header.")
        return int(value)

    def words(self, key: str) -> list[str]:
        """The items of a list, less the one that a trailing comma would add."""
        text = self.fields.get(key, "").rstrip(", \t\n")
        return [one_line(item) for item in text.split(",")] if text else []

    def numbers(self, key: str, count: int | None = None) -> list[float]:
        """An optional list, which is empty if it is wrong. `count` tells decimal commas apart."""
        text = self.fields.get(key, "")
        if count == 1:
            text = text.partition(";")[0]
        items = re.findall(r"[^,;\s\[\]()\"']+", text)
        if count and len(items) > count:
            joined = _with_commas_inside(text, count)
            items = joined if len(joined) == count else items
        try:
            return [float(item) for item in items]
        except ValueError:
            self.ignore(key, "is not made of numbers")
            return []

    def optional(self, key: str) -> float | None:
        """One number, or None if it is absent or wrong."""
        found = [] if self.word(key) in ("", "none") else self.numbers(key, 1)
        if len(found) > 1:
            self.ignore(key, "is not one number")
        return found[0] if len(found) == 1 else None

    def ignore(self, key: str, why: str) -> None:
        AlarmKind.ODD_FILE.report(f"{self.path}: ignoring its '{key}', which {why}.")


def _with_commas_inside(text: str, count: int) -> list[str]:
    """A list's numbers, if their commas are decimal ones. A lone 10,000 is ten thousand."""
    is_thousands = count == 1 and re.fullmatch(r"-?\d{2,3},000", text.strip())
    mark = "" if is_thousands else "."
    return [number.replace(",", mark) for number in _DECIMAL_COMMA.findall(text)]


def read_header(path: Path) -> Header:
    """Parse an ENVI header."""
    text = read_text(path)
    if re.search(r"^[ \t]*(nrows|ncols)[ \t]+\d", text, re.IGNORECASE | re.MULTILINE):
        raise InputError(
            f"{path}: this is an ESRI header (NROWS, NCOLS), not an ENVI one. "
            "Convert the file with: gdal_translate -of ENVI IN OUT"
        )
    fields: dict[str, str] = {}
    for key, value in header_entries(path, text):
        if key in _DECISIVE and fields.get(key, value).lower() != value.lower():
            raise InputError(
                f"{path}: '{key}' is given twice, as {fields[key]} and {value}. Keep the right one."
            )
        fields[key] = value
    if not fields.keys() & _DECISIVE:
        raise InputError(f"{path}: not an ENVI header. Give the cube's .hdr or its data file.")
    return Header(path, fields)


def header_entries(path: Path, text: str) -> Iterable[tuple[str, str]]:
    """Each key in a header's text, in lower case, with its value."""
    lines = deque(line for line in text.split("\n") if line.strip() and not _COMMENT.match(line))
    while lines:
        name, equals, value = lines.popleft().partition("=")
        if not equals:
            continue
        key = " ".join(name.replace("_", " ").lower().split())
        value = value.strip()
        if not value and lines and lines[0].lstrip().startswith("{"):
            value = lines.popleft().strip()
        if value.startswith("{"):
            value = _take_braced(path, key, value, lines)
        else:
            value = _take_unbraced(value, lines)
        if value.strip():
            yield key, value.strip()


def _take_braced(path: Path, key: str, start: str, lines: deque[str]) -> str:
    """What is inside the braces that `start` opens. Its other lines are taken from `lines`."""
    parts = [start]
    depth = start.count("{") - start.count("}")
    while depth > 0:
        if not lines:
            raise InputError(f"{path}: the '{{' of '{key}' is never closed. Add its '}}'.")
        parts.append(lines.popleft())
        depth += parts[-1].count("{") - parts[-1].count("}")
    return "\n".join(parts)[1:].rpartition("}")[0]


def _take_unbraced(start: str, lines: deque[str]) -> str:
    parts = [start]
    while lines and "=" not in lines[0] and _continues(parts, lines[0]):
        parts.append(lines.popleft())
    return "\n".join(parts)


def _continues(parts: list[str], following: str) -> bool:
    """Whether a list without braces, whose lines so far are `parts`, goes on in the following."""
    last = parts[-1].rstrip()
    in_brackets = parts[0].startswith("[") and not last.endswith("]")
    numbers = in_brackets and re.fullmatch(r"[-+\d\s.,eE]+\]?\s*", following)
    return bool(numbers) or last.endswith(",") or following.lstrip().startswith(",")


def format_list(items: Iterable[str]) -> str:
    """A braced list, an item a line since GDAL limits line length. No item can break out of it."""
    harmless = str.maketrans(",{}", ";()")
    safe = (one_line(item).translate(harmless).lstrip("; ")[:200] or "-" for item in items)
    return "{\n " + ",\n ".join(safe) + "}"
