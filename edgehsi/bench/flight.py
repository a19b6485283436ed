"""A real flight, with a stand-in camera and a back end that is open already."""

import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

from edgehsi.alarms.board import Board
from edgehsi.formats.artefacts.manifest import Manifest
from edgehsi.runtime.classifier.core import Core
from edgehsi.runtime.classifier.rows import Classified
from edgehsi.runtime.flight.flight import Flight
from edgehsi.runtime.flight.parts import Parts
from edgehsi.runtime.flight.tally import Totals
from edgehsi.runtime.profile import FlightProfile
from edgehsi.runtime.sources.base import Source

Onlooker = Callable[[Classified], None]


class _StandInParts(Parts):
    """A flight's parts, around a core that the benchmark has made."""

    def __init__(
        self, out: Path, source: Source, core: Core, onlookers: Sequence[Onlooker]
    ) -> None:
        super().__init__(FlightProfile(out=out), source=source)
        self.corrector = core.corrector
        self.backend = core.backend
        self.core = core
        self.onlookers = list(onlookers)

    @property
    def manifest(self) -> Manifest:
        return self.backend.manifest

    def start_core(self) -> None:
        """It is ready, and the report says what it runs on."""

    def verify(self) -> None:
        """The bundle was verified before the back end was opened."""


class _StandInFlight(Flight):
    """It logs no alarm, since lost lines are what is being measured."""

    def __init__(self, parts: Parts) -> None:
        super().__init__(config=parts.profile)
        self._board = Board(silent=True)
        self._parts = parts

    def _make_parts(self) -> Parts:
        return self._parts


def fly_stand_in(source: Source, core: Core, *onlookers: Onlooker) -> Totals:
    """Fly to a map on disk."""
    with tempfile.TemporaryDirectory() as folder:
        parts = _StandInParts(Path(folder, "map.hdr"), source, core, onlookers)
        return _StandInFlight(parts).run(check=False).totals
