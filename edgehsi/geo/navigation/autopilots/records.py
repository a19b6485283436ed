"""What every autopilot's log comes to: poses on one clock, across any reboots."""

import itertools
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from edgehsi.formats.mavlink_poses import camera_attitude, is_unmeasured, too_sparse
from edgehsi.formats.outputs.line_log import GAP_SECONDS
from edgehsi.geo.navigation import checks, repeats
from edgehsi.geo.navigation.autopilots.take_off import checked_take_off
from edgehsi.geo.navigation.poses import Trajectory, attitudes_at, usual_step

log = logging.getLogger(__name__)

_BETWEEN_BOOTS_SECONDS = 10.0  # boots that nothing times are set this far apart


@dataclass(eq=False)
class Boot:
    """What was logged between two reboots. Each row begins with its seconds since the boot.

    Attributes:
        attitudes: Then roll, pitch and yaw in degrees.
        positions: Then latitude, longitude, altitude, height above home, and 1 if armed or 0 if
            not. What is unknown, or not to be trusted, is NaN.
        gimbals: Then the fields of a `CameraAttitude`.
        utc: Readings of the Unix time of the boot, by the autopilot.
        heard: The same by a ground station's clock.
        had_fix: Whether a receiver ever had a fix, whatever the estimator made of it.
    """

    attitudes: list[Sequence[float]] = field(default_factory=list)
    positions: list[Sequence[float]] = field(default_factory=list)
    gimbals: list[Sequence[float]] = field(default_factory=list)
    utc: list[float] = field(default_factory=list)
    heard: list[float] = field(default_factory=list)
    had_fix: bool = False

    @property
    def has_poses(self) -> bool:
        return bool(self.attitudes) and any(math.isfinite(row[1]) for row in self.positions)

    @property
    def positions_lost(self) -> int:
        """How many were not to be trusted in flight, which is after the first fix and armed."""
        since = itertools.dropwhile(lambda row: math.isnan(row[1]), self.positions)
        return sum(math.isnan(row[1]) and row[5] != 0 for row in since)

    def add_gimbal(self, seconds: float, q: Sequence[float], flags: int, delta_yaw: float) -> None:
        """Take the fields of a GIMBAL_DEVICE_ATTITUDE_STATUS."""
        camera = camera_attitude(SimpleNamespace(q=q, flags=flags, delta_yaw=delta_yaw))
        if camera and not is_unmeasured(q):
            self.gimbals.append((seconds, *camera))


@dataclass(frozen=True, eq=False)
class AutopilotLog:
    """One aircraft's poses from its autopilot's log.

    Attributes:
        boots: When the autopilot was started each time, on the track's clock.
        in_utc: Whether that clock is the autopilot's UTC.
        positions: The rows of every `Boot.positions`, on that clock.
    """

    track: Trajectory
    boots: Sequence[float]
    in_utc: bool
    positions: np.ndarray

    def take_off(self, times: np.ndarray) -> float | None:
        """The altitude of take-off for the lines at those times, since a log may hold several."""
        seconds = self.positions[:, 0]
        during = (seconds >= np.nanmin(times) - 1) & (seconds <= np.nanmax(times) + 1)
        return checked_take_off(self.track.source, *self.positions[during, 3:].T)


def join_boots(path: Path, boots: Sequence[Boot]) -> AutopilotLog:
    """Lay the boots end to end, by UTC as far as it is known."""
    boots = [boot for boot in boots if boot.has_poses]
    starts = _starts(boots)

    def rows(name: str, width: int) -> np.ndarray:
        parts = [np.array(getattr(boot, name), float).reshape(-1, width) for boot in boots]
        for part, start in zip(parts, starts, strict=True):
            part[:, 0] += start
        return np.concatenate(parts)

    attitudes = rows("attitudes", 4)
    positions = rows("positions", 6)
    gimbals = rows("gimbals", 5)
    checks.report_frozen(path, repeats.blank_frozen(positions[:, 0], positions[:, 1:4], None))
    if unfixed := sum(boot.positions_lost for boot in boots):
        log.warning(f"{path}: {unfixed:,} of its positions had no GPS fix, and are not used.")
    _warn_if_gimbal_is_sparse(path, gimbals[:, 0], attitudes[:, 0])
    yaw = attitudes_at(gimbals[:, 0], attitudes[:, 0], attitudes[:, 1:], GAP_SECONDS)[:, 2]
    gimbals[:, 3] += np.where(gimbals[:, 4], 0, yaw)
    # Each kind has its own times, so each row of the track holds one kind and NaN for the others.
    kinds = positions, attitudes, gimbals
    kind = np.repeat(range(3), [len(each) for each in kinds])[:, None]
    together = np.concatenate([each[:, :4] for each in kinds])
    position, attitude, gimbal = (np.where(kind == n, together[:, 1:], np.nan) for n in range(3))
    track = Trajectory(
        path, together[:, 0], position, attitude, gimbal=gimbal if len(gimbals) else None
    )
    return AutopilotLog(track, starts, any(boot.utc for boot in boots), positions)


def _warn_if_gimbal_is_sparse(path: Path, gimbals: np.ndarray, attitudes: np.ndarray) -> None:
    """From the times of each. Sparse attitudes have a warning of their own, for each map."""
    own = usual_step(gimbals)
    airframe = usual_step(attitudes)
    if own and airframe and too_sparse(1 / own) and not too_sparse(1 / airframe):
        log.warning(
            f"{path}: its gimbal's angles are sparse, at {1 / own:.2g} a second. If the mount is "
            "that gimbal, edges will waver: give a fuller log, or --mount nadir if it looked "
            "straight down."
        )


def _starts(boots: Sequence[Boot]) -> list[float]:
    """A boot that never had GPS is placed by the ground station's clock, or after the last."""
    both = [np.median(b.utc) - np.median(b.heard) for b in boots if b.utc and b.heard]
    starts = []
    end = -math.inf
    for boot in boots:
        start = 0.0
        if boot.utc:
            start = float(np.median(boot.utc))
        elif boot.heard:
            start = float(np.median(boot.heard) + (both[0] if both else 0))
        if not boot.utc and start + boot.attitudes[0][0] < end:
            start = end + _BETWEEN_BOOTS_SECONDS
        starts.append(start)
        end = start + boot.attitudes[-1][0]
    return starts
