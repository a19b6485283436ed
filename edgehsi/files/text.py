"""Small text files, in whatever encoding an editor or a camera saved them."""

import codecs
import re
from pathlib import Path
from xml.etree import ElementTree

from edgehsi.errors import InputError
from edgehsi.events import FileEvent

MAX_TEXT_BYTES = 16 * 2**20  # a larger file is probably a cube, given by mistake

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNDECODED = re.compile("[\udc80-\udcff]")
_LATIN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def read_text(path: Path, limit: int = MAX_TEXT_BYTES) -> str:
    """Decode a header, recipe or manifest, with every kind of line end as a newline."""
    try:
        check_size(path, path.stat().st_size, limit)
        with path.open("rb") as file:  # a pipe has no size, so the limit holds here too
            data = file.read(2**16)
            while len(data) <= limit and (more := file.read(len(data))):
                data += more
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    check_size(path, len(data), limit)
    return decoded(data, path)


def check_size(path: Path, size: int, limit: int, remedy: str = "") -> None:
    """Refuse a file of so many bytes, if that is over the limit for its kind."""
    if size > limit:
        raise InputError(
            f"{path}: larger than {limit / 2**20:g} MiB, the limit for such a file. "
            + (remedy or "Check that this is the right file.")
        )


def decoded(data: bytes, path: Path) -> str:
    """The text in a file's bytes, with every kind of line end as a newline."""
    text = _decode(data, path).replace("\ufeff", "").replace("\xa0", " ").rstrip("\x00\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_xml(path: Path) -> ElementTree.Element:
    """Parse a small XML file."""
    return parse_xml(read_text(path), path)


def parse_xml(text: str, path: Path) -> ElementTree.Element:
    """Parse a file's text. One that declares entities could expand without end."""
    if "<!ENTITY" in text:
        raise InputError(f"{path}: declares XML entities, which are not read. Remove them.")
    try:
        return ElementTree.fromstring(re.sub(r"^\s*<\?xml.*?\?>", "", text))
    except ElementTree.ParseError as error:
        raise InputError(f"{path}: damaged, not valid XML ({error}). Save it again.") from None


def _decode(data: bytes, path: Path) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    # These files begin in ASCII, so a zero in the first two bytes is unmarked UTF-16.
    if 0 in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le", errors="replace")
    # Byte by byte, since a camera's header can be UTF-8 with one Latin-1 "µ" in it.
    text = data.decode("utf-8", errors="surrogateescape")
    if _UNDECODED.search(text) and "\x00" not in text:
        FileEvent.ODD_FILE.report(f"{path}: is not UTF-8, so its accents are read as Latin-1.")
    return text.translate(_LATIN)


def one_line(text: str) -> str:
    """The text without control characters, and with each run of white space as one space."""
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def spreadsheet_safe(text: str) -> str:
    """The text as a CSV cell that no spreadsheet takes for a formula."""
    cell = one_line(text)
    return f"'{cell}" if cell.startswith(("=", "+", "-", "@")) else cell
