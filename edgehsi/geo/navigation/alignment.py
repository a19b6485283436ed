"""Finds the difference of two clocks, by laying a line log's poses over another log's."""

import numpy as np

from edgehsi.formats.outputs.line_log import GAP_SECONDS
from edgehsi.geo.geometry.projection import metres_between
from edgehsi.geo.navigation.poses import Trajectory, attitudes_at, positions_at, wrapped

_SAMPLES = 256  # lines, spread along the track, on which two logs are compared
_SEARCH_SAMPLES = 32  # of those, for the search of a whole log
_MIN_TRAVEL_METRES = 5.0  # an aircraft that moved less fits at any time
_MIN_SHARE = 0.1  # of the samples: a log that covers fewer could fit by chance
_ATTITUDE_METRES_A_DEGREE = 0.2  # so that attitude helps, and a position's fit still decides
_FAR_METRES = 30.0  # in the search, no sample counts as further off than this
_SEARCH_SECONDS = 0.5  # between the differences that are tried over a whole log
_FINER_SECONDS = (0.05, 0.004)  # and then around the best of them
_FINER_STEPS = 12  # to each side, which spans the step before
_CANDIDATES = 6  # a route that is flown again fits nearly as well, so several are refined
_DRIFT_SECONDS = 120.0  # clocks drift apart, so the difference is found again this often


class LoggedPoses:
    """A sample of the poses in a line log, to be compared with a track's.

    Attributes:
        moves: Whether the aircraft went far enough for its poses to tell the time.
    """

    def __init__(self, position: np.ndarray, attitude: np.ndarray) -> None:
        lines = np.flatnonzero(np.isfinite(position[:, 0] + attitude[:, 0]))
        lines = lines[:: len(lines) // (8 * _SAMPLES) + 1]
        self.moves = False
        if len(lines) > 1:
            away = metres_between(position[lines], np.median(position[lines], axis=0))
            self.moves = bool(np.percentile(away, 99) > _MIN_TRAVEL_METRES / 2)
        if self.moves:
            # Spread by distance, so that a long wait on the ground does not decide.
            steps = metres_between(position[lines[1:]], position[lines[:-1]])
            flown = np.cumsum(steps.clip(0, _FAR_METRES))
            lines = lines[np.unique(np.searchsorted(flown, np.linspace(0, flown[-1], _SAMPLES)))]
        self._lines = lines
        self._position = position[lines]
        self._attitude = attitude[lines]

    def misfit(self, track: Trajectory, times: np.ndarray) -> float:
        """The usual metres from the track at the lines' times, or NaN if it covers none."""
        found = positions_at(times[self._lines], track.times, track.position, GAP_SECONDS)
        metres = metres_between(found, self._position)
        return float(np.nanmedian(metres)) if np.isfinite(metres).any() else np.nan

    def within(self, track: Trajectory, times: np.ndarray) -> bool:
        """Whether enough of the poses lie in the track's time, or no line at all does."""
        inside = track.covers(times[self._lines]).mean()
        return bool(inside >= _MIN_SHARE or not track.covers(times).any())

    def aligned(self, track: Trajectory, times: np.ndarray, most: float) -> np.ndarray | None:
        """The lines' times on the track's clock. None unless the poses fit to `most` metres."""
        every = np.flatnonzero(np.isfinite(times[self._lines]))
        if not every.size:
            return None
        own = times[self._lines]
        ticks = np.unique(np.round(track.times[np.isfinite(track.times)] / _SEARCH_SECONDS))
        anchors = np.round(own[every[[0, len(every) // 2, -1]]] / _SEARCH_SECONDS)
        shifts = np.unique((ticks - anchors[:, None])[..., None] + (-1, 0, 1)) * _SEARCH_SECONDS
        few = every[:: len(every) // _SEARCH_SAMPLES + 1]
        costs = np.fmin(self._costs(track, own, shifts, few), _FAR_METRES).mean(axis=1)
        refined = []
        for _ in range(_CANDIDATES):
            shift = shifts[costs.argmin()]
            costs[abs(shifts - shift) <= 2 * _SEARCH_SECONDS] = np.inf
            refined.append(self._refined(track, own, shift, every))
        cost, shift = min(refined, key=lambda pair: (round(pair[0], 2), abs(pair[1])))
        if cost > most:
            return None
        # The clocks drift apart, so each part of the flight has a difference of its own.
        parts = np.array_split(every, int(np.ptp(own[every]) // _DRIFT_SECONDS) % len(every) + 1)
        middles = []
        local_shifts = []
        for part in parts:
            local_cost, local_shift = self._refined(track, own, shift, part)
            if local_cost <= most:
                middles.append(own[part].mean())
                local_shifts.append(local_shift)
        return times + np.interp(times, middles or [0], local_shifts or [shift])

    def _refined(
        self, track: Trajectory, own: np.ndarray, shift: float, samples: np.ndarray
    ) -> tuple[float, float]:
        """The least cost near a difference of the clocks, and the difference that has it."""
        for step in _FINER_SECONDS:
            shifts = shift + step * np.arange(-_FINER_STEPS, _FINER_STEPS + 1)
            costs = self._costs(track, own, shifts, samples)
            costs = costs[:, np.isfinite(costs).all(axis=0)]
            if costs.shape[1] < _MIN_SHARE * len(samples):
                return np.inf, shift
            means = np.fmin(costs, _FAR_METRES).mean(axis=1)
            shift = float(shifts[means.argmin()])
        return float(means.min()), shift

    def _costs(
        self, track: Trajectory, own: np.ndarray, shifts: np.ndarray, samples: np.ndarray
    ) -> np.ndarray:
        """(shifts, samples) how far each pose is from the track's, in metres, or NaN."""
        wanted = (shifts[:, None] + own[samples]).ravel()
        which = np.tile(samples, len(shifts))
        position = positions_at(wanted, track.times, track.position, GAP_SECONDS)
        attitude = attitudes_at(wanted, track.times, track.attitude, GAP_SECONDS)
        degrees = np.linalg.norm(wrapped(attitude - self._attitude[which]), axis=1)
        metres = metres_between(position, self._position[which])
        return (metres + _ATTITUDE_METRES_A_DEGREE * degrees).reshape(len(shifts), -1)
