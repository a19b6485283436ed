"""A flight, from its profile to its written maps: what `stream`, `bench` and programs all run."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.alarms.board import Alarm, Board
from edgehsi.errors import EdgeHSIError, InputError
from edgehsi.extras import explaining_missing_extras
from edgehsi.files.records import with_keys
from edgehsi.formats.outputs.finds_file import Find
from edgehsi.runtime.classifier.alarms import BlankMapAlarms
from edgehsi.runtime.finds.finder import Finder
from edgehsi.runtime.flight.legs import Legs
from edgehsi.runtime.flight.monitor import Display, Monitor
from edgehsi.runtime.flight.parts import Parts
from edgehsi.runtime.flight.pipeline import Pipeline
from edgehsi.runtime.flight.summary import FlightSummary, summarise
from edgehsi.runtime.profile import FlightProfile, read_profile
from edgehsi.runtime.sources.pushed import PushedSource
from edgehsi.runtime.status import Status
from edgehsi.runtime.threads import Worker, start_worker


class Flight:
    """One flight: its map, recording, finds, live page and MAVLink, as `edgehsi stream` has them.

    `run` flies a source to its end. A `with` block flies on threads of its own until the block
    ends. With a `header` and no source, the block pushes the lines itself:

        with edgehsi.Flight("bundle", header="camera.hdr", out="map.hdr") as flight:
            camera.acquire(lambda frame, counter: flight.push(frame.T, counter=counter))
        print(flight.summary.map)

    Args:
        bundle: The folder that `export` or `detector` wrote.
        source: A cube, a FIFO, tcp://HOST:PORT or genicam://ADDRESS.
        config: A flight profile's file.
        force: Replace a map and a recording that exist.
        keys: Any other keys of a flight profile, which override the file's: `out`, `header`,
            `record`, `correction`, `watch`, `view`, `mavlink` and so on.

    Attributes:
        status: How it has gone in the last half second.
        summary: What it came to, once it is over.
    """

    def __init__(
        self,
        bundle: Path | str | None = None,
        source: Path | str | None = None,
        *,
        config: Path | str | FlightProfile | None = None,
        force: bool = False,
        **keys: Any,
    ) -> None:
        keys |= {name: value for name, value in (("bundle", bundle), ("source", source)) if value}
        self._profile = with_keys(read_profile(config), keys, "Flight")
        self._force = force
        self._board = Board()
        self._finder: Finder | None = None
        self._pushed: PushedSource | None = None
        self._thread: Worker[FlightSummary] | None = None
        self._stop = threading.Event()
        self._under_way = threading.Event()  # or it has failed to start
        self._has_flown = False
        self._is_airborne = False
        self.status = Status()
        self.summary: FlightSummary | None = None

    @property
    def alarms(self) -> list[Alarm]:
        """What is wrong now, once each, with the gravest first."""
        return self._board.alarms()

    @property
    def finds(self) -> list[Find]:
        """The objects of the watched classes so far."""
        return self._finder.finds() if self._finder else []

    def run(
        self,
        stop: threading.Event | None = None,
        on_status: Display | None = None,
        check: bool = True,
    ) -> FlightSummary:
        """Fly the source on this thread, until it ends or `stop` is set.

        Args:
            on_status: Called with the `status` twice a second, from another thread.
            check: Raise the summary's `error`, if the flight ran and yet left no whole map.
        """
        self._take_off()
        summary = self._fly(stop or self._stop, on_status)
        if check and summary.error:
            raise EdgeHSIError(summary.error)
        return summary

    def __enter__(self) -> "Flight":
        """Start, or raise what keeps it from starting."""
        profile = self._profile
        if not (profile.bundle and profile.out and (profile.source or profile.header)):
            raise InputError(
                "Flight: needs a 'bundle', an 'out', and a 'source' or the 'header' of the lines "
                "that will be pushed."
            )
        self._take_off()
        if not profile.source:
            with self._board.in_use():
                self._pushed = PushedSource(profile)
        self._thread = start_worker("flight", self._fly, self._stop, None)
        try:
            self._under_way.wait()
        except BaseException:  # such as Ctrl-C while an engine loads
            self._stop.set()
            raise
        if not self._is_airborne:
            self._thread.result()
        return self

    def push(
        self,
        lines: np.ndarray,
        *,
        counter: int | None = None,
        timestamp: float | None = None,
        wait: bool = False,
    ) -> None:
        """Hand over the camera's next lines, from one thread at a time. It only copies them.

        Args:
            lines: (samples, bands) for one line, or (lines, samples, bands), as the header has
                them. For a BIL frame of (bands, samples), pass `frame.T`.
            counter: The camera's number for the first. Lines that it shows to be missing come out
                as unclassified rows.
            timestamp: The camera's time of the last, in seconds on any clock. It places a line
                better than its arrival does.
            wait: When the queue is full, wait for room, as suits lines from a file. By default a
                camera is never held up: the queue is dropped, with an alarm, and still recorded.
        """
        if not (self._pushed and self._thread):
            raise EdgeHSIError(
                "Flight: takes pushed lines only inside its 'with' block, and with no 'source'."
            )
        if not self._pushed.push(np.asarray(lines), counter, timestamp, wait):
            summary = self._thread.result()
            raise EdgeHSIError(summary.error or "Flight: is over. Make a new one.")

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        """Classify and save the lines in hand. Raise what went wrong, unless the block has."""
        assert self._thread
        if self._pushed:
            self._pushed.end()
        else:
            self._stop.set()
        self._thread.join()
        if not error and (summary := self._thread.result()).error:
            raise EdgeHSIError(summary.error)

    def _make_parts(self) -> Parts:
        return Parts(self._profile, self._force, self._pushed)

    def _take_off(self) -> None:
        if self._has_flown:
            raise EdgeHSIError("Flight: flies only once. Make a new one.")
        self._has_flown = True

    def _fly(self, stop: threading.Event, on_status: Display | None) -> FlightSummary:
        try:
            with assembled(self) as parts:
                self.summary = self._fly_parts(parts, stop, on_status)
                return self.summary
        finally:
            if self._pushed:
                self._pushed.end()
            self._under_way.set()

    def _fly_parts(
        self, parts: Parts, stop: threading.Event, on_status: Display | None
    ) -> FlightSummary:
        """Refuse bad input, and only then start anything."""
        parts.verify()
        blank_map = BlankMapAlarms(parts.corrector)
        parts.check_outputs()
        view = parts.view  # first, or its slow loading would count as the autopilot's silence
        finder = self._finder = parts.finder
        telemetry = parts.telemetry
        displays: list[Display] = [self._keep_status]
        displays += [part.show for part in (telemetry, view) if part]
        if on_status:
            displays.append(on_status)

        # The page outlasts the rest, so that it can show how the flight ended.
        with parts.claiming_names() as names, view or nullcontext():
            with ExitStack() as running:
                if telemetry:  # first, so that the pilot is told of whatever stops the rest
                    running.enter_context(telemetry)
                parts.start_core()
                if finder:
                    running.enter_context(finder)
                legs = running.enter_context(closing(Legs(parts, names)))
                writers = [legs.write, blank_map.add, *parts.onlookers]
                pipeline = Pipeline(parts.source, parts.core, writers, stop, legs.is_recording)
                with Monitor(parts, pipeline, legs, displays):
                    self._is_airborne = True
                    self._under_way.set()
                    pipeline.run()
                totals = legs.tally.totals()
                pixels = totals.lines_classified * parts.source.layout.samples
                blank_map.conclude(pixels, totals.bad_pixels, totals.unknown_pixels)
            summary = summarise(parts, legs, pipeline.failure)
            if view:
                view.show_end(legs.lines_saved, summary.totals.lines_dropped, summary.error)
            return summary

    def _keep_status(self, status: Status) -> None:
        self.status = status


@contextmanager
def assembled(flight: Flight) -> Iterator[Parts]:
    """A flight's parts, with its board in use. It is no method, since those are public."""
    with flight._board.in_use(), explaining_missing_extras(), flight._make_parts() as parts:
        yield parts
