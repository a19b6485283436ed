"""Which cube of raw lines is a map's own."""

import logging
from collections.abc import Sequence
from pathlib import Path

from edgehsi.errors import InputError
from edgehsi.formats.cubes.cube import Cube, ReadOptions
from edgehsi.formats.cubes.joined import parts_in
from edgehsi.formats.cubes.opening import open_raster
from edgehsi.formats.outputs.flight_record import FlightRecord, flight_record_of
from edgehsi.geo.line_maps import LineMap, is_cube, named_by
from edgehsi.geo.recorded import RecordedFlight, flights_near, is_recording

log = logging.getLogger(__name__)


def leg_id_of(cube: Cube) -> str | None:
    record = flight_record_of(cube)
    return record.leg_id if record else None


def is_made_from(record: FlightRecord | None, cube: Cube) -> bool | None:
    """Whether the map with that record is of this cube's lines. None if nothing shows."""
    if not record:
        return None
    leg_id = leg_id_of(cube)
    if leg_id and record.leg_id:
        return leg_id == record.leg_id
    if record.source and record.source.fingerprint:
        return record.source.fingerprint == cube.fingerprint()
    return False if leg_id else None


def check_made_from(flight: RecordedFlight | None, cube: Cube, exactly: bool = False) -> None:
    """Refuse another leg's recording.

    Any other cube may be the same lines, as radiance or reflectance. That will do unless they are
    needed `exactly`, to be corrected as the flight's were.
    """
    if not flight or (is_own := is_made_from(flight.record, cube)):
        return
    if is_own is None:
        if exactly:
            log.warning(f"{cube.path}: nothing shows that it is of {flight.header}'s leg. Check.")
        return
    own = flight.record.recording or (flight.record.source and flight.record.source.path)
    problem = f"{cube.path}: is not what {flight.header} was made from"
    problem += f", which was then {own}." if own else "."
    if exactly or leg_id_of(cube):
        raise InputError(f"{problem} Give a map and a recording of the same leg.")
    log.warning(f"{problem} Check that it has the same lines.")


def recordings_of(
    maps: Sequence[LineMap], paths: Sequence[Path], exactly: bool
) -> dict[LineMap, Cube]:
    """Each map's raw lines, from among `paths`. With none, from where its record says."""
    if paths:
        cubes = _paired(_open_recordings(paths, maps), maps)
    else:
        cubes = [_own_recording(each) for each in maps]
    for line_map, cube in zip(maps, cubes, strict=True):
        _check_size(cube, line_map)
        check_made_from(line_map.flight, cube, exactly)
    return dict(zip(maps, cubes, strict=True))


def _own_recording(line_map: LineMap) -> Cube:
    flight = line_map.flight
    if not flight or not (flight.record.recording or flight.record.source):
        raise InputError(f"{line_map.path}: names no recording. Give its cube as --recording.")
    record = flight.record
    if record.recording:
        for other in flights_near(flight.header.parent, flight.places_of(record.recording)):
            if other.in_recording and other.record.leg_id == record.leg_id:
                return open_raster(other.header, ReadOptions())
    if path := flight.source():
        return open_raster(path, flight.reading())
    own = record.recording or (record.source and record.source.path)
    raise InputError(
        f"{line_map.path}: its recording, {own}, has been moved or replaced. Give it as "
        "--recording."
    )


def _open_recordings(paths: Sequence[Path], maps: Sequence[LineMap]) -> list[Cube]:
    """A folder or a pattern is one flight in parts, unless it is of legs: then each file is one."""
    record = maps[0].record
    if len(maps) > 1 or (record and record.leg_id):
        paths = [each for path in paths for each in _legs_in(path)]
    flight = maps[0].flight
    is_source = flight and not flight.record.recording
    reading = flight.reading() if flight and is_source else ReadOptions()
    return [open_raster(path, reading) for path in paths]


def _legs_in(path: Path) -> list[Path]:
    if not path.is_dir():
        return named_by(path)
    ours = [each for each in named_by(path) if is_cube(each) and is_recording(each)]
    return ours or parts_in(path)


def _paired(cubes: list[Cube], maps: Sequence[LineMap]) -> list[Cube]:
    """By the maps' records; or by name, if the cubes have the maps' names; or else in order."""
    if len(cubes) > 1:
        own = [[cube for cube in cubes if is_made_from(each.record, cube)] for each in maps]
        if all(own):
            return [found[0] for found in own]
    if len(cubes) != len(maps):
        raise InputError(
            f"there are {len(maps)} maps and {len(cubes)} recordings. Give one --recording for "
            "each map, in the same order."
        )
    by_name = {cube.path.stem: cube for cube in cubes}
    if sorted(by_name) == sorted(each.path.stem for each in maps):
        return [by_name[each.path.stem] for each in maps]
    return cubes


def _check_size(cube: Cube, line_map: LineMap) -> None:
    sizes = (
        f"{cube.path}: is {cube.lines:,} lines by {cube.samples} samples, and {line_map.path} is "
        f"{line_map.lines:,} by {line_map.samples}."
    )
    is_own = is_made_from(line_map.record, cube)
    recorded = cube.metadata.breaks is not None and line_map.log
    may_differ = is_own or recorded  # either may have stopped early
    if cube.samples != line_map.samples or (cube.lines != line_map.lines and not may_differ):
        raise InputError(f"{sizes} Give the cube that the map was made from.")
    if cube.lines != line_map.lines:
        doubt = "Unless one was cut short, they are of different flights."
        log.warning(f"{sizes} {'One was cut short.' if is_own else doubt}")
