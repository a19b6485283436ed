"""What commands print: results on standard output, everything else on standard error."""

import errno
import io
import json
import logging
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from rich import box
from rich.console import Console
from rich.table import Table

from edgehsi import results
from edgehsi.errors import EdgeHSIError, InputError, shortened
from edgehsi.files.text import one_line
from edgehsi.progress import console

# A message that is longer than these has quoted too much of some file.
_MESSAGE_CHARACTERS = 640
_MESSAGE_LINES = 8


@dataclass(frozen=True)
class Report:
    """A command's result: `data`, a dataclass, for `--json`; and `text` for a person."""

    data: object
    text: Sequence[str | Table]
    exit_status: int = 0


def emit(report: Report, as_json: bool) -> None:
    """Print the report. The work is done by now, so a reader that has gone away changes nothing."""
    try:
        if as_json:
            print(json.dumps(results.as_json(report.data), allow_nan=False), flush=True)
        else:
            print(_laid_out(report), end="", flush=True)
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the exit tries again
        if as_json and error.errno not in (errno.EPIPE, errno.EIO):
            raise SystemExit(f"error: the report cannot be printed ({error.strerror}).") from None


def _laid_out(report: Report) -> str:
    terminal = sys.stdout.isatty()
    page = io.StringIO()
    stdout = Console(
        file=page,
        markup=False,
        highlight=False,
        emoji=False,
        force_terminal=terminal,
        width=None if terminal else 200,
    )
    for part in report.text:
        stdout.print(part, soft_wrap=isinstance(part, str))
    return page.getvalue()


def failure(error: EdgeHSIError) -> Report:
    message = _few_lines(str(error)) if isinstance(error, InputError) else str(error)
    console.print(f"error: {message}", style="red")
    return Report({"error": message}, [], error.exit_status)


def _few_lines(message: str) -> str:
    flat = one_line(message) if message.count("\n") >= _MESSAGE_LINES else message
    return shortened(flat, _MESSAGE_CHARACTERS)


def table(columns: Sequence[str], rows: Iterable[Sequence[object]], left: int = 1) -> Table:
    """The first `left` columns are text; the others are figures."""
    result = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for position, name in enumerate(columns):
        result.add_column(name, justify="left" if position < left else "right", overflow="fold")
    for row in rows:
        result.add_row(*(one_line(str(cell)) for cell in row))
    return result


def percent(share: float | None) -> str:
    return "-" if share is None else f"{share:.1%}"


class _ConsoleLogHandler(logging.Handler):
    """Prints log messages on standard error, with warnings in yellow."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            console.print(f"warning: {_few_lines(record.getMessage())}", style="yellow")
        else:
            console.print(record.getMessage())


@contextmanager
def logging_to_stderr() -> Iterator[None]:
    logger = logging.getLogger("edgehsi")
    handler = _ConsoleLogHandler()
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
