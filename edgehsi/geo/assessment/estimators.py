"""Stratified estimators of accuracy and area, after Olofsson et al. (2014), with score intervals.

The estimates and standard errors are the paper's. Its interval, 1.96 standard errors each way,
takes a stratum in which no error was found to have none, so with few points it is too narrow. The
interval here is Wilson's score interval, extended to a weighted sum of proportions: the variance
is that at the interval's end, and not at the estimate. With many points the two agree.
"""

from dataclasses import dataclass

import numpy as np

_Z = 1.959964  # 95% of a normal distribution lies within this many standard deviations
_LARGEST_VARIANCE = 0.25  # of a point that is either right or wrong
_LOG_PULL_RANGE = (-10.0, 40.0)  # wide enough for one point, and for a stratum of one cell
_BISECTIONS = 40  # narrows that range to less than a billionth


@dataclass(frozen=True)
class Estimate:
    """An estimate and its 95% interval, with the textbook standard error where there is one."""

    estimate: float
    low: float
    high: float
    standard_error: float | None = None

    def times(self, factor: float) -> "Estimate":
        error = self.standard_error and self.standard_error * factor
        return Estimate(self.estimate * factor, self.low * factor, self.high * factor, error)


@dataclass(frozen=True, eq=False)
class StratifiedSample:
    """Checked points, each of which stands for an equal part of its stratum.

    Attributes:
        areas: (strata,) the area of each stratum.
        stratum: (points,) the index of each point's stratum.
    """

    areas: np.ndarray
    stratum: np.ndarray

    @property
    def points(self) -> np.ndarray:
        """(strata,) how many points each has."""
        return np.bincount(self.stratum, minlength=len(self.areas))

    def share(
        self,
        chosen: np.ndarray,
        among: np.ndarray | None = None,
        otherwise: np.ndarray | None = None,
    ) -> Estimate:
        """The share of the ground that is like the `chosen` points: equations 1, 5, 9 and 10.

        `among` keeps to some strata, of which one must have points. A stratum with no points is
        taken to have its share in `otherwise`, or else that of the others, and the interval allows
        for all of it being either way.
        """
        weights = self.areas if among is None else self.areas * among
        weights = weights / weights.sum()
        points = self.points
        checked = (points > 0) & (weights > 0)
        unchecked = weights[~checked]
        hits = np.bincount(self.stratum, chosen, len(weights))[checked]
        weights = weights[checked]
        points = points[checked]
        shares = hits / points
        low = _lowest_share(weights, shares, points)
        high = weights.sum() - _lowest_share(weights, 1 - shares, points) + unchecked.sum()
        error = np.sqrt(_variance(weights, shares, points)) / weights.sum()
        estimate = float(np.average(shares, weights=weights))
        if otherwise is not None:
            estimate = float(weights @ shares + unchecked @ otherwise[~checked])
        return Estimate(
            estimate, min(low, estimate), float(np.clip(high, estimate, 1)), error.item()
        )


def producers_accuracy(found: Estimate, missed: Estimate) -> Estimate | None:
    """Equation 3, from the shares of the ground where the map found a class and missed it.

    Each end of the interval takes the worse end of both, so it errs on the wide side.
    """
    if not (whole := found.estimate + missed.estimate):
        return None
    low = found.low / (found.low + missed.high) if found.low else 0.0
    return Estimate(found.estimate / whole, low, found.high / (found.high + missed.low))


def _variance(weights: np.ndarray, shares: np.ndarray, points: np.ndarray) -> float:
    """Equation 5. One point shows no spread, so its stratum is given the largest."""
    spread = np.where(points > 1, shares * (1 - shares), _LARGEST_VARIANCE)
    return float(np.sum(weights**2 * spread / np.maximum(points - 1, 1)))


def _lowest_share(weights: np.ndarray, shares: np.ndarray, points: np.ndarray) -> float:
    """The least weighted sum of the strata's true shares that a score test does not reject.

    The likeliest true shares with a given sum solve, for one Lagrange multiplier `pull`,
    trials * (share - true) = pull * weight * true * (1 - true).
    """
    trials = np.maximum(points - 1, 1)  # so that the variance at the estimate is equation 5's
    accepted, rejected = _LOG_PULL_RANGE
    for _ in range(_BISECTIONS):
        log_pull = (accepted + rejected) / 2
        pull = np.exp(log_pull) * weights / trials
        root = np.sqrt((1 - pull) ** 2 + 4 * pull * (1 - shares))
        true = np.minimum(2 * shares / (1 + pull + root), shares)
        if (weights @ (shares - true)) ** 2 > _Z**2 * _variance(weights, true, points):
            rejected = log_pull
        else:
            accepted = log_pull
    return float(weights @ true) if accepted < _LOG_PULL_RANGE[1] - 1 else 0.0
