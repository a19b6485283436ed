"""A cube of raw lines, with the line log and the record of the flight that recorded it."""

import logging
import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from edgehsi.errors import InputError, listing
from edgehsi.formats.cubes.cube import Cube
from edgehsi.formats.cubes.envi_header import read_header
from edgehsi.formats.outputs.flight_record import flight_record_of, read_flight_record
from edgehsi.formats.outputs.line_log import is_line_log
from edgehsi.geo.navigation.pose_table import PoseTable
from edgehsi.geo.pairing import check_made_from, is_made_from
from edgehsi.geo.recorded import RecordedFlight, flights_near, is_recording
from edgehsi.geo.settings import GeorefSettings

log = logging.getLogger(__name__)

_MIN_SHARE_LOGGED = 0.9  # a power cut may shorten a log; a much shorter one is of another flight
_LEG_NUMBER = re.compile(r"\d+$")


class Recording:
    """Raw lines that need poses. Row N of a recording is line N of its map's line log.

    That log is `named`, or is given as --nav, or has the cube's name. Failing those, it is that of
    the recording's own map, if that lies near it.

    Attributes:
        flight: The record that has the camera's geometry, if there is one.
    """

    def __init__(self, cube: Cube, named: Path | None, settings: GeorefSettings) -> None:
        _refuse_legs(cube)
        self.path = cube.path
        self.lines, self.samples = cube.shape[:2]
        own = _flight_in(cube)
        if named and not is_line_log(named := named.with_suffix(".csv")):
            raise InputError(f"{named}: is no line log. Give the MAP.csv that stream wrote.")
        given = filter(is_line_log, (*settings.nav, cube.path.with_suffix(".csv")))
        found = named or next(given, None)
        if found:
            check_made_from(_flight_beside(found), cube)
        elif own:
            found = own.line_log()
        else:
            found = _log_of_same_size(cube, needed=not settings.nav)
        self.log = PoseTable(found) if found else None
        if self.log:
            self._check_length(self.log)
        elif not settings.nav:
            gone = f"Its own map, {own.record.map}, is not there, nor near it. " if own else ""
            raise InputError(
                f"{cube.path}: has no poses. {gone}Give the flight's line log as --log MAP.csv, or "
                "its navigation as --nav."
            )
        self.flight = own or (_flight_beside(found) if found else _flight_that_read(cube))

    def lost(self) -> np.ndarray:
        return self.log.lost(self.lines) if self.log else np.zeros(self.lines, bool)

    def _check_length(self, table: PoseTable) -> None:
        logged = table.line_range().stop
        sizes = f"{table.path}: has {logged:,} lines, and {self.path} has {self.lines:,}."
        if logged < _MIN_SHARE_LOGGED * self.lines:
            raise InputError(f"{sizes} Give the log of the flight that recorded it.")
        if logged != self.lines:
            log.warning(f"{sizes} Unless one was cut short, they are of different flights.")


def _refuse_legs(cube: Cube) -> None:
    headers = [path for path in cube.files if path.suffix.lower() == ".hdr"]
    if len(headers) > 1 and cube.metadata.breaks is not None:
        raise InputError(
            f"{cube.path}: holds {len(headers)} legs, each with its own poses and geometry. Label "
            f"one at a time, starting with {headers[0]}."
        )


def _flight_in(cube: Cube) -> RecordedFlight | None:
    record = flight_record_of(cube)
    return RecordedFlight(record, cube.path.with_suffix(".hdr"), True) if record else None


def _flight_beside(line_log: Path) -> RecordedFlight | None:
    header = line_log.with_suffix(".hdr")
    record = read_flight_record(header) if header.is_file() else None
    return RecordedFlight(record, header, is_recording(header)) if record else None


def _flight_that_read(cube: Cube) -> RecordedFlight | None:
    """For another recorder's cube: a map nearby that was made from it, if all such agree."""
    with_optics = (
        each
        for each in flights_near(cube.path.parent, iter(()))
        if each.record.geometry.fov or each.record.geometry.view_angles
    )
    found = [each for each in with_optics if is_made_from(each.record, cube)]
    return found[0] if len({each.record.geometry for each in found}) == 1 else None


def _log_of_same_size(cube: Cube, needed: bool) -> Path | None:
    """An older recording does not say which map is its own, so only its size and name can."""
    if cube.metadata.breaks is None:  # it is no recording of stream's
        return None
    folder = cube.path.parent
    found = _logs_of_size(cube, list(folder.glob("*.csv")))
    found = found or _logs_of_size(cube, list(folder.resolve().parent.glob("*/*.csv")))
    if len(found) > 1 and needed:
        raise InputError(
            f"{cube.path}: its line log could be any of {listing(found)}. Name one with --log."
        )
    if len(found) != 1 or _may_be_another_legs(found[0], cube):
        return None
    log.warning(
        f"{cube.path}: has no record of its flight. Taking {found[0]} as its line log, since that "
        "map is of its size. If it is another leg's, give --log."
    )
    return found[0]


def _logs_of_size(cube: Cube, tables: list[Path]) -> list[Path]:
    """Those of older maps, of the same leg's number if both have one."""
    number = _leg_number(cube.path)
    return [
        path
        for path in sorted(filter(is_line_log, tables))
        if (number is None or _leg_number(path) in (None, number))
        and _is_older_of_size(path.with_suffix(".hdr"), cube)
    ]


def _may_be_another_legs(line_log: Path, cube: Cube) -> bool:
    """Whether another recording beside this one fits it too, and the names do not decide."""
    number = _leg_number(cube.path)
    if line_log.stem == cube.path.stem or (number is not None and number == _leg_number(line_log)):
        return False
    others = (path for path in cube.path.parent.glob("*.hdr") if path not in cube.files)
    return any(_is_older_of_size(path, cube) and is_recording(path) for path in others)


def _leg_number(path: Path) -> int | None:
    found = _LEG_NUMBER.search(path.stem)
    return int(found[0]) if found else None


def _is_older_of_size(path: Path, cube: Cube) -> bool:
    with suppress(InputError):
        header = read_header(path)
        size = header.integer("lines"), header.integer("samples")
        return size == cube.shape[:2] and not read_flight_record(path)
    return False
