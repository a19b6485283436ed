"""The one place where a flight is put together."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from edgehsi.errors import InputError
from edgehsi.formats.artefacts.bundle import Bundle, open_bundle
from edgehsi.formats.artefacts.manifest import Manifest
from edgehsi.formats.cubes.opening import open_cube
from edgehsi.formats.outputs.flight_record import FlightRecord
from edgehsi.radiometry.corrector import Corrector
from edgehsi.runtime.backends.base import Backend
from edgehsi.runtime.backends.choice import open_backend
from edgehsi.runtime.classifier.core import Core, announce_backend
from edgehsi.runtime.classifier.rows import Classified
from edgehsi.runtime.finds.finder import Finder
from edgehsi.runtime.finds.grid_places import grid_for_finds
from edgehsi.runtime.finds.register import last_find_number
from edgehsi.runtime.finds.watch import Watch, read_watch
from edgehsi.runtime.flight.record import record_flight, warn_of_another_correction
from edgehsi.runtime.profile import FlightProfile
from edgehsi.runtime.sinks.disk import DiskUse, map_line_bytes
from edgehsi.runtime.sinks.paths import MapPaths, claiming, free_numbers, map_paths, protect_poses
from edgehsi.runtime.sources.base import Source
from edgehsi.runtime.sources.kinds import open_source
from edgehsi.runtime.telemetry.capture import Always, Schedule
from edgehsi.runtime.telemetry.link import Telemetry, open_telemetry

if TYPE_CHECKING:
    from edgehsi.runtime.view.live import LiveView
    from edgehsi.runtime.view.waterfall import Waterfall

log = logging.getLogger(__name__)

INCOMPLETE = "give BUNDLE, SOURCE and --out, or 'bundle', 'source' and 'out' in --config."


class Parts:
    """The parts of one flight. Each is made and checked when it is first asked for.

    So `doctor` can try them one by one, and finds what a flight would. Nothing is started, and
    nothing is written. Ask inside the `with` block, with the flight's board in use.

    A `source` that is given stands in for the profile's. `bench` replaces others in a subclass.
    """

    def __init__(
        self, profile: FlightProfile, force: bool = False, source: Source | None = None
    ) -> None:
        self.profile = profile
        self.force = force
        self.backend_reason = ""
        self._given_source = source
        self._held = ExitStack()

    def __enter__(self) -> "Parts":
        return self

    def __exit__(self, *_: object) -> None:
        self._held.close()

    # From lines to rows

    @cached_property
    def bundle(self) -> Bundle:
        if not self.profile.bundle:
            raise InputError(INCOMPLETE)
        return open_bundle(self.profile.bundle)

    @property
    def manifest(self) -> Manifest:
        return self.bundle.manifest

    def verify(self) -> None:
        """Refuse a profile that leaves out what any flight needs, and a damaged bundle."""
        if not ((self.profile.source or self._given_source) and self.profile.out):
            raise InputError(INCOMPLETE)
        self.bundle.verify()

    @cached_property
    def source(self) -> Source:
        if self._given_source:
            return self._given_source
        if not self.profile.source:
            raise InputError(INCOMPLETE)
        return open_source(self.profile.source, self.profile)

    @property
    def is_live(self) -> bool:
        """Whether lines come at their own pace, and not as fast as a recording can be read."""
        return self.source.lines_expected is None or bool(self.profile.rate)

    @cached_property
    def corrector(self) -> Corrector:
        corrector = self.source.corrector(self.profile.correction, self.manifest.input)
        corrector.diagnosis.check_references(self.source.layout.dtype)
        warn_of_another_correction(self.profile, self.source)
        return corrector

    @cached_property
    def backend(self) -> Backend:
        """It belongs to the thread that first asks, which must also step it."""
        samples = self.source.layout.samples
        backend, self.backend_reason = open_backend(self.bundle, samples, self.profile.choice())
        return self._held.enter_context(backend)

    @cached_property
    def core(self) -> Core:
        profile = self.profile
        return Core(self.corrector, self.backend, profile.refusal(), profile.counter_bytes or 8)

    def start_core(self) -> None:
        """Have it ready for the first line, and say what it runs on."""
        announce_backend(self.core.backend, self.backend_reason)

    # The files

    @cached_property
    def paths(self) -> MapPaths:
        """The names that the profile gives, before any number."""
        if not self.profile.out:
            raise InputError(INCOMPLETE)
        return map_paths(self.profile.out, self.profile.record)

    @property
    def is_numbered(self) -> bool:
        return self.profile.numbered or self.profile.capture != "always"

    def check_outputs(self) -> None:
        """Refuse what only a live source can give, and what only a new flight may replace."""
        refusal = f"{self.source.name}: is a recording already."
        if self.profile.record and not self.is_live:
            raise InputError(f"{refusal} Leave out 'record', or rehearse with --rate.")
        if self.profile.capture != "always" and not self.is_live:
            raise InputError(f"{refusal} Add --capture always, or rehearse with --rate.")
        if self.profile.record and (changes := self.source.metadata.capture_changes):
            raise InputError(
                f"{self.source.name}: its exposure or gain changes at {changes[0].path.name}, and "
                "a recording holds only one of each. Leave out 'record': these files are the "
                "recording."
            )
        has_new_poses = self.profile.mavlink and self.source.lines_expected is None
        if not (self.is_numbered or (self.force and has_new_poses)):
            protect_poses(self.paths)

    def inputs(self) -> list[Path]:
        """Every file that the flight reads."""
        references = (open_cube(path).files for path in self.profile.correction.references())
        angles = [self.profile.view_angles] if self.profile.view_angles else []
        return [*self.source.files, *angles, *(file for files in references for file in files)]

    @contextmanager
    def claiming_names(self) -> Iterator[Iterator[MapPaths]]:
        """The names of each leg in turn, which no other flight can take meanwhile."""
        if self.schedule.is_one_leg:
            with claiming(self.paths, self.profile.numbered, self.force, self.inputs()) as paths:
                yield iter([paths])
        else:  # legs take numbers as they come, so it claims the bare name, and never writes it
            with claiming(self.paths, False, True, self.inputs()) as paths:
                yield free_numbers(paths)

    @property
    def is_posed(self) -> bool:
        """Whether an autopilot says where the lines lie. A borrowed header's grid then does not."""
        return bool(self.profile.mavlink) and self.is_live

    @cached_property
    def record(self) -> FlightRecord:
        record = record_flight(self.profile, self.source, self.corrector.used, self.is_posed)
        if not self.manifest.novelty:
            record = replace(record, max_novelty=None)
        # A leg that was cut from a replayed file is not that file, line for line.
        return record if self.schedule.is_one_leg else replace(record, source=None)

    @cached_property
    def map_disk(self) -> DiskUse:
        line_bytes = map_line_bytes(self.manifest, self.source.layout.samples)
        return DiskUse(self.paths.base.parent, line_bytes)

    @cached_property
    def raw_disk(self) -> DiskUse | None:
        if not self.paths.raw:
            return None
        return self.map_disk.recording_beside(self.paths.raw.parent, self.source.layout.line_bytes)

    # What a flight can do without

    @cached_property
    def telemetry(self) -> Telemetry | None:
        return open_telemetry(self.profile, (self.paths.raw or self.paths.base).parent)

    @cached_property
    def schedule(self) -> Schedule:
        return self.telemetry.schedule if self.telemetry else Always()

    @cached_property
    def watch(self) -> Watch | None:
        profile = self.profile
        if not profile.watch:
            return None
        samples = self.source.layout.samples
        grid = None
        if not self.is_posed:
            grid = grid_for_finds(self.source.name, self.source.metadata.georeference)
        has_poses = bool(profile.mavlink) and not grid
        watch = read_watch(profile, self.bundle, samples, profile.max_novelty, has_poses)
        return watch and replace(watch, grid=grid)

    @cached_property
    def finder(self) -> Finder | None:
        if not self.watch:
            return None
        log.info("%s", self.watch)
        return Finder(
            self.watch,
            self.profile,
            self.source.layout.samples,
            self.is_live,
            self.telemetry,
            self.waterfall.thumbnail if self.waterfall else None,
            last_find_number(self.paths) if self.is_numbered else 0,
        )

    @cached_property
    def waterfall(self) -> "Waterfall | None":
        if not self.profile.view:
            return None
        from edgehsi.runtime.view.waterfall import Waterfall  # OpenCV takes 16 MB

        waterfall = Waterfall(self.source, self.manifest.classes)
        self.source.listeners.append(waterfall.see)
        return waterfall

    @cached_property
    def view(self) -> "LiveView | None":
        if not (self.profile.view and self.waterfall):
            return None
        from edgehsi.runtime.view.live import LiveView

        return LiveView(self.profile, self.source, self.corrector, self.waterfall, self.finder)

    @cached_property
    def onlookers(self) -> list[Callable[[Classified], None]]:
        """Who else is given every row, once it is written."""
        return [self.waterfall.write] if self.waterfall else []
