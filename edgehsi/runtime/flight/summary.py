"""What a flight came to."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from edgehsi.alarms.kinds import AlarmKind
from edgehsi.formats.cubes.geotiff import convert_map
from edgehsi.results import MERGED, OMITTED_IF_NONE
from edgehsi.runtime.finds.finder import FindsSummary
from edgehsi.runtime.flight.leg import LegSummary, Written
from edgehsi.runtime.flight.legs import Legs
from edgehsi.runtime.flight.parts import Parts
from edgehsi.runtime.flight.tally import Totals
from edgehsi.runtime.sinks.paths import MapPaths
from edgehsi.runtime.sinks.raw_recorder import RecordingSummary
from edgehsi.runtime.sources.base import Source


@dataclass(frozen=True)
class FlightSummary:
    """What a flight came to. It has an `error` if the flight ran and yet made no map.

    `legs` is None where the whole flight is one leg. Otherwise the files are the last leg's. The
    totals are still of every line that came, captured or not, and the finds are of every leg.
    """

    map: Path | None
    quicklook: Path | None
    recorded: RecordingSummary | None = field(metadata=MERGED)
    backend: str
    precision: str
    block: int
    filled_bands: list[int]
    partial: bool
    lines_expected: int | None
    torn_bytes: int
    unread_bytes: int
    error: str | None = field(metadata=OMITTED_IF_NONE)
    totals: Totals = field(metadata=MERGED)
    legs: list[LegSummary] | None = field(default=None, metadata=OMITTED_IF_NONE)
    finds_file: Path | None = field(default=None, metadata=OMITTED_IF_NONE)
    watched: FindsSummary | None = field(default=None, metadata=MERGED)


def summarise(parts: Parts, flown: Legs, failure: Exception | None) -> FlightSummary:
    """Finish a flight whose files are closed. `failure` is what stopped its map, if anything."""
    source = parts.source
    backend = parts.backend
    totals = flown.tally.totals()
    finished = (flown.finished[start] for start in sorted(flown.finished))
    legs = [_completed(parts, paths, leg, whole=not failure) for paths, leg in finished]
    written = _last(legs)
    partial = totals.lines_in < (source.lines_expected or 0)
    error = _why_no_map(source, totals, legs)
    error = error and f"{source.name}: {error}"
    if failure:
        partial = True
        error = f"{failure} {_how_to_have_the_map(written, len(legs))}"
    if partial and not error:
        lines = f"{totals.lines_in} of {source.lines_expected} lines"
        AlarmKind.MAP_PARTIAL.report(f"the map is partial: it was stopped after {lines}.")
    return FlightSummary(
        map=written.map,
        quicklook=written.quicklook,
        recorded=written.recorded,
        backend=backend.name,
        precision=backend.precision,
        block=backend.block,
        filled_bands=sorted(parts.corrector.faulty_bands.named),
        partial=partial,
        lines_expected=source.lines_expected,
        torn_bytes=source.torn_bytes,
        unread_bytes=source.unread_bytes,
        error=error,
        totals=totals,
        legs=None if parts.schedule.is_one_leg else legs,
        finds_file=written.finds_file,
        watched=parts.finder.summary() if parts.finder else None,
    )


def _completed(parts: Parts, paths: MapPaths, leg: LegSummary, whole: bool) -> LegSummary:
    """With its file of finds. A `whole` map gets its GeoTIFF now, if one was asked for."""
    written = leg.written
    if written.map and parts.finder and paths.finds.exists():
        written = replace(written, finds_file=paths.finds)
    if written.map and paths.tiff and whole:
        convert_map(paths.header, paths.named(paths.tiff), parts.source.metadata.georeference)
        written = replace(written, map=paths.named(paths.tiff))
    return replace(leg, written=written)


def _how_to_have_the_map(written: Written, legs: int) -> str:
    recorded = written.recorded
    recording = recorded.recording if recorded and legs == 1 else "each leg's recording."
    if not (recorded and recorded.recording_stopped):
        return f"To have the whole map, stream {recording}"
    stopped = f"The recording stopped too: {recorded.recording_stopped}."
    return f"{stopped} For what it has, stream {recording}" if recording else stopped


def _last(legs: list[LegSummary]) -> Written:
    """The last leg's files, with the first reason for which any leg's recording stopped."""
    if not legs:
        return Written(None, None, None)
    last = legs[-1].written
    recordings = (leg.written.recorded for leg in legs)
    stopped = next((r.recording_stopped for r in recordings if r and r.recording_stopped), None)
    recorded = last.recorded and replace(last.recorded, recording_stopped=stopped)
    return replace(last, recorded=recorded)


def _why_no_map(source: Source, totals: Totals, legs: list[LegSummary]) -> str | None:
    if not totals.lines_in:
        return (
            "gave no whole line, so no map was written. Check the camera, and the header's layout."
        )
    if not legs:
        return (
            "no capture was started, so no map was written. Check 'capture', the mission, and "
            "the autopilot's camera type."
        )
    if not totals.lines_classified:
        return "every line was lost, so the map is blank. Check the cable and the packet size."
    if totals.bad_pixels == totals.lines_classified * source.layout.samples:
        return "every pixel was bad. Check the exposure, 'saturation' and 'no_data'."
    return None
