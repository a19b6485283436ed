"""Comparing when and how a flight's references were taken with the flight itself."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from edgehsi.alarms.board import current_board
from edgehsi.alarms.kinds import AlarmKind
from edgehsi.formats.cubes.cube import CaptureSettings

# The sun moves 15 degrees in an hour. A dark follows the camera's temperature, which is slower.
_FRESH_HOURS = {"white": 1.0, "dark": 4.0}
_SAME_EXPOSURE = 0.02  # cameras round an exposure to their own steps
_SAME_GAIN = 0.05  # in decibels or as a factor, a smaller change is rounding
_AGAIN = "Take it again with edgehsi reference."
_KINDS = (
    AlarmKind.REFERENCE_STALE,
    AlarmKind.REFERENCE_OTHER_CAMERA,
    AlarmKind.REFERENCE_OTHER_GAIN,
    AlarmKind.REFERENCE_OTHER_EXPOSURE,
    AlarmKind.WRONG_EXPOSURE_RATIO,
    AlarmKind.EXPOSURE_UNKNOWN,
)


class TakenReference(NamedTuple):
    """A reference's file, and the settings that it records."""

    path: Path
    capture: CaptureSettings


class ReferenceSettings:
    """Warns of references that do not suit a flight, and works out the ratio of their exposures.

    It can compare only what both sides record.
    """

    def __init__(self, given_ratio: float) -> None:
        self.taken: dict[str, TakenReference] = {}  # by the correction's key
        self._given_ratio = given_ratio
        self._board = current_board()

    def exposure_ratio(self, flight: CaptureSettings) -> float:
        """The flight's exposure over the white's: as given, or else as both record it."""
        recorded = self._recorded_ratio(flight)
        return recorded if recorded and self._given_ratio == 1 else self._given_ratio

    def _recorded_ratio(self, flight: CaptureSettings) -> float | None:
        white_ms = self.taken["white"].capture.exposure_ms if "white" in self.taken else None
        return flight.exposure_ms / white_ms if flight.exposure_ms and white_ms else None

    def check(self, flight: CaptureSettings, darks_only: bool = False) -> None:
        """With `darks_only`, it is one more file of a recording, whose faults add to the rest."""
        for key, (path, _) in self.taken.items():
            if darks_only and key == "white":
                continue
            faults = dict(self._faults(key, flight))
            what = key.rpartition("_")[2].capitalize()
            for kind in _KINDS:
                if kind in faults:
                    self._board.set(kind, f"{path}: {faults[kind]}", about=key, what=what)
                elif not darks_only:  # a camera may come back with other settings
                    self._board.clear(kind, about=key)

    def _faults(self, key: str, flight: CaptureSettings) -> Iterator[tuple[AlarmKind, str]]:
        own = self.taken[key].capture
        if own.time and flight.time:
            hours = (flight.time - own.time) / 3600
            if abs(hours) > _FRESH_HOURS[key.rpartition("_")[2]]:
                when = f"{abs(hours):,.1f} hours {'before' if hours > 0 else 'after'} these lines"
                clock = "If that is not so, a clock was wrong."
                yield AlarmKind.REFERENCE_STALE, f"was taken {when}. {_AGAIN} {clock}"
        if own.camera and flight.camera and own.camera != flight.camera:
            fault = f"is from the camera '{own.camera}', and these lines are from '{flight.camera}'"
            yield AlarmKind.REFERENCE_OTHER_CAMERA, f"{fault}. {_AGAIN}"
        if gains_differ(own.gain, flight.gain):
            fault = f"was taken at a gain of {own.gain:g}, and these lines at {flight.gain:g}"
            yield AlarmKind.REFERENCE_OTHER_GAIN, f"{fault}. {_AGAIN}"
        if key == "white":
            yield from self._white_s_exposure_faults(flight)
        else:
            yield from self._dark_s_exposure_faults(key, flight)

    def _white_s_exposure_faults(self, flight: CaptureSettings) -> Iterator[tuple[AlarmKind, str]]:
        """A white may have another exposure than the lines, if the ratio is known."""
        own = self.taken["white"].capture
        recorded = self._recorded_ratio(flight)
        given = self._given_ratio
        if given != 1 and exposures_differ(recorded, given):
            fault = (
                f"the lines' exposure is {recorded:.3g} times its, but 'exposure_ratio' is "
                f"{given:g}, which is used. Leave that out, and it is worked out."
            )
            yield AlarmKind.WRONG_EXPOSURE_RATIO, fault
        if given == 1 and own.exposure_ms and flight.camera and not flight.exposure_ms:
            fault = (
                f"was exposed for {own.exposure_ms:g} ms, and the camera's exposure is "
                "automatic or not known, so no difference is allowed for. Set "
                "'camera.exposure_ms' with automatic exposure off, or give 'exposure_ratio'."
            )
            yield AlarmKind.EXPOSURE_UNKNOWN, fault

    def _dark_s_exposure_faults(
        self, key: str, flight: CaptureSettings
    ) -> Iterator[tuple[AlarmKind, str]]:
        """A dark must have the exposure of what it is taken from."""
        own = self.taken[key].capture
        white = self.taken.get("white")
        whose = "these lines"
        wanted = flight.exposure_ms
        if key == "white_dark":
            whose = "the white"
            wanted = white.capture.exposure_ms if white else None
        if exposures_differ(own.exposure_ms, wanted):
            fault = f"was exposed for {own.exposure_ms:g} ms, and {whose} for {wanted:g} ms"
            yield AlarmKind.REFERENCE_OTHER_EXPOSURE, f"{fault}. {_AGAIN}"


def exposures_differ(one: float | None, other: float | None) -> bool:
    return bool(one and other and not math.isclose(one, other, rel_tol=_SAME_EXPOSURE))


def gains_differ(one: float | None, other: float | None) -> bool:
    return one is not None and other is not None and abs(one - other) > _SAME_GAIN
