"""A flight whose files were taken at different exposures or gains."""

import bisect
import logging
from pathlib import Path

from edgehsi.alarms.kinds import AlarmKind
from edgehsi.formats.cubes.cube import CaptureChange, Layout, Metadata
from edgehsi.radiometry.correction import Correction
from edgehsi.radiometry.reference_settings import exposures_differ, gains_differ

log = logging.getLogger(__name__)

_SCALED = (
    "so each is scaled to the first, with its dark level still in it. Add --dark. If they are not "
    "raw counts, take the exposure out of their headers."
)
_UNSCALED = (
    "which is not allowed for, since its values are not whole counts. If they are counts all the "
    "same, add --dark, which may be 0."
)


class Exposures:
    """Each line's exposure over that of the flight's first file. It warns of what it cannot mend.

    Attributes:
        vary: Whether any line needs scaling.
    """

    def __init__(
        self, source: object, layout: Layout, metadata: Metadata, correction: Correction
    ) -> None:
        self._source = source
        files = [CaptureChange(0, Path(), metadata.capture), *metadata.capture_changes]
        self._warn_of_gains(files)
        self._starts = [file.line for file in files]
        self._relative = self._relative_exposures(files, metadata.first_exposure_ms)
        self.vary = set(self._relative) != {1} and self._may_scale(layout, metadata, correction)

    def relative(self, line: int) -> float:
        return self._relative[bisect.bisect(self._starts, line) - 1]

    def _warn_of_gains(self, files: list[CaptureChange]) -> None:
        """A gain is in the camera's own unit, and moves the dark too, so it is not corrected."""
        known = [file for file in files if file.settings.gain is not None]
        for file in known[1:]:
            if gains_differ(known[0].settings.gain, file.settings.gain):
                AlarmKind.GAIN_CHANGED.report(
                    f"{self._source}: its gain changes from {known[0].settings.gain:g} to "
                    f"{file.settings.gain:g} at {file.path.name}, which is not allowed for, so "
                    f"expect wrong classes from line {file.line}. Give the files of each gain by "
                    "themselves, with references at that gain."
                )
                return

    def _relative_exposures(self, files: list[CaptureChange], first: float | None) -> list[float]:
        """A file that records none is taken to be like the first that does."""
        exposures = [file.settings.exposure_ms for file in files]
        if not first:
            return [1] * len(files)
        if None in exposures:
            AlarmKind.EXPOSURE_UNRECORDED.report(
                f"{self._source}: the file at line {files[exposures.index(None)].line} records no "
                f"exposure, though others do, so it is taken to be {first:g} ms. Add 'exposure ms' "
                "to its header."
            )
        return [(each or first) / first for each in exposures]

    def _may_scale(self, layout: Layout, metadata: Metadata, correction: Correction) -> bool:
        """Whether the values are counts. Radiance or reflectance can keep the raw file's header."""
        found = f"{self._source}: its files have different exposures"
        if correction.white or correction.dark is not None:
            log.info("%s, and each is corrected for its own.", found)
            return True
        # Resonon's raw files state their ceiling as a scale of reflectance.
        if metadata.gains or metadata.reflectance_scale not in (None, metadata.ceiling):
            return False
        are_counts = layout.dtype.kind in "iu"
        if exposures_differ(min(self._relative), max(self._relative)):
            AlarmKind.EXPOSURE_CHANGED.report(f"{found}, {_SCALED if are_counts else _UNSCALED}")
        return are_counts
