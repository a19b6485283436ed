"""A cube of raw lines, with the line log of the flight that recorded it."""

import logging
from contextlib import suppress
from pathlib import Path

from edgehsi.errors import InputError, listing
from edgehsi.formats.cubes.cube import Cube
from edgehsi.formats.cubes.envi_header import read_header
from edgehsi.geo.navigation.pose_table import PoseTable
from edgehsi.geo.settings import GeorefSettings

log = logging.getLogger(__name__)

_LOG_START = b"line,counter,time,"
_MIN_SHARE_LOGGED = 0.9  # a power cut may shorten a log; a much shorter one is of another flight


class Recording:
    """Raw lines that need poses. Row N of a recording is line N of its map's line log.

    That log is `named`, or is given as --nav, or has the cube's name. Failing those, it is that of
    the one map of the same size which lies beside the recording, or in a folder beside its own.
    """

    def __init__(self, cube: Cube, named: Path | None, settings: GeorefSettings) -> None:
        self.path, self.lines, self.samples = cube.path, cube.lines, cube.samples
        if named and not _is_line_log(named := named.with_suffix(".csv")):
            raise InputError(f"{named}: is no line log. Give the MAP.csv that stream wrote.")
        given = filter(_is_line_log, (*settings.nav, cube.path.with_suffix(".csv")))
        found = named or next(given, None) or _log_of_same_size(cube, needed=not settings.nav)
        self.log = PoseTable(found) if found else None
        if self.log:
            self._check_length(self.log)
        elif not settings.nav:
            raise InputError(
                f"{cube.path}: has no poses. Give the flight's line log as --log MAP.csv, or its "
                "navigation as --nav."
            )

    def _check_length(self, table: PoseTable) -> None:
        logged = table.line_range().stop
        sizes = f"{table.path}: has {logged:,} lines, and {self.path} has {self.lines:,}."
        if logged < _MIN_SHARE_LOGGED * self.lines:
            raise InputError(f"{sizes} Give the log of the flight that recorded it.")
        if logged != self.lines:
            log.warning(f"{sizes} Unless one was cut short, they are of different flights.")


def _is_line_log(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return file.read(len(_LOG_START)) == _LOG_START
    return False


def _log_of_same_size(cube: Cube, needed: bool) -> Path | None:
    if cube.metadata.breaks is None:  # it is no recording of stream's
        return None
    folder = cube.path.parent
    found = _logs_of_size(cube, list(folder.glob("*.csv")))
    found = found or _logs_of_size(cube, list(folder.resolve().parent.glob("*/*.csv")))
    if len(found) > 1 and needed:
        raise InputError(
            f"{cube.path}: its line log could be any of {listing(found)}. Name one with --log."
        )
    if len(found) != 1:
        return None
    log.info(f"{cube.path}: taking {found[0]} as its line log, since that map is of its size.")
    return found[0]


def _logs_of_size(cube: Cube, tables: list[Path]) -> list[Path]:
    found = []
    for path in sorted(filter(_is_line_log, tables)):
        with suppress(InputError):
            header = read_header(path.with_suffix(".hdr"))
            if (header.integer("lines"), header.integer("samples")) == cube.shape[:2]:
                found.append(path)
    return found
