import numpy as np
import pytest
from scipy import optimize, special, stats

from edgehsi.geo.assessment.estimators import StratifiedSample


def sample_of(areas, points, hits):
    chosen = np.concatenate([np.arange(n) < k for n, k in zip(points, hits, strict=True)])
    return StratifiedSample(np.array(areas, float), np.repeat(range(len(areas)), points)), chosen


@pytest.mark.parametrize(("hits", "wilsons"), [(0, 0), (11, 10)])
def test_one_stratum_has_wilsons_interval_on_its_degrees_of_freedom(hits, wilsons):
    sample, chosen = sample_of([1], [11], [hits])
    found, expected = (
        sample.share(chosen),
        stats.binomtest(wilsons, 10).proportion_ci(0.95, "wilson"),
    )
    assert (found.low, found.high) == pytest.approx(tuple(expected), abs=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_the_ends_are_where_a_score_test_begins_to_reject(seed):
    random = np.random.default_rng(seed)
    weights, points = random.dirichlet([3] * 4), random.integers(3, 15, 4)
    shares = np.append(random.integers(1, points[:3]), points[3]) / points
    sample, chosen = sample_of(weights, points, np.rint(shares * points))
    found, trials = sample.share(chosen), points - 1
    for end in (found.low, found.high):
        likeliest = optimize.minimize(
            lambda p: -trials @ (special.xlogy(shares, p) + special.xlogy(1 - shares, 1 - p)),
            np.full(4, end),
            method="SLSQP",
            bounds=[(1e-9, 1 - 1e-9)] * 4,
            constraints=optimize.LinearConstraint(weights, end, end),
            tol=1e-12,
        ).x
        error = np.sqrt(weights**2 @ (likeliest * (1 - likeliest) / trials))
        assert abs(found.estimate - end) / error == pytest.approx(1.96, abs=0.005)


def test_a_good_map_is_covered_where_the_textbook_interval_fails():
    random, weights = np.random.default_rng(0), np.array([0.4, 0.3, 0.1, 0.1, 0.05, 0.05])
    true, points = np.array([0.98, 0.97, 0.9, 0.99, 0.8, 0.95]), [18, 14, 5, 5, 4, 4]
    ours = textbook = 0
    for _ in range(200):
        sample, chosen = sample_of(weights, points, random.binomial(points, true))
        found = sample.share(chosen)
        ours += found.low <= weights @ true <= found.high
        textbook += abs(found.estimate - weights @ true) <= 1.96 * found.standard_error
    assert ours >= 186 and textbook < 180


def test_a_stratum_with_no_points_may_be_anything():
    alone, chosen = sample_of([3], [20], [15])
    known, found = alone.share(chosen), sample_of([3, 1], [20, 0], [15, 0])[0].share(chosen)
    assert found.estimate == 0.75
    assert (found.low, found.high) == pytest.approx((0.75 * known.low, 0.75 * known.high + 0.25))


@pytest.mark.parametrize("hit", [0, 1])
def test_strata_of_one_point_claim_no_certainty(hit):
    sample, chosen = sample_of([1] * 4, [1] * 4, [hit] * 4)
    found = sample.share(chosen)
    assert found.high - found.low > 0.45 and 0 <= found.low <= hit <= found.high <= 1
