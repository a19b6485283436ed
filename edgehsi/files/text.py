"""Small text files, in whatever encoding an editor or a camera saved them."""

import codecs
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO
from xml.etree import ElementTree

from edgehsi.alarms.board import current_board
from edgehsi.alarms.kinds import AlarmKind
from edgehsi.errors import InputError

MAX_TEXT_BYTES = 16 * 2**20  # a larger file is probably a cube, given by mistake

_PIECE_BYTES = 2**20  # so much is decoded at once
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNDECODED = re.compile("[\udc80-\udcff]")
# A byte that Windows leaves undefined stays visible, so that two names cannot become one.
_LATIN = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "backslashreplace") for byte in range(128, 256)
}


def read_text(path: Path, limit: int = MAX_TEXT_BYTES) -> str:
    """Decode a header, recipe or manifest, with every kind of line end as a newline."""
    return "".join(_pieces(path, limit))


def read_lines(path: Path, limit: int) -> Iterator[str]:
    """The lines of `read_text`, with little of the file in memory at once."""
    rest = ""
    for piece in _pieces(path, limit):
        *lines, rest = (rest + piece).split("\n")
        yield from (f"{line}\n" for line in lines)
        if len(rest) > MAX_TEXT_BYTES:
            raise InputError(f"{path}: is not lines of text. Check that this is the right file.")
    if rest:
        yield rest


def _pieces(path: Path, limit: int) -> Iterator[str]:
    try:
        check_size(path, path.stat().st_size, limit)
        with path.open("rb") as file:
            yield from _decoded_pieces(file, path, limit)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None


def check_size(path: Path, size: int, limit: int, remedy: str = "") -> None:
    """Refuse a file of so many bytes, if that is over the limit for its kind."""
    if size > limit:
        raise InputError(
            f"{path}: larger than {limit / 2**20:g} MiB, the limit for such a file. "
            + (remedy or "Check that this is the right file.")
        )


def _decoded_pieces(file: BinaryIO, path: Path, limit: int) -> Iterator[str]:
    data = file.read(_PIECE_BYTES)
    size = 0
    padding = ""
    board = current_board()
    decoder = io.IncrementalNewlineDecoder(_decoder(data), translate=True)
    while data:
        size += len(data)
        check_size(path, size, limit)  # a pipe has no size to ask for
        following = file.read(_PIECE_BYTES)
        text = decoder.decode(data, final=not following)
        if not text.isascii() and _UNDECODED.search(text):
            if "\x00" not in text:
                odd = f"{path}: is not UTF-8, so its accents are read as Latin-1."
                board.set(AlarmKind.ODD_FILE, odd, about=odd)
            text = text.translate(_LATIN)
        text = text.replace("\ufeff", "").replace("\xa0", " ")
        # Zeros at the very end are what a power cut leaves, so they wait for what follows.
        if kept := text.rstrip("\x00\x1a"):
            yield padding + kept
        padding = text[len(kept) :]
        data = following


def read_xml(path: Path) -> ElementTree.Element:
    """Parse a small XML file. One that declares entities could expand without end."""
    text = read_text(path)
    if "<!ENTITY" in text:
        raise InputError(f"{path}: declares XML entities, which are not read. Remove them.")
    try:
        return ElementTree.fromstring(re.sub(r"^\s*<\?xml.*?\?>", "", text))
    except ElementTree.ParseError as error:
        raise InputError(f"{path}: damaged, not valid XML ({error}). Save it again.") from None


def _decoder(start: bytes) -> codecs.IncrementalDecoder:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return codecs.getincrementaldecoder(encoding)("replace")
    # These files begin in ASCII, so a zero in the first two bytes is unmarked UTF-16.
    if 0 in start[:2]:
        encoding = "utf-16-be" if start[0] == 0 else "utf-16-le"
        return codecs.getincrementaldecoder(encoding)("replace")
    # Byte by byte, since a camera's header can be UTF-8 with one Latin-1 "µ" in it.
    return codecs.getincrementaldecoder("utf-8")("surrogateescape")


def one_line(text: str) -> str:
    """The text without control characters, and with each run of white space as one space."""
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def spreadsheet_safe(text: str) -> str:
    """The text as a CSV cell that no spreadsheet takes for a formula."""
    cell = one_line(text)
    return f"'{cell}" if cell.startswith(("=", "+", "-", "@")) else cell
